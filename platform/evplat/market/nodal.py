"""The nodal market: day-ahead rounds, real-time prices, and the generators' and loads' money."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from evplat.arrays import KW_PER_MW, Floats
from evplat.case.inputs import Inputs
from evplat.case.timeline import HISTORY_DAYS
from evplat.fleet.planning.plans import Plan
from evplat.grid.transmission.network import Grid, Offers
from evplat.market.bids import Bid
from evplat.market.central import dispatch_centrally
from evplat.market.clearing import ReserveAuction, SlotResult, clear
from evplat.market.exchange import Clearing, Outcome, PastPrices, Round, TableRows, award_of
from evplat.market.firm_reserve import ClearDay, clear_with_firm_reserve
from evplat.market.ledger import DayBook
from evplat.market.orders import Capacity, Direction, Order, to_order
from evplat.market.reserve import ReserveMarket

# The markup is gone by round 5 of rounds 0 to 8, and in proportion for other counts.
_MARKUP_LASTS = 5 / 8


@dataclass(frozen=True)
class _SystemDay:
    """The network's own load and its generators' true costs, for one market day."""

    number: int
    first: int
    end: int
    load_mw: Floats
    costs: Offers


@dataclass(frozen=True)
class _AuctionResult:
    """One direction of reserve, by slot."""

    price: Floats
    generators_mw: Floats
    shortfall_mw: Floats
    aggregators_mw: Floats
    """Slots by aggregators."""


@dataclass(frozen=True)
class _Cleared:
    """A day's clearing, and what went into it."""

    day: _SystemDay
    load_mw: Floats
    supply: Offers
    auctions: dict[Direction, ReserveAuction]
    slots: list[SlotResult]
    aggregators: tuple[str, ...] = ()
    clear_again: ClearDay | None = None
    """The same day-ahead bids, with other reserve auctions."""

    def with_firm_reserve(self, firm_mw: dict[Direction, Floats]) -> "_Cleared":
        sold = self.reserve
        if all(np.allclose(firm_mw[way], sold[way].aggregators_mw, 0, 1e-9) for way in sold):
            return self
        assert self.clear_again is not None
        slots = clear_with_firm_reserve(self.clear_again, self.auctions, firm_mw, self.slots)
        return replace(self, slots=slots)

    @property
    def price(self) -> Floats:
        return np.array([slot.price for slot in self.slots])

    @property
    def injection_mw(self) -> Floats:
        return np.array([slot.injection_mw for slot in self.slots])

    @property
    def shed_mw(self) -> Floats:
        return np.array([slot.shed_mw for slot in self.slots])

    @property
    def output_mw(self) -> Floats:
        return self.injection_mw[:, : len(self.supply.bus)]

    @property
    def reserve(self) -> dict[Direction, _AuctionResult]:
        results = {}
        for index, way in enumerate(self.auctions):
            price = np.array([slot.reserve_price[index] for slot in self.slots])
            sold = np.array([slot.reserve_mw[index] for slot in self.slots])
            results[way] = _AuctionResult(price, sold[:, 0], sold[:, 1], sold[:, 2:])
        return results


