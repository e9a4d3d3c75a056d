"""How evplat reads a data file, a network or a case."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from evplat.case.files import DataFile, SeriesFile, SessionsFile, TimetableFile
from evplat.case.messages import validate
from evplat.case.tariff import TariffKeys
from evplat.errors import InputError, blame
from evplat.fleet.timetables.chaining import with_vehicles
from evplat.readers import typical_year
from evplat.readers.advice import to_toml
from evplat.readers.clocks import shift_by_weeks
from evplat.readers.declarations import read_declarations
from evplat.readers.findings import Findings
from evplat.readers.names import words
from evplat.readers.series import Series, read_series
from evplat.readers.session_data import Sessions
from evplat.readers.sessions import looks_like_log, read_sessions
from evplat.readers.table import Table
from evplat.readers.timetables.columns import looks_like_trips
from evplat.readers.timetables.feed_files import is_feed
from evplat.readers.timetables.feeds import read_feed
from evplat.readers.timetables.tables import read_trip_table
from evplat.readers.timetables.trips import Timetable, format_day
from evplat.readers.units import kg_per_mwh, names_a_price
from evplat.results.folder import plain
from evplat.tariffs.description import tariff_facts, tariff_rows
from evplat.tariffs.reading import is_toml_tariff, read_tariff
from evplat.tariffs.records import is_tariff

_NETWORK_ENDINGS = (".m", ".mat", ".nc", ".h5", ".p", ".pkl", ".pickle")
_SHOWN_FINDINGS = ("understood", "guesses", "warnings", "left_out", "examples")
_TIMETABLE_KEYS = (
    TimetableFile.model_fields.keys()
    - SessionsFile.model_fields.keys()
    - SeriesFile.model_fields.keys()
)
_WEEKS_TRIED = 8
_SITE_LOAD = r"consum|consom|verbrauch|verbruik|forbru|usage|import|offtake|building|meter"
_SOLAR = r"solar|\bpv\b|photovolt|produc|generat|erzeug|yield"


def inspect(file: str | Path, **keys: Any) -> dict[str, Any]:
    """What a file holds and how it is read. `keys` are those of a case's file table."""
    path = Path(file)
    if not path.exists():
        raise InputError(f"{path}: there is no such file")
    given = {"file": str(path)} | keys
    if is_feed(path):
        return _timetable(read_feed(validate(TimetableFile, given), "UTC"), given)
    if path.is_dir() and not (path / "buses.csv").exists():
        raise InputError(
            f"{path}: this is a folder, but no PyPSA network or GTFS feed. Name a file in it"
        )
    if path.suffix.lower() == ".toml" and not is_toml_tariff(path):
        return dict(plain(_case(path)))
    if path.suffix.lower() == ".dss":
        return _feeder(path)
    if path.suffix.lower() == ".toml" or is_tariff(path):
        return _tariff(given)
    if _is_network(path):
        return dict(plain(_network(path)))
    common = {key: value for key, value in given.items() if key in DataFile.model_fields}
    table = Table(validate(DataFile, common))
    with blame(table.name):
        own = keys.keys() - common.keys() - {"unit"}
        is_log = own <= SessionsFile.model_fields.keys() if own else looks_like_log(table)
        is_timetable = own <= TimetableFile.model_fields.keys() and (
            bool(own & _TIMETABLE_KEYS) or looks_like_trips(table)
        )
    if is_timetable:
        return _timetable(read_trip_table(validate(TimetableFile, given), "UTC", table), given)
    figures = _sessions(table, given) if is_log else _series(table, given)
    return _with_findings(figures, table.findings)


def _with_findings(figures: dict[str, Any], findings: Findings) -> dict[str, Any]:
    return dict(plain(figures | {name: getattr(findings, name) for name in _SHOWN_FINDINGS}))


def _timetable(timetable: Timetable, given: dict[str, Any]) -> dict[str, Any]:
    """A table with dates is counted whole; a feed, or a table that repeats, for one week."""
    days, span = timetable.days, {}
    if days is not None:
        span = {"first_day": format_day(days[0]), "last_day": format_day(days[-1])}
    if days is None:
        days, span = range(7), {"counted": "a week"}
    elif timetable.is_feed:
        days = _busy_week(timetable, days)
        span["counted"] = f"{format_day(days[0])} to {format_day(days[-1])}"
    with blame(Path(given["file"]).name):
        trips, notes = with_vehicles(timetable.trips(days), timetable, {})
    timetable.findings.guesses += [f"{note} A case also counts their batteries." for note in notes]
    lines = [_case_lines("[aggregators.NAME.fleet]", "timetable", given, timetable.findings)]
    lines += ["# These are examples. Give your own.", "battery_kwh = 400", "charger_kw = 100"]
    if trips.kwh.isna().any():
        lines.append("kwh_per_km = 1.2")
    totals = {f"total_{unit}": trips[unit].sum() for unit in ("km", "kwh") if trips[unit].any()}
    figures = {"kind": "timetable", **span, "trips": len(trips)}
    figures |= {"vehicles": trips.vehicle.nunique(), **totals, "case_lines": "\n".join(lines)}
    return _with_findings(figures, timetable.findings)


