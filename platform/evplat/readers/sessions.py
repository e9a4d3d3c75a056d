"""Charging logs: reading one, and telling one from a series."""

from functools import partial

import numpy as np
import pandas as pd

from evplat.arrays import Bools, Floats
from evplat.errors import blame
from evplat.readers import clocks, ocpi, ocpi_history, session_checks, split_stays
from evplat.readers.advice import Adviser, AmbiguityError, Remedy, choices
from evplat.readers.durations import read_durations
from evplat.readers.names import UPDATE_WORDS, says
from evplat.readers.session_amounts import positive_median, read_energy_kwh, read_power_kw
from evplat.readers.session_columns import (
    DECLARED,
    ROLES,
    Columns,
    best_named,
    find_columns,
    meter_pair,
)
from evplat.readers.session_data import Sessions
from evplat.readers.sources import SessionsFile
from evplat.readers.stamps import DAY_S, Stamps, parse_clocks, parse_stamps
from evplat.readers.table import Table, as_text, normalized, of_kind

# A stay this long, or this far below zero, is what a wrong date order makes of a night.
_IMPLAUSIBLE_S = 20 * DAY_S
_ENDS = ("arrival", "departure")


def read_sessions(
    source: SessionsFile, zone: str = "UTC", table: Table | None = None, *, keeps_open: bool = False
) -> Sessions:
    """Read a log. `zone` applies where neither the file nor `source` gives one.

    With `keeps_open`, a row whose departure is blank is a session too, and departs at NaN.
    """
    table = table or Table(source)
    table.source = source
    with blame(table.name):
        if keeps_open:
            return _read_with_open(table, source, zone)
        adviser = Adviser(partial(_read, zone=zone), lambda log: log.defects)
        original = table.with_keys({})
        log = adviser.read(table)
        session_checks.warn(table, source, log, partial(adviser.attempt, original))
    return log


def _read_with_open(table: Table, source: SessionsFile, zone: str) -> Sessions:
    """Read a log with open sessions. A wholly blank departure column is found by its name."""
    names = list(table.frame.columns)
    ends = [table.find(name, "departure") for name in source.departure or ()]
    ends = ends or best_named("departure", [name for name in names if not says(DECLARED, name)])
    starts = [table.find(name, "arrival") for name in source.arrival or ()]
    starts = starts or best_named("arrival", names)
    if len(ends) == len(starts) and all(table.is_blank(name).all() for name in ends):
        copies = {end: table.frame[start] for end, start in zip(ends, starts, strict=True)}
        table.replace(table.frame.assign(**copies))
    adviser = Adviser(
        partial(_read, zone=zone, keeps_open=True), lambda log: log.rows - len(log.row)
    )
    return adviser.read(table)


def _read(table: Table, zone: str, *, keeps_open: bool = False) -> Sessions:
    source, findings = table.source, table.findings
    assert isinstance(source, SessionsFile)
    for name in source.where:
        table.find(name, "where")
    columns = find_columns(table, source)
    findings.record_columns(vars(columns))
    split_stays.merge_session_rows(table, columns)
    arrival, departure, dates = _stays(table, source, columns, zone)
    arrival, departure = split_stays.whole_stays(table, source, columns, arrival, departure)
    if table.standard == ocpi.STANDARD and not source.arrival:
        arrival = ocpi_history.plug_in_times(table, arrival)
    energy = read_energy_kwh(table, source, columns, arrival, departure - arrival)
    power = read_power_kw(table, source, columns.power, energy, departure - arrival)
    is_open = np.zeros(len(arrival), bool)
    if keeps_open:
        is_open = _is_open(table, columns, arrival, departure)
        departure = np.where(is_open, np.nan, departure)
        energy = np.where(is_open & table.is_blank(columns.energy[-1]), 0.0, energy)
    valid = _valid(table, columns, departure - arrival, energy, dates, is_open)
    kept = np.flatnonzero(valid)
    kept = kept[np.lexsort((energy[kept], departure[kept], arrival[kept]))]
    start = clocks.shift_by_weeks(arrival[kept], source.timezone or zone, source.shift_weeks)
    order = np.argsort(start, kind="stable")
    start, kept = start[order], kept[order]
    names = table.text(columns.station)[valid].unique() if columns.station else ()
    place = table.find(source.place, "place") if source.place else columns.station
    return Sessions(
        arrival_s=start,
        departure_s=start + (departure - arrival)[kept],
        energy_kwh=energy[kept],
        power_kw=power[kept],
        rows=len(valid),
        stations=len({normalized(name) for name in names if name or not table.standard}) or None,
        findings=findings,
        columns=columns,
        row=kept,
        dates=dates,
        place_cells=table.text(place) if place else None,
    )


