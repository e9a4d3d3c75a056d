"""Departures and needs, predicted from the sessions that had ended."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from evplat.arrays import Floats, Ints
from evplat.case.timeline import Timeline
from evplat.fleet.odds import LEVELS

UNNAMED = -1
SHORTEST_STAY_H = 0.25
# Assumed for a session that nothing came before.
FIRST_STAY_H = 4.0
FIRST_NEED_KWH = 10.0

_MOST_SEARCHED = 2000
_MOST_SIMILAR = 40
_OTHER_KIND_OF_DAY_H = 2.0


class _Window(NamedTuple):
    within_h: float
    least: int
    """How many sessions must be found."""


_AMONG_OWN = _Window(1, 10), _Window(2, 10), _Window(3, 3)
_AMONG_ALL = *_AMONG_OWN, _Window(3, 1), _Window(6, 3), _Window(np.inf, 1)


@dataclass(frozen=True)
class Stays:
    """Sessions as a predictor reads them. Times count slots from the run's start."""

    arrival_slot: Floats
    departure_slot: Floats
    need_kwh: Floats
    driver: Ints
    station: Ints


class Prediction(NamedTuple):
    stay_h: Floats
    """At each of `LEVELS`."""
    need_kwh: float


class SessionHistory:
    """Finds the latest of some sessions that had ended by a given moment."""

    def __init__(self, stays: Stays, among: Ints) -> None:
        self._stays = stays
        self._all = among[np.argsort(stays.departure_slot[among], kind="stable")]
        self._by_driver = _grouped(self._all, stays.driver)
        self._by_station = _grouped(self._all, stays.station)

    def of_anyone(self, moment: float) -> Ints:
        return self._latest(self._all, moment)

    def of_driver(self, driver: int, moment: float) -> Ints:
        return self._latest(self._by_driver.get(driver, self._all[:0]), moment)

    def of_station(self, station: int, moment: float) -> Ints:
        return self._latest(self._by_station.get(station, self._all[:0]), moment)

    def _latest(self, sessions: Ints, moment: float) -> Ints:
        end = bisect_right(sessions, moment, key=self._stays.departure_slot.__getitem__)
        return sessions[max(end - _MOST_SEARCHED, 0) : end]


class Predictor:
    """Predicts from sessions of similar arrival time: the driver's, the station's, or anyone's."""

    def __init__(self, past: Stays, timeline: Timeline, *, by_kind_of_day: bool) -> None:
        self._past = past
        self._ended = SessionHistory(past, np.arange(len(past.need_kwh)))
        self._stay_h = (past.departure_slot - past.arrival_slot) * timeline.dt_h
        self._hour, is_weekend = local_clock(past.arrival_slot, timeline)
        self._day_h = _OTHER_KIND_OF_DAY_H * is_weekend * by_kind_of_day

    def of_session(self, session: int, moment: float) -> Prediction:
        """Predict one of the recorded sessions, from those that had ended by a moment."""
        hour, day_h, ended = self._hour[session], self._day_h[session], self._ended
        for earlier in (
            ended.of_driver(self._past.driver[session], moment),
            ended.of_station(self._past.station[session], moment),
        ):
            if len(similar := self._similar(earlier, hour, day_h, _AMONG_OWN)):
                return self._predict(similar, hour)
        return self._predict(self._similar(ended.of_anyone(moment), hour, day_h, _AMONG_ALL), hour)

    def at_hour(self, hour: float) -> Prediction:
        """Predict a new session that arrives at this hour, from all recorded ones."""
        return self._predict(
            self._similar(self._ended.of_anyone(np.inf), hour, 0.0, _AMONG_ALL), hour
        )

    def _similar(
        self, earlier: Ints, hour: float, day_h: float, tries: tuple[_Window, ...]
    ) -> Ints:
        apart_h = np.abs(self._later_h(earlier, hour)) + np.abs(self._day_h[earlier] - day_h)
        for search in tries:
            if len(found := earlier[apart_h <= search.within_h]) >= search.least:
                return np.asarray(found[-_MOST_SIMILAR:])
        return earlier[:0]

    def _later_h(self, sessions: Ints, hour: float) -> Floats:
        return (self._hour[sessions] - hour + 12) % 24 - 12

    def _predict(self, similar: Ints, hour: float) -> Prediction:
        if not len(similar):
            return Prediction(2 * FIRST_STAY_H * LEVELS, FIRST_NEED_KWH)
        # Some drivers stay for a usual time, and others until a usual time.
        as_long = self._stay_h[similar]
        until_then = as_long + self._later_h(similar, hour)
        is_steadier = _spread(until_then) < _spread(as_long) - 1e-6 and until_then.min() > 0
        stay_h = np.sort(until_then if is_steadier else as_long)
        need_kwh = sorted_median(np.sort(self._past.need_kwh[similar]))
        return Prediction(quantiles(stay_h, 0.0, 1.25 * stay_h[-1]), need_kwh)


def quantiles(ordered: Floats, least: float, most: float) -> Floats:
    """Predictive quantiles at `LEVELS`: each gap between the values is equally likely."""
    knots = np.concatenate([[least], ordered, [most]])
    return np.asarray(np.interp(LEVELS * (len(knots) - 1), np.arange(len(knots)), knots))


def local_clock(slots: Floats, timeline: Timeline) -> tuple[Floats, Floats]:
    """The hour of each moment, and 1 if it falls on a weekend."""
    seconds = np.round(timeline.origin_s + slots * timeline.step_s)
    times = pd.to_datetime(seconds, unit="s", utc=True).tz_convert(timeline.zone)
    return np.asarray(times.hour + times.minute / 60), np.asarray(times.dayofweek >= 5, float)


def sorted_median(ordered: Floats) -> float:
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def _spread(values: Floats) -> float:
    return float(np.abs(values - sorted_median(np.sort(values))).sum())


def _grouped(sessions: Ints, names: Ints) -> dict[int, Ints]:
    groups = pd.Series(sessions).groupby(names[sessions]).indices
    return {name: sessions[places] for name, places in groups.items() if name != UNNAMED}
