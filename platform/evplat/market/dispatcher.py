"""A nodal market's day as it was cleared, and the dispatcher that clears it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from evplat.arrays import Floats
from evplat.fleet.planning.plans import Plan
from evplat.grid.transmission.generators import KG_PER_TONNE
from evplat.grid.transmission.model import Model
from evplat.grid.transmission.network import Grid
from evplat.grid.transmission.offers import Offers
from evplat.market.auction import Auction, ReserveAuction, SlotResult, differs, held_reserve
from evplat.market.central import CentralFleet, dispatch_centrally
from evplat.market.clearing import clear
from evplat.market.joint import Schedule
from evplat.market.orders import Direction

STORAGE_PARTY = "network storage"
LINKS_PARTY = "network links"


@dataclass(frozen=True)
class Demand:
    """What one day's round adds to the network's own load and generators."""

    day: int
    extra_load_mw: Floats
    bids: Offers
    reserve: list[ReserveAuction]
    markup: float | None
    """None has the generators offer at cost."""
    aggregators: tuple[str, ...] = ()
    """Those who bid, in the order of their reserve offers."""


@dataclass(frozen=True)
class Operation:
    """What storage, links and commitment do in a day, as slots by elements."""

    charge_mw: Floats
    discharge_mw: Floats
    level_mwh: Floats
    link_mw: Floats
    on: Floats
    """For each generator's entry."""
    cost: Floats
    """By slot: starts, stops and standing by, and the running of storage and links."""
    injection_mw: dict[str, Floats]
    """By party of the ledger, as slots by buses."""
    uplift: dict[str, float] = field(default_factory=dict)
    """By party: what its committed units' schedules cost beyond what they earn."""


@dataclass(frozen=True)
class AuctionResult:
    """One direction of reserve, by slot."""

    price: Floats
    generators_mw: Floats
    shortfall_mw: Floats
    aggregators_mw: Floats
    """Slots by aggregators."""


@dataclass(frozen=True)
class ClearedDay:
    """A day's dispatch, day-ahead or in real time."""

    grid: Grid
    demand: Demand
    auction: Auction
    slots: list[SlotResult]
    operation: Operation | None = None
    schedule: Schedule | None = None
    """Day-ahead, where the day is cleared at once."""

    @property
    def span(self) -> tuple[int, int]:
        return self.grid.timeline.span(self.demand.day)

    @cached_property
    def price(self) -> Floats:
        return np.array([slot.price for slot in self.slots])

    @cached_property
    def injection_mw(self) -> Floats:
        return np.array([slot.injection_mw for slot in self.slots])

    @cached_property
    def shed_mw(self) -> Floats:
        return np.array([slot.shed_mw for slot in self.slots])

    @property
    def output_mw(self) -> Floats:
        return self.injection_mw[:, : len(self.auction.supply.bus)]

    @cached_property
    def reserve(self) -> dict[Direction, AuctionResult]:
        results: dict[Direction, AuctionResult] = {}
        for index, auction in enumerate(self.demand.reserve):
            price = np.array([slot.reserve_price[index] for slot in self.slots])
            sold = np.array([slot.reserve_mw[index] for slot in self.slots])
            results[auction.way] = AuctionResult(price, sold[:, 0], sold[:, 1], sold[:, 2:])
        return results

    @property
    def cost(self) -> Floats:
        """The system's true cost in each slot, without margins or the price of a cap."""
        costs, output_mw = self.grid.generators.costs(*self.span), self.output_mw
        running = (costs.price + costs.slope * output_mw / 2) * output_mw
        cost = (running.sum(axis=1) + self.grid.no_load_cost) * self.grid.timeline.dt_h
        return np.asarray(cost + self.operation.cost if self.operation else cost)

    @property
    def curtailed_mw(self) -> Floats:
        """Slots by generators' entries: what renewable ones could have given and did not."""
        unused = (self.auction.supply.most_mw - self.output_mw) * self.grid.generators.renewable
        return np.where(unused > 1e-6, unused, 0.0)

    @cached_property
    def carbon_t(self) -> Floats:
        """Slots by generators' entries. NaN if no generator's emissions are known."""
        generators = self.grid.generators
        if not generators.has_carbon:
            return np.full(self.output_mw.shape, np.nan)
        mwh = self.output_mw * self.grid.timeline.dt_h
        return np.asarray(mwh * generators.carbon_kg_per_mwh(*self.span) / KG_PER_TONNE)

    @property
    def carbon_kg_per_mwh(self) -> Floats:
        """The mean intensity of each slot's generation."""
        mwh = np.maximum(self.output_mw, 0).sum(axis=1) * self.grid.timeline.dt_h
        return np.asarray(KG_PER_TONNE * self.carbon_t.sum(axis=1) / np.maximum(mwh, 1e-9))


