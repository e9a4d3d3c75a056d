"""One aggregator's capacity in all markets together, since one battery must not be sold twice."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from evplat.arrays import Floats, frozen, padded
from evplat.errors import suggest
from evplat.fleet.physics.bank import Connection
from evplat.fleet.physics.chargers import charger_rules
from evplat.fleet.planning.backing import backed_offers_mw
from evplat.fleet.planning.reserve_rows import CapacityTerms
from evplat.fleet.vehicles import Vehicles
from evplat.market.bids import Bid
from evplat.market.capacity import CapacityMarket
from evplat.market.day import TradingDay
from evplat.market.orders import DIRECTIONS, Capacity, Direction, offered
from evplat.products.base import DESK, Product
from evplat.products.context import AggregatorContext, Horizon, Stage
from evplat.products.reserve_delivery import (
    Delivery,
    Flexibility,
    Holding,
    Standby,
    Storage,
    Verifier,
)
from evplat.products.settlement import Settlement
from evplat.products.view_parts import ViewParts
from evplat.site.meter import Meter
from evplat.site.signals import Reading
from evplat.strategy.views import BidView

# A strategy that plans on merged vehicles overrates them a little, which is no padding.
_NEARLY = 0.9


@dataclass
class CapacityState:
    offers: dict[int, dict[str, Capacity]] = field(default_factory=dict)
    """By open day and market: what was offered, as the gate let it through."""
    standby: dict[int, Standby] = field(default_factory=dict)
    """By slot of the day under way in which capacity was sold."""
    verifier: Verifier = field(default_factory=Verifier)


class CapacityDesk(Product):
    """It shows, checks, measures and books the markets that products declare."""

    name = DESK

    def __init__(self, context: AggregatorContext, markets: Sequence[CapacityMarket]) -> None:
        super().__init__(context)
        self.all_markets = sorted(markets, key=lambda one: -one.endurance_h)
        """The longest endurance first, which is the order in which they get the headroom."""
        self.state: CapacityState = CapacityState()
        self._day: int | None = None
        self._holdings: dict[str, Holding] = {}

    def show(self, horizon: Horizon, parts: ViewParts) -> None:
        parts.capacity = {one.name: self._terms(one, horizon) for one in self.all_markets}

    def close(self, day: TradingDay, view: BidView, bid: Bid, energy_mw: Floats) -> None:
        """Take a bid's offers in the markets that close now. Raises ValueError to refuse them.

        Each is held to what the forecast fleet could back through its whole block, and only then
        to `min_mw`. `energy_mw` is what the bid buys, if that binds.
        """
        first, slots = day.market.first, day.market.slots
        for name in bid.capacity.keys() - view.capacity.keys():
            raise ValueError(f"there is no market '{name}'. {suggest(name, view.capacity)}")
        closing = [one for one in self.all_markets if one.name in view.closing]
        offers = {one.name: offered(bid, one.name, slots) for one in closing}
        held = {
            one.name: mw
            for one in closing
            if _needs_backing_check(one)
            and (mw := one.sellable_mw(first, offers[one.name].mw)).any()
        }
        if held:
            markets = {
                name: replace(terms, open_mw=padded(held.get(name, np.zeros(0)), view.slots))
                for name, terms in view.capacity.items()
            }
            backed = backed_offers_mw(view.vehicles, view.site, markets, energy_mw)
            for one in (one for one in closing if one.name in held):
                mw = _accepted_mw(one, held[one.name], backed[one.name][:slots])
                if (mw < held[one.name]).any():
                    self.context.inputs.note(
                        f"{self.context.name}: offers of {one.name} were cut to what its forecast "
                        "vehicles could back."
                    )
                    offers[one.name] = replace(offers[one.name], mw=mw)
        self.state.offers.setdefault(day.market.number, {}).update(offers)

    def in_energy_market(self, day: TradingDay) -> dict[Direction, Capacity]:
        """The offers of reserve, which the energy market's award answers."""
        offers, none = self.state.offers[day.market.number], Capacity.none(day.market.slots)
        return {way: offers.get(f"reserve_{way}", none) for way in DIRECTIONS}

    def has_sold(self, day: TradingDay, slot: int) -> bool:
        """Whether a call can come in a slot of the run, which then needs a baseline."""
        if not self.all_markets:
            return False
        return any(one.sold.mw[slot - day.market.first] for one in self._holdings_of(day).values())

    def called_mw(self, day: TradingDay, slot: int) -> tuple[float, float]:
        """What the system operator calls in a slot of the run, up and down."""
        at, called = slot - day.market.first, dict.fromkeys(DIRECTIONS, 0.0)
        for holding in self._holdings_of(day).values():
            for way, one in holding.ways.items():
                called[way] += float(one.sold_mw[at] * one.call_share[at])
        return called["up"], called["down"]

    def stand_by(
        self, slot: int, vehicles: Vehicles, reach: Connection, uncalled: Reading | None
    ) -> None:
        """Record what the vehicles could do, and any baseline, before a slot with capacity sold."""
        rules = charger_rules(self.context.settings.fleet)
        flexibility = {
            hours: Flexibility.of(vehicles, reach, hours, rules)
            for hours in {one.endurance_h for one in self.all_markets}
        }
        self.state.standby[slot] = Standby(flexibility, Storage.of(vehicles), uncalled)

    def metered(self, day: TradingDay, meter: Meter) -> None:
        state, holdings = self.state, self._holdings_of(day)
        state.offers.pop(day.market.number, None)
        if not holdings:
            return
        for slot, metered in enumerate(map(Reading, meter.vehicles_kw, meter.net_kw)):
            opens_hour = slot * self.timeline.step_s % 3600 < self.timeline.step_s
            for market in self.all_markets:
                if opens_hour or not market.calls_last_the_hour:
                    for delivery in holdings[market.name].ways.values():
                        delivery.open_hour()
            standby = state.standby.pop(slot, Standby())
            state.verifier.measure(slot, standby, metered, [*holdings.values()])
            if state.verifier.has_forgone and (gone := meter.departures.get(slot)):
                state.verifier.release(Storage.of(gone.vehicles))
        for market in self.all_markets:
            delivery = holdings[market.name].ways[market.directions[0]]
            market.unbacked_mw[self.context.name] = delivery.unbacked_mw

    def book(self, settlement: Settlement, market: CapacityMarket) -> None:
        """Pay one market's measured day."""
        holding = settlement.capacity[market.name] = self._holdings_of(settlement.day)[market.name]
        account, price = market.account, holding.sold.price
        held = holding.ways[market.directions[0]]
        pay = (held.backed_mw - holding.undersized_mw(market.settings.min_mw)) * price
        settlement.receive("operator", f"{account}_capacity", pay)
        settlement.pay("operator", f"{account}_shortfall", pay.clip(0) * holding.forfeited_share)
        unbacked_price = np.maximum(np.abs(price), market.replacement_price)
        settlement.pay("operator", f"{account}_unbacked", held.unbacked_mw * unbacked_price)
        deployment = market.deployment_price(settlement.day.market.first, settlement.award.price)
        for way, delivery in holding.ways.items():
            fine = market.settings.shortfall_price * delivery.shortfall_mw
            settlement.pay("operator", f"{account}_shortfall", fine)
            if market.pays_for_energy:
                sold_mw = delivery.delivered_mw if way == "up" else -delivery.delivered_mw
                settlement.receive("operator", f"{account}_energy", sold_mw * deployment)
                settlement.instructed_mw -= sold_mw

    def _holdings_of(self, day: TradingDay) -> dict[str, Holding]:
        """The holdings of the day under way. They follow from the state, so are no part of it."""
        if self._day != (number := day.market.number):
            self._day, self._holdings = number, {}
            for market in self.all_markets:
                sold = self._sold(market, day)
                assert sold is not None
                called = market.called_share(number)
                ways = {way: Delivery(sold.mw, share) for way, share in called.items()}
                is_strict = market.settings.is_strict
                self._holdings[market.name] = Holding(sold, ways, market.endurance_h, is_strict)
        return self._holdings

    def _sold(self, market: CapacityMarket, day: TradingDay) -> Capacity | None:
        """What is known of a day's sale. None before the market's gate."""
        first, now = day.market.first, day.market.gate
        if not day.published and market.hours.gate_slot(day.market.number) >= now:
            return None
        offer = self.state.offers[day.market.number][market.name]
        if not self._is_published(market, day):
            return market.in_blocks(first, offer)
        return market.sold(first, offer, day.award if day.published else None)

    def _is_published(self, market: CapacityMarket, day: TradingDay) -> bool:
        """Whether a closed market's result is known, at the gate that the day has reached."""
        is_due = market.hours.publication_slot(day.market.number) <= day.market.gate
        return day.published or (is_due and market.capacity_price is not None)

    def _terms(self, market: CapacityMarket, horizon: Horizon) -> CapacityTerms:
        (first, end), known, today = horizon.span, horizon.known, horizon.day.market
        price, shares, deployment = self._expected(market, horizon)
        sold_mw, open_mw = np.zeros((2, end - first))
        for day in filter(None, (horizon.day, horizon.tomorrow)):
            slots = slice(day.market.first - first, day.market.end - first)
            if horizon.stage is not Stage.CONTRACT and (sold := self._sold(market, day)):
                sold_mw[slots] = sold.mw
                if self._is_published(market, day):
                    price[slots] = sold.price
            else:
                open_mw[: today.slots] = np.inf
        up, down = (shares.get(way, np.zeros(end - first)) for way in DIRECTIONS)
        return CapacityTerms(
            directions=market.directions,
            block=market.blocks(first, end),
            min_mw=market.settings.min_mw,
            endurance_h=market.endurance_h,
            price=frozen(price),
            call_margin=frozen((up - down) * (deployment - horizon.price)),
            unbacked_price=frozen(
                2 * np.abs(price) + market.settings.shortfall_price * (up + down)
            ),
            up_share=frozen(up),
            down_share=frozen(down),
            pays_for_energy=market.pays_for_energy,
            sold_mw=frozen(sold_mw),
            open_mw=frozen(open_mw),
            past_calls=market.past_calls(known),
            is_strict=market.settings.is_strict,
        )

    def _expected(
        self, market: CapacityMarket, horizon: Horizon
    ) -> tuple[Floats, dict[Direction, Floats], Floats]:
        """The capacity price, the shares called and their price. A benchmark gets the true ones."""
        (first, end), known, number = horizon.span, horizon.known, horizon.day.market.number
        price = np.array(market.expected_capacity_price(number, first, end))
        if not known.foresight:
            shares = {
                one: market.expected_share(one, known, first, end) for one in market.directions
            }
            unsettled = known.settled + 1
            return price, shares, market.expected_deployment_price(unsettled, first, horizon.price)
        if market.capacity_price is not None:
            price = np.array(market.capacity_price.between(first, end))
        days = [market.called_share(number)]
        while self.timeline.first_slot(number + len(days)) < end:
            days.append(market.called_share(number + len(days)))
        shares = {way: np.concatenate([one[way] for one in days])[: end - first] for way in days[0]}
        return price, shares, market.deployment_price(first, horizon.price)


def _accepted_mw(market: CapacityMarket, offered_mw: Floats, backed_mw: Floats) -> Floats:
    """Without a gate or an endurance, a block that is nearly backed is taken as it is offered."""
    if market.settings.is_strict:
        return backed_mw
    return np.where(backed_mw >= _NEARLY * offered_mw, offered_mw, backed_mw)


def _needs_backing_check(market: CapacityMarket) -> bool:
    """Without blocks, a least size or strict rules, offering too much gains nothing."""
    rules = market.settings
    return bool(rules.block_hours or rules.min_mw or rules.is_strict)
