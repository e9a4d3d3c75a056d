"""Charging logs."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from evplat.arrays import Floats
from evplat.errors import InputError, blame
from evplat.readers import clocks
from evplat.readers.findings import Findings
from evplat.readers.headers import words
from evplat.readers.patterns import matches
from evplat.readers.session_columns import Columns, find_columns
from evplat.readers.stamps import DAY_S, Stamps, parse_clocks, parse_stamps
from evplat.readers.table import Table

if TYPE_CHECKING:
    from evplat.case.files import SessionsFile

_KILO = {"kWh": 1.0, "Wh": 1e-3, "MWh": 1e3, "kW": 1.0, "W": 1e-3}
_DURATION_UNITS = {
    "h": (3600, r"\b(h|hrs?|hours?|std|stunden|heures?|horas?|ore|uur|uren|timer)\b"),
    "min": (60, r"\bmin(s|ut\w*)?\b"),
    "s": (1, r"\b(s|secs?|se[ck][ou]nd\w*)\b"),
}
# A stay this long, or this far below zero, is what a wrong date order makes of a night.
_IMPLAUSIBLE_S = 20 * DAY_S


@dataclass(frozen=True)
class Sessions:
    """A log's valid sessions, in order of arrival. Times are seconds since 1970."""

    arrival_s: Floats
    departure_s: Floats
    energy_kwh: Floats
    power_kw: Floats
    """NaN where the log gives none."""
    rows: int
    stations: int | None
    findings: Findings


def read_sessions(
    source: "SessionsFile", zone: str = "UTC", table: Table | None = None
) -> Sessions:
    """`zone` is that of times for which neither the file nor `source` gives one."""
    table = table or Table(source)
    with blame(table.name):
        columns, findings = find_columns(table, source), table.findings
        for role, names in vars(columns).items():
            if names:
                findings.understood[role] = " + ".join(names) if isinstance(names, list) else names
        arrival, departure = _stays(table, source, columns, zone)
        energy = _in_kilo(table, columns.energy, source.unit, "unit", ("kWh", "Wh", "MWh"))
        power = np.full(len(energy), np.nan)
        if columns.power:
            power = _in_kilo(table, columns.power, source.power_unit, "power_unit", ("kW", "W"))
        valid = np.ones(len(energy), bool)
        for reason, good in (
            ("without a readable arrival or departure", np.isfinite(arrival + departure)),
            ("that do not depart after they arrive", departure > arrival),
            ("without a readable energy", np.isfinite(energy)),
            ("with no energy above zero", energy > 0),
        ):
            findings.leave_out(reason, table.rows(valid & ~good))
            valid &= good
        if not valid.any():
            reason = max(findings.left_out, key=lambda one: findings.left_out[one])
            raise InputError(
                f"it has no valid session, only rows {reason}. Check the keys arrival, departure, "
                "energy and date_order"
            )
    kept = np.flatnonzero(valid)
    kept = kept[np.lexsort((energy[kept], departure[kept], arrival[kept]))]
    start = clocks.shifted(arrival[kept], source.timezone or zone, source.shift_weeks)
    end = start + (departure - arrival)[kept]
    order = np.argsort(start, kind="stable")
    stations = int(table.text(columns.station)[valid].nunique()) if columns.station else None
    kept = kept[order]
    return Sessions(
        start[order], end[order], energy[kept], power[kept], len(valid), stations, findings
    )


def _stays(
    table: Table, source: "SessionsFile", columns: Columns, zone: str
) -> tuple[Floats, Floats]:
    pairs = [
        (names, _stamps(table, names)) for names in (columns.arrival, columns.departure) if names
    ]

    def local(order: str) -> list[Floats]:
        return [one.days(order, source.add_years) * DAY_S + one.clock_s for _, one in pairs]

    def implausible(order: str) -> int:
        times = local(order)
        return int((np.abs(times[-1] - times[0]) > _IMPLAUSIBLE_S).sum())

    orders = clocks.date_orders(table, [one for _, one in pairs])
    best = min(orders, key=implausible)
    if len(orders) > 1:
        if sum(implausible(order) == implausible(best) for order in orders) > 1:
            raise clocks.ask_for_order(table, columns.arrival[0], orders)
        table.findings.guesses.append(
            f"Dates are read {clocks.ORDER_WORDS[best]}, or else nights would last weeks (key: "
            "date_order)."
        )
    if not source.date_order and implausible(best) > 2 + 4 * implausible("swapped"):
        raise clocks.swapped_dates()
    table.findings.understood["dates"] = clocks.ORDER_WORDS[best]
    times = local(best)
    if columns.departure and columns.departure[0] == columns.arrival[0]:
        times[1] += DAY_S * (times[1] < times[0])
        table.findings.warnings.append(
            "departures have no date, so no stay is taken to reach 24 hours (key: duration)."
        )
    instants = [
        clocks.zoning(table, names, one, zone).instants(own)[0]
        for (names, one), own in zip(pairs, times, strict=True)
    ]
    if columns.duration:
        instants.append(instants[0] + _duration_s(table, columns.duration, source.duration_unit))
    return instants[0], instants[1]


def _stamps(table: Table, names: list[str]) -> Stamps:
    stamps = parse_stamps(table.text(names[0]), serial=True)
    if len(names) > 1:
        return stamps.with_clock(parse_clocks(table.text(names[1])))
    if np.isnan(stamps.clock_s).all() and np.isfinite(stamps.date).any():
        raise InputError(
            f"column '{names[0]}' has dates but no times. Name both columns, as in arrival = "
            '["Date", "Time"]'
        )
    # Spreadsheets leave out a time of midnight.
    np.nan_to_num(stamps.clock_s, copy=False)
    return stamps


def _duration_s(table: Table, name: str, unit: str | None) -> Floats:
    if name not in table.numeric:
        return parse_clocks(table.text(name)).clock_s
    stated = [key for key, (_, signs) in _DURATION_UNITS.items() if re.search(signs, words(name))]
    if unit is None and len(stated) != 1:
        raise InputError(
            f'column \'{name}\' does not say its unit. Set duration_unit = "h", "min" or "s"'
        )
    return table.numbers(name) * _DURATION_UNITS[unit or stated[0]][0]


def _in_kilo(table: Table, name: str, unit: str | None, key: str, units: tuple[str, ...]) -> Floats:
    """A column in kWh or kW. An unstated unit is taken only if the other would be absurd."""
    values, cells = table.numbers(name), table.text(name, sample=True)
    stated = [
        one
        for one in units
        if re.search(rf"\b{one.lower()}\b|(?=kw){one.lower()}", words(name))
        or matches(cells, rf"(?i)\d ?{one}$").any()
    ]
    if unit is None and len(stated) == 1:
        unit = stated[0]
    if unit is None:
        typical = float(np.median(values[values > 0])) if (values > 0).any() else 1.0
        if not (0.3 <= typical <= 150 or typical >= 1000) or stated:
            raise InputError(
                f"column '{name}' does not settle its unit; a typical value is {typical:g}. "
                f'Set {key} = "{units[0]}" or "{units[1]}"'
            )
        unit = units[typical >= 1000]
        table.findings.warnings.append(
            f"column '{name}' names no unit and is read as {unit}, since a typical value is "
            f"{typical:g} (key: {key})."
        )
    table.findings.understood[f"{name}, unit"] = unit
    return values * _KILO[unit]
