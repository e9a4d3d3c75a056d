"""What a fleet would do at given prices if each vehicle looked after itself.

This is all that column generation needs to know of the vehicles. Prices are per MWh at the meter:
`buy` for charging, `sell` for discharging (minus infinity forbids it), `fine` for unserved need.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, Ints
from evplat.fleet.balance import Efficiencies
from evplat.fleet.planning.methods import kernels
from evplat.fleet.vehicles import Vehicles

OVERLAP_KW = 1e-6
# Tables pay if they are read again, and for a very large fleet at once.
_FEWEST_FOR_TABLES = 300
_FEWEST_FOR_TABLES_AT_ONCE = 100_000
_VEHICLES_IN_CACHE = 1024


@dataclass(frozen=True)
class Response:
    """The fleet's totals, with the prices that led to them."""

    buy: Floats
    sell: Floats
    fine: float
    charge_mw: Floats
    discharge_mw: Floats
    unserved_mwh: float


Mix: TypeAlias = list[tuple[float, Response]]
"""Responses with weights that sum to one."""


class Schedules(NamedTuple):
    net_kw: Floats
    """Vehicles by slots."""
    overlap_mw: Floats
    """By slot, the power that vehicles would charge and discharge at once."""


class PricingSubproblem:
    """Finds each vehicle's cheapest schedule at given prices, by sorting."""

    def __init__(self, vehicles: Vehicles, slots: int) -> None:
        if vehicles.slots > slots:
            raise ValueError(f"a stay lasts {vehicles.slots} slots, but the plan has only {slots}")
        self.vehicles = vehicles
        self.slots = slots
        self.efficiencies = Efficiencies.of(vehicles)
        self._calls = 0
        self._latest: tuple[Mix, Schedules] | None = None
        self.can_discharge = vehicles.can_discharge

    def respond(self, buy: Floats, sell: Floats, fine: float) -> Response:
        self._calls += 1
        if not self._discharging_may_pay(buy, sell, fine):
            sell = np.full(self.slots, -np.inf)
        charge, discharge = both = np.zeros((2, 1, self.slots))
        fewest = _FEWEST_FOR_TABLES if self._calls > 1 else _FEWEST_FOR_TABLES_AT_ONCE
        if len(self.vehicles) >= fewest and np.isneginf(sell).all() and fine >= 0:
            order = np.argsort(buy, kind="stable")
            unserved = self._need_kwh - kernels.fill(*self._tables, buy, order, charge[0], fine)
        else:
            unserved = self._add(slice(None), buy, sell, fine, both, 1.0)
        to_mw = 1 / (KW_PER_MW * self.vehicles.dt_h)
        unserved_mwh = max(unserved, 0.0) / KW_PER_MW
        return Response(buy, sell, fine, charge[0] * to_mw, discharge[0] * to_mw, unserved_mwh)

    def repeat(self, mix: Mix, slots_later: int = 0) -> Mix:
        """These vehicles' responses to the prices of another mix, whose horizon began earlier."""
        slots = slots_later + np.arange(self.slots)

        def again(one: Response) -> Response:
            buy, sell = one.buy.take(slots, mode="clip"), one.sell.take(slots, mode="clip")
            return self.respond(buy, sell, one.fine)

        return [(weight, again(one)) for weight, one in mix]

    def schedules(self, mix: Mix) -> Schedules:
        """Each vehicle's power under a mix.

        The latest answer is kept: a plan is checked first, and its schedules are wanted later.
        """
        if self._latest is None or self._latest[0] is not mix:
            self._latest = None
            net, overlap = np.empty((len(self.vehicles), self.slots)), np.zeros(self.slots)
            for first in range(0, len(net), _VEHICLES_IN_CACHE):
                some = slice(first, first + _VEHICLES_IN_CACHE)
                kw = np.zeros((2, *net[some].shape))
                for weight, one in mix:
                    self._add(some, one.buy, one.sell, one.fine, kw, weight / self.vehicles.dt_h)
                net[some] = kw[0] - kw[1]
                both = np.minimum(*kw)
                overlap += both.sum(axis=0, where=both > OVERLAP_KW) / KW_PER_MW
            self._latest = mix, Schedules(net, overlap)
        return self._latest[1]

    @cached_property
    def round_trips(self) -> Floats:
        """The vehicles' lowest and highest round-trip efficiency."""
        round_trip = self.efficiencies.charge * self.efficiencies.discharge
        return np.array([round_trip.min(), round_trip.max()])

    @property
    def lossless(self) -> bool:
        return bool(self.can_discharge and self.round_trips[0] == 1)

    def _discharging_may_pay(self, buy: Floats, sell: Floats, fine: float) -> bool:
        """False proves that no vehicle gains by it."""
        if not self.can_discharge:
            return False
        best = sell[self._selling_slots].max(initial=-np.inf)
        refill = min(buy[self._selling_slots].min(initial=np.inf), max(fine, 0.0))
        return bool((best * self.round_trips).max() > refill or (best > 0 and self._has_surplus))

    def _add(
        self, some: slice, buy: Floats, sell: Floats, fine: float, out: Floats, weight: float
    ) -> float:
        by_buy, by_sell = (np.argsort(price, kind="stable") for price in (buy, sell))
        data, dt_h = self.vehicles.data[:, some], self.vehicles.dt_h
        eta_c, eta_d = self.efficiencies.charge[some], self.efficiencies.discharge[some]
        return kernels.schedule(
            data, eta_c, eta_d, buy, sell, by_buy, by_sell, out[0], out[1], fine, dt_h, weight
        )

    @cached_property
    def _selling_slots(self) -> Ints:
        return np.flatnonzero(self.vehicles.available_kw(self.slots)[1])

    @cached_property
    def _has_surplus(self) -> bool:
        return bool((self.vehicles.energy_kwh > self.vehicles.target_kwh).any())

    @cached_property
    def _need_kwh(self) -> float:
        missing_kwh = np.maximum(self.vehicles.target_kwh - self.vehicles.energy_kwh, 0)
        return float((missing_kwh / self.efficiencies.charge).sum())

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
        kernels.tabulate(
            vehicles.data, self.efficiencies.charge, group, first, last, start, table, vehicles.dt_h
        )
        return first, last, start, table
