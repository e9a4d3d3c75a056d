"""What a fleet would do at given prices if each vehicle looked after itself.

This is all that column generation needs to know of the vehicles. Prices are per MWh at the meter:
`buy` for charging, `sell` for discharging (minus infinity forbids it), `fine` for unserved need.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, Ints, kernel
from evplat.fleet.vehicles import (
    ARRIVAL,
    CHARGE_EFFICIENCY,
    CHARGE_KW,
    DEPARTURE,
    DISCHARGE_EFFICIENCY,
    DISCHARGE_KW,
    ENERGY,
    LEAST,
    MOST,
    TARGET,
    Vehicles,
)  # fmt: skip

_FEWEST_FOR_TABLES = 300


@dataclass(frozen=True)
class Response:
    """The fleet's totals, with the prices that led to them."""

    buy: Floats
    sell: Floats
    fine: float
    charge_mw: Floats
    discharge_mw: Floats
    unserved_mwh: float


class Responder:
    def __init__(self, vehicles: Vehicles, slots: int) -> None:
        if vehicles.slots > slots:
            raise ValueError(f"a stay lasts {vehicles.slots} slots, but the plan has only {slots}")
        self.vehicles, self.slots = vehicles, slots
        self._calls = 0
        self.can_discharge = bool(vehicles.discharge_kw.any())

    def respond(self, buy: Floats, sell: Floats, fine: float) -> Response:
        self._calls += 1
        if not self.discharging_may_pay(buy, sell, fine):
            sell = np.full(self.slots, -np.inf)
        charge, discharge = np.zeros((2, 1, self.slots))
        repeated = self._calls > 1 and len(self.vehicles) >= _FEWEST_FOR_TABLES
        if repeated and np.isneginf(sell).all() and fine >= 0:
            unserved = self._need_kwh - _fill(*self._tables, buy, charge[0], fine)
        else:
            unserved = _schedule(
                self.vehicles.data, buy, sell, charge, discharge, fine, self.vehicles.dt_h, 1.0
            )
        to_mw = 1 / (KW_PER_MW * self.vehicles.dt_h)
        unserved_mwh = max(unserved, 0.0) / KW_PER_MW
        return Response(buy, sell, fine, charge[0] * to_mw, discharge[0] * to_mw, unserved_mwh)

    def schedules_kw(self, mix: list[tuple[float, Response]]) -> tuple[Floats, Floats]:
        """Each vehicle's charging and discharging under a weighted mix of responses."""
        charge, discharge = (np.zeros((len(self.vehicles), self.slots)) for _ in range(2))
        data, dt_h = self.vehicles.data, self.vehicles.dt_h
        for weight, one in mix:
            _schedule(data, one.buy, one.sell, charge, discharge, one.fine, dt_h, weight / dt_h)
        return charge, discharge

    def discharging_may_pay(self, buy: Floats, sell: Floats, fine: float) -> bool:
        """False proves that no vehicle gains by it."""
        if not self.can_discharge:
            return False
        present, surplus, round_trips = self._discharge_facts
        best = sell[present].max(initial=-np.inf)
        refill = min(buy[present].min(initial=np.inf), max(fine, 0.0))
        return bool((best * round_trips).max() > refill or (surplus and best > 0))

    @cached_property
    def _discharge_facts(self) -> tuple[Ints, bool, Floats]:
        vehicles = self.vehicles
        round_trip = vehicles.charge_efficiency * vehicles.discharge_efficiency
        return (
            np.flatnonzero(vehicles.available_kw(self.slots)[1]),
            bool((vehicles.energy_kwh > vehicles.target_kwh).any()),
            np.array([round_trip.min(), round_trip.max()]),
        )

    @cached_property
    def _need_kwh(self) -> float:
        return float(self.vehicles.need_kwh.sum())

    @cached_property
    def _tables(self) -> tuple[Ints, Ints, Ints, Floats]:
        """For each group with the same first and last slot, the energy it takes from any k slots.

        That depends only on how many whole slots are among them, and on whether the first and the
        last are. So a response costs the same for a thousand vehicles as for a million.
        """
        vehicles = self.vehicles
        first = np.clip(np.floor(vehicles.arrival_slot), 0, self.slots - 1).astype(np.int64)
        last = np.maximum(np.ceil(vehicles.departure_slot).astype(np.int64) - 1, first)
        keys, group = np.unique(first * self.slots + last, return_inverse=True)
        first, last = np.divmod(keys, self.slots)
        start = np.r_[0, np.cumsum(last - first + 1)]
        table = np.zeros((start[-1], 8))
        _tabulate(vehicles.data, group, first, last, start, table, vehicles.dt_h)
        return first, last, start, table


