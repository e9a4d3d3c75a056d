"""Where an aggregator's sessions come from. All times here count slots from the run's start."""

from collections.abc import Callable
from functools import lru_cache
from typing import Protocol

import numpy as np

from evplat.arrays import Floats, stream
from evplat.case.inputs import Inputs
from evplat.case.timeline import Timeline
from evplat.fleet.physics.depot import Departures
from evplat.fleet.sessions.commuting import Commute, CommuterSessions
from evplat.fleet.sessions.logs import Log
from evplat.fleet.sessions.sampling import sample_day
from evplat.fleet.vehicles import Vehicles

_LARGEST_VEHICLE = 1500  # kW or kWh


class SessionSource(Protocol):
    """In each slot the loop asks every source for arrivals, then reports every departure."""

    def forecast(self, day: int, now: int) -> Vehicles:
        """The arrivals expected in a day, from what is known as slot `now` starts."""

    def truth(self, day: int) -> Vehicles:
        """The day's true arrivals, for the benchmark with foresight. Asking changes nothing."""

    def published(self, first: int, charging: Floats, discharging: Floats) -> None:
        """Learn what drivers pay and get per MWh in each slot of the day that starts at `first`."""

    def arrivals(self, until: float) -> Vehicles:
        """The sessions that start before `until` and were not handed over yet."""

    def departed(self, departures: Departures) -> None:
        """Learn how sessions ended."""


def session_sources(inputs: Inputs) -> dict[str, SessionSource]:
    commutes = {name: Commute(name, inputs) for name in inputs.case.commuters}
    return {name: _source(name, inputs, commutes) for name in inputs.case.aggregators}


def _source(name: str, inputs: Inputs, commutes: dict[str, Commute]) -> SessionSource:
    fleet, timeline, seed = inputs.case.aggregators[name].fleet, inputs.timeline, inputs.case.seed
    if fleet.commuters is not None and fleet.site is not None:
        policy_price = inputs.case.aggregators[name].terms.policy_price
        return CommuterSessions(
            commutes[fleet.commuters], fleet.site, policy_price, exact=fleet.forecast == "exact"
        )

    sizes = [max(one.charger_kw, one.battery_kwh) for one in fleet.models]
    sizes += [fleet.charger_kw, fleet.battery_kwh or 0]
    if max(sizes) > _LARGEST_VEHICLE:
        inputs.note(f"{name}: a battery or charger of {max(sizes):g} is huge. Is it in Wh or W?")

    def sampler(purpose: str) -> Callable[[int], Vehicles]:
        return lambda day: sample_day(fleet, timeline, day, stream(seed, purpose, name, day))

    def at_any_time(sessions: Callable[[int], Vehicles]) -> Callable[[int, int], Vehicles]:
        return lambda day, now: sessions(day)

    sessions, forecast = sampler("vehicles"), at_any_time(sampler("forecast"))
    if fleet.sessions is not None:
        log = Log(name, fleet, inputs)
        sessions, forecast = log.sessions, log.forecast
    if fleet.forecast == "exact":
        forecast = at_any_time(sessions)
    return DailySessions(timeline, sessions, forecast)


class DailySessions:
    """Sessions that do not depend on how earlier ones ended, made one day at a time."""

    def __init__(
        self,
        timeline: Timeline,
        sessions: Callable[[int], Vehicles],
        forecast: Callable[[int, int], Vehicles],
    ) -> None:
        self._timeline, self._forecast = timeline, forecast
        self._in_run = lru_cache(maxsize=2)(lambda day: sessions(day).within(0, timeline.slots))
        self._day, self._day_end = -1, 0
        self._queue, self._handed = self._in_run(-1), 0

    def forecast(self, day: int, now: int) -> Vehicles:
        return self._forecast(day, now).within(0, self._timeline.slots)

    def truth(self, day: int) -> Vehicles:
        return self._in_run(day)

    def published(self, first: int, charging: Floats, discharging: Floats) -> None:
        """Prices change nobody's order."""

    def arrivals(self, until: float) -> Vehicles:
        if until > self._day_end:
            self._day += 1
            self._day_end = self._timeline.first_slot(self._day + 1)
            late, today = self._queue[self._handed :], self._in_run(self._day)
            self._queue, self._handed = Vehicles.join([late, today]) if len(late) else today, 0
        first, self._handed = self._handed, int(np.searchsorted(self._queue.arrival_slot, until))
        return self._queue[first : self._handed]

    def departed(self, departures: Departures) -> None:
        """Nothing carries over."""
