"""A tariff as the table that `evplat inspect` shows."""

from calendar import month_abbr
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from evplat.case.calendars import WEEKDAYS, Window
from evplat.tariffs.urdb import Tariff


class Row(NamedTuple):
    part: str
    months: str
    days: str
    hours: str
    price: float
    per: str


def tariff_rows(tariff: Tariff) -> list[Row]:
    rows = [
        _row(part, period, period.value, "MWh")
        for part, calendar in (("energy", tariff.import_price), ("export", tariff.export_price))
        for period in sorted(
            calendar.periods, key=lambda one: (one.months or [], one.weekdays or [], one.from_)
        )
    ]
    for charge in tariff.demand_charges:
        per = f"kW of {charge.interval_minutes} min"
        per += f" above {charge.above_kw:g}" * bool(charge.above_kw)
        price = charge.price_per_kw or 0.0
        rows += [_row(charge.name or "demand", window, price, per) for window in charge.windows]
    if tariff.fixed_charge:
        rows.append(
            _row("fixed", Window.model_validate({}), tariff.fixed_charge, tariff.fixed_period)
        )
    return rows


def _row(part: str, window: Window, price: float, per: str) -> Row:
    months = [month_abbr[month] for month in window.months or ()]
    return Row(
        part=part,
        months=_spans(months, month_abbr[1:]),
        days=_spans(window.weekdays, WEEKDAYS),
        hours=f"{window.from_}-{window.to}",
        price=price,
        per=per,
    )


def _spans(chosen: list[str] | None, order: Sequence[str]) -> str:
    if not chosen:
        return "all"
    spans = (list(names) for inside, names in groupby(order, chosen.__contains__) if inside)
    return ", ".join(f"{span[0]}-{span[-1]}" if len(span) > 1 else span[0] for span in spans)
