"""GTFS feeds: the trips of some routes, on the days of their calendar."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from evplat.arrays import Bools
from evplat.errors import InputError, blame, listing, suggest
from evplat.readers.clocks import instants_in
from evplat.readers.findings import Findings
from evplat.readers.sources import TimetableFile
from evplat.readers.stamps import DAY_S
from evplat.readers.table import normalized
from evplat.readers.timetables.feed_distances import measure_trips
from evplat.readers.timetables.feed_files import FeedFiles, refuse_lines
from evplat.readers.timetables.trips import USUAL_STAY_MINUTES, Timetable
from evplat.readers.timetables.weekdays import weekday_of
from evplat.readers.zones import find_zone, offsets

MOST_TRIPS = 2_000_000
"""On all the days that are asked for."""
_BUS = r"3|[27]\d\d"  # the basic route type, and the extended ones of coaches and buses
_WEEK = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
_KEYS = {
    "file",
    "timezone",
    "encoding",
    "shift_weeks",
    "block",
    "distance_unit",
    "agency",
    "routes",
}
_KEYS |= {"min_stay_minutes", "depot_km", "depot_minutes"}


def read_feed(source: TimetableFile, zone: str) -> Timetable:
    """`zone` holds if neither the feed nor `source` gives one."""
    path, findings = Path(source.file[0]), Findings()
    with blame(path.name):
        if unused := source.changed() - _KEYS:
            raise InputError(f"{min(unused)} applies to a table of trips, not to a feed. Remove it")
        if len(source.file) > 1:
            raise InputError("a feed cannot be joined to other files. Name only one")
        files = FeedFiles(path, source.encoding)
        for name in ("routes.txt", "trips.txt", "stop_times.txt"):
            if name not in files:
                raise InputError(f"the feed has no {name}, which GTFS requires")
        findings.understood["format"] = "GTFS"
        routes = _routes(files, source, findings)
        zone = _zone(routes, source, zone, findings)
        trips = _trips(files, routes, source, findings)
        services = _Services(files, trips.service_id)
        _warn_of_strays(findings, trips.service_id, services.ids, "either calendar")
    on_days = partial(_on_days, trips, services, zone)
    return Timetable(source, zone, findings, services.days, True, USUAL_STAY_MINUTES, on_days)


def _routes(files: FeedFiles, source: TimetableFile, findings: Findings) -> pd.DataFrame:
    """The chosen routes, with their agencies."""
    names = ["route_id", "route_short_name", "route_long_name"]
    routes = files.read("routes.txt", names[:1], [*names[1:], "agency_id", "route_type"])
    agencies = files.read("agency.txt", [], ["agency_id", "agency_name", "agency_timezone"])
    used = files.read("trips.txt", ["route_id"]).route_id
    _warn_of_strays(findings, used, routes.route_id, "routes.txt")
    if len(agencies) == 1:
        routes["agency_id"] = agencies.agency_id.iloc[0]
    routes = routes.merge(agencies.drop_duplicates("agency_id"), how="left").fillna("")
    if source.agency:
        routes = _chosen(routes, "agency", source.agency, ["agency_id", "agency_name"])
    if source.routes:
        routes = _chosen(routes, "routes", source.routes, names)
    else:
        is_bus = routes.route_type.str.fullmatch(_BUS) | (routes.route_type == "")
        if not is_bus.any():
            raise InputError("it has no bus route. Name the routes to use (key: routes)")
        if not is_bus.all():
            findings.warn(
                f"{(~is_bus).sum():,} routes are no bus routes, and are left out (key: routes)."
            )
        routes = routes[is_bus]
    operators = routes.agency_name.where(routes.agency_name != "", routes.agency_id).unique()
    if len(operators) > 1 and not (source.agency or source.routes):
        findings.warn(f"the buses of {listing(operators)} all share the one depot (key: agency).")
    labels = routes.route_short_name.where(routes.route_short_name != "", routes.route_id)
    findings.understood["agencies"] = listing(operators, most=20)
    findings.understood["routes"] = listing(labels.unique(), most=20)
    return routes.drop_duplicates("route_id")


def _warn_of_strays(findings: Findings, used: pd.Series, known: pd.Series, where: str) -> None:
    if len(strays := used[~used.isin(known)]):
        findings.warn(
            f"{len(strays):,} of its trips never run, since their {used.name} is not in {where}: "
            f"{listing(map(repr, strays.unique()))}."
        )


def _chosen(rows: pd.DataFrame, key: str, wanted: list[str], columns: list[str]) -> pd.DataFrame:
    """The rows that have a wanted value in the first of some columns that holds it."""
    cells, keep = rows[columns].map(normalized), np.zeros(len(rows), bool)
    for value in wanted:
        fits = cells == normalized(value)
        if not fits.any(axis=None):
            known = [one for one in pd.unique(rows[columns[::-1]].to_numpy().ravel("F")) if one]
            raise InputError(f"{key}: the feed has no '{value}'. {suggest(value, known, most=30)}")
        keep |= fits[fits.any().idxmax()].to_numpy()
    return rows[keep]


def _zone(routes: pd.DataFrame, source: TimetableFile, default: str, findings: Findings) -> str:
    stated = next((zone for zone in routes.agency_timezone if zone), None)
    with blame("agency.txt (key: timezone)"):
        zone = source.timezone or find_zone(stated or default).key
    if not (source.timezone or stated):
        findings.default_zone = zone
        findings.warn(f"it names no zone, so its times are read as {zone} (key: timezone).")
    elif offsets(zone) != offsets("UTC"):
        findings.local_zone = zone
    findings.understood["time zone"] = zone
    return zone


def _trips(
    files: FeedFiles, routes: pd.DataFrame, source: TimetableFile, findings: Findings
) -> pd.DataFrame:
    """Each trip once, with its times in seconds since the start of its service day."""
    needed, optional = ["route_id", "trip_id", "service_id"], ["block_id", "shape_id"]
    trips = files.read("trips.txt", needed, optional, routes.route_id)
    refuse_lines("trips.txt", trips.trip_id, trips.trip_id.duplicated(), "unique")
    calls = _calls(files, trips.trip_id)
    if calls.empty:
        raise InputError("the chosen routes have no trips with times (keys: agency, routes)")
    has_calls = trips.trip_id.isin(calls.trip_id)
    findings.leave_out("trips without two stop times", list(trips.index[~has_calls] - 2))
    trips = trips[has_calls].set_index("trip_id")
    trips = trips.join(_times(calls))
    trips = trips.join(measure_trips(files, trips.shape_id, calls, source.distance_unit, findings))
    trips["block"] = "" if source.block == "" else _blocks(trips, routes)
    return _with_frequencies(files, trips.rename_axis("trip").reset_index())


def _calls(files: FeedFiles, trip_id: pd.Series) -> pd.DataFrame:
    """The stop times of some trips, in order. Trips on demand have none, and drop out."""
    optional = ["arrival_time", "departure_time", "stop_id", "shape_dist_traveled"]
    calls = files.read("stop_times.txt", ["trip_id", "stop_sequence"], optional, trip_id)
    order = pd.to_numeric(calls.stop_sequence, errors="coerce")
    refuse_lines("stop_times.txt", calls.stop_sequence, order.isna(), "a number")
    is_timed = (calls.arrival_time != "") | (calls.departure_time != "")
    calls = calls.assign(stop_sequence=order, is_timed=is_timed)
    calls = calls[is_timed.groupby(calls.trip_id).transform("sum") > 1]
    return calls.sort_values(["trip_id", "stop_sequence"])


def _times(calls: pd.DataFrame) -> pd.DataFrame:
    """Each trip's first and last time. Stops between timepoints have none."""
    timed = calls[calls.is_timed]
    first, last = (timed.drop_duplicates("trip_id", keep=end) for end in ("first", "last"))
    leaves = first.departure_time.where(first.departure_time != "", first.arrival_time)
    arrives = last.arrival_time.where(last.arrival_time != "", last.departure_time)
    start_s, end_s = (_seconds("stop_times.txt", one).to_numpy() for one in (leaves, arrives))
    # Some feeds go back to 00:00 at midnight, though GTFS counts on.
    end_s = end_s + DAY_S * (end_s < start_s - DAY_S / 2)
    is_early = pd.Series(end_s < start_s)
    refuse_lines("stop_times.txt", arrives, is_early, "no earlier than its trip's start")
    return pd.DataFrame({"start_s": start_s, "end_s": end_s}, first.trip_id)


