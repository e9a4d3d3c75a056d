"""Tables of trips, as schedulers and spreadsheets export them."""

import re
from functools import partial

import numpy as np
import pandas as pd

from evplat.arrays import Bools, Floats
from evplat.errors import InputError, blame, listing, suggest
from evplat.readers import clocks
from evplat.readers.advice import Adviser, AmbiguityError, choices
from evplat.readers.names import says, words
from evplat.readers.numbers import parse_numbers
from evplat.readers.sources import TimetableFile
from evplat.readers.stamps import DAY_S, parse_clocks
from evplat.readers.table import Table, normalized
from evplat.readers.timetables.columns import RATE, TripColumns, find_trip_columns
from evplat.readers.timetables.trips import KM_PER_UNIT, USUAL_STAY_MINUTES, Timetable
from evplat.readers.timetables.weekdays import parse_weekdays, weekday_of
from evplat.readers.units import KWH, unit_in

_UNIT_WORDS = {
    "km": r"\b(kms?|kilomet\w+)\b",
    "mi": r"\b(mi|miles?|meilen)\b",
    "m": r"\b(m|met(er|re)s?)\b",
    "ft": r"\b(ft|feet)\b",
}
_SIMBA_COLUMNS = {"rotation id", "departure name", "arrival name", "distance"}
_PLAUSIBLE_KMH = 0.5, 150.0
_SHORT_PAUSE_S = 20 * 60


def read_trip_table(source: TimetableFile, zone: str, table: Table | None = None) -> Timetable:
    """`zone` is that of times for which neither the file nor `source` gives one."""
    if feed_keys := sorted(source.changed() & {"agency", "routes"}):
        raise InputError(f"{feed_keys[0]} applies to a GTFS feed. Choose a table's rows by where")
    table = table or Table(source)
    table.source = source
    with blame(table.name):
        return Adviser(partial(_read, zone=zone), lambda _: 0).read(table)


def _read(table: Table, zone: str) -> Timetable:
    source = table.source
    assert isinstance(source, TimetableFile)
    columns = find_trip_columns(table, source)
    table.findings.record_columns(vars(columns))
    is_remark = table.is_blank(columns.start[-1]) & table.is_blank(columns.end[-1])
    if is_remark.any():
        table.findings.leave_out("without a start or an end", table.rows(is_remark))
        table.replace(table.frame[~is_remark])
    is_dated = table.kinds.get(columns.start[0]) != "clock"
    start_s, end_s = _instants(table, columns, zone) if is_dated else _clock_times(table, columns)
    _refuse(table, end_s < start_s, "ends before it starts", "Correct it (keys: start, end)")
    km = _distances_km(table, source, columns.distance, (end_s - start_s) / 3600)
    kwh = _energies_kwh(table, source, columns.energy, km)
    _refuse(table, np.isnan(km) & np.isnan(kwh), "has no readable distance or energy")
    _refuse(table, (km < 0) | (kwh < 0), "has a distance or an energy below zero")
    labels = {"trip": [f"row {row + 1}" for row in table.frame.index]}
    trips = pd.DataFrame(labels | _names(table, columns))
    trips = trips.assign(start_s=start_s, end_s=end_s, km=km, kwh=kwh)
    trips["may_stay"] = _ends_at_depot(table, source, columns, trips)
    stay_minutes = USUAL_STAY_MINUTES if columns.block and not columns.destination else 0.0
    if source.min_stay_minutes is None and columns.vehicle:
        _warn_of_short_pauses(table, trips)
    zone, calendar = source.timezone or zone, None
    if is_dated:
        days = clocks.local_times(start_s, zone) // DAY_S
        calendar = range(int(days.min()), int(days.max()) + 1)
    on_days = partial(_repeated, trips, _running_days(table, columns.weekdays), zone)
    return Timetable(
        source,
        zone,
        table.findings,
        calendar,
        is_feed=False,
        usual_stay_minutes=stay_minutes,
        on_days=(lambda _: trips) if is_dated else on_days,
    )


def _refuse(table: Table, wrong: Bools, fault: str, remedy: str = "Correct it") -> None:
    """A trip that was left out would flatter the depot, so one bad row refuses the file."""
    if len(rows := table.rows(wrong)):
        more = f", as do {len(rows) - 1:,} more" * (len(rows) > 1)
        raise InputError(f"the trip in row {rows[0] + 1} below the header {fault}{more}. {remedy}")


