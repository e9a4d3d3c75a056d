"""A tariff as the table that `evplat inspect` shows."""

from calendar import month_abbr
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from evplat.case.bills import DemandCharge
from evplat.case.calendars import WEEKDAYS, Window
from evplat.case.tariff import EnergyRate, EnergyTier, TariffRules
from evplat.tariffs.reading import Tariff

_UNITS = {
    "up_to_kwh": "kWh",
    "up_to_kwh_per_day": "kWh a day",
    "up_to_kwh_per_kw": "kWh per kW",
    "up_to_kwh_per_kw_day": "kWh per kW a day",
}


class Row(NamedTuple):
    part: str
    months: str
    days: str
    hours: str
    price: float
    per: str


def tariff_rows(tariff: Tariff) -> list[Row]:
    rules, always = tariff.rules, Window.model_validate({})
    rows = [*_energy_rows("energy", rules), *_energy_rows("export", rules)]
    for month, price in enumerate(rules.fuel_adjustment or (), 1):
        if price:
            window = Window.model_validate({"months": [month]})
            rows.append(_row("fuel adjustment", window, price, "MWh"))
    for charge in rules.demand_charges or ():
        rows += _demand_rows(charge)
    amounts = (
        ("fixed", rules.fixed_charge, rules.fixed_period or "month"),
        ("minimum", rules.daily_minimum, "day"),
        ("minimum", rules.monthly_minimum, "month"),
        ("minimum", rules.yearly_minimum, "year"),
    )
    return rows + [_row(part, always, amount, per) for part, amount, per in amounts if amount]


def tariff_facts(tariff: Tariff) -> dict[str, str | float]:
    """The rules that are not prices: metering, ratchet, tax and holidays."""
    rules = tariff.rules
    facts: dict[str, str | float] = {"metering": rules.metering or "not stated"}
    if ratchet := rules.ratchet:
        months = [month_abbr[month] for month in ratchet.months or ()]
        facts["ratchet"] = (
            f"{ratchet.share * 100:g}% of the highest peak of the last {ratchet.lookback_months} "
            "months" + f", set in {_spans(months, month_abbr[1:])}" * bool(months)
        )
    if rules.tax_share:
        facts["tax_share"] = rules.tax_share
    if rules.holidays:
        facts["holidays"] = ", ".join(rules.holidays)
    return facts


def _energy_rows(part: str, rules: TariffRules) -> list[Row]:
    rates = rules.energy
    prices = [rate.prices if part == "energy" else rate.sell_prices for rate in rates]
    if all(len(own) == 1 and own == prices[0] for own in prices):
        rates = [EnergyRate.model_validate({"price": 0})][: len(rates)]
    windows = [(window, at) for at, rate in enumerate(rates) for window in rate.windows]
    windows.sort(key=lambda one: (one[0].months or [], one[0].weekdays or [], one[0].from_))
    return [
        _row(part, window, price, "MWh" + _limit(rates[at].tiers, tier) * (len(prices[at]) > 1))
        for window, at in windows
        for tier, price in enumerate(prices[at])
        if any(prices[at])
    ]


def _limit(tiers: list[EnergyTier], number: int) -> str:
    limits = tiers[number].limits.items() if tiers else ()
    ends = [f"{end:,g} {_UNITS[key]}" for key, end in limits if end]
    return f" up to {' and '.join(ends)}" if ends else " of the rest"


def _demand_rows(charge: DemandCharge) -> Iterator[Row]:
    name, per = charge.name or "demand", f"kW of {charge.interval_minutes} min"
    starts_kw = [0.0, *charge.tier_ends_kw]
    for window in charge.windows:
        for kw, price in zip(starts_kw, charge.tier_prices_per_kw, strict=True):
            if price or charge.tiers:
                yield _row(name, window, price, f"{per} above {kw:g}" if kw else per)
        for step in charge.steps:
            end = f"up to {step.up_to_kw:g} kW" if step.up_to_kw else "above that"
            yield _row(name, window, step.price, f"{charge.period} {end}")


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