def _is_open(table: Table, columns: Columns, arrival_s: Floats, departure_s: Floats) -> Bools:
    """Rows with an arrival and no end; or all, if the arrivals stand in for the ends."""
    is_blank = table.is_blank(columns.duration or columns.departure[-1])
    is_repeated = bool((departure_s == arrival_s).all())
    return np.isfinite(arrival_s) & (is_blank | is_repeated)


def _valid(
    table: Table, columns: Columns, stay_s: Floats, energy_kwh: Floats, dates: str, is_open: Bools
) -> Bools:
    faults = ocpi_history.void_rows(table, dates) if table.standard == ocpi.STANDARD else {}
    faults |= {
        "without a readable arrival or departure": np.isnan(stay_s) & ~is_open,
        "that do not depart after they arrive": stay_s <= 0,
        "that stay for more than ten years": stay_s >= 3653 * DAY_S,
        "without a readable energy": ~np.isfinite(energy_kwh),
        "with no energy above zero": (energy_kwh <= 0) & ~is_open,
        "with an energy that only a meter's fault explains": energy_kwh >= _most_kwh(energy_kwh),
    }
    valid, findings = np.ones(len(stay_s), bool), table.findings
    for reason, rows in faults.items():
        findings.leave_out(reason, table.rows(valid & rows))
        valid &= ~rows
    if not valid.any():
        reason = max(findings.left_out, key=lambda one: findings.left_out[one])
        raise AmbiguityError(
            f"it has no valid session, only rows {reason}, with the stay in "
            f"{' and '.join(map(repr, dict.fromkeys(columns.stay)))} and the energy in "
            f"{' and '.join(map(repr, columns.energy))}",
            _other_energies(table, columns) if "energy" in reason else _other_stays(table, columns),
            best_only=True,
        )
    return valid


def _other_energies(table: Table, columns: Columns) -> list[Remedy]:
    others = best_named("energy", [name for name in table.numeric if name not in columns.energy])
    pair = meter_pair(table)
    return [*choices("energy", others), *([{"energy": pair}] if pair else [])]


def _other_stays(table: Table, columns: Columns) -> list[Remedy]:
    """Remedies that name other columns for the arrival, departure or duration."""
    stamps = of_kind(table.kinds, "stamp")
    free = [name for name in stamps if name not in columns.arrival + columns.departure]
    arrivals, departures = best_named("arrival", free), best_named("departure", free)
    lengths = best_named("duration", [name for name in table.frame if name not in stamps])
    return [
        *choices("departure", departures),
        *choices("arrival", arrivals),
        *({"arrival": one, "departure": other} for one in arrivals for other in departures),
        *choices("duration", lengths),
    ]


def _most_kwh(energy_kwh: Floats) -> float:
    """The energy above which a row is taken for a meter's fault, such as a counter's overflow."""
    return max(10_000, 100 * (positive_median(energy_kwh) or 0))


