"""Turning the strategy's set-points into what real chargers are told, from now on."""

from typing import NamedTuple

import numpy as np

from evplat.arrays import Floats
from evplat.fleet.physics.declared import DeclaredBank
from evplat.fleet.physics.splitting import PowerBounds
from evplat.fleet.timetables.stays import FIRST_ID
from evplat.fleet.vehicles import Vehicles
from evplat.live.expectations import Stays
from evplat.live.limits import SlotLimiter
from evplat.live.mirror import Mirror
from evplat.live.moments import Now
from evplat.live.sessions import SessionTable
from evplat.site.signals import Reading, SetPoints, SlotLimits

_UNLIMITED_KWH = 1e5
_MOMENT = 1e-7
_QUICKEST_CATCH_UP = 0.1
"""In slots. A late meter reading must not cause a spike as a slot ends."""


class SlotPlan(NamedTuple):
    stations: list[str]
    asked_kw: Floats
    """The strategy's own set-points, as means over the whole slot."""
    kw: Floats
    """While each vehicle is plugged in."""
    kwh: Floats
    """From now on."""
    reading: Reading


class Relay:
    """Turns each slot's set-points into charger limits, records them, and feeds the mirror."""

    def __init__(
        self, mirror: Mirror, sessions: SessionTable, stays: Stays, step_kw: float
    ) -> None:
        self._mirror = mirror
        self._site = mirror.participant.site
        self._sessions = sessions
        self._stays = stays
        self._step_kw = step_kw
        self._now = mirror.inputs.now
        self._timeline = mirror.inputs.timeline
        terms = mirror.participant.context.settings.terms
        self._has_peaks = bool(terms.demand_charges or terms.tariff)
        is_awaited = np.isnan(sessions.departure_s)
        self._has_stopped = is_awaited & sessions.is_full
        last_s = sessions.arrival_s[is_awaited].max(initial=self._now.slot_start_s)
        self.last_arrival_slot = Now.on(self._timeline, last_s).slot
        """Of those that are plugged in or announced."""
        self.slots: list[SlotPlan] = []
        self.lacking_kwh: dict[tuple[str, float], float] = {}
        """By a timetable's vehicle and the slot at which it leaves: what it lacks for its trips."""

    def __call__(self, slot: int, set_points: SetPoints, limits: SlotLimits) -> SetPoints:
        site, dt_h = self._site, self._timeline.dt_h
        left = site.left_for_vehicles(slot, limits, set_points.battery_kw)
        mean_kw = self._mean_kw(slot, set_points.vehicles_kw, left)
        vehicles = site.state.bank.truth.shifted(slot)
        elapsed = self._now.elapsed if slot == self._now.slot else 0.0
        is_here = vehicles.departure_slot > elapsed + _MOMENT
        here = vehicles if is_here.all() else vehicles[is_here]
        kw, had_kw, to_come_kw = self._rest_of_slot(slot, here, mean_kw[is_here], elapsed, left)
        taken_kw = mean_kw.copy()
        taken_kw[is_here] = had_kw + to_come_kw
        # A set-point that has not been touched is passed on to the last digit.
        taken_kw = np.where(np.abs(taken_kw - mean_kw) < 1e-9, mean_kw, taken_kw)
        carried_out = set_points._replace(vehicles_kw=taken_kw)
        # Inside a slot, battery and solar go by the power that is set now, and not by its mean.
        load_kw = kw[here.arrival_slot <= elapsed + _MOMENT].sum() if elapsed else taken_kw.sum()
        reading = site.with_premises(slot, float(load_kw), carried_out, limits)
        stations, asked_kw = self._mirror.stations(here), set_points.vehicles_kw[is_here]
        self.slots.append(SlotPlan(stations, asked_kw, kw, to_come_kw * dt_h, reading))
        self._check_trips(slot, here, taken_kw[is_here], stations)
        return carried_out

    def _mean_kw(self, slot: int, asked_kw: Floats, left: SlotLimits) -> Floats:
        """What a back-test would deliver. In the first slot, an unknown need is no limit."""
        bank = self._site.state.bank
        if not (slot == self._now.slot and isinstance(bank, DeclaredBank)):
            return self._site.vehicles_kw(slot, asked_kw, left)
        is_need_known = self._mirror.participant.context.settings.fleet.declarations == "ready_by"
        self._expect(bank, 0.0 if is_need_known else _UNLIMITED_KWH)
        mean_kw = self._site.vehicles_kw(slot, asked_kw, left)
        self._expect(bank, mean_kw * self._timeline.dt_h)
        return mean_kw

    def _rest_of_slot(
        self, slot: int, vehicles: Vehicles, mean_kw: Floats, elapsed: float, left: SlotLimits
    ) -> tuple[Floats, Floats, Floats]:
        """The power to set; and as means over the slot, what has been drawn and what will be."""
        site, rules, dt_h = self._site, self._site.state.bank.rules, self._timeline.dt_h
        start = np.maximum(vehicles.arrival_slot, elapsed)
        share = np.maximum(np.minimum(vehicles.departure_slot, 1) - start, 1e-9)
        steady_kw = mean_kw / np.maximum(vehicles.presence(1)[:, 0], 1e-9)
        had_kw = np.zeros(len(vehicles))
        if elapsed:
            had_kw = self._had_kw(vehicles, on_plan_kw=mean_kw - steady_kw * share)
        is_unknown, had_kw = np.isnan(had_kw), np.nan_to_num(had_kw)
        level_kwh = vehicles.energy_kwh + had_kw * dt_h * vehicles.charge_efficiency
        rest = vehicles.replace(arrival_slot=start, energy_kwh=level_kwh)
        urgent_kw = np.maximum(PowerBounds(rest, rules).least_kw, 0) / share
        behind_kw = mean_kw - had_kw - steady_kw * share
        kw = steady_kw + behind_kw / np.maximum(share, _QUICKEST_CATCH_UP)
        if self._has_peaks:
            # Making up for energy that may have been drawn already could raise a peak.
            kw = np.where(is_unknown, np.maximum(steady_kw, np.minimum(urgent_kw, kw)), kw)
        kw = self._within_ratings(vehicles, kw, mean_kw)
        groups, grouped = site.topology.groups_in(slot, left.feeder).in_site(
            rest, *(np.array([one]) for one in left.connection)
        )
        limiter = SlotLimiter(grouped, groups, rules.min_kw if rules else 0.0, self._step_kw)
        held_kw = limiter.held(kw, urgent_kw)
        return held_kw, had_kw, np.where(np.abs(held_kw) < np.abs(kw), held_kw, kw) * share

    def _within_ratings(self, vehicles: Vehicles, kw: Floats, mean_kw: Floats) -> Floats:
        """Clip power to the ratings, and to the planned direction of charging or discharging."""
        most_kw = vehicles.charge_kw
        if self._site.timetable is None:
            most_kw = np.minimum(most_kw, self._stays.rating_kw[vehicles.id])
            most_kw = most_kw * ~self._has_stopped[vehicles.id]
        kw = np.clip(kw, -vehicles.discharge_kw * (mean_kw < 0), most_kw * (mean_kw > 0))
        return np.where(np.abs(kw) < 1e-6, 0.0, kw)

    def _had_kw(self, vehicles: Vehicles, on_plan_kw: Floats) -> Floats:
        """Energy drawn so far in this slot, as a mean power. NaN if the readings cannot tell."""
        if self._site.timetable is not None:
            return np.where(self._mirror.has_levels, np.nan, on_plan_kw)
        own = self._sessions.take(vehicles.id)
        metered_kw = (own.charged_kwh - own.slot_start_kwh) / self._timeline.dt_h
        return np.where(np.isnan(own.departure_s), metered_kw, on_plan_kw)

    def _expect(self, bank: DeclaredBank, least_kwh: Floats | float) -> None:
        """Give the mirror's vehicles their expected stays and needs, with room for `least_kwh`."""
        known, timeline, own = bank.known, self._timeline, self._sessions.take(bank.known.id)
        departure = np.maximum(known.departure_slot, bank.declared.vehicles.departure_slot)
        said = (self._stays.departure_s[known.id] - timeline.origin_s) / timeline.step_s
        departure = np.where(np.isnan(own.declared_s), departure, np.maximum(departure, said))
        now = self._now
        departure = np.where(departure > now.slot + now.elapsed + _MOMENT, departure, now.slot + 1)
        has_left = ~own.is_open(now.seconds)
        departure = np.where(has_left, bank.truth.departure_slot, departure)
        said_kwh = known.arrival_kwh + np.nan_to_num(own.declared_kwh) * known.charge_efficiency
        level_kwh = known.energy_kwh + least_kwh * known.charge_efficiency
        target_kwh = np.maximum(np.maximum(known.target_kwh, said_kwh), level_kwh)
        expected = known.replace(
            target_kwh=target_kwh,
            max_kwh=np.maximum(known.max_kwh, target_kwh),
            battery_kwh=np.maximum(known.battery_kwh, 2 * target_kwh),
        )
        is_full = bank.has_filled | has_left | self._has_stopped[known.id]
        data = np.where(is_full, bank.truth.data, expected.data)
        bank.revise(Vehicles.of(data, known.dt_h).replace(departure_slot=departure))

    def _check_trips(self, slot: int, vehicles: Vehicles, kw: Floats, names: list[str]) -> None:
        if (timetable := self._site.timetable) is None:
            return
        level_kwh = vehicles.energy_kwh + kw * vehicles.dt_h * vehicles.charge_efficiency
        lacking_kwh = timetable.due_kwh[vehicles.id - FIRST_ID] - level_kwh
        for at in np.flatnonzero((vehicles.departure_slot <= 1) & (lacking_kwh > 0)):
            self.lacking_kwh[names[at], slot + vehicles.departure_slot[at]] = lacking_kwh[at]
