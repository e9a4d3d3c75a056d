"""Charging logs."""

import re
from dataclasses import dataclass

import numpy as np

from evplat.arrays import Floats
from evplat.errors import InputError, blame
from evplat.readers import clocks, session_checks
from evplat.readers.durations import read_durations
from evplat.readers.findings import Findings
from evplat.readers.headers import words
from evplat.readers.patterns import matches
from evplat.readers.session_columns import ROLES, Columns, find_columns
from evplat.readers.sources import SessionsFile
from evplat.readers.stamps import DAY_S, Stamps, parse_clocks, parse_stamps
from evplat.readers.table import Table, folded
from evplat.readers.units import unit_columns

_KILO = {"kWh": 1.0, "Wh": 1e-3, "MWh": 1e3, "kW": 1.0, "W": 1e-3}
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


def read_sessions(source: SessionsFile, zone: str = "UTC", table: Table | None = None) -> Sessions:
    """`zone` is that of times for which neither the file nor `source` gives one."""
    table = table or Table(source)
    with blame(table.name):
        kinds = clocks.column_kinds(table)
        columns, findings = find_columns(table, source, kinds), table.findings
        for role, names in vars(columns).items():
            if names:
                findings.understood[role] = " + ".join(names) if isinstance(names, list) else names
        arrival, departure, dates = _stays(table, source, columns, zone)
        if not (source.departure or source.duration):
            session_checks.warn_of_longer_stays(table, columns, kinds, dates, departure - arrival)
        energy = _in_kilo(table, columns.energy, source.unit, "unit", ("kWh", "Wh", "MWh"))
        power = _power_kw(table, source, columns.power, energy, departure - arrival)
        valid = np.ones(len(energy), bool)
        for reason, good in (
            ("without a readable arrival or departure", np.isfinite(arrival + departure)),
            ("that do not depart after they arrive", departure > arrival),
            ("that stay for more than ten years", departure - arrival < 3653 * DAY_S),
            ("without a readable energy", np.isfinite(energy)),
            ("with no energy above zero", energy > 0),
            ("with an energy that only a meter's fault explains", energy < _most_kwh(energy)),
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
    session_checks.warn_of_repeats(table, kept, arrival[kept], energy[kept])
    session_checks.warn_of_outliers(table, kept, energy[kept])
    start = clocks.shifted(arrival[kept], source.timezone or zone, source.shift_weeks)
    end = start + (departure - arrival)[kept]
    order = np.argsort(start, kind="stable")
    names = table.text(columns.station)[valid].unique() if columns.station else ()
    stations = len({folded(name) for name in names}) or None
    kept = kept[order]
    return Sessions(
        start[order], end[order], energy[kept], power[kept], len(valid), stations, findings
    )


def _most_kwh(energy_kwh: Floats) -> float:
    """Far more than any vehicle takes, and than this log's do: a counter that has wrapped round."""
    return max(10_000, 100 * (_typical(energy_kwh) or 0))


def _typical(values: Floats) -> float | None:
    return float(np.median(values[values > 0])) if (values > 0).any() else None


def _power_kw(
    table: Table, source: SessionsFile, name: str | None, energy_kwh: Floats, stay_s: Floats
) -> Floats:
    none = np.full(len(stay_s), np.nan)
    if not name:
        return none
    power = _in_kilo(table, [name], source.power_unit, "power_unit", ("kW", "W"))
    is_mean = np.abs(power * stay_s / 3600 - energy_kwh) < 0.03 * energy_kwh
    if source.power or re.search(ROLES["power"][0], words(name)) or is_mean.mean() < 0.8:
        return power
    table.findings.warn(
        f"column '{name}' holds mean power, not a limit, and is not used (key: power)."
    )
    return none


def _stays(
    table: Table, source: SessionsFile, columns: Columns, zone: str
) -> tuple[Floats, Floats, str]:
    """Arrivals, departures, and the order in which their dates are written."""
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
            raise clocks.ask_for_order(table, pairs[0][0][0], orders)
        table.findings.guesses.append(
            f"Dates are read {clocks.ORDER_WORDS[best]}, or else nights would last weeks (key: "
            "date_order)."
        )
    if not source.date_order and implausible(best) > 2 + 4 * implausible("swapped"):
        raise clocks.swapped_dates()
    table.findings.understood["dates"] = clocks.ORDER_WORDS[best]
    times = local(best)
    if columns.departure[:1] == columns.arrival[:1]:
        times[1] += DAY_S * (times[1] < times[0])
        table.findings.warnings.append(
            "departures have no date, so no stay is taken to reach 24 hours (key: duration)."
        )
    # A zone in one column's name holds for the other too, unless that one says it is local.
    both = columns.arrival + columns.departure
    zonings = [
        clocks.zoning(table, names + both * (not re.search("lo[ck]a", words(names[0]))), one, zone)
        for names, one in pairs
    ]
    first = zonings[0].instants(times[0])[0]
    if columns.duration:
        length = read_durations(table, columns.duration, source.duration_unit)
        return (first, first + length, best) if columns.arrival else (first - length, first, best)
    last = zonings[1].instants(times[1])[0]
    if (early := last < first).any():  # it may have ended in the repeated hour's second pass
        last = zonings[1].instants(times[1], early)[0]
    return first, last, best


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


def _units_by_row(
    table: Table, values: Floats, units: tuple[str, ...]
) -> tuple[str, Floats] | None:
    """A column that gives each value one of these units, and the factors to kWh or kW."""
    for name in unit_columns(table):
        own = [matches(table.text(name), f"(?i)^{one}$") for one in units]
        if (np.any(own, axis=0) | ~(values > 0)).all():
            return name, np.select(own, [_KILO[one] for one in units], 1.0)
    return None


def _in_kilo(
    table: Table, names: list[str], unit: str | None, key: str, units: tuple[str, ...]
) -> Floats:
    """A column, or the rise from one to another, in kWh or kW.

    An unstated unit is taken only if the other would be absurd, and a stated one only if it is not.
    """
    name = names[-1]
    values = table.numbers(name) - (table.numbers(names[0]) if len(names) > 1 else 0)
    cells = table.text(name, sample=True)
    if len(names) == 1 and matches(cells, "(?i)wh?$").any():
        own = [matches(table.text(name), rf"(?i)\d[\s\x{{a0}}]?{one}$") for one in units]
        if (np.any(own, axis=0) | ~(values > 0)).all():
            table.findings.understood[f"{name}, unit"] = "given with each value"
            return np.asarray(values * np.select(own, [_KILO[one] for one in units], 1.0))
    stated = [
        one
        for one in units
        if re.search(rf"\b{one.lower()}\b|(?=kw){one.lower()}", words(name))
        or matches(cells, rf"(?i)\d ?{one}$").any()
    ]
    typical = _typical(values)
    if unit is None and not stated and (own_unit := _units_by_row(table, values, units)):
        table.findings.understood[f"{name}, unit"] = f"from column '{own_unit[0]}'"
        return values * own_unit[1]
    if unit is None:
        if stated:
            unit = stated[0]
            clear = len(stated) == 1 and (not typical or 0.1 <= typical * _KILO[unit] <= 2000)
        else:
            unit = units[bool(typical and typical >= 1000)]
            clear = not typical or 0.3 <= typical <= 150 or 1000 <= typical <= 400_000
        if not clear:
            raise InputError(
                f"column '{name}' does not settle its unit; a typical value is {typical or 0:g}. "
                f'Set {key} = "{units[0]}" or "{units[1]}", and check decimal'
            )
        if typical and not stated:
            table.findings.warn(
                f"column '{name}' names no unit and is read as {unit}, since a typical value is "
                f"{typical:g} (key: {key})."
            )
    table.findings.understood[f"{name}, unit"] = unit
    return values * _KILO[unit]