def _stays(
    table: Table, source: SessionsFile, columns: Columns, zone: str
) -> tuple[Floats, Floats, str]:
    """Arrivals, departures, and the order in which their dates are written."""
    pairs = [
        (names, _stamps(table, key, names))
        for key, names in (("arrival", columns.arrival), ("departure", columns.departure))
        if names
    ]

    def local(order: str) -> list[Floats]:
        return [one.local_s(order, source.add_years) for _, one in pairs]

    def implausible(order: str) -> int:
        times = local(order)
        return int((np.abs(times[-1] - times[0]) > _IMPLAUSIBLE_S).sum())

    orders = clocks.date_orders(table, [one for _, one in pairs])
    best = min(orders, key=implausible)
    if len(orders) > 1:
        if sum(implausible(order) == implausible(best) for order in orders) > 1:
            raise clocks.date_order_error(table, pairs[0][0][0], orders)
        table.findings.guesses.append(
            f"Dates are read {clocks.ORDER_WORDS[best]}, or else nights would last weeks (key: "
            "date_order)."
        )
    if not source.date_order and implausible(best) > 2 + 4 * implausible("swapped"):
        raise clocks.swapped_dates_error()
    table.findings.understood["dates"] = clocks.ORDER_WORDS[best]
    times = local(best)
    if columns.departure[:1] == columns.arrival[:1]:
        times[1] += DAY_S * (times[1] < times[0])
        table.findings.warnings.append(
            "departures have no date, so no stay is taken to reach 24 hours (key: duration)."
        )
    if not table.standard and ocpi.has_ocpi_names(table.frame.columns):
        zone = "UTC"
        if source.timezone not in (None, zone) and np.isnan(pairs[0][1].offset_s).all():
            table.findings.warn(
                f"its times are read as {source.timezone}, but its columns are named as in OCPI, "
                "whose times are in UTC (key: timezone)."
            )
    # A zone in one column's name holds for the other too, unless that one says it is local.
    both = columns.arrival + columns.departure
    localizers = [
        clocks.find_localizer(table, names + both * (not says("lo[ck]a", names[0])), one, zone)
        for names, one in pairs
    ]
    first = localizers[0].instants(times[0])[0]
    if columns.duration:
        length = read_durations(table, columns.duration, source.duration_unit)
        if not source.duration_unit and (usual_s := positive_median(length) or 0) > 7 * DAY_S:
            raise AmbiguityError(
                f"by column '{columns.duration}', a typical stay lasts {usual_s / DAY_S:,.0f} days",
                choices("duration_unit", ("h", "min", "s")),
                otherwise="If that is so, state its unit (key: duration_unit)",
                best_only=True,
            )
        return (first, first + length, best) if columns.arrival else (first - length, first, best)
    last = localizers[1].instants(times[1])[0]
    if (early := last < first).any():  # it may have ended in the repeated hour's second pass
        last = localizers[1].instants(times[1], early)[0]
    return first, last, best


def _stamps(table: Table, key: str, names: list[str]) -> Stamps:
    stamps = clocks.read_stamps(table, names)
    if len(names) > 1:
        return stamps
    if np.isnan(stamps.clock_s).all() and np.isfinite(stamps.date).any():
        times = of_kind(table.kinds, "clock")
        raise AmbiguityError(
            f"column '{names[0]}' has dates but no times",
            [{key: [names[0], name]} for name in best_named(key, times) or times],
        )
    # Spreadsheets leave out a time of midnight.
    np.nan_to_num(stamps.clock_s, copy=False)
    return stamps


def looks_like_log(table: Table) -> bool:
    """Whether a table is a log. A series' intervals are contiguous, or have only a few lengths."""
    if table.standard:
        return table.standard == ocpi.STANDARD
    kinds, names = table.kinds, list(table.frame.columns)
    if any(says(ROLES[role][0], name) for role in _ENDS for name in kinds):
        return True
    timed = of_kind(table.kinds, "stamp", "clock")
    times = [name for name in timed if not says(UPDATE_WORDS, name)]
    has_energy = bool(best_named("energy", names))
    if len(times) < 2:
        return has_energy and bool(best_named("duration", names))
    pair = [name for role in _ENDS for name in best_named(role, times)[:1]]
    pair = pair if len(set(pair)) == 2 else times[:2]

    def clock_s(name: str, rows: pd.DataFrame) -> Floats:
        text = as_text(rows[name])
        stamps = parse_clocks(text) if kinds[name] == "clock" else parse_stamps(text, serial=True)
        return stamps.clock_s % DAY_S

    if _are_contiguous(*(clock_s(name, table.frame[:400]) for name in pair)):
        return False
    if has_energy and best_named("duration", names):
        return True
    first, second = (clock_s(name, table.sample) for name in pair)
    shares = pd.Series((second - first) % DAY_S).value_counts(normalize=True)
    # Too few rows show no pattern; energy by station, or at odd minutes, is a log in any case.
    if has_energy and (
        len(first) < 4 or best_named("station", names) or (first % 300 > 0).mean() > 0.5
    ):
        return True
    usual = shares.iloc[: 3 if len(first) > 20 else 1]
    return bool(len(shares) and usual.sum() < 0.9)


def _are_contiguous(start_s: Floats, end_s: Floats) -> bool:
    """Whether each row ends where its neighbour starts, as a series' intervals do."""
    new = np.r_[True, np.diff(start_s) != 0]
    start_s, end_s = start_s[new], end_s[new]
    if len(start_s) < 3 or (start_s % 300 > 0).mean() > 0.1:
        return False
    gaps_s = (start_s[1:] - end_s[:-1], start_s[:-1] - end_s[1:])
    return any((gap_s % DAY_S <= 60).mean() >= 0.8 for gap_s in gaps_s)
