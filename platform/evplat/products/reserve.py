"""Reserve as an aggregator sells it: what it is told, and what it is paid and charged."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, Ints, frozen
from evplat.fleet.physics.depot import Connection, Depot
from evplat.market.day import AggregatorDay
from evplat.market.orders import Direction
from evplat.market.reserve import ReserveService
from evplat.products.base import Horizon, Party, Product, Stage
from evplat.products.forwards import forward_mw
from evplat.products.reserve_delivery import Delivery, Flexibility, Storage, Verifier
from evplat.products.settlement import Settlement

if TYPE_CHECKING:
    from evplat.products.view_parts import ViewParts

_NOTHING_SOLD = Flexibility(0.0, 0.0, Storage())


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
    block_hours: int | None = None
    """Capacity is constant over blocks this long. An offer counts at its least in each."""
    min_mw: float = 0.0
    """The least that can be sold. A smaller offer is not taken."""
    block: Ints | None = None
    """Each slot's block, as a number that rises with time. None if slots are sold one by one."""


class Reserve(Product):
    name = "reserve"
    tables = {
        "reserve": "time:t aggregator:s direction:s price sold_mw backed_mw call_share "
        "delivered_mw shortfall_mw"
    }

    def __init__(self, party: Party) -> None:
        super().__init__(party)
        self._market = party.exchange.reserve
        self._verifier = Verifier()
        self._flexibility: dict[int, Flexibility] = {}
        """By slot of the day being delivered."""
        self._measured: dict[int, dict[Direction, Delivery]] = {}
        """By day, from its last slot until it is settled."""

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

    def may_call(self, day: AggregatorDay, slot: int) -> bool:
        return bool(day.award.reserve_up_mw[slot] or day.award.reserve_down_mw[slot])

    def observe(self, day: AggregatorDay, slot: int, depot: Depot, limits: Connection) -> None:
        if self.may_call(day, slot):
            vehicles = depot.vehicles(day.market.first + slot)
            self._flexibility[slot] = Flexibility.of(vehicles, limits)

    def metered(self, day: AggregatorDay) -> None:
        if not self.offered:
            return
        number, verifier = day.market.number, self._verifier
        calls = self._market.calls(number)
        up = Delivery(day.award.reserve_up_mw, calls["up"])
        down = Delivery(day.award.reserve_down_mw, calls["down"])
        fleet_kw = day.meter.charge_kw - day.meter.discharge_kw
        site_kw = day.meter.net_kw
        for slot, metered_kw in enumerate(fleet_kw):
            if slot * self.timeline.step_s % 3600 < self.timeline.step_s:
                up.open_hour()
                down.open_hour()
            verifier.measure(
                slot,
                self._flexibility.pop(slot, _NOTHING_SOLD),
                baseline_mw=day.uncalled_kw.get(slot, metered_kw) / KW_PER_MW,
                metered_mw=metered_kw / KW_PER_MW,
                site_moved_mw=(site_kw[slot] - day.uncalled_site_kw.get(slot, site_kw[slot]))
                / KW_PER_MW,
                up=up,
                down=down,
            )
            if verifier.remembers and (gone := day.departures.get(slot)):
                verifier.release(Storage.of(gone.vehicles))
        self._measured[number] = {"up": up, "down": down}
        for way, service in self._market.services.items():
            service.unbacked_mw[self.party.name] = self._measured[number][way].unbacked_mw

    def settle(self, settlement: Settlement) -> None:
        if not self.offered:
            return
        award, measured = settlement.award, self._measured.pop(settlement.day.market.number)
        settlement.instructed_mw += measured["down"].delivered_mw - measured["up"].delivered_mw
        for way, service in self._market.services.items():
            price = award.reserve_up_price if way == "up" else award.reserve_down_price
            _pay(settlement, service, measured[way], price)
        self._take_back_price_effect(settlement, measured)

    def _take_back_price_effect(
        self, settlement: Settlement, measured: dict[Direction, Delivery]
    ) -> None:
        """Unbacked capacity frees generators, and so moves the price of its seller's energy."""
        if (honest_price := self._market.energy_price_if_backed) is None:
            return
        unbacked = measured["up"].unbacked_mw + measured["down"].unbacked_mw > 0
        lowered = (honest_price[:, self.party.bus] - settlement.award.price) * unbacked
        on_energy = np.maximum(lowered * settlement.award.mw, 0)
        on_forwards = np.maximum(-lowered * forward_mw(self.party, settlement.day), 0)
        settlement.pay("operator", "reserve_unbacked", on_energy + on_forwards)


def _terms(service: ReserveService, horizon: Horizon) -> ReserveTerms:
    day, (first, end) = horizon.day.market.number, horizon.span
    unsettled = horizon.known.settled + 1
    return ReserveTerms(
        capacity_price=frozen(service.expected_capacity_price(day, first, end)),
        deployment_price=frozen(service.expected_deployment_price(unsettled, first, horizon.price)),
        call_probability=frozen(service.expected_calls(horizon.known, first, end)),
        call_share=service.settings.call_share,
        shortfall_price=service.settings.shortfall_price,
        block_hours=service.settings.block_hours,
        min_mw=service.settings.min_mw,
        block=service.blocks(first, end) if service.settings.block_hours else None,
    )


def _pay(
    settlement: Settlement, service: ReserveService, delivery: Delivery, capacity_price: Floats
) -> None:
    deployment = service.deployment_price(settlement.day.market.first, settlement.award.price)
    sold_mw = delivery.delivered_mw if service.direction == "up" else -delivery.delivered_mw
    fine = service.settings.shortfall_price * delivery.shortfall_mw
    settlement.receive("operator", "reserve_capacity", delivery.backed_mw * capacity_price)
    settlement.receive("operator", "reserve_energy", sold_mw * deployment)
    settlement.pay("operator", "reserve_shortfall", fine)
    unbacked_price = np.maximum(np.abs(capacity_price), service.replacement_price)
    settlement.pay("operator", "reserve_unbacked", delivery.unbacked_mw * unbacked_price)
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