def _seconds(name: str, cells: pd.Series) -> pd.Series:
    parts = cells.str.extract(r"^(\d{1,3}):([0-5]?\d)(?::([0-5]?\d))?$").astype(float)
    refuse_lines(name, cells, parts[0].isna(), "a time such as 25:10:00")
    return parts.fillna(0) @ np.array([3600, 60, 1])


def _blocks(trips: pd.DataFrame, routes: pd.DataFrame) -> pd.Series:
    """Each trip's block, with its agency if the name is shared. Blank if all hold one trip."""
    block, agency = trips.block_id, trips.route_id.map(routes.set_index("route_id").agency_id)
    named = trips[block != ""]
    is_by_trip = len(named) > 1 and not named.duplicated("block_id").any()
    if is_by_trip and (named.end_s - named.start_s).median() < 2 * 3600:
        return pd.Series("", trips.index)
    is_shared = (agency.groupby(block).transform("nunique") > 1) & (block != "")
    return block.mask(is_shared, agency + " " + block)


def _with_frequencies(files: FeedFiles, trips: pd.DataFrame) -> pd.DataFrame:
    """A trip in `frequencies.txt` is a pattern that starts at each headway, and has no block."""
    name, columns = "frequencies.txt", ["trip_id", "start_time", "end_time", "headway_secs"]
    spans = files.read(name, columns, among=trips.trip)
    if spans.empty:
        return trips
    first_s, until_s = (_seconds(name, spans[one]).to_numpy() for one in columns[1:3])
    headway_s = pd.to_numeric(spans.headway_secs, errors="coerce")
    refuse_lines(name, spans.headway_secs, ~(headway_s >= 1), "a number of seconds above zero")
    until_s = until_s + DAY_S * (until_s < first_s)
    counts = np.ceil((until_s - first_s) / headway_s.to_numpy()).astype(np.int64).clip(min=1)
    _refuse_too_many(counts.sum())
    span = np.repeat(np.arange(len(spans)), counts)
    number = np.arange(len(span)) - (np.cumsum(counts) - counts)[span]
    start_s = first_s[span] + number * headway_s.to_numpy()[span]
    runs = trips.set_index("trip").loc[spans.trip_id.to_numpy()[span]].reset_index()
    runs = runs.assign(start_s=start_s, end_s=start_s + runs.end_s - runs.start_s, block="")
    runs = runs.drop_duplicates(["trip", "start_s"])
    return pd.concat([trips[~trips.trip.isin(spans.trip_id)], runs], ignore_index=True)


