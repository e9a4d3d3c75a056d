"""What a strategy is told of each session's departure and need: `fleet.declarations`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy  # it loads `special` at first use

from evplat.arrays import Bools, Floats, Ints, distinct, stream
from evplat.case.calendars import clock_seconds
from evplat.case.inputs import Inputs
from evplat.fleet.odds import LEVELS
from evplat.fleet.physics.bank import Departures
from evplat.fleet.physics.chargers import charger_rules
from evplat.fleet.physics.declared import Declared
from evplat.fleet.sessions.habits import Habits, Outcomes
from evplat.fleet.sessions.outcomes import (
    given_drawn_errors,
    given_ready_time,
    stated_errors,
    stay_odds,
)
from evplat.fleet.sessions.prediction import SHORTEST_STAY_H, Prediction, Predictor, Stays
from evplat.fleet.stay_odds import StayOdds, Strangers
from evplat.fleet.vehicles import Vehicles

_MEDIAN = int(np.searchsorted(LEVELS, 0.5))
_IDS_A_STREAM = 4096
_NEED_BINS_PER_DOUBLING = 4


@dataclass(frozen=True)
class Estimates:
    """Declared or predicted departures and needs. Times count slots from the run's start."""

    departure_slot: Floats
    need_kwh: Floats
    quantiles: Floats
    """Of the true departure: sessions by `LEVELS`."""
    is_predicted: Bools
    is_boosted: Bools | None = None
    """Under `ready_by`: whether the driver gave the true departure."""


