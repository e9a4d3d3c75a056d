"""Where an aggregator's sessions come from. All times here count slots from the run's start."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Protocol

from evplat.arrays import Floats, stream
from evplat.case.fleet import Fleet
from evplat.case.inputs import Inputs
from evplat.case.timeline import Timeline
from evplat.fleet.physics.bank import Departures
from evplat.fleet.physics.chargers import ChargerRules, charger_rules
from evplat.fleet.sessions.commuting import Commute, CommuterSessions
from evplat.fleet.sessions.comparable_days import pooled
from evplat.fleet.sessions.declarations import Declarations
from evplat.fleet.sessions.drawn_declarations import DrawnDeclarations
from evplat.fleet.sessions.homes import Homes
from evplat.fleet.sessions.logs import Log
from evplat.fleet.sessions.sampling import sample_day
from evplat.fleet.sessions.timetabled import TimetableSessions
from evplat.fleet.vehicles import Vehicles

AT_ONCE = 1e-9
"""In slots. Whoever arrives this soon after a slot starts is there as it starts."""
_LARGEST_VEHICLE = 1500  # kW or kWh
_SESSIONS_TO_PREDICT_FROM = 2000


class SessionForecast(Protocol):
    """What a controller may ask of a source."""

    def forecast(self, day: int, now: int) -> Vehicles:
        """The arrivals expected in a day, from what is known as slot `now` starts."""

    def truth(self, day: int) -> Vehicles:
        """The day's true arrivals, for the benchmark with foresight. Asking changes nothing."""


class SessionSource(SessionForecast, Protocol):
    """In each slot the site asks it for arrivals, then reports every departure."""

    declarations: Declarations | None
    """What strategies are told of its sessions. None if they are told the truth."""
    state: Any
    """All that changes during a run, as plain data."""

    def published(self, first: int, charging: Floats, discharging: Floats) -> None:
        """Learn what drivers pay and get per MWh in each slot of the day that starts at `first`."""

    def arrivals(self, until: float) -> Vehicles:
        """The sessions that start before `until` and were not handed over yet."""

    def departed(self, departures: Departures) -> None:
        """Learn how sessions ended."""


def session_sources(
    inputs: Inputs,
    foresight: Collection[str] = (),
    homes: Mapping[str, Homes] = {},
    with_odds: Collection[str] = (),
) -> dict[str, SessionSource]:
    """The aggregators with `foresight` are told the truth, and those `with_odds` joint odds."""
    commutes = {name: Commute(name, inputs, homes) for name in inputs.case.commuters}
    sources = {}
    for name, settings in inputs.case.aggregators.items():
        fleet = settings.fleet
        if name in foresight:
            fleet = fleet.model_copy(update={"declarations": "exact"})
        source: SessionSource
        if fleet.timetable is not None:
            knows_all = name in foresight
            source = TimetableSessions(name, fleet, inputs, homes.get(name), foresight=knows_all)
        elif fleet.commuters is not None:
            source = CommuterSessions(name, fleet, inputs, commutes[fleet.commuters])
        else:
            source = _daily(name, fleet, inputs, homes.get(name))
        rules = charger_rules(fleet)
        if rules and rules.taper_soc is not None and fleet.timetable is None:
            source = TaperedSessions(source, rules, name, inputs)
        if fleet.ready_by is not None and fleet.declarations != "ready_by":
            inputs.note(f'{name}: fleet.ready_by is unused, since declarations is not "ready_by".')
        if name in with_odds and source.declarations is not None:
            source.declarations.keep_odds()
        if name in homes:
            homes[name].note_empty_circuits()
        sources[name] = source
    return sources