class _Services:
    """The days on which each service runs. Either of the two calendars may stand alone."""

    def __init__(self, files: FeedFiles, used: pd.Series) -> None:
        columns = ["service_id", *_WEEK, "start_date", "end_date"]
        weekly = files.read("calendar.txt", columns, among=used)
        for day in _WEEK:
            refuse_lines("calendar.txt", weekly[day], ~weekly[day].isin(["0", "1"]), "0 or 1")
        self._weekly = weekly.assign(
            **{end: _days("calendar.txt", weekly[end]) for end in columns[-2:]}
        )
        dated = files.read(
            "calendar_dates.txt", ["service_id", "date", "exception_type"], among=used
        )
        kind = dated.exception_type
        refuse_lines("calendar_dates.txt", kind, ~kind.isin(["1", "2"]), "1 or 2")
        self._dated = dated.assign(date=_days("calendar_dates.txt", dated.date), adds=kind == "1")
        regular = self._weekly[(self._weekly[_WEEK] == "1").any(axis=1)]
        ends = np.r_[regular.start_date, regular.end_date, self._dated.date[self._dated.adds]]
        if not len(ends):
            raise InputError("neither calendar.txt nor calendar_dates.txt gives its trips a day")
        self.ids = pd.concat([weekly.service_id, dated.service_id])
        self.days = range(int(ends.min()), int(ends.max()) + 1)

    def run(self, service_id: pd.Series, day: int) -> Bools:
        weekly, dated = self._weekly, self._dated[self._dated.date == day]
        is_usual = weekly[_WEEK[weekday_of(np.array([day]))[0]]] == "1"
        is_usual &= (weekly.start_date <= day) & (day <= weekly.end_date)
        running = set(weekly.service_id[is_usual]) - set(dated.service_id[~dated.adds])
        return np.asarray(service_id.isin(running | set(dated.service_id[dated.adds])))


def _days(name: str, cells: pd.Series) -> pd.Series:
    """As days since 1970. A calendar without an end may give the year 9999."""
    days = {text: _day(text) for text in cells.unique()}
    numbers = cells.map(days).astype(float)
    refuse_lines(name, cells, numbers.isna(), "a date such as 20250331")
    return numbers


def _day(text: str) -> float:
    parts = re.fullmatch(r"(\d{4})-?(\d\d)-?(\d\d)", text)
    try:
        return float(np.datetime64("-".join(parts.groups())).astype(int)) if parts else np.nan
    except ValueError:
        return np.nan


def _on_days(trips: pd.DataFrame, services: _Services, zone: str, days: range) -> pd.DataFrame:
    running = [np.flatnonzero(services.run(trips.service_id, day)) for day in days]
    counts = [len(one) for one in running]
    _refuse_too_many(sum(counts))
    # GTFS counts from noon less twelve hours, which is not midnight when the clocks change.
    origin_s = instants_in(zone, (np.array(days) + 0.5) * DAY_S) - DAY_S / 2
    trips, origin_s = trips.iloc[np.concatenate(running)], np.repeat(origin_s, counts)
    return trips.assign(
        start_s=trips.start_s + origin_s,
        end_s=trips.end_s + origin_s,
        service_day=np.repeat(days, counts),
    )


def _refuse_too_many(count: int) -> None:
    if count > MOST_TRIPS:
        raise InputError(
            f"{count:,} trips are past the limit of {MOST_TRIPS:,}. Choose one depot's (keys: "
            "agency, routes), or fewer days"
        )