class Declarations(ABC):
    """Turns true sessions into declared ones, in which no field reveals the true values."""

    def __init__(self, name: str, inputs: Inputs, past: Stays, *, by_kind_of_day: bool) -> None:
        """Predictions and odds are learnt from the sessions in `past`."""
        self._fleet = inputs.case.aggregators[name].fleet
        self._timeline = inputs.timeline
        self._past, self._by_kind_of_day = past, by_kind_of_day
        self._predictor = Predictor(past, self._timeline, by_kind_of_day=by_kind_of_day)
        self._stream = inputs.case.seed, "declarations", name
        self._scores = lru_cache(maxsize=1024)(self._draw_scores)
        self._shortest = SHORTEST_STAY_H / self._timeline.dt_h
        self._errors = stated_errors(self._fleet.declaration_errors)
        self.strangers: Strangers | None = None
        """Set by `keep_odds`."""
        self.believed_kwh: dict[int, float] = {}
        """By place in the log: the needs of drivers who left short, as the operator saw them."""

    def keep_odds(self) -> None:
        """From now on, give each arrival the joint odds of its departure and its need."""
        timeline, hours = self._timeline, np.arange(24)
        outcomes = [self._habits.of_stranger(hour + 0.5, 0.0) for hour in hours]
        if self._fleet.declarations == "ready_by":
            waits_h = (self._ready_hour - hours - 0.5) % 24
            share = self._fleet.boost_share
            outcomes = [
                given_ready_time(*one, share) for one in zip(outcomes, waits_h, strict=True)
            ]
        table = stay_odds(hours, hours, np.zeros(24), outcomes, timeline.dt_h, np.zeros(24, bool))
        self.strangers = Strangers(table, timeline.slots)

    def learn(self, gone: Departures) -> None:  # noqa: B027
        """Record what the operator saw of sessions that have ended."""

    def believe(self, believed_kwh: dict[int, float]) -> None:
        """Take these in place of the true needs, which the operator never learnt."""
        self.believed_kwh |= believed_kwh

    def at_plug_in(self, vehicles: Vehicles) -> Declared:
        """Arrivals as declared, cut to the run and to what the declared stay can deliver."""
        told, estimates = self._declared(vehicles, np.inf, None)
        # A driver who should have left before the run is due to leave in its first slot.
        told = told.replace(
            departure_slot=np.where(told.departure_slot > 0, told.departure_slot, 1)
        )
        if self._fleet.declarations == "ready_by":
            # The need is the true one, which the run's edges have scaled already.
            told = told.replace(
                arrival_slot=vehicles.arrival_slot,
                departure_slot=np.minimum(told.departure_slot, self._timeline.slots),
                target_kwh=vehicles.target_kwh,
                max_kwh=vehicles.max_kwh,
            )
        told = told.within(0, self._timeline.slots)
        if rules := charger_rules(self._fleet):
            told = rules.within_reach(told)
        return Declared(
            vehicles=told,
            quantiles=np.clip(
                estimates.quantiles, told.arrival_slot[:, None], self._timeline.slots
            ),
            is_predicted=estimates.is_predicted,
            ceiling_kwh=self._ceiling_kwh(vehicles),
            stays=self._stay_odds(vehicles, estimates) if self.strangers else None,
        )

    def as_known(self, vehicles: Vehicles, now: float, places: Ints | None = None) -> Vehicles:
        """Sessions as known at `now`: true if they have ended, and otherwise as declared.

        `places` are those in a log, of sessions from before the run, whose ids may not tell.
        """
        is_open = vehicles.departure_slot > now
        if not is_open.any():
            return vehicles
        told, _ = self._declared(
            vehicles[is_open], now, None if places is None else places[is_open]
        )
        data = vehicles.data.copy()
        data[:, is_open] = told.replace(departure_slot=np.maximum(told.departure_slot, now)).data
        return Vehicles.of(data, vehicles.dt_h)

    @abstractmethod
    def _declared(
        self, vehicles: Vehicles, now: float, places: Ints | None
    ) -> tuple[Vehicles, Estimates]:
        """The sessions as a strategy sees them, and the estimates that they are built from."""

    @abstractmethod
    def _kinds(self, vehicles: Vehicles, estimates: Estimates) -> tuple[Ints, Ints, Floats]:
        """Of those that share odds: each kind's first, each one's kind, each kind's arrival."""

    @abstractmethod
    def _outcomes(self, vehicle_id: int, arrival_slot: float) -> Outcomes:
        """A session's outcomes, from its driver's habits and any declaration in a log."""

    def _ceiling_kwh(self, vehicles: Vehicles) -> Floats:
        """The level past which each battery is known to take nothing; infinite if unknown."""
        return np.full(len(vehicles), np.inf)

    @cached_property
    def _habits(self) -> Habits:
        return Habits(self._past, self._timeline, by_kind_of_day=self._by_kind_of_day)

    def _alike(self, arrival: Floats | Ints, estimates: Estimates) -> tuple[Ints, Ints]:
        """The first of each kind, and each one's kind: one arrival, and a like declaration."""
        traits = [arrival]
        if self._fleet.declarations != "predicted":
            traits.append(np.floor(estimates.departure_slot * self._timeline.dt_h * 4))
        if self._fleet.declarations == "sampled":
            traits.append(np.round(_NEED_BINS_PER_DOUBLING * np.log2(estimates.need_kwh + 1e-9)))
        if estimates.is_boosted is not None:
            traits.append(estimates.is_boosted.astype(float))
        return distinct(traits)

    def _stay_odds(self, vehicles: Vehicles, estimates: Estimates) -> StayOdds:
        timeline, fleet = self._timeline, self._fleet
        first, kind, arrival = self._kinds(vehicles, estimates)
        outcomes = []
        for one, arrival_slot in zip(first.tolist(), arrival.tolist(), strict=True):
            own = self._outcomes(int(vehicles.id[one]), arrival_slot)
            stay_h = (estimates.departure_slot[one] - arrival_slot) * timeline.dt_h
            if fleet.declarations == "sampled":
                own = given_drawn_errors(own, stay_h, estimates.need_kwh[one], self._errors)
            elif estimates.is_boosted is not None:
                share = 1.0 if estimates.is_boosted[one] else fleet.boost_share
                own = given_ready_time(own, stay_h, share)
            outcomes.append(own)
        is_need_known = np.full(len(vehicles), fleet.declarations == "ready_by")
        odds = stay_odds(vehicles.id, kind, arrival, outcomes, timeline.dt_h, is_need_known)
        return odds.within(arrival, 0, timeline.slots)

    @property
    def _ready_hour(self) -> float:
        assert self._fleet.ready_by is not None
        return clock_seconds(self._fleet.ready_by) / 3600

    def _by_ready_time(
        self,
        ids: Ints,
        arrival: Floats,
        departure: Floats,
        need_kwh: Floats,
        habit: Estimates,
        said: Floats | None = None,
    ) -> Estimates:
        """The standing time's next occurrence, unless the driver will leave sooner and says so.

        Who says so is drawn, unless the departures that real drivers `said` are given.
        """
        timeline = self._timeline
        day_h = (self._ready_hour - timeline.start_hour) % 24
        days = np.floor(np.array([arrival.min(), arrival.max()]) / timeline.slots_per_day)
        times = np.array(
            [timeline.position(day, day_h) for day in range(int(days[0]) - 1, int(days[1]) + 3)]
        )
        ready = times[np.searchsorted(times, arrival + 1e-9)]
        would_say = scipy.special.ndtr(self._scores_of(ids)[:, 0]) < self._fleet.boost_share
        is_boosted = (departure < ready) & would_say
        if said is not None:
            is_boosted, departure = said < ready, said
        declared = np.where(is_boosted, departure, ready)
        # Those who leave early and do not say so are the share that is left of all early leavers.
        levels = LEVELS / max(1 - self._fleet.boost_share, 1e-9) + (self._fleet.boost_share == 1)
        place = np.interp(levels, LEVELS, np.arange(len(LEVELS))).astype(np.int64)
        is_sure = is_boosted[:, None] | (levels >= 1)
        odds = np.where(is_sure, np.inf, habit.quantiles[:, place])
        return Estimates(
            declared,
            need_kwh,
            np.minimum(odds, declared[:, None]),
            np.zeros(len(ids), bool),
            is_boosted,
        )

    def _scores_of(self, ids: Ints) -> Floats:
        """Two standard normal draws for each session, which depend on its id alone."""
        scores = np.empty((len(ids), 2))
        streams, places = np.divmod(ids, _IDS_A_STREAM)
        for one in np.unique(streams).tolist():
            own = streams == one
            scores[own] = self._scores(one)[places[own]]
        return scores

    def _sampled(
        self, ids: Ints, arrival: Floats, departure: Floats, need_kwh: Floats
    ) -> Estimates:
        errors = self._fleet.declaration_errors
        for_time, apart = self._scores_of(ids).T
        for_need = errors.correlation * for_time + np.sqrt(1 - errors.correlation**2) * apart
        time_level, need_level = scipy.special.ndtr([for_time, for_need])
        declared = np.maximum(departure - self._overstay(time_level), arrival + self._shortest)
        ratio = np.interp(100 * need_level, errors.percentiles, errors.need_ratio)
        odds = declared[:, None] + self._overstay(LEVELS)
        return Estimates(declared, need_kwh * ratio, odds, np.zeros(len(ids), bool))

    def _overstay(self, level: Floats) -> Floats:
        """Quantiles of the true less the declared departure, in slots."""
        errors = self._fleet.declaration_errors
        minutes = np.interp(100 * level, errors.percentiles, errors.overstay_minutes)
        return np.asarray(minutes / 60 / self._timeline.dt_h)

    def _draw_scores(self, number: int) -> Floats:
        return stream(*self._stream, number).standard_normal((_IDS_A_STREAM, 2))

    def _predicted(self, arrival: Floats, predictions: list[Prediction], which: Ints) -> Estimates:
        stay = np.array([one.stay_h for one in predictions])[which] / self._timeline.dt_h
        return Estimates(
            departure_slot=arrival + np.maximum(stay[:, _MEDIAN], self._shortest),
            need_kwh=np.array([one.need_kwh for one in predictions])[which],
            quantiles=arrival[:, None] + stay,
            is_predicted=np.ones(len(arrival), bool),
        )