def _busy_week(timetable: Timetable, days: range) -> range:
    """Of a feed's first weeks, that with the most trips. Calendars often start with a few."""
    weeks = [days[first : first + 7] for first in range(0, min(len(days), 7 * _WEEKS_TRIED), 7)]
    return max(weeks, key=lambda week: len(timetable.trips(week)))


def _instant(seconds: float) -> str:
    return str(pd.Timestamp(round(seconds), unit="s", tz="UTC").isoformat())


def _sessions(table: Table, given: dict[str, Any]) -> dict[str, Any]:
    source = validate(SessionsFile, given)
    log = read_sessions(source, table=table)
    return {
        "kind": "sessions",
        "rows": log.rows,
        "valid": len(log.energy_kwh),
        "total_kwh": log.energy_kwh.sum(),
        "first": _instant(log.arrival_s[0]),
        "last": _instant(log.arrival_s[-1]),
        "median_stay_h": np.median(log.departure_s - log.arrival_s) / 3600,
        "max_kwh": log.energy_kwh.max(),
        "stations": log.stations,
        **_declarations(table, log),
        "case_lines": _case_lines("[aggregators.NAME.fleet]", "sessions", given, log.findings),
    }


def _declarations(table: Table, log: Sessions) -> dict[str, int]:
    """Count the log's declarations. A fault in them is noted, since most runs do not need them."""
    try:
        declared = read_declarations(table, log, "UTC")
    except InputError as error:
        table.findings.guesses.append(f"No declarations are read from {error}.")
        return {}
    if not declared.count:
        return {}
    table.findings.understood["declared in"] = " + ".join(declared.columns)
    table.findings.guesses += declared.warnings
    return {"declarations": declared.count, "left_30_minutes_early": declared.left_early(log)}


class _Use(NamedTuple):
    """The key of a case that a series is likely meant for."""

    name: str
    unit: str
    table: str
    """The lines that open the key's table."""
    key: str


def _likely_use(series: Series) -> _Use:
    name, standard = words(series.label), series.table.standard
    building = _Use("a load", "kW", "[aggregators.NAME]", "building_kw")
    if kg_per_mwh(series.label) or re.search(r"(carbon|co ?2) intensit", name):
        return _Use("carbon intensity", "", "[market]", "carbon_kg_per_mwh")
    if series.unit in ("MW", "MWh", "GW", "GWh") and series.is_load:
        return _Use("a load", "MW", "[network]", "load_mw")
    is_price = series.unit or series.currency or names_a_price(series.label)
    if series.is_load or not is_price:
        if re.search(_SOLAR, name) or (standard and standard.is_solar):
            return _Use("generation", "kW", "[aggregators.NAME]", "solar_kw")
        if series.unit or re.search(_SITE_LOAD, name):
            return building
        if series.is_load:
            return _Use("a load", "MW", "[network]", "load_mw")
        if 0 <= np.nanmin(series.values) <= np.nanmax(series.values) < 5:  # no prices per MWh
            return building
    return _Use("prices", "per MWh", '[market]\nkind = "historical"', "day_ahead_price")