class NodalExchange:
    def __init__(self, inputs: Inputs) -> None:
        case = inputs.case
        assert case.network is not None
        self.reserve = ReserveMarket(inputs)
        self.grid = Grid(case.network, inputs)
        self.buses = self.grid.buses
        self.rounds = case.market.rounds
        self.cap = case.market.price_cap
        self._timeline = inputs.timeline
        self._markup = case.market.markup
        self._past: deque[Outcome] = deque(maxlen=HISTORY_DAYS)
        self._alone: Floats | None = None
        self._auctioned = {
            way: one.requirement for way, one in self.reserve.services.items() if one.requirement
        }
        self._first_day = self._system_day(0)
        self._binding: dict[int, _Cleared] = {}
        """The latest round of each day that is not closed yet."""

    def bus(self, name: str | None) -> int:
        assert name is not None
        return self.grid.bus(name)

    def system_load_kw(self, first: int, end: int) -> Floats:
        return np.asarray(self.grid.load_mw(first, end).sum(axis=1) * KW_PER_MW)

    def past_prices(self, day: int, bus: int) -> PastPrices:
        by_clock, shape = self._timeline.by_clock, (-1, self._timeline.slots_per_day)
        days = list(enumerate(self._past, start=day - len(self._past)))
        return PastPrices(
            np.reshape([by_clock(at, past.day_ahead[:, bus]) for at, past in days], shape),
            np.reshape([by_clock(at, past.real_time[:, bus]) for at, past in days], shape),
        )

    def first_forecast(self, bus: int, extra_load_mw: dict[int, Floats]) -> Floats:
        if self._alone is None:
            day = self._first_day
            load = _plus(day.load_mw, extra_load_mw)
            slots = clear(self.grid, load, self._offers(day, 0.0), [], self.cap)
            self._alone = np.array([slot.price for slot in slots])
        return self._timeline.by_clock(0, self._alone[:, bus])

    def clear(self, round: Round) -> Clearing:
        earlier = self._binding.get(round.day)
        day = earlier.day if earlier else self._system_day(round.day)
        plans = self._central_plans(day, round)
        orders = dict(round.orders)
        for name, plan in plans.items():
            fixed = to_order(Bid.at_any_price(plan.net_mw), len(day.load_mw), orders[name].bus)
            orders[name] = replace(orders[name], energy=fixed.energy)
        left = (
            max(1 - round.number / (_MARKUP_LASTS * (self.rounds - 1)), 0) if self.rounds > 1 else 0
        )
        supply = self._offers(day, self._markup * left)
        load = _plus(day.load_mw, round.extra_load_mw)
        auctions = {way: self._auction(day, way, list(orders.values())) for way in self._auctioned}
        offers = Offers.join([supply, *(self._capped(order.energy) for order in orders.values())])

        def clear_day(reserve: list[ReserveAuction]) -> list[SlotResult]:
            return clear(self.grid, load, offers, reserve, self.cap, day.first)

        slots = clear_day(list(auctions.values()))
        by_slot = _Cleared(day, load, supply, auctions, slots, tuple(orders), clear_day)
        cleared = self._binding[round.day] = self._in_blocks(by_slot)
        price, injection, auctioned = cleared.price, cleared.injection_mw, cleared.reserve
        ends = np.cumsum([len(supply.bus), *(len(order.energy.bus) for order in orders.values())])
        awards = {}
        for index, (name, order) in enumerate(orders.items()):
            reserve = {
                way: Capacity(result.aggregators_mw[:, index], result.price)
                for way, result in auctioned.items()
            }
            reserve |= self.reserve.filled_at_given_prices(order, day.first, day.end)
            mw = 0.0 - injection[:, ends[index] : ends[index + 1]].sum(axis=1)
            awards[name] = award_of(mw, price[:, order.bus], reserve, plans.get(name))
        return Clearing(awards, {"clearings": self._round_totals(cleared, round.number)})

    def close(
        self,
        day: int,
        metered_mw: dict[int, Floats],
        book: DayBook,
        aggregators_mw: dict[int, Floats],
    ) -> Outcome:
        ahead = self._binding.pop(day)
        unbacked_mw = self._price_unbacked(ahead)
        load = _plus(ahead.day.load_mw, metered_mw)
        # Generators keep holding the reserve that they sold, and what room the system lacks.
        none = np.zeros((len(load), 0))
        held = {
            way: replace(
                ahead.auctions[way],
                requirement_mw=result.generators_mw + result.shortfall_mw + unbacked_mw[way],
                offered_mw=none,
                asked=none,
            )
            for way, result in ahead.reserve.items()
        }
        no_bids = len(ahead.slots[0].injection_mw) == len(ahead.supply.bus)
        slots = ahead.slots
        if not (
            no_bids and not np.any([*unbacked_mw.values()]) and np.array_equal(load, ahead.load_mw)
        ):
            slots = clear(
                self.grid, load, ahead.supply, list(held.values()), self.cap, ahead.day.first
            )
        real = _Cleared(ahead.day, load, ahead.supply, held, slots)
        self._pay(book, ahead, real, _plus(0 * load, aggregators_mw))
        self._past.append(Outcome(ahead.price, real.price))
        for way, result in ahead.reserve.items():
            self.reserve.services[way].publish(day, result.price)
        return Outcome(ahead.price, real.price, self._tables(ahead, real, unbacked_mw))

    def _in_blocks(self, cleared: _Cleared) -> _Cleared:
        """Slots clear one by one, so a block is taken as far as all its slots took it."""
        firm_mw = {}
        for way, result in cleared.reserve.items():
            firm_mw[way] = result.aggregators_mw.copy()
            for own_mw in firm_mw[way].T:
                own_mw[:] = self.reserve.services[way].sellable_mw(cleared.day.first, own_mw)
        return cleared.with_firm_reserve(firm_mw)

    def _price_unbacked(self, ahead: _Cleared) -> dict[Direction, Floats]:
        """Clear the day without the capacity that proved unbacked, and return that by slot."""
        backed_mw, unbacked_mw = {}, {}
        for way, result in ahead.reserve.items():
            reported = [self.reserve.services[way].unbacked_mw[name] for name in ahead.aggregators]
            missing_mw = np.reshape(reported, result.aggregators_mw.T.shape).T
            backed_mw[way] = result.aggregators_mw - missing_mw
            unbacked_mw[way] = missing_mw.sum(axis=1)
        honest = ahead.with_firm_reserve(backed_mw)
        self.reserve.energy_price_if_backed = None if honest is ahead else honest.price
        for way, result in honest.reserve.items():
            self.reserve.services[way].replacement_price = result.price
        return unbacked_mw

    def _system_day(self, day: int) -> _SystemDay:
        first, end = self._timeline.span(day)
        load_mw, costs = self.grid.load_mw(first, end), self.grid.costs(first, end)
        return _SystemDay(day, first, end, load_mw, costs)

    def _round_totals(self, cleared: _Cleared, number: int) -> dict[str, ArrayLike]:
        output, dt_h = cleared.output_mw, self._timeline.dt_h
        return {
            "day": self._timeline.date(cleared.day.number),
            "round": number,
            "generation_mwh": output.sum() * dt_h,
            "generation_cost": self._true_cost(cleared).sum(),
            "generators_income": (cleared.price[:, cleared.supply.bus] * output).sum() * dt_h,
            "shed_mwh": np.maximum(cleared.shed_mw, 0).sum() * dt_h,
        }

    def _offers(self, day: _SystemDay, markup: float) -> Offers:
        """`(b + 2*c*P)*(1 + margin)*(1 + markup)`."""
        factor = (1 + self.grid.margin) * (1 + markup)
        return replace(day.costs, price=day.costs.price * factor, slope=day.costs.slope * factor)

    def _capped(self, offers: Offers) -> Offers:
        return replace(
            offers,
            price=np.where(
                offers.slope > 0, offers.price, np.clip(offers.price, -self.cap, self.cap)
            ),
        )

    def _auction(self, day: _SystemDay, way: Direction, orders: list[Order]) -> ReserveAuction:
        shape = len(orders), len(day.load_mw)
        service = self.reserve.services[way]
        offers = [service.in_blocks(day.first, order.reserve[way]) for order in orders]
        mw = np.reshape([offer.mw for offer in offers], shape).T
        asked = np.reshape([offer.price for offer in offers], shape).T
        requirement = self._auctioned[way].between(day.first, day.end)
        return ReserveAuction(way == "up", requirement, mw, asked, self.reserve.cap)

    def _central_plans(self, day: _SystemDay, round: Round) -> dict[str, Plan]:
        """Past the day's end, other aggregators and feeders are taken to repeat the day."""
        fleets = {name: order.central for name, order in round.orders.items() if order.central}
        if not fleets:
            return {}
        slots = max(len(fleet.site.charge_cost) for fleet in fleets.values())
        again, span = np.arange(slots) % len(day.load_mw), (day.first, day.first + slots)
        load = _plus(
            self.grid.load_mw(*span), {bus: mw[again] for bus, mw in round.extra_load_mw.items()}
        )
        offers = [self.grid.costs(*span)]
        for order in round.orders.values():
            bid = self._capped(order.energy)
            offers.append(
                Offers(
                    bus=bid.bus,
                    least_mw=bid.least_mw[again],
                    most_mw=bid.most_mw[again],
                    price=bid.price[again],
                    slope=bid.slope[again],
                )
            )
        plans = dispatch_centrally(
            self.grid, load, Offers.join(offers), list(fleets.values()), self.cap, day.first
        )
        return dict(zip(fleets, plans, strict=True))

    def _true_cost(self, cleared: _Cleared) -> Floats:
        costs, output_mw = cleared.day.costs, cleared.output_mw
        running = (costs.price + costs.slope * output_mw / 2) * output_mw
        return np.asarray((running.sum(axis=1) + self.grid.no_load_cost) * self._timeline.dt_h)

    def _pay(self, book: DayBook, ahead: _Cleared, real: _Cleared, aggregators_mw: Floats) -> None:
        """Generators and loads settle their schedules day-ahead, and the rest in real time."""
        dt_h = self._timeline.dt_h
        before: dict[str, Floats | float] = {"generators": 0.0, "load": 0.0}
        for account, cleared, others in (
            ("energy", ahead, 0.0),
            ("imbalance", real, aggregators_mw),
        ):
            price, shed = cleared.price, cleared.shed_mw
            generated = np.minimum(shed, 0)
            np.add.at(generated.T, cleared.supply.bus, cleared.output_mw.T)
            taken = {
                "generators": -generated,
                "load": cleared.load_mw - others - np.maximum(shed, 0),
            }
            for party, mw in taken.items():
                book.pay_at_price(
                    party,
                    "operator",
                    account,
                    (mw - before[party]) * price * dt_h,
                    np.abs(price) >= self.cap * (1 - 1e-9),
                )
                before[party] = mw
        for result in ahead.reserve.values():
            earned = result.generators_mw * result.price * dt_h
            book.pay("operator", "generators", "reserve_capacity", earned)

    def _tables(
        self, ahead: _Cleared, real: _Cleared, unbacked_mw: dict[Direction, Floats]
    ) -> TableRows:
        branches = self.grid.branches
        seconds = self._timeline.seconds(ahead.day.first, ahead.day.end)
        congestion, shedding = [], []
        for market, cleared in (("day_ahead", ahead), ("real_time", real)):
            for time, slot in zip(seconds, cleared.slots, strict=True):
                for line, (flow, slope) in slot.binding.items():
                    congestion.append((time, market, branches.names[line], flow, abs(slope)))
                for bus in np.flatnonzero(slot.shed_mw):
                    shedding.append(
                        (time, market, self.buses[bus], slot.shed_mw[bus], self._cause(slot, bus))
                    )
        tables: TableRows = {
            "congestion": _columns("time market branch flow_mw shadow_price", congestion),
            "shedding": _columns("time market bus shed_mw cause", shedding),
            "system": {
                "time": seconds,
                "base_load_mw": ahead.load_mw.sum(axis=1),
                "generation_mw": real.output_mw.sum(axis=1),
                "generation_cost": self._true_cost(real),
            },
        }
        if ahead.day.number == 0:
            buses = np.array(self.buses)
            tables["branches"] = {
                "branch": branches.names,
                "from_bus": buses[branches.start],
                "to_bus": buses[branches.end],
                "rating_mw": branches.rating_mw,
            }
        if results := ahead.reserve:
            price = np.column_stack([one.price for one in results.values()])
            generators = np.column_stack([one.generators_mw for one in results.values()])
            shortfall = np.column_stack([one.shortfall_mw for one in results.values()])
            sold = np.column_stack([one.aggregators_mw.sum(axis=1) for one in results.values()])
            lacking = shortfall + np.column_stack([unbacked_mw[way] for way in results])
            tables["reserve_auction"] = {
                "time": np.repeat(seconds, len(results)),
                "direction": list(results) * len(seconds),
                "requirement_mw": (generators + shortfall + sold).ravel(),
                "price": price.ravel(),
                "generators_mw": generators.ravel(),
                "shortfall_mw": np.where(lacking > 1e-7, lacking, 0.0).ravel(),
            }
        return tables

    def _cause(self, slot: SlotResult, bus: np.intp) -> str:
        """The branch that pushes a bus's price furthest towards the cap."""
        branches = self.grid.branches
        lines = list(slot.binding)
        if not (branches.island[branches.start[lines]] == branches.island[bus]).any():
            return "too little generation" if slot.shed_mw[bus] > 0 else "must-run generation"
        factors = branches.shift_factors(lines)
        against = factors[:, [bus]] - factors[:, branches.island == branches.island[bus]].mean(
            axis=1, keepdims=True
        )
        push = (
            np.sign(slot.shed_mw[bus])
            * against[:, 0]
            * [slope for _, slope in slot.binding.values()]
        )
        return f"line {branches.names[lines[int(push.argmax())]]}"


def _columns(names: str, rows: Sequence[tuple[object, ...]]) -> dict[str, ArrayLike]:
    return dict(zip(names.split(), zip(*rows, strict=True), strict=False))


def _plus(load_mw: Floats, extra_mw: dict[int, Floats]) -> Floats:
    total = load_mw.copy()
    for bus, mw in extra_mw.items():
        total[:, bus] += mw
    return total
