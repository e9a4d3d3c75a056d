"""Each vehicle's best policy at given prices, where its departure and its need are in doubt.

A charger learns only that the vehicle is still there and still drawing. So the best policy is a
list of times at which to offer power, and the k-th unit of energy, offered at time t, is worth
`(fine - price[t]) * P(stay > t and need > k)`. A dynamic program finds the list. The fleet's
totals are then the expected ones, and its schedules are what is offered.
"""

from dataclasses import dataclass

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, Ints, distinct, kernel
from evplat.fleet.planning.methods.response import Mix, PricingSubproblem, Response, Schedules
from evplat.fleet.stay_odds import StayOdds
from evplat.fleet.vehicles import Vehicles

_STEP_H = 0.25
_MOST_SINGLY = 500


@dataclass(frozen=True)
class _OddsResponse(Response):
    certain: Response
    offered_kw: Floats


class OddsSubproblem(PricingSubproblem):
    """Vehicles that have odds and still need energy follow their best policies, and only charge."""

    def __init__(self, vehicles: Vehicles, slots: int, odds: StayOdds) -> None:
        super().__init__(vehicles, slots)
        place = odds.place_of(vehicles)
        self._in_doubt = (place >= 0) & (vehicles.need_kwh > 1e-9)
        # Nobody discharges a vehicle that may leave before it is full again.
        certain = vehicles.replace(discharge_kw=vehicles.discharge_kw * (place < 0))
        self._certain = PricingSubproblem(certain[~self._in_doubt], slots)
        doubtful = vehicles[self._in_doubt]
        first, self._stand_in = _alike(doubtful, odds.kind[place[self._in_doubt]])
        self._count = np.bincount(self._stand_in, minlength=len(first)).astype(float)
        self._own = doubtful[first]
        self._left = odds.remaining(self._own)

    def respond(self, buy: Floats, sell: Floats, fine: float) -> Response:
        certain, own = self._certain.respond(buy, sell, fine), self._own
        offered_kw, expected_kw = np.zeros((2, len(own), self.slots))
        start, steps = np.maximum(own.arrival_slot, 0), max(round(own.dt_h / _STEP_H), 1)
        _best_policies(
            *self._left, start, own.charge_kw, fine - buy, offered_kw, expected_kw, own.dt_h, steps
        )
        charge_kw = self._count @ expected_kw
        unserved_kwh = self._count @ self._left.mean_need_kwh - charge_kw.sum() * own.dt_h
        return _OddsResponse(
            buy=buy,
            sell=sell,
            fine=fine,
            charge_mw=certain.charge_mw + charge_kw / KW_PER_MW,
            discharge_mw=certain.discharge_mw,
            unserved_mwh=certain.unserved_mwh + max(unserved_kwh, 0.0) / KW_PER_MW,
            certain=certain,
            offered_kw=offered_kw,
        )

    def schedules(self, mix: Mix) -> Schedules:
        own = [(weight, one) for weight, one in mix if isinstance(one, _OddsResponse)]
        certain = self._certain.schedules([(weight, one.certain) for weight, one in own])
        net_kw = np.zeros((len(self.vehicles), self.slots))
        net_kw[~self._in_doubt] = certain.net_kw
        offered_kw = np.sum([weight * one.offered_kw for weight, one in own], axis=0)
        net_kw[self._in_doubt] = offered_kw[self._stand_in]
        return Schedules(net_kw, certain.overlap_mw)


def _alike(vehicles: Vehicles, kind: Ints) -> tuple[Ints, Ints]:
    """In a large fleet, one vehicle stands for all that differ by less than a step of charging."""
    if len(vehicles) <= _MOST_SINGLY:
        return np.arange(len(vehicles)), np.arange(len(vehicles))
    step_kwh = vehicles.charge_kw * _STEP_H
    traits = (
        kind,
        np.round(vehicles.charge_kw, 1),
        np.floor(np.maximum(vehicles.arrival_slot, 0) * vehicles.dt_h / _STEP_H),
        np.round((vehicles.energy_kwh - vehicles.arrival_kwh) / step_kwh),
        np.ceil(vehicles.need_kwh / step_kwh),
    )
    return distinct(traits)


