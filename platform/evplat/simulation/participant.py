"""One aggregator through the steps of a day: contract, bid and dispatch."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, frozen
from evplat.case.inputs import Inputs
from evplat.fleet.physics.depot import Departures, Depot
from evplat.fleet.physics.splitting import Room, reach_kw
from evplat.fleet.sessions.sources import SessionSource
from evplat.fleet.vehicles import Vehicles
from evplat.market.bids import Award, Bid
from evplat.market.central import CentralFleet
from evplat.market.contracts import Agreement, agree, forward_offers
from evplat.market.demand_response import Partner, Reduction
from evplat.market.orders import Order, to_order
from evplat.simulation.outlook import Outlook, from_slot
from evplat.simulation.player import Player, set_points_kw
from evplat.strategy.views import BidView, ContractView, DispatchView

_INSTANT = 1e-9
_BANDS = np.array([0.1, 0.5, 0.9])
_MOST_SAMPLED_FOR_BANDS = 2000


@dataclass
class Readings:
    """What was measured in one day, by slot."""

    meter_kw: Floats
    """Charging, discharging, billed and cut."""
    range_kw: Floats
    """The least and the most that the vehicles could have taken, where reserve was sold."""
    reach_kw: Floats
    """The same if only batteries and departures bound, counting the day's earlier sessions too."""
    soc: Floats
    """The 10th, 50th and 90th percentile of the state of charge."""
    plugged: Floats
    lost_kw: Floats
    """The load of drivers lost to a rival."""
    departures: list[Departures] = field(default_factory=list)
    arrived_need_kwh: float = 0.0
    lost_sessions: int = 0