def _names(table: Table, columns: TripColumns) -> dict[str, list[str]]:
    """Names that differ only in case or spacing are one, spelt as it first was."""
    names = {}
    for role in ("vehicle", "block", "vehicle_type"):
        if (column := getattr(columns, role)) is not None:
            if role != "vehicle_type":
                _refuse(table, table.text(column).to_numpy() == "", f"has no {role}")
            text = table.text(column)
            names[role] = text.groupby(text.map(normalized)).transform("first").tolist()
    return names


def _instants(table: Table, columns: TripColumns, zone: str) -> tuple[Floats, Floats]:
    """Starts and ends in seconds since 1970. An end without a date of its own follows its start."""
    first = clocks.read_stamps(table, columns.start)
    if table.kinds.get(columns.end[0]) == "clock":
        last = first.with_clock(parse_clocks(table.text(columns.end[0])))
        shares_date = True
    else:
        last = clocks.read_stamps(table, columns.end)
        shares_date = columns.end[0] == columns.start[0]
    for names, stamps in ((columns.start, first), (columns.end, last)):
        if len(names) == 1 and not (stamps is last and shares_date):
            np.nan_to_num(stamps.clock_s, copy=False)  # spreadsheets leave out a time of midnight
    orders = clocks.date_orders(table, [first, last])
    if len(orders) > 1:
        raise clocks.date_order_error(table, columns.start[0], orders)
    table.findings.understood["dates"] = clocks.ORDER_WORDS[orders[0]]
    start_s, end_s = (one.local_s(orders[0], table.source.add_years) for one in (first, last))
    end_s += DAY_S * (shares_date & (end_s < start_s))
    start_s = clocks.find_localizer(table, columns.start, first, zone).instants(start_s)[0]
    ends = clocks.find_localizer(table, columns.end + columns.start, last, zone)
    # A trip may have ended in the second pass of the hour that a clock change repeats.
    end_s = ends.instants(end_s, ends.instants(end_s)[0] < start_s)[0]
    _refuse(table, np.isnan(start_s + end_s), "has no readable start or end")
    return start_s, end_s


def _clock_times(table: Table, columns: TripColumns) -> tuple[Floats, Floats]:
    """Starts and ends in seconds since their day's midnight."""
    start_s, end_s = (
        parse_clocks(table.text(one[-1])).clock_s for one in (columns.start, columns.end)
    )
    _refuse(table, np.isnan(start_s + end_s), "has no readable start or end")
    when = f"on the days in '{columns.weekdays}'" if columns.weekdays else "every day"
    table.findings.warn(f"its trips have no dates, so they run {when} (keys: start, weekdays).")
    return start_s, end_s + DAY_S * (end_s < start_s)


def _running_days(table: Table, column: str | None) -> Bools:
    """Whether each trip (row) runs on each day of the week (column)."""
    if column is None:
        return np.ones((len(table.frame), 7), bool)
    runs = np.array([parse_weekdays(text) for text in table.text(column)])
    fault = f"names no day of the week in column '{column}'"
    _refuse(table, runs.sum(axis=1) == 0, fault, 'Write days such as Mon-Fri, or set weekdays = ""')
    return runs


def _repeated(trips: pd.DataFrame, runs: Bools, zone: str, days: range) -> pd.DataFrame:
    trip, at = np.nonzero(runs[:, weekday_of(np.array(days))])
    trips, midnight_s = trips.iloc[trip], (days.start + at) * DAY_S
    start_s, end_s = (
        clocks.instants_in(zone, midnight_s + trips[name].to_numpy())
        for name in ("start_s", "end_s")
    )
    return trips.assign(start_s=start_s, end_s=np.maximum(end_s, start_s))


def _unit_named(text: str) -> str | None:
    return next((unit for unit, one in _UNIT_WORDS.items() if says(one, text)), None)