class Dispatcher:
    """Clears slot by slot, which suits a network of nothing but loads, generators and branches."""

    CHANGING: tuple[str, ...] = ()

    def __init__(self, grid: Grid, cap: float) -> None:
        self._grid = grid
        self._cap = cap
        self._load_mw = lru_cache(maxsize=2)(grid.load_mw)
        self._offers = lru_cache(maxsize=2)(grid.offers)

    def day_ahead(self, demand: Demand) -> ClearedDay:
        auction = self._auction(demand)
        return ClearedDay(self._grid, demand, auction, clear(self._grid, auction))

    def bind(self, ahead: ClearedDay) -> None:
        """Make this the clearing that the next day starts from, if days depend on each other."""

    def central_plans(self, demand: Demand, fleets: list[CentralFleet]) -> list[Plan]:
        """The fleets' plans of least system cost, beside the others' bids."""
        auction = self._auction(demand, max(len(fleet.site.charge_cost) for fleet in fleets))
        model = Model.of_generators(auction.supply, len(self._grid.buses))
        return dispatch_centrally(self._grid, model, auction, fleets)

    def real_time(self, ahead: ClearedDay, demand: Demand) -> ClearedDay:
        """Dispatch a day under its actual load and output, and no bids. Days close in order."""
        real, slots = self._auction(demand, actual=True), ahead.slots
        expected = replace(ahead.auction, reserve=held_reserve(ahead.demand.reserve, slots))
        if len(ahead.demand.bids.bus) or differs(expected, real).any():
            slots = clear(self._grid, real)
        return ClearedDay(self._grid, demand, real, slots)

    def _auction(self, demand: Demand, horizon: int = 0, *, actual: bool = False) -> Auction:
        """A day's demand, with the network's own load, generators and ratings.

        Past the day's end, aggregators, feeders and reserve are taken to repeat the day.
        """
        first, day_end = self._grid.timeline.span(demand.day)
        slots = np.arange(horizon or day_end - first) % (day_end - first)
        end = first + len(slots)
        return Auction(
            load_mw=self._load_mw(first, end, actual=actual) + demand.extra_load_mw[slots],
            limits=self._grid.branches.limits(first, end),
            supply=self._offers(first, end, demand.markup, actual=actual),
            bids=demand.bids[slots],
            reserve=[one[slots] for one in demand.reserve],
            cap=self._cap,
        )


def with_firm_reserve(
    dispatcher: Dispatcher, cleared: ClearedDay, firm_mw: Mapping[Direction, Floats]
) -> ClearedDay:
    """The day cleared again, with aggregators' reserve held at `firm_mw`, slots by aggregators.

    Generators supply the rest. It is never more than was sold before, so no reserve price falls.
    """
    sold, demand = cleared.reserve, cleared.demand
    if all(np.allclose(firm_mw[way], sold[way].aggregators_mw, 0, 1e-9) for way in sold):
        return cleared
    rest = [
        one.for_generators(np.maximum(one.requirement_mw - firm_mw[one.way].sum(axis=1), 0))
        for one in demand.reserve
    ]
    again = dispatcher.day_ahead(replace(demand, reserve=rest))
    slots = [
        replace(
            result,
            reserve_price=np.maximum(result.reserve_price, before.reserve_price).tolist(),
            reserve_mw=[
                np.r_[others_mw, firm_mw[way][slot]]
                for way, others_mw in zip(sold, result.reserve_mw, strict=True)
            ],
        )
        for slot, (result, before) in enumerate(zip(again.slots, cleared.slots, strict=True))
    ]
    return replace(again, demand=demand, slots=slots)
