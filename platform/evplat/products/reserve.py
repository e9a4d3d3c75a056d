"""Reserve as an aggregator sells it: what it is told, how delivery is measured, what is paid."""

from collections import defaultdict
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, frozen
from evplat.fleet.physics.depot import Connection, Depot
from evplat.fleet.physics.splitting import Room, reach_kw
from evplat.market.day import AggregatorDay
from evplat.market.reserve import ReserveService
from evplat.products.base import Horizon, Party, Product, Stage
from evplat.products.settlement import Settlement

if TYPE_CHECKING:
    from evplat.products.view_parts import ViewParts


@dataclass(frozen=True)
class ReserveTerms:
    """What is known of one direction of reserve before the day, by slot of the view."""

    capacity_price: Floats
    """Expected, per MW and hour: the case's repeating series, or else the latest published day."""
    deployment_price: Floats
    """Expected, per MWh delivered: received for up, paid for down."""
    call_probability: Floats
    """The chance that the slot's hour is called: the case's, or the frequency on earlier days."""
    call_share: float
    shortfall_price: float


@dataclass(frozen=True)
class Flexibility:
    """The least and the most that the plugged-in vehicles could take in one slot, in MW."""

    least_mw: float = 0.0
    most_mw: float = 0.0
    least_reach_mw: float = 0.0
    """The same if only batteries and departures bound, and not chargers or the connection."""
    most_reach_mw: float = 0.0


@dataclass(frozen=True)
class Delivery:
    """One direction's day, in MW by slot."""

    sold_mw: Floats
    call_share: Floats
    backed_mw: Floats
    """Capacity that the plugged-in vehicles could have delivered."""
    delivered_mw: Floats

    @classmethod
    def none_yet(cls, sold_mw: Floats, call_share: Floats) -> "Delivery":
        return cls(sold_mw, call_share, np.zeros(len(sold_mw)), np.zeros(len(sold_mw)))

    @property
    def called_mw(self) -> Floats:
        return self.sold_mw * self.call_share

    @property
    def shortfall_mw(self) -> Floats:
        short = self.called_mw - self.delivered_mw
        return np.where(short > 1e-9, short, 0.0)


class Reserve(Product):
    name = "reserve"
    tables = {
        "reserve": "time:t aggregator:s direction:s price sold_mw backed_mw call_share "
        "delivered_mw shortfall_mw"
    }

    def __init__(self, party: Party) -> None:
        super().__init__(party)
        self._market = party.exchange.reserve
        self._flexibility: dict[int, Flexibility] = defaultdict(Flexibility)
        """By slot of the day being delivered, where reserve was sold."""

    @property
    def offered(self) -> bool:
        return bool(self._market.services)

    def show(self, horizon: Horizon, parts: "ViewParts") -> None:
        services, day = self._market.services, horizon.day
        if "up" in services:
            parts.reserve_up = _terms(services["up"], horizon)
        if "down" in services:
            parts.reserve_down = _terms(services["down"], horizon)
        if services and horizon.stage is Stage.DISPATCH:
            calls = self._market.calls(day.market.number)
            parts.call_up_mw = day.award.reserve_up_mw * calls["up"]
            parts.call_down_mw = day.award.reserve_down_mw * calls["down"]

    def observe(self, day: AggregatorDay, slot: int, depot: Depot, limits: Connection) -> None:
        if not (day.award.reserve_up_mw[slot] or day.award.reserve_down_mw[slot]):
            return
        vehicles = depot.vehicles(day.market.first + slot)
        room = Room(vehicles)
        least_kw, most_kw = np.clip(
            [room.least_kw.sum(), room.most_kw.sum()], -limits.export_kw, limits.import_kw
        )
        least_reach_kw, most_reach_kw = reach_kw(vehicles)
        self._flexibility[slot] = Flexibility(
            least_mw=least_kw / KW_PER_MW,
            most_mw=most_kw / KW_PER_MW,
            least_reach_mw=least_reach_kw / KW_PER_MW,
            most_reach_mw=most_reach_kw / KW_PER_MW,
        )

    def settle(self, settlement: Settlement) -> None:
        if not self.offered:
            return
        day, award = settlement.day, settlement.award
        calls = self._market.calls(day.market.number)
        up = Delivery.none_yet(award.reserve_up_mw, calls["up"])
        down = Delivery.none_yet(award.reserve_down_mw, calls["down"])
        if up.sold_mw.any() or down.sold_mw.any():
            _measure(day, self._flexibility, up, down)
        self._flexibility.clear()
        settlement.instructed_mw += down.delivered_mw - up.delivered_mw
        services = self._market.services
        if "up" in services:
            _pay(settlement, services["up"], up, award.reserve_up_price)
        if "down" in services:
            _pay(settlement, services["down"], down, award.reserve_down_price)


