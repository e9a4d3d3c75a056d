"""The object that a service calls: a real site's state in, set-points out."""

import math
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evplat.case.inputs import ReadFiles
from evplat.case.loading import CaseSource, load_case
from evplat.case.references import input_files
from evplat.case.schema import Case
from evplat.case.timeline import Timeline
from evplat.errors import InputError, StrategyError, blame
from evplat.live import checks
from evplat.live.expectations import Stays, as_log, expected_stays
from evplat.live.inputs import LiveInputs, covering, site_case
from evplat.live.logs import read_log
from evplat.live.mirror import Mirror
from evplat.live.moments import Now, Time, label, seconds_of
from evplat.live.ocpp import Ocpp
from evplat.live.plans import LivePlan, PlanWarning
from evplat.live.projection import ChargeAtOnce, Failures, project, up_to_now
from evplat.live.readings import Readings, with_readings
from evplat.live.record import Record
from evplat.live.relay import Relay
from evplat.live.sessions import LiveSession, SessionTable, from_caller, merged
from evplat.live.tables import Schedule, site_table, times
from evplat.readers.stamps import DAY_S
from evplat.saving.classes import StateError
from evplat.simulation import snapshots
from evplat.simulation.identity import case_identity, checksum, code_version
from evplat.simulation.loop import Simulation
from evplat.strategy.registry import Registry