def _series(table: Table, given: dict[str, Any]) -> dict[str, Any]:
    series = read_series(validate(SeriesFile, given), table=table)
    source, use = series.source, _likely_use(series)
    try:
        series.converted(use.unit)
    except InputError as error:  # the file may be meant for another key
        series.findings.warn(f"as {use.name}, it would be refused: {error}.")
    if source.typical_year:
        series = series.laid_on(range(typical_year.SHOWN_YEAR, typical_year.SHOWN_YEAR + 1))
        series.findings.understood["typical year"] = f"shown in {typical_year.SHOWN_YEAR}"
    elif typical_year.has_mixed_years(series.intervals):
        series.findings.warn(
            "its months come from different years. Set typical_year = true to lay them on each "
            "year of a run."
        )
    intervals, values = series.intervals, series.values
    start_s = shift_by_weeks(intervals.start_s, series.zone, source.shift_weeks)
    if str(source.unit).startswith("cumulative"):  # the outermost reading only bounds an interval
        inner = slice(int(np.isnan(values[0])), None) if intervals.stamped_at_end else slice(-1)
        start_s, values = start_s[inner], values[inner]
    keys = given | {"column": series.column}
    return {
        "kind": "series",
        "count": len(values),
        "missing": np.isnan(values).sum() + intervals.absent,
        "first": _instant(start_s[0]),
        "last": _instant(start_s[-1]),
        "step_minutes": intervals.step_s
        and (intervals.step_s / 60 if intervals.step_s % 60 else int(intervals.step_s // 60)),
        "mean": np.nanmean(values),
        "min": np.nanmin(values),
        "max": np.nanmax(values),
        "unit": series.unit,
        "case_lines": _case_lines(use.table, use.key, keys, series.findings),
    }


def _case_lines(table: str, key: str, given: dict[str, Any], findings: Findings) -> str:
    """The lines to paste into a case. They name the zone that was assumed, so a run matches."""
    lines = [table]
    if findings.default_zone:
        lines.append("# The file names no time zone. Unless it is in UTC, correct timezone.")
    if findings.default_zone or (given.get("shift_weeks") and "timezone" not in given):
        given = given | {"timezone": "UTC"}
    return "\n".join([*lines, f"{key} = {_file_table(given)}"])


def _tariff(given: dict[str, Any]) -> dict[str, Any]:
    keys = validate(TariffKeys, given)
    tariff = read_tariff(keys, exports=False)
    return {
        "kind": "tariff",
        "name": tariff.name,
        **({"currency": "USD"} if keys.is_record else {}),
        **tariff_facts(tariff),
        "table": [row._asdict() for row in tariff_rows(tariff)],
        "warnings": tariff.notes,
        "case_lines": '[market]\nkind = "historical"\nday_ahead_price = 0\n\n'
        f"[aggregators.NAME.terms]\ntariff = {_file_table(given)}",
    }


def _file_table(keys: Mapping[str, object]) -> str:
    return "{ " + ", ".join(f"{key} = {to_toml(value)}" for key, value in keys.items()) + " }"


def _is_network(path: Path) -> bool:
    if path.is_dir() or path.suffix.lower() in _NETWORK_ENDINGS:
        return True
    with path.open("rb") as file:
        return b'"pandapowerNet"' in file.read(1000)


def _network(path: Path) -> dict[str, Any]:
    from evplat.grid.transmission.from_pandapower import read_pandapower
    from evplat.grid.transmission.loading import load_network, overview, refuse_unreadable
    from evplat.grid.transmission.matpower import is_case, read_case

    if path.suffix.lower() == ".json":
        with blame(path):
            net = read_pandapower(path)
        if net.poly_cost.empty and net.pwl_cost.empty:
            return _feeder(path)
    elif is_case(path):
        with blame(path):
            refuse_unreadable(path)
            tables = read_case(path)
        if not len(tables.gencost):
            return _feeder(path)
    network = load_network(path)
    return {
        "kind": "network",
        **overview(network),
        "warnings": network.meta.get("evplat_notes", []),
        "case_lines": f'[market]\nkind = "nodal"\n\n[network]\nsource = {to_toml(str(path))}',
    }


def _feeder(path: Path) -> dict[str, Any]:
    from evplat.case.schema import Feeder
    from evplat.grid.feeders.study import open_engine

    with blame(path):
        engine = open_engine(validate(Feeder, {"source": str(path)}))
        flow = engine.solve(1.0, np.zeros(0))
    figures = (
        {
            "intake_kw": flow.intake_kw,
            "losses_kw": flow.losses_kw,
            "min_vm_pu": float(flow.vm_pu.min()),
        }
        if flow
        else {}
    )
    return {
        "kind": "feeder",
        "model": engine.model,
        "nodes": list(dict.fromkeys(node for node, _ in engine.points)),
        "converged": flow is not None,
        **figures,
        "warnings": engine.notes,
        "case_lines": f"[feeders.NAME]\nsource = {to_toml(str(path))}",
    }


def _case(path: Path) -> dict[str, Any]:
    """Describe a case. Building its simulation reads all its files and checks all its names."""
    from evplat.case.loading import load_case
    from evplat.simulation.loop import Simulation
    from evplat.strategy.registry import Registry

    case = load_case(path)
    with blame(path):
        simulation = Simulation(case, Registry(), {})
    timeline = simulation.timeline
    return {
        "kind": "case",
        "market": case.market.kind,
        "start": timeline.label(0),
        "end": timeline.label(timeline.slots),
        "slots": timeline.slots,
        "buses": len(simulation.exchange.buses),
        "feeders": list(case.feeders),
        "aggregators": {
            name: one.controller.strategy.name for name, one in simulation.participants.items()
        },
        "warnings": simulation.inputs.notes,
        "case": case.model_dump(mode="json"),
    }