def _terms(service: ReserveService, horizon: Horizon) -> ReserveTerms:
    day, (first, end) = horizon.day.market.number, horizon.span
    return ReserveTerms(
        capacity_price=frozen(service.expected_capacity_price(day, first, end)),
        deployment_price=frozen(service.expected_deployment_price(day, first, horizon.price)),
        call_probability=frozen(service.expected_calls(day, first, end)),
        call_share=service.settings.call_share,
        shortfall_price=service.settings.shortfall_price,
    )


def _measure(
    day: AggregatorDay, flexibility: dict[int, Flexibility], up: Delivery, down: Delivery
) -> None:
    """Fill in what was backed and delivered, against the award.

    An award that the vehicles could not have taken is no baseline: energy bought for absent
    vehicles, and then not used, is an imbalance and not a service. Nor can a battery's room be sold
    twice: what the day's calls have moved and the fleet has not made up comes off its reach, in
    which the day's earlier sessions count too. A net call counts where both ways are called.
    """
    called_up, called_down, metered_mw = up.called_mw, down.called_mw, day.meter.net_mw
    moved_up = moved_down = gone_least = gone_most = 0.0
    for slot in range(day.market.slots):
        could, award, metered = flexibility[slot], day.award.mw[slot], metered_mw[slot]
        up_from, down_from = min(award, could.most_mw), max(award, could.least_mw)
        if moved_up > 1e-9:
            up_from = min(up_from, could.most_reach_mw + gone_most - moved_up)
        if moved_down > 1e-9:
            down_from = max(down_from, could.least_reach_mw + gone_least + moved_down)
        up.backed_mw[slot] = min(max(up_from - could.least_mw, 0), up.sold_mw[slot])
        down.backed_mw[slot] = min(max(could.most_mw - down_from, 0), down.sold_mw[slot])
        netted = min(called_up[slot], called_down[slot], up.backed_mw[slot], down.backed_mw[slot])
        up.delivered_mw[slot] = min(max(up_from - metered, 0) + netted, called_up[slot])
        down.delivered_mw[slot] = min(max(metered - down_from, 0) + netted, called_down[slot])
        moved_up += up.delivered_mw[slot] - netted - max(metered - award, 0)
        moved_down += down.delivered_mw[slot] - netted - max(award - metered, 0)
        if gone := day.departures.get(slot):
            least_kw, most_kw = reach_kw(gone.vehicles.shifted(day.market.first + slot))
            gone_least += min(least_kw, 0) / KW_PER_MW
            gone_most += most_kw / KW_PER_MW


def _pay(
    settlement: Settlement, service: ReserveService, delivery: Delivery, capacity_price: Floats
) -> None:
    deployment = service.deployment_price(settlement.day.market.first, settlement.award.price)
    sold_mw = delivery.delivered_mw if service.direction == "up" else -delivery.delivered_mw
    fine = service.settings.shortfall_price * delivery.shortfall_mw
    settlement.receive("operator", "reserve_capacity", delivery.backed_mw * capacity_price)
    settlement.receive("operator", "reserve_energy", sold_mw * deployment)
    settlement.pay("operator", "reserve_shortfall", fine)
    settlement.rows.add(
        "reserve",
        time=settlement.seconds,
        aggregator=settlement.name,
        direction=service.direction,
        price=capacity_price,
        sold_mw=delivery.sold_mw,
        backed_mw=delivery.backed_mw,
        call_share=delivery.call_share,
        delivered_mw=delivery.delivered_mw,
        shortfall_mw=delivery.shortfall_mw,
    )