class Participant:
    def __init__(
        self,
        name: str,
        inputs: Inputs,
        player: Player,
        source: SessionSource,
        outlook: Outlook,
        bus: int,
    ) -> None:
        self.name, self.player, self.outlook, self.bus, self._source = (
            name,
            player,
            outlook,
            bus,
            source,
        )
        self._case, self._timeline = inputs.case, inputs.timeline
        self.settings = inputs.case.aggregators[name]
        self._depot, self._rivals = Depot(inputs.timeline.dt_h), Depot(inputs.timeline.dt_h)
        portfolio = self.settings.portfolio
        self._partner = portfolio and Partner(f"aggregators.{name}.portfolio", portfolio, inputs)
        self.agreement = Agreement(np.zeros(0))
        self.reduction: Reduction | None = None

    def open_day(self, day: int, extra_load_mw: dict[int, Floats]) -> None:
        self._day, (self.first, end) = day, self._timeline.span(day)
        slots = self.day_slots = end - self.first
        self.readings = Readings(
            np.zeros((4, slots)),
            np.zeros((2, slots)),
            np.zeros((2, slots)),
            np.full((3, slots), np.nan),
            np.zeros(slots),
            np.zeros(slots),
        )
        self.outlook.open_day(day, extra_load_mw)
        foresight = self.player.strategy.foresight
        coming = self._source.truth(day) if foresight else self._source.forecast(day)
        coming = coming[coming.arrival_slot >= self.first + _INSTANT]
        if not foresight:
            coming = coming.replace(id=-1 - coming.id)
        waiting = self._source.arrivals(self.first + _INSTANT)
        if day % self._case.contracts.period_days == 0:
            self._contract(coming, waiting)
        self._admit(waiting)
        self.forwards = forward_offers(self._case.contracts, self._timeline.hours(self.first, end))
        self._forecast, lost = self.agreement.divide(coming.shifted(self.first))
        self.expected_lost_mw = (
            Vehicles.join([self._rivals.vehicles(self.first), lost]).uncontrolled_kw(slots)
            / KW_PER_MW
        )
        vehicles = Vehicles.join([self._depot.vehicles(self.first), self._forecast])
        if foresight:
            vehicles = self._with_overlapping(vehicles)
        self.planned_need_mwh = float(vehicles.need_kwh.sum() / KW_PER_MW)
        self._bid_fields: dict[str, Any] = self.outlook.fields(vehicles.slots, self.agreement) | {
            "vehicles": vehicles,
            "history": self.outlook.history,
            "agreement": self.agreement,
            "forward_mw": frozen(self.agreement.forward_mw @ self.forwards.delivers),
            "portfolio": self._partner
            and self._partner.terms(self.first, vehicles.uncontrolled_kw(slots) / KW_PER_MW),
        }
        self.awards: tuple[Award, ...] = ()

    def bid(self, rounds: int) -> tuple[Order, CentralFleet | None]:
        view = BidView(
            **self._bid_fields, round=len(self.awards), rounds=rounds, provisional=self.awards
        )

        def check(bid: Bid) -> tuple[Order, CentralFleet | None]:
            order = to_order(bid, self.day_slots, self.bus)
            self.reduction = None
            if view.portfolio is not None and bid.demand_response is not None:
                self.reduction = view.portfolio.reduction(bid.demand_response)
            if bid.central and not (
                view.nodal and self.player.strategy.foresight and not len(order.energy.bus)
            ):
                raise ValueError(
                    "a central bid needs foresight and a nodal market, and has no blocks"
                )
            return order, CentralFleet(self.bus, view.vehicles, view.site) if bid.central else None

        return self.player.ask("bid", self.first, view, check)

    def publish(self, call_share: Floats) -> None:
        """Bidding has closed, and the last award binds."""
        award = self.award = self.awards[-1]
        self.sold_mw = np.array([award.reserve_up_mw, award.reserve_down_mw])
        self._called_mw = (self.sold_mw * call_share).T.tolist()
        self.outlook.publish(award.price)
        self._look_ahead(self._bid_fields["vehicles"].slots)
        self._source.published(self.first, *self._prices[: self.day_slots, 1:3].T)
        self._bid_fields = {}

    def arrive(self, slot: int) -> None:
        self._admit(self._source.arrivals(self.first + slot + 1))

    def dispatch_view(self, slot: int) -> DispatchView:
        vehicles = self._depot.vehicles(self.first + slot)
        if slot + vehicles.slots > len(self.fields["price"]):
            self._look_ahead(slot + vehicles.slots)
        up, down = self._called_mw[slot]
        return DispatchView(
            **from_slot(self.fields, slot), vehicles=vehicles, slot=slot, award=self.award,
            call_up_mw=up, call_down_mw=down, forecast=self._forecast,
        )  # fmt: skip

    def dispatch(self, slot: int) -> None:
        now, readings, view = self.first + slot, self.readings, self.dispatch_view(slot)
        asked_kw = self.player.ask(
            "dispatch", now, view, lambda answer: set_points_kw(answer, view)
        )
        limits_kw, prices = self._limits_kw[slot], self._prices[slot]
        if len(self._depot):
            if self.sold_mw[:, slot].any():
                room = Room(vehicles := self._depot.vehicles(now))
                readings.reach_kw[:, slot] += reach_kw(vehicles)
                readings.range_kw[:, slot] = np.clip(
                    [room.least_kw.sum(), room.most_kw.sum()], -limits_kw[1], limits_kw[0]
                )
            readings.meter_kw[:, slot] = self._depot.run(now, asked_kw, limits_kw, prices)
            readings.plugged[slot] = len(self._depot)
            soc = np.sort(self._depot.state_of_charge(_MOST_SAMPLED_FOR_BANDS))
            readings.soc[:, slot] = soc[(_BANDS * len(soc)).astype(int)]
        if len(self._rivals):
            wanted_kw = Room(self._rivals.vehicles(now)).wanted_kw
            readings.lost_kw[slot] = self._rivals.run(now, wanted_kw, (np.inf, np.inf), prices)[0]

    def depart(self, slot: int) -> None:
        terms = self.settings.terms
        for depot in (self._depot, self._rivals):
            if gone := depot.unplug(
                self.first + slot, terms.satisfaction_weight, terms.policy_price
            ):
                self._source.departed(gone)
                if depot is self._depot:
                    self.readings.departures.append(gone)
                    if self.sold_mw.any():
                        spare = reach_kw(gone.vehicles.shifted(self.first + slot))
                        self.readings.reach_kw[:, slot + 1 :] += [[min(spare[0], 0)], [spare[1]]]

    def _admit(self, vehicles: Vehicles) -> None:
        if len(vehicles):
            won, lost = self.agreement.divide(vehicles)
            self._depot.plug_in(won)
            self._rivals.plug_in(lost)
            self.readings.arrived_need_kwh += float(vehicles.need_kwh.sum())
            self.readings.lost_sessions += len(lost)

    def _contract(self, coming: Vehicles, waiting: Vehicles) -> None:
        timeline, contracts = self._timeline, self._case.contracts
        span = (
            self.first,
            timeline.first_slot(min(self._day + contracts.period_days, timeline.days)),
        )
        plugged = [depot.vehicles(0) for depot in (self._depot, self._rivals)]
        vehicles = Vehicles.join([*plugged, waiting, coming]).shifted(self.first)
        offers = forward_offers(contracts, timeline.hours(*span))
        view = ContractView(
            **self.outlook.fields(vehicles.slots, self.agreement),
            vehicles=vehicles,
            period=timeline.times(*span).copy(deep=True),
            period_clock=timeline.clock(*span).copy(),
            period_price=frozen(self.outlook.price(span[1] - span[0])),
            forwards=offers,
            history=self.outlook.history,
        )
        self.agreement = self.player.ask(
            "contract", self.first, view, lambda answer: agree(answer, offers, self.settings.terms)
        )

    def _with_overlapping(self, vehicles: Vehicles) -> Vehicles:
        """With foresight, tomorrow's arrivals count where they compete with today's stays."""
        settings = self.settings
        compete = (
            self._case.market.kind == "nodal"
            or settings.site_limit_kw is not None
            or settings.feeder
        )
        if not compete or vehicles.slots <= self.day_slots:
            return vehicles
        later, _ = self.agreement.divide(self._source.truth(self._day + 1).shifted(self.first))
        return Vehicles.join([vehicles, later[later.arrival_slot < vehicles.slots]])

    def _look_ahead(self, slots: int) -> None:
        self.fields: dict[str, Any] = self.outlook.fields(slots, self.agreement)
        site, rates, price = self.fields["site"], self.fields["rates"], self.fields["price"]
        self._limits_kw = (
            np.column_stack([site.import_limit_mw, site.export_limit_mw]) * KW_PER_MW
        ).tolist()
        # Without a tariff, satisfaction weighs the policy price against the market's.
        retail = rates.retail_price if self.settings.terms.has_tariff else np.maximum(price, 0)
        fee = rates.service_fee
        self._prices = np.column_stack(
            [price, retail + fee, rates.discharge_price - fee, rates.policy_price]
        )
