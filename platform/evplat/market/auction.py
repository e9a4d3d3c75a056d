"""What goes into a clearing of some slots, and what comes out for each."""

from dataclasses import dataclass, field

import numpy as np

from evplat.arrays import Bools, Floats, Ints, sliced
from evplat.fleet.planning.reserve_rows import Direction
from evplat.grid.transmission.flows import FlowLimits
from evplat.grid.transmission.offers import Offers


@dataclass(frozen=True)
class ReserveAuction:
    """One direction's requirement by slot, and aggregators' offers as slots by aggregators."""

    way: Direction
    requirement_mw: Floats
    offered_mw: Floats
    asked: Floats
    cap: float

    def __getitem__(self, slots: slice | Ints) -> "ReserveAuction":
        return sliced(self, slots)

    def for_generators(self, requirement_mw: Floats) -> "ReserveAuction":
        """An auction of another requirement, without the aggregators' offers."""
        none = self.offered_mw[:, :0]
        return ReserveAuction(self.way, requirement_mw, none, none, self.cap)


@dataclass(frozen=True)
class Auction:
    """Each array has a row for each slot."""

    load_mw: Floats
    """By bus: the load that nobody bids for."""
    limits: FlowLimits
    supply: Offers
    """The generators' offers."""
    bids: Offers
    """The aggregators' bids."""
    reserve: list[ReserveAuction]
    cap: float

    def __getitem__(self, slots: slice) -> "Auction":
        return Auction(
            self.load_mw[slots],
            self.limits[slots],
            self.supply[slots],
            self.bids[slots],
            [one[slots] for one in self.reserve],
            self.cap,
        )


@dataclass(frozen=True)
class SlotResult:
    price: Floats
    injection_mw: Floats
    """For each generator's entry, then each bid."""
    shed_mw: Floats
    """By bus; negative where must-run output had to be spilled."""
    binding: dict[int, tuple[float, float]]
    """For each binding branch, its flow and the objective's slope in its limit."""
    reserve_price: list[float] = field(default_factory=list)
    reserve_mw: list[Floats] = field(default_factory=list)
    """For each auction: generators' total, the shortfall, then each aggregator's award."""


def held_reserve(auctions: list[ReserveAuction], slots: list[SlotResult]) -> list[ReserveAuction]:
    """Real-time reserve auctions, in which generators hold what aggregators did not sell."""
    held_mw = np.array([[mw[:2].sum() for mw in slot.reserve_mw] for slot in slots]).T
    return [auction.for_generators(mw) for auction, mw in zip(auctions, held_mw, strict=True)]


def shedding_offers(load_mw: Floats, offers: Offers, cap: float) -> Offers:
    """Offers to shed load at the price cap, and to spill must-run output at its negative."""
    buses = load_mw.shape[1]
    shed = np.maximum(load_mw, 0) + offers.by_bus(np.maximum(-offers.most_mw, 0), buses)
    spill = offers.by_bus(np.maximum(offers.least_mw, 0), buses) + np.maximum(-load_mw, 0)
    parts = []
    for sign, mw in ((1, shed), (-1, spill)):
        bus = np.flatnonzero(mw.any(axis=0))
        size = sign * mw[:, bus]
        parts.append(
            Offers(bus, np.minimum(size, 0), np.maximum(size, 0), 0 * size + sign * cap, 0 * size)
        )
    return Offers.join(parts)


def differs(expected: Auction, actual: Auction, tolerance_mw: float = 0.0) -> Bools:
    """By slot, whether the load, the reserve or a generator's limits are not as expected."""
    gaps = [
        actual.load_mw - expected.load_mw,
        actual.supply.least_mw - expected.supply.least_mw,
        actual.supply.most_mw - expected.supply.most_mw,
    ]
    for held, asked in zip(actual.reserve, expected.reserve, strict=True):
        gaps.append((held.requirement_mw - asked.requirement_mw)[:, None])
    return np.asarray((np.abs(np.hstack(gaps)) > tolerance_mw).any(axis=1))