def _daily(name: str, fleet: Fleet, inputs: Inputs, homes: Homes | None) -> SessionSource:
    timeline, seed = inputs.timeline, inputs.case.seed
    sizes = [max(one.charger_kw, one.battery_kwh) for one in fleet.models]
    sizes += [fleet.charger_kw, fleet.battery_kwh or 0]
    if max(sizes) > _LARGEST_VEHICLE:
        inputs.note(f"{name}: a battery or charger of {max(sizes):g} is huge. Is it in Wh or W?")

    def sample(purpose: str, day: int) -> Vehicles:
        drawn = sample_day(fleet, timeline, day, stream(seed, purpose, name, day))
        return homes.sampled(drawn, purpose, day) if homes else drawn

    def drawn_forecast(day: int, now: int) -> Vehicles:
        if fleet.forecast != "several":
            return sample("forecast", day)
        return pooled([sample(f"scenario {one}", day) for one in range(fleet.forecast_days)])

    def exact_forecast(day: int, now: int) -> Vehicles:
        return declarations.as_known(sessions(day), now) if declarations else sessions(day)

    sessions: Callable[[int], Vehicles] = partial(sample, "vehicles")
    forecast: Callable[[int, int], Vehicles] = drawn_forecast
    declarations: Declarations | None = None
    if fleet.sessions is not None:
        log = Log(name, fleet, inputs, homes)
        sessions, forecast, declarations = log.sessions, log.forecast, log.declarations
    elif fleet.declarations != "exact":
        earlier = fleet.model_copy(update={"vehicles": _SESSIONS_TO_PREDICT_FROM})
        past = sample_day(earlier, timeline, -3, stream(seed, "earlier sessions", name))
        declarations = DrawnDeclarations(name, inputs, past)
    if fleet.forecast == "exact":
        forecast = exact_forecast
    return DailySessions(timeline, sessions, forecast, declarations)


@dataclass
class ArrivalQueue:
    """The sessions of the latest day that was reached, of which some have been handed over."""

    sessions: Vehicles
    day: int = -2
    """Day -1 stands for the stays that reach into the run from before it."""
    day_end: int = 0
    handed: int = 0


class DailySessions:
    """Sessions that do not depend on how earlier ones ended, made one day at a time."""

    def __init__(
        self,
        timeline: Timeline,
        sessions: Callable[[int], Vehicles],
        forecast: Callable[[int, int], Vehicles],
        declarations: Declarations | None = None,
    ) -> None:
        self.declarations = declarations
        self._timeline = timeline
        self._forecast = forecast
        self._in_run = lru_cache(maxsize=2)(lambda day: sessions(day).within(0, timeline.slots))
        self._nobody = Vehicles.none(timeline.dt_h)
        self.state = ArrivalQueue(self._nobody)

    def forecast(self, day: int, now: int) -> Vehicles:
        return self._forecast(day, now).within(0, self._timeline.slots)

    def truth(self, day: int) -> Vehicles:
        return self._in_run(day)

    def published(self, first: int, charging: Floats, discharging: Floats) -> None:
        """Prices change nobody's order."""

    def arrivals(self, until: float) -> Vehicles:
        queue = self.state
        while until > queue.day_end:
            queue.day += 1
            queue.day_end = self._timeline.first_slot(queue.day + 1)
            late, today = queue.sessions[queue.handed :], self._in_run(queue.day)
            queue.sessions = Vehicles.join([late, today]) if len(late) else today
            queue.handed = 0
        if queue.handed == len(queue.sessions):
            return self._nobody
        first, queue.handed = queue.handed, int(queue.sessions.arrival_slot.searchsorted(until))
        return queue.sessions[first : queue.handed] if queue.handed > first else self._nobody

    def departed(self, departures: Departures) -> None:
        """Nothing carries over."""


class TaperedSessions:
    """Another source's sessions, with each need lowered to what its stay allows under the taper."""

    def __init__(
        self, source: SessionSource, rules: ChargerRules, name: str, inputs: Inputs
    ) -> None:
        self.declarations = source.declarations
        self._source = source
        self._rules = rules
        self._name = name
        self._inputs = inputs

    @property
    def state(self) -> Any:
        return self._source.state

    @state.setter
    def state(self, state: Any) -> None:
        self._source.state = state

    def forecast(self, day: int, now: int) -> Vehicles:
        return self._rules.within_reach(self._source.forecast(day, now))

    def truth(self, day: int) -> Vehicles:
        return self._rules.within_reach(self._source.truth(day))

    def published(self, first: int, charging: Floats, discharging: Floats) -> None:
        self._source.published(first, charging, discharging)

    def arrivals(self, until: float) -> Vehicles:
        wished = self._source.arrivals(until)
        vehicles = self._rules.within_reach(wished)
        if (vehicles.target_kwh < wished.target_kwh - 1e-6).any():
            self._inputs.note(
                f"aggregators.{self._name}.fleet.taper_soc: some stays are too short for their "
                "need under the taper. It is lowered to what they allow, and not fined."
            )
        return vehicles

    def departed(self, departures: Departures) -> None:
        self._source.departed(departures)