def _distances_km(table: Table, source: TimetableFile, column: str | None, hours: Floats) -> Floats:
    if column is None:
        return np.full(len(hours), np.nan)
    unit = source.distance_unit or _unit_named(column)
    if unit is None and set(map(words, table.frame.columns)) >= _SIMBA_COLUMNS:
        unit = "m"
    cells = table.text(column).str.extract(r"^(?P<number>.*\d) ?(?P<unit>[^\W\d]+)\.?$")
    has_unit = cells.unit.notna().to_numpy(bool)
    units = [
        _unit_named(one) if own else unit for one, own in zip(cells.unit, has_unit, strict=True)
    ]
    factor = np.array([KM_PER_UNIT.get(one or "", np.nan) for one in units])
    fault = f"has an unknown unit of distance in column '{column}'"
    _refuse(table, has_unit & np.isnan(factor), fault, f"Use one of {listing(KM_PER_UNIT)}")
    if has_unit.any():
        text = table.text(column).where(~has_unit, cells.number)
        values = parse_numbers(text, source.decimal, set())
    else:
        values = table.numbers(column)
    if len(rows := table.rows(np.isfinite(values) & np.isnan(factor))):
        raise AmbiguityError(
            f"column '{column}' does not say in a known unit how far its trips go, as in row "
            f"{rows[0] + 1} below the header",
            choices("distance_unit", _plausible_units(values, hours)),
            otherwise=f"Convert it to one of {listing(KM_PER_UNIT)} (key: distance_unit)",
        )
    km = values * factor
    if not source.distance_unit and "km" not in _plausible_units(km, hours):
        raise AmbiguityError(
            f"by column '{column}', read in {unit or 'the units of its cells'}, the vehicles drive "
            f"at {_mean_speed(km, hours):,.3g} km/h",
            choices("distance_unit", _plausible_units(values, hours)),
            otherwise="If that is so, state its unit (key: distance_unit)",
        )
    table.findings.understood["distance unit"] = unit or "given with each distance"
    return np.asarray(km)


def _mean_speed(distance: Floats, hours: Floats) -> float:
    known = np.isfinite(distance)
    return float(distance[known].sum() / hours[known].sum()) if hours[known].any() else np.nan


def _plausible_units(distance: Floats, hours: Floats) -> list[str]:
    (least, most), speed = _PLAUSIBLE_KMH, _mean_speed(distance, hours)
    return [
        unit for unit, km in KM_PER_UNIT.items() if not (speed * km < least or speed * km > most)
    ]


def _energies_kwh(table: Table, source: TimetableFile, column: str | None, km: Floats) -> Floats:
    if column is None:
        return np.full(len(km), np.nan)
    values = table.numbers(column)
    fault = f"has no readable number in column '{column}'"
    _refuse(table, np.isnan(values) & ~table.is_blank(column), fault, "Correct it (key: energy)")
    if rate := re.search(RATE, words(column)):
        per_km = KM_PER_UNIT[rate["unit"]] * (100 if rate["hundred"] else 1)
        return values * KWH[f"{rate['kilo']}Wh"] * km / per_km
    unit = source.energy_unit or unit_in(column)
    if unit not in KWH:
        raise AmbiguityError(
            f"column '{column}' does not say its unit of energy",
            [*choices("energy_unit", ("kWh", "Wh")), {"energy": ""}],
        )
    return values * KWH[unit]


def _ends_at_depot(
    table: Table, source: TimetableFile, columns: TripColumns, trips: pd.DataFrame
) -> Bools:
    """True for every trip, unless the table says where they end."""
    if columns.destination is None:
        if source.depot:
            raise InputError(
                "depot needs a column of the places where trips end (key: destination)"
            )
        return np.ones(len(trips), bool)
    places = table.text(columns.destination).to_numpy(object)
    folded = np.array([normalized(place) for place in places])
    for name in source.depot or ():
        if normalized(name) not in folded:
            raise InputError(f"depot: no trip ends at '{name}'. {suggest(name, np.unique(places))}")
    depots = source.depot
    if depots is None:
        owner = trips.get("vehicle", trips.get("block", pd.Series(0, trips.index)))
        last = trips.sort_values(["end_s", "start_s"], kind="stable").groupby(owner).tail(1).index
        depots = sorted(set(places[last]))
        if len(depots) > 1:
            table.findings.warn(
                f"its vehicles end up at {listing(map(repr, depots))}, which all count as the one "
                "depot (keys: depot, destination, where)."
            )
    table.findings.understood["depot"] = listing(depots)
    return np.isin(folded, [normalized(name) for name in depots])


def _warn_of_short_pauses(table: Table, trips: pd.DataFrame) -> None:
    trips = trips.sort_values("start_s")
    pause_s = (trips.groupby("vehicle").start_s.shift(-1) - trips.end_s)[trips.may_stay]
    if count := int(((pause_s > 0) & (pause_s < _SHORT_PAUSE_S)).sum()):
        table.findings.warn(
            f"every pause counts as a stay at the depot, though {count:,} are shorter than "
            f"{_SHORT_PAUSE_S // 60} minutes (key: min_stay_minutes)."
        )
