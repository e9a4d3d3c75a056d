"""The nodal market: day-ahead rounds, real-time prices, and the generators' and loads' money."""

from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.case.inputs import Inputs
from evplat.case.timeline import HISTORY_DAYS
from evplat.fleet.planning.plans import Plan
from evplat.grid.transmission.network import Grid, Offers
from evplat.market.bids import Award, Bid
from evplat.market.central import dispatch_centrally
from evplat.market.clearing import ReserveAuction, SlotResult, clear
from evplat.market.exchange import Outcome, Round, award_of
from evplat.market.ledger import DayBook
from evplat.market.orders import DIRECTIONS, Order, to_order
from evplat.market.reserve import ReserveMarket

# The markup is gone by round 5 of rounds 0 to 8, and in proportion for other counts.
_MARKUP_LASTS = 5 / 8


@dataclass(frozen=True)
class _Cleared:
    """A day's clearing, and what went into it."""

    load_mw: Floats
    supply: Offers
    auctions: list[ReserveAuction]
    slots: list[SlotResult]

    def stack(self, name: str) -> Floats:
        return np.array([getattr(slot, name) for slot in self.slots])

    @property
    def output_mw(self) -> Floats:
        return self.stack("injection_mw")[:, : len(self.supply.bus)]


class NodalExchange:
    def __init__(self, inputs: Inputs, reserve: ReserveMarket) -> None:
        case = inputs.case
        assert case.network is not None
        self.grid = Grid(case.network, inputs)
        self.buses, self.rounds, self.cap = (
            self.grid.buses,
            case.market.rounds,
            case.market.price_cap,
        )
        self._timeline, self._reserve, self._markup = inputs.timeline, reserve, case.market.markup
        self._past: deque[Floats] = deque(maxlen=HISTORY_DAYS)
        self._alone: Floats | None = None
        self._auctioned = {
            way: one.requirement for way, one in reserve.products.items() if one.requirement
        }
        self._open(0)

    def bus(self, name: str | None) -> int:
        assert name is not None
        return self.grid.bus(name)

    def system_load_kw(self, first: int, end: int) -> Floats:
        return np.asarray(self.grid.load_mw(first, end).sum(axis=1) * KW_PER_MW)

    def past_prices(self, day: int, bus: int) -> tuple[Floats, Floats]:
        days = range(day - len(self._past), day)
        rows = [
            [self._timeline.by_clock(at, own[:, bus]) for own in both]
            for at, both in zip(days, self._past, strict=True)
        ]
        day_ahead, real_time = np.reshape(
            rows, (len(rows), 2, self._timeline.slots_per_day)
        ).transpose(1, 0, 2)
        return day_ahead, real_time

    def first_forecast(self, bus: int, extra_load_mw: dict[int, Floats]) -> Floats:
        if self._alone is None:
            load = _plus(self._load_mw, extra_load_mw)
            self._alone = np.array(
                [slot.price for slot in clear(self.grid, load, self._offers(0.0), [], self.cap)]
            )
        return self._timeline.by_clock(0, self._alone[:, bus])

    def clear(self, round: Round) -> dict[str, Award]:
        if round.day != self._day:
            self._open(round.day)
        first, slots = self._first, len(self._load_mw)
        plans = self._central_plans(round) if round.central else {}
        orders = dict(round.orders)
        for name, plan in plans.items():
            fixed = to_order(Bid.at_any_price(plan.net_mw), slots, round.central[name].bus)
            orders[name] = replace(orders[name], energy=fixed.energy)
        left = (
            max(1 - round.number / (_MARKUP_LASTS * (self.rounds - 1)), 0) if self.rounds > 1 else 0
        )
        supply, load = self._offers(self._markup * left), _plus(self._load_mw, round.extra_load_mw)
        auctions = [self._auction(way, list(orders.values())) for way in self._auctioned]
        offers = Offers.join([supply, *(self._capped(order.energy) for order in orders.values())])
        cleared = self._binding = _Cleared(
            load, supply, auctions, clear(self.grid, load, offers, auctions, self.cap)
        )
        price, injection = cleared.stack("price"), cleared.stack("injection_mw")
        ends = np.cumsum([len(supply.bus), *(len(order.energy.bus) for order in orders.values())])
        sold, paid = cleared.stack("reserve_mw"), cleared.stack("reserve_price")
        awards = {}
        for index, (name, order) in enumerate(orders.items()):
            reserve = {
                way: (sold[:, at, 2 + index], paid[:, at]) for at, way in enumerate(self._auctioned)
            }
            mw = 0.0 - injection[:, ends[index] : ends[index + 1]].sum(axis=1)
            awards[name] = award_of(
                mw, price[:, order.bus], order, self._reserve, first, reserve, plans.get(name)
            )
        return awards

    def round_figures(self) -> dict[str, float]:
        cleared, dt_h = self._binding, self._timeline.dt_h
        output = cleared.output_mw
        return {
            "generation_mwh": float(output.sum() * dt_h),
            "generation_cost": float(self._true_cost(output).sum()),
            "generators_income": float(
                (cleared.stack("price")[:, cleared.supply.bus] * output).sum() * dt_h
            ),
            "shed_mwh": float(np.maximum(cleared.stack("shed_mw"), 0).sum() * dt_h),
        }

    def close(
        self,
        day: int,
        metered_mw: dict[int, Floats],
        book: DayBook,
        aggregators_mw: dict[int, Floats],
    ) -> Outcome:
        ahead = self._binding
        load = _plus(self._load_mw, metered_mw)
        # Generators keep holding the reserve that they sold.
        none = np.zeros((len(load), 0))
        sold = ahead.stack("reserve_mw")
        held = [
            replace(
                auction, requirement_mw=sold[:, at, :2].sum(axis=1), offered_mw=none, asked=none
            )
            for at, auction in enumerate(ahead.auctions)
        ]
        unchanged = np.array_equal(load, ahead.load_mw) and len(ahead.slots[0].injection_mw) == len(
            ahead.supply.bus
        )
        slots = ahead.slots if unchanged else clear(self.grid, load, ahead.supply, held, self.cap)
        real = _Cleared(load, ahead.supply, held, slots)
        self._pay(book, ahead, real, _plus(0 * load, aggregators_mw))
        prices = np.array([ahead.stack("price"), real.stack("price")])
        self._past.append(prices)
        for at, way in enumerate(self._auctioned):
            self._reserve.products[way].publish(day, ahead.stack("reserve_price")[:, at])
        return Outcome(prices[0], prices[1], self._tables(ahead, real))

    def _open(self, day: int) -> None:
        self._day, (self._first, end) = day, self._timeline.span(day)
        self._load_mw, self._costs = (
            self.grid.load_mw(self._first, end),
            self.grid.costs(self._first, end),
        )

    def _offers(self, markup: float) -> Offers:
        """`(b + 2*c*P)*(1 + margin)*(1 + markup)`."""
        factor = (1 + self.grid.margin) * (1 + markup)
        return replace(
            self._costs, price=self._costs.price * factor, slope=self._costs.slope * factor
        )

    def _capped(self, offers: Offers) -> Offers:
        return replace(
            offers,
            price=np.where(
                offers.slope > 0, offers.price, np.clip(offers.price, -self.cap, self.cap)
            ),
        )

    def _auction(self, way: str, orders: list[Order]) -> ReserveAuction:
        at, slots = DIRECTIONS.index(way), len(self._load_mw)
        mw = np.reshape([order.reserve_mw[at] for order in orders], (len(orders), slots)).T
        asked = np.reshape([order.reserve_price[at] for order in orders], (len(orders), slots)).T
        requirement = self._auctioned[way].between(self._first, self._first + slots)
        return ReserveAuction(way == "up", requirement, mw, asked, self._reserve.cap)

    def _central_plans(self, round: Round) -> dict[str, Plan]:
        """Past the day's end, other aggregators and feeders are taken to repeat the day."""
        day = len(self._load_mw)
        slots = max(len(fleet.site.charge_cost) for fleet in round.central.values())
        again, span = np.arange(slots) % day, (self._first, self._first + slots)
        load = _plus(
            self.grid.load_mw(*span), {bus: mw[again] for bus, mw in round.extra_load_mw.items()}
        )
        offers = [self.grid.costs(*span)]
        for order in round.orders.values():
            bus, *values = vars(self._capped(order.energy)).values()
            offers.append(Offers(bus, *(value[again] for value in values)))
        plans = dispatch_centrally(
            self.grid, load, Offers.join(offers), list(round.central.values()), self.cap
        )
        return dict(zip(round.central, plans, strict=True))

    def _true_cost(self, output_mw: Floats) -> Floats:
        running = (self._costs.price + self._costs.slope * output_mw / 2) * output_mw
        return np.asarray((running.sum(axis=1) + self.grid.no_load_cost) * self._timeline.dt_h)

    def _pay(self, book: DayBook, ahead: _Cleared, real: _Cleared, aggregators_mw: Floats) -> None:
        """Generators and loads settle their schedules day-ahead, and the rest in real time."""
        dt_h = self._timeline.dt_h
        before: dict[str, Floats | float] = {"generators": 0.0, "load": 0.0}
        for account, cleared, others in (
            ("energy", ahead, 0.0),
            ("imbalance", real, aggregators_mw),
        ):
            price, shed = cleared.stack("price"), cleared.stack("shed_mw")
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
        if ahead.auctions:
            earned = ahead.stack("reserve_mw")[:, :, 0] * ahead.stack("reserve_price")
            book.pay("operator", "generators", "reserve_capacity", earned * dt_h)

    def _tables(self, ahead: _Cleared, real: _Cleared) -> dict[str, dict[str, Any]]:
        branches, seconds = (
            self.grid.branches,
            self._timeline.seconds(self._first, self._first + len(ahead.slots)),
        )
        congestion, shedding = [], []
        for market, cleared in (("day_ahead", ahead), ("real_time", real)):
            for time, slot in zip(seconds, cleared.slots, strict=True):
                for line, (flow, slope) in slot.binding.items():
                    congestion.append((time, market, branches.names[line], flow, abs(slope)))
                for bus in np.flatnonzero(slot.shed_mw):
                    shedding.append(
                        (time, market, self.buses[bus], slot.shed_mw[bus], self._cause(slot, bus))
                    )
        tables = {
            "congestion": dict(
                zip(
                    ("time", "market", "branch", "flow_mw", "shadow_price"),
                    zip(*congestion, strict=True),
                    strict=False,
                )
            ),
            "shedding": dict(
                zip(
                    ("time", "market", "bus", "shed_mw", "cause"),
                    zip(*shedding, strict=True),
                    strict=False,
                )
            ),
            "system": {
                "time": seconds,
                "base_load_mw": ahead.load_mw.sum(axis=1),
                "generation_mw": real.output_mw.sum(axis=1),
                "generation_cost": self._true_cost(real.output_mw),
            },
        }
        if self._day == 0:
            buses = np.array(self.buses)
            tables["branches"] = {
                "branch": branches.names,
                "from_bus": buses[branches.start],
                "to_bus": buses[branches.end],
                "rating_mw": branches.rating_mw,
            }
        if ahead.auctions:
            sold = ahead.stack("reserve_mw")
            tables["reserve_auction"] = {
                "time": np.repeat(seconds, len(ahead.auctions)),
                "direction": list(self._auctioned) * len(seconds),
                "requirement_mw": sold.sum(axis=2).ravel(),
                "price": ahead.stack("reserve_price").ravel(),
                "generators_mw": sold[:, :, 0].ravel(),
                "shortfall_mw": np.where(sold[:, :, 1] > 1e-7, sold[:, :, 1], 0.0).ravel(),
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


def _plus(load_mw: Floats, extra_mw: dict[int, Floats]) -> Floats:
    total = load_mw.copy()
    for bus, mw in extra_mw.items():
        total[:, bus] += mw
    return total