class LiveSite:
    """One aggregator of a case as a real site, run by the same controller as its back-test.

    `state` names a file in which each call leaves what the next needs, even after a restart.
    Files that the case names are read again whenever they change.
    """

    def __init__(
        self,
        case: CaseSource,
        aggregator: str | None = None,
        *,
        state: str | Path | None = None,
        ocpp: Ocpp | None = None,
    ) -> None:
        case = case if isinstance(case, Case) else load_case(case)
        with blame(case.path):
            self._case, self._name = site_case(case, aggregator)
        self._ocpp = ocpp
        self._notes = self._adapt_to(ocpp) if ocpp else []
        self._zone = ZoneInfo(case.time.timezone)
        self._timeline = Timeline(case.time)
        self._registry = Registry()
        self._read_files: ReadFiles = {}
        self._stamps: object = None
        self._log: tuple[SessionTable, list[str]] | None = None
        self._path = None if state is None else Path(state)
        self._record = Record(self._name)
        self._damage: list[PlanWarning] = []
        if self._path is not None and self._path.exists():
            try:
                self._record = Record.load(self._path, self._name)
            except StateError as error:
                text = f"{self._path} is of no use: {error}. The past is simulated from the log."
                self._damage = [PlanWarning("state", text)]

    def plan(
        self,
        now: Time | None = None,
        sessions: Sequence[LiveSession] | None = None,
        *,
        peak_kw: float | Sequence[float] | None = None,
        battery_kwh: float | None = None,
        building_kw: float | None = None,
        solar_kw: float | None = None,
        levels_kwh: Mapping[str, float] | None = None,
        awards: pd.DataFrame | None = None,
        call_share: float | None = None,
        hours: float | None = None,
    ) -> LivePlan:
        """Set-points from `now` until the last departure, or for so many `hours`.

        `sessions` are the vehicles plugged in. Default: the open sessions of the case's log.
        `peak_kw` is the billing period's peak so far, for all demand charges or for each.
        `levels_kwh` are a timetable's batteries, by vehicle. `awards` has times as its index, and
        any of the columns `mw`, `reserve_up_mw` and `reserve_down_mw`. `call_share` is the share
        of the sold reserve that is called now: positive for up, negative for down.
        What is not given is simulated.
        """
        now_s = math.floor(time.time() if now is None else seconds_of(now, self._zone, "now"))
        if hours is not None and not 0 < hours < np.inf:
            raise InputError(f"hours must be above 0, not {hours:g}")
        moment = Now.on(self._timeline, now_s)
        if moment.slot_start_s + self._timeline.step_s <= self._record.last_s:
            raise InputError(
                f"the state is from {label(self._record.last_s, self._zone)}, after now. To plan "
                "an earlier time, do without it"
            )
        now_s = int(max(now_s, self._record.last_s))  # clocks are sometimes set back a little
        moment = Now.on(self._timeline, now_s)
        readings = Readings(
            peak_kw, battery_kwh, building_kw, solar_kw, levels_kwh, awards, call_share
        )
        with blame(self._case.path):
            self._forget_changed_files()
            record = with_readings(self._record, readings, self._case, self._timeline, moment)
            warnings, notes = self._update_sessions(record, sessions, moment)
            plan = self._plan(record, moment, hours, [*self._damage, *warnings], notes)
        record.last_s = now_s
        if self._path is not None:
            record.save(self._path)
        self._record, self._damage = record, []
        return plan

    def _adapt_to(self, ocpp: Ocpp) -> list[str]:
        """Limit the fleet to powers that an OCPP profile can ask for. Returns notes on that."""
        own = self._case.aggregators[self._name]
        least_kw, notes = ocpp.least_kw(own.fleet.min_kw), []
        if least_kw > own.fleet.charger_kw:
            raise InputError(
                f"the least current is {least_kw:g} kW on {ocpp.phases} phases, above charger_kw. "
                "Give the chargers' phases (--phases)"
            )
        if least_kw > own.fleet.min_kw + ocpp.step_kw:
            notes.append(f"No charger takes under 6 A, so fleet.min_kw is raised to {least_kw:g}.")
        if own.fleet.discharge_kw:
            notes.append(f"OCPP {ocpp.version} cannot ask for discharging, so none is planned.")
        most_kw = ocpp.most_kw(np.array(own.fleet.charger_kw)).item()
        keys = {"min_kw": least_kw, "charger_kw": most_kw, "discharge_kw": 0.0}
        fleet = own.fleet.model_copy(update=keys)
        aggregators = {self._name: own.model_copy(update={"fleet": fleet})}
        self._case = self._case.model_copy(update={"aggregators": aggregators})
        return notes

    def _forget_changed_files(self) -> None:
        found = [(path, path.stat()) for path in input_files(self._case) if path.exists()]
        stamps = [(path, one.st_mtime_ns, one.st_size) for path, one in found]
        if stamps != self._stamps:
            self._read_files, self._log, self._stamps = {}, None, stamps

    def _update_sessions(
        self, record: Record, given: Sequence[LiveSession] | None, now: Now
    ) -> tuple[list[PlanWarning], list[str]]:
        fleet = self._case.aggregators[self._name].fleet
        if fleet.sessions is None:
            if given is not None:
                raise InputError(
                    "a timetable says who is plugged in. Give levels_kwh, not sessions"
                )
            return [], []
        seen, notes = SessionTable.none(), list[str]()
        if given is None and not fleet.sessions.file:
            raise InputError(f"aggregators.{self._name}.fleet: a plan needs a log or a timetable")
        if given is None or (fleet.sessions.file and not record.sessions.size):
            with blame(f"aggregators.{self._name}.fleet.sessions"):
                self._log = self._log or read_log(fleet.sessions, self._zone.key)
            seen, notes = self._log
            seen = seen.take(seen.arrival_s <= now.seconds)
        if given is not None:
            listed = from_caller(given, self._zone)
            is_listed = np.isin(seen.arrival_s, listed.arrival_s) & np.isin(
                seen.station, listed.station
            )
            seen = seen.take(~seen.is_open(now.seconds) & ~is_listed).then(listed)
        seen, warnings = checks.without_lost_ends(seen, now.seconds, self._zone)
        if self._ocpp:
            seen = seen._replace(power_kw=self._ocpp.most_kw(seen.power_kw))
        is_exact = fleet.declarations == "exact"
        if is_exact:  # in a back-test's order, by which a solver settles ties
            stays = expected_stays(seen, fleet, now, self._timeline.step_s)
            seen = seen.take(np.lexsort((stays.need_kwh, stays.departure_s)))
        update = merged(record.sessions, seen, now, record.last_s, self._timeline.step_s)
        record.sessions = update.sessions
        if update.changes_past or (update.changes_declaration and not is_exact):
            record.snapshot = None
        return warnings, notes

    def _plan(
        self,
        record: Record,
        now: Now,
        hours: float | None,
        warnings: list[PlanWarning],
        notes: list[str],
    ) -> LivePlan:
        case, failures = self._covering_case(record.sessions, now), Failures()
        mirror, stays, saved_slot = self._mirror(case, record, now, failures)
        inputs, simulation = mirror.inputs, mirror.simulation
        events = up_to_now(mirror, saved_slot)
        past_failures = len(failures.errors)
        if isinstance(mirror.participant.controller.strategy.instance, ChargeAtOnce):
            record.snapshot, past_failures = None, 0
        elif saved_slot != inputs.now.slot:
            notes = notes + _keep_snapshot(record, simulation)
        relay = Relay(mirror, record.sessions, stays, self._ocpp.step_kw if self._ocpp else 0.0)
        count, bid = project(mirror, events, relay, hours)

        slots, step_s = relay.slots[:count], inputs.timeline.step_s
        edges_s = np.r_[now.seconds, now.slot_start_s + step_s * np.arange(1, len(slots) + 1)]
        schedule = Schedule.of(slots, edges_s)
        for error in failures.errors[past_failures:][:1]:
            text = (
                f"Wherever the strategy fails, vehicles charge at once within the limits: {error}"
            )
            warnings.append(PlanWarning("strategy", text))
        if past_failures:
            notes = [*notes, f"The strategy failed on the way to now: {failures.errors[0]}"]
        warnings += checks.of_drivers(record.sessions, stays, schedule, self._zone)
        warnings += [*checks.of_trips(relay.lacking_kwh, inputs), *checks.of_inputs(inputs, record)]
        return LivePlan(
            now=times(edges_s[:1], self._zone)[0],
            set_points=schedule.table(self._zone),
            site=site_table(slots, edges_s, self._zone),
            bid=bid,
            asked_kw=dict(zip(slots[0].stations, slots[0].asked_kw.tolist(), strict=True)),
            profiles=schedule.profiles(self._ocpp, record.sessions) if self._ocpp else None,
            warnings=warnings,
            notes=[*self._notes, *notes, *checks.notes(inputs, record), *inputs.reading_notes],
        )

    def _covering_case(self, sessions: SessionTable, now: Now) -> Case:
        fleet = self._case.aggregators[self._name].fleet
        stays = expected_stays(sessions, fleet, now, self._timeline.step_s)
        is_awaited = np.isnan(sessions.departure_s)
        if fleet.declarations != "exact":
            is_awaited &= np.isfinite(sessions.declared_s)
        until_s = stays.departure_s[is_awaited].max(initial=now.seconds + 1)
        if fleet.declarations == "ready_by" and np.isnan(sessions.departure_s).any():
            until_s = max(until_s, now.seconds + DAY_S)
        return covering(self._case, now.seconds, until_s)

    def _mirror(
        self, case: Case, record: Record, now: Now, failures: Failures
    ) -> tuple[Mirror, Stays, int | None]:
        """A new simulation, with the snapshot in it if that fits; and then the snapshot's slot."""
        code = {path.name: checksum(path) for path in input_files(case) if path.suffix == ".py"}
        identity = case_identity(case) | code | {"code": code_version()}
        if record.snapshot_of != identity:
            record.snapshot, record.snapshot_of = None, identity
        inputs = LiveInputs(case, self._read_files, now.seconds, record.loads_kw)
        fleet = case.aggregators[self._name].fleet
        timeline, sessions = inputs.timeline, record.sessions
        if record.snapshot is None:
            record.forget_before(timeline.origin_s)
            # A run would cut the need of a stay that began before it.
            start_s = np.where(sessions.is_open(now.seconds), timeline.origin_s, -np.inf)
            sessions = sessions._replace(shown_from_s=np.maximum(sessions.arrival_s, start_s))
            sessions = record.sessions = sessions.take(
                np.argsort(sessions.shown_from_s, kind="stable")
            )
        stays = expected_stays(sessions, fleet, now, timeline.step_s)
        inputs.log = as_log(sessions, stays, fleet, now, timeline)
        try:
            simulation = Simulation(inputs, self._registry, {})
        except StrategyError as error:
            simulation = Simulation(inputs, self._registry, {self._name: failures(error)})
            record.snapshot = None
        strategy = simulation.participants[self._name].controller.strategy
        if strategy.foresight:
            raise InputError(f"strategy {strategy.name} sees the future, which no real site can")
        strategy.stand_in = failures
        inputs.reading_notes = list(inputs.notes)
        mirror = Mirror(simulation, inputs, record)
        if record.snapshot is None:
            return mirror, stays, None
        try:
            snapshot = snapshots.opened(simulation, record.snapshot.copy())
            snapshots.put(simulation, snapshot)
        except StateError:
            record.snapshot = None
            return self._mirror(case, record, now, failures)
        return mirror, stays, snapshot.extra


def _keep_snapshot(record: Record, simulation: Simulation) -> list[str]:
    """Returns a note if the next call will have to start from the beginning."""
    record.snapshot, problem = None, snapshots.why_unsavable(simulation)
    try:
        if problem is None:
            assert isinstance(simulation.inputs, LiveInputs)
            record.snapshot = snapshots.take(simulation, simulation.inputs.now.slot).copy()
            return []
    except StateError as error:
        problem = str(error)
    return [f"Each call goes through the past again, since {problem}."]
