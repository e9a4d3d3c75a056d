"""Declarations of a log's sessions."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from evplat.arrays import Floats, Ints
from evplat.case.inputs import Inputs
from evplat.fleet.odds import LEVELS
from evplat.fleet.physics.bank import Departures
from evplat.fleet.sessions.declarations import Declarations, Estimates
from evplat.fleet.sessions.habits import Outcomes, Sample
from evplat.fleet.sessions.outcomes import given_errors
from evplat.fleet.sessions.prediction import SessionHistory, Stays, quantiles
from evplat.fleet.vehicles import Vehicles

# The earlier declarations needed to estimate errors: from the same driver, or else from anyone.
_LEAST_OWN_HISTORY = 10
_LEAST_HISTORY = 30
# In the driver's own errors: what all other drivers' weigh together at most, and the case's.
_ALL_STRANGERS = 5.0
_STATED = 0.5


@dataclass(frozen=True)
class LogRecords:
    """A whole log, before any stay is cut or drawn again."""

    stays: Stays
    declared_slot: Floats
    """NaN where the driver did not say, as is the next."""
    declared_kwh: Floats
    places: Callable[[Ints], Ints]
    """Where sessions stand in the log, by their ids."""
    vehicles: Callable[[Ints, Floats, Floats], Vehicles]
    """The sessions at some places, as they would be with another departure and need."""


class LogDeclarations(Declarations):
    def __init__(self, name: str, inputs: Inputs, log: LogRecords) -> None:
        self._is_live = inputs.is_live
        self._true_kwh = log.stays.need_kwh
        log = self._log = replace(log, stays=replace(log.stays, need_kwh=self._true_kwh.copy()))
        super().__init__(name, inputs, log.stays, by_kind_of_day=True)
        self._with_declaration = SessionHistory(
            log.stays, np.flatnonzero(np.isfinite(log.declared_slot))
        )

    def learn(self, gone: Departures) -> None:
        if gone.declared is not None and (is_short := gone.unserved_kwh > 0).any():
            places = self._log.places(gone.vehicles.id[is_short]).tolist()
            self.believe(
                dict(zip(places, gone.declared.believed_kwh[is_short].tolist(), strict=True))
            )

    def believe(self, believed_kwh: dict[int, float]) -> None:
        super().believe(believed_kwh)
        self._log.stays.need_kwh[list(believed_kwh)] = list(believed_kwh.values())

    def as_known(self, vehicles: Vehicles, now: float, places: Ints | None = None) -> Vehicles:
        known = super().as_known(vehicles, now, places)
        if places is None or not self.believed_kwh:
            return known
        need_kwh = self._log.stays.need_kwh[places]
        is_believed = (need_kwh != self._true_kwh[places]) & (vehicles.departure_slot <= now)
        believed = self._log.vehicles(places, vehicles.departure_slot, need_kwh)
        believed = believed.replace(id=vehicles.id, group=vehicles.group)
        return Vehicles.of(np.where(is_believed, believed.data, known.data), known.dt_h)

    def _kinds(self, vehicles: Vehicles, estimates: Estimates) -> tuple[Ints, Ints, Floats]:
        """Copies of a resampled session share their odds if they say about the same."""
        places = self._log.places(vehicles.id)
        first, kind = self._alike(places, estimates)
        return first, kind, self._log.stays.arrival_slot[places[first]]

    def _outcomes(self, vehicle_id: int, arrival_slot: float) -> Outcomes:
        session = self._log.places(np.array([vehicle_id])).item()
        habit = self._habits.of_session(session)
        return self._as_logged(session, habit) if self._fleet.declarations == "logged" else habit

    def _as_logged(self, session: int, habit: Outcomes) -> Outcomes:
        """Its declaration, with earlier ones' errors: the driver's own, anyone's and the case's."""
        log, stays, dt_h = self._log, self._log.stays, self._timeline.dt_h
        moment = stays.arrival_slot[session]
        stay_h, need_kwh = (log.declared_slot[session] - moment) * dt_h, log.declared_kwh[session]
        if np.isnan(stay_h) and np.isnan(need_kwh):
            return habit
        slot_start = np.floor(moment)
        own = self._with_declaration.of_driver(stays.driver[session], slot_start)
        anyone = self._with_declaration.of_anyone(slot_start)
        earlier = np.concatenate([own, anyone])
        weights = np.ones(len(earlier))
        weights[len(own) :] = _ALL_STRANGERS / max(len(anyone), _LEAST_HISTORY)
        overstay_h = (stays.departure_slot[earlier] - log.declared_slot[earlier]) * dt_h
        ratio = stays.need_kwh[earlier] / np.maximum(log.declared_kwh[earlier], 1e-9)
        errors = (
            Sample(
                np.r_[np.nan_to_num(seen), stated.values],
                np.r_[weights * np.isfinite(seen), _STATED * stated.weights],
            )
            for seen, stated in zip((overstay_h, ratio), self._errors, strict=True)
        )
        return given_errors(habit, stay_h, need_kwh, *errors)

    def _declared(
        self, vehicles: Vehicles, now: float, places: Ints | None
    ) -> tuple[Vehicles, Estimates]:
        stays = self._log.stays
        places = self._log.places(vehicles.id) if places is None else places
        arrival = stays.arrival_slot[places]
        truth = stays.departure_slot[places], self._true_kwh[places]
        if self._fleet.declarations == "sampled":
            estimates = self._sampled(vehicles.id, arrival, *truth)
        else:
            estimates = self._logged_or_predicted(places, now)
        if self._fleet.declarations == "ready_by":
            said = self._log.declared_slot[places] if self._is_live else None
            estimates = self._by_ready_time(vehicles.id, arrival, *truth, estimates, said)
        told = self._log.vehicles(places, estimates.departure_slot, estimates.need_kwh)
        told = told.replace(
            id=vehicles.id, group=vehicles.group, discharge_kw=vehicles.discharge_kw
        )
        return told, estimates

    def _logged_or_predicted(self, places: Ints, now: float) -> Estimates:
        log = self._log
        sessions, which = np.unique(places, return_inverse=True)
        asked = list(zip(sessions, np.minimum(log.stays.arrival_slot[sessions], now), strict=True))
        predictions = [self._predictor.of_session(*one) for one in asked]
        estimates = self._predicted(log.stays.arrival_slot[places], predictions, which)
        declared, declared_kwh = log.declared_slot[places], log.declared_kwh[places]
        is_silent = np.isnan(declared)
        odds = np.array([self._departure_quantiles(*one) for one in asked])[which]
        return Estimates(
            departure_slot=np.where(is_silent, estimates.departure_slot, declared),
            need_kwh=np.where(np.isnan(declared_kwh), estimates.need_kwh, declared_kwh),
            quantiles=np.where(is_silent[:, None], estimates.quantiles, odds),
            is_predicted=is_silent,
        )

    def _departure_quantiles(self, session: int, moment: float) -> Floats:
        """Quantiles of the true departure, from the errors of earlier declarations."""
        log, ended = self._log, self._with_declaration
        declared = log.declared_slot[session]
        if np.isnan(declared):
            return np.full(len(LEVELS), np.nan)
        earlier = ended.of_driver(log.stays.driver[session], moment)
        if len(earlier) < _LEAST_OWN_HISTORY:
            earlier = ended.of_anyone(moment)
            if len(earlier) < _LEAST_HISTORY:
                return np.asarray(declared + self._overstay(LEVELS))
        overstay = np.sort(log.stays.departure_slot[earlier] - log.declared_slot[earlier])
        at_once = min(log.stays.arrival_slot[session] - declared, overstay[0])
        return np.asarray(declared + quantiles(overstay, at_once, overstay[-1]))