@kernel("F1 F1 F1 F1 N2", simd=True)
def _choose_steps(stay: Floats, need: Floats, chance: Floats, gain: Floats, is_on: Ints) -> None:
    """The dynamic program. `is_on[t, k]`: whether to offer unit `k` in step `t`. In a tie it is.

    `stay` counts steps and `need` units, by outcome. Part of a step or a unit counts pro rata.
    """
    steps, units = is_on.shape
    ending, has_ending = np.zeros((steps, units)), np.zeros(steps, np.bool_)
    for i in range(len(chance)):
        time, level = min(max(stay[i], 0.0), steps - 1e-9), min(need[i], units - 1e-9)
        t, k = int(time), int(level)
        for before in range(min(t, 1) + 1):
            share = chance[i] * (1 - (time - t) if before else time - t)
            has_ending[t - before] |= share > 0
            ending[t - before, k] += share * (level - k)
            if k:
                ending[t - before, k - 1] += share * (1 - (level - k))
    still = np.zeros(units)  # the chance of staying through step t, and needing unit k
    value = np.zeros(units + 1)
    for t in range(steps - 1, -1, -1):
        total = 0.0
        for k in range(units - 1 if has_ending[t] else -1, -1, -1):
            total += ending[t, k]
            still[k] += total
        now = gain[t]
        for k in range(min(units, t + 1)):  # no more units can have been offered by then
            value_on, value_off = value[k + 1] + now * still[k], value[k]
            is_better = value_on >= value_off - 1e-12
            is_on[t, k], value[k] = is_better, value_on if is_better else value_off


@kernel("F2 F2 F2 F1 F1 F1 F1 W2 W2 f f", simd=True)
def _best_policies(
    departure: Floats,
    need_kwh: Floats,
    chance: Floats,
    hazard: Floats,
    start: Floats,
    charge_kw: Floats,
    worth: Floats,
    offered_kw: Floats,
    expected_kw: Floats,
    dt_h: float,
    steps_a_slot: float,
) -> None:
    """Fill what is offered, and what is expected to be taken. `worth` is a MWh's gain by slot."""
    per_slot = int(steps_a_slot)
    for v in range(len(start)):
        first, unit_kwh = int(start[v] * per_slot), charge_kw[v] * dt_h / per_slot
        steps, most_kwh = len(worth) * per_slot - first, 0.0
        for i in range(chance.shape[1]):
            most_kwh = max(most_kwh, need_kwh[v, i] if chance[v, i] > 0 else 0.0)
        units = min(int(most_kwh / unit_kwh) + 1, steps)
        if units <= 0:
            continue
        slot = np.arange(first, first + steps) // per_slot
        survival = np.exp(-hazard[v] * np.arange(steps) / per_slot)
        stay, need = (departure[v] - start[v]) * per_slot, need_kwh[v] / unit_kwh
        is_on = np.empty((steps, units), np.int64)
        _choose_steps(stay, need, chance[v], worth[slot] * survival, is_on)

        # Follow the policy, and list the offers that some outcome would still take.
        step, had_kwh = np.empty(steps, np.int64), np.zeros(steps + 1)
        begins, ends = np.empty(steps), np.empty(steps)
        k = offers = 0
        for t in range(steps):
            if k < units and not is_on[t, k]:
                continue
            k, begin, end = k + 1, max((first + t) / per_slot, start[v]), (first + t + 1) / per_slot
            offered_kw[v, slot[t]] += charge_kw[v] * (end - begin)
            if had_kwh[offers] < most_kwh:
                step[offers], begins[offers], ends[offers] = t, begin, end
                had_kwh[offers + 1] = had_kwh[offers] + charge_kw[v] * dt_h * (end - begin)
                offers += 1
        taken_kwh, slot_kwh = np.zeros(offers), charge_kw[v] * dt_h
        for i in range(chance.shape[1]):
            share, leaves, whole_kwh = chance[v, i], departure[v, i], need_kwh[v, i]
            for one in range(offers if share else 0):
                reach_kwh = slot_kwh * (min(leaves, ends[one]) - begins[one])
                taken_kwh[one] += share * max(min(reach_kwh, whole_kwh - had_kwh[one]), 0.0)
        for one in range(offers):
            expected_kw[v, slot[step[one]]] += taken_kwh[one] / dt_h * survival[step[one]]