@kernel("F2 I1 I1 I1 I1 W2 f")
def _tabulate(
    data: Floats, group: Ints, first: Ints, last: Ints, start: Ints, table: Floats, dt_h: float
) -> None:
    """Columns 0 to 3 fill needs, 4 to 7 batteries; bit 1 adds the first slot, bit 2 the last."""
    for v in range(data.shape[1]):
        g, full = group[v], data[CHARGE_KW, v] * dt_h
        head = full * max(
            min(data[DEPARTURE, v], first[g] + 1) - max(data[ARRIVAL, v], first[g]), 0.0
        )
        tail = full * (data[DEPARTURE, v] - last[g]) if last[g] > first[g] else 0.0
        need = max(data[TARGET, v] - data[ENERGY, v], 0.0) / data[CHARGE_EFFICIENCY, v]
        room = max(data[MOST, v] - data[ENERGY, v], 0.0) / data[CHARGE_EFFICIENCY, v]
        need = min(need, room)
        for k in range(start[g + 1] - start[g]):
            for ends in range(4):
                reach = k * full + head * (ends & 1) + tail * (ends >> 1)
                table[start[g] + k, ends] += min(need, reach)
                table[start[g] + k, 4 + ends] += min(room, reach)


@kernel("I1 I1 I1 F2 F1 W1 f")
def _fill(
    first: Ints, last: Ints, start: Ints, table: Floats, buy: Floats, charge: Floats, fine: float
) -> float:
    """Fill the cheapest slots first, past the need at negative prices. Returns the need served."""
    order = np.argsort(buy, kind="mergesort")
    served = 0.0
    for g in range(len(first)):
        row, ends = start[g], 0
        for t in order:
            if buy[t] >= fine:
                break
            if first[g] <= t <= last[g]:
                side = 4 if buy[t] < 0 else 0
                before = table[row, side + ends]
                if t == first[g] or t == last[g]:
                    ends += 1 if t == first[g] else 2
                else:
                    row += 1
                charge[t] += table[row, side + ends] - before
        served += table[row, ends]
    return served


@kernel("F2 F1 F1 W2 W2 f f f")
def _schedule(
    data: Floats, buy: Floats, sell: Floats, charge: Floats, discharge: Floats,
    fine: float, dt_h: float, weight: float,
) -> float:  # fmt: skip
    """Add each vehicle's cheapest schedule, in kWh times `weight`, to its row or to the only row.

    A dynamic program on the cost of reaching each battery level, which is convex and piecewise
    linear. Start from discharging flat out; each slot then adds two pieces that raise the level:
    not discharging, and charging. Pieces are kept sorted by price. The cheapest are taken when the
    battery would run empty, the dearest dropped when it would overflow. Returns the unserved kWh.
    """
    size = 2 * len(buy) + 1
    price, length, piece = np.empty(size), np.empty(size), np.empty(size, np.int64)
    taken = np.empty(size)
    unserved = 0.0
    for v in range(data.shape[1]):
        eta_c, eta_d = data[CHARGE_EFFICIENCY, v], data[DISCHARGE_EFFICIENCY, v]
        first, end = max(int(np.floor(data[ARRIVAL, v])), 0), int(np.ceil(data[DEPARTURE, v]))
        level = top = data[ENERGY, v]
        head = tail = 0
        for t in range(first, end):
            hours = (min(data[DEPARTURE, v], t + 1) - max(data[ARRIVAL, v], t)) * dt_h
            out = data[DISCHARGE_KW, v] * hours / eta_d if sell[t] > -np.inf else 0.0
            into = data[CHARGE_KW, v] * hours * eta_c
            level, top = level - out, top + into
            taken[2 * t], taken[2 * t + 1] = -out, 0.0
            for kind in range(0 if out > 0 else 1, 2):
                # The nudge settles ties against discharging.
                cost = buy[t] if kind else sell[t] * eta_c * eta_d - 1e-10 * (1 + abs(sell[t]))
                at = tail
                while at > head and price[at - 1] > cost:
                    price[at], length[at], piece[at] = price[at - 1], length[at - 1], piece[at - 1]
                    at -= 1
                price[at], length[at], piece[at] = cost, into if kind else out, 2 * t + kind
                tail += 1
            while level < data[LEAST, v] and head < tail:
                amount = min(length[head], data[LEAST, v] - level)
                taken[piece[head]] += amount
                length[head] -= amount
                level = data[LEAST, v] if length[head] > 0 else level + amount
                head += length[head] <= 0
            while top > data[MOST, v] and head < tail:
                amount = min(length[tail - 1], top - data[MOST, v])
                length[tail - 1] -= amount
                top = data[MOST, v] if length[tail - 1] > 0 else top - amount
                tail -= length[tail - 1] <= 0
        for at in range(head, tail):
            amount = length[at]
            if price[at] >= 0:
                amount = min(amount, max(data[TARGET, v] - level, 0.0)) if price[at] < fine else 0.0
            taken[piece[at]] += amount
            level += amount
        unserved += max(data[TARGET, v] - level, 0.0) / eta_c
        row = min(v, len(charge) - 1)
        for t in range(first, end):
            charge[row, t] += weight * taken[2 * t + 1] / eta_c
            if taken[2 * t] < -1e-12:
                discharge[row, t] -= weight * taken[2 * t] * eta_d
    return unserved
