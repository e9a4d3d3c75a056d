"""The interface between the loop and a nodal or historical market."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeAlias

from numpy.typing import ArrayLike

from evplat.arrays import Floats, frozen
from evplat.case.timeline import Timeline
from evplat.fleet.planning.plans import Plan
from evplat.market.bids import Award
from evplat.market.ledger import DayBook
from evplat.market.orders import DIRECTIONS, Capacity, Direction, Order
from evplat.market.reserve import ReserveMarket

TableRows: TypeAlias = dict[str, dict[str, ArrayLike]]
"""Rows for the result tables: by table, then by column."""
Loads: TypeAlias = Iterable[tuple[int, Floats | float]]
"""A day's loads, each as its bus and its MW by slot. Those at one bus add up."""


class Intensity:
    """A nodal market's carbon intensity: the mean over each slot's generation, in kg per MWh."""

    CHANGING = ("_closed",)

    def __init__(self, timeline: Timeline, first_day: Callable[[], Floats]) -> None:
        """`first_day` gives what to expect before any day has closed."""
        self._timeline = timeline
        self._first_day = first_day
        self._closed: dict[int, Floats] = {}

    def publish(self, day: int, kg_per_mwh: Floats) -> None:
        self._closed = {day: kg_per_mwh}

    def actual(self, day: int) -> Floats:
        """The intensity of the day that has just closed."""
        return self._closed[day]

    def expected(self, first: int, end: int) -> Floats:
        """A forecast that repeats the latest closed day, by clock time."""
        self._closed = self._closed or {0: self._first_day()}
        ((day, kg_per_mwh),) = self._closed.items()
        return self._timeline.by_clock(day, kg_per_mwh)[self._timeline.clock(first, end)]


class PastPrices(NamedTuple):
    """Earlier days at one bus, as days by slots of the regular day."""

    day_ahead: Floats
    real_time: Floats


@dataclass(frozen=True)
class Round:
    """One round's orders by aggregator, and the load that nobody bids for."""

    day: int
    number: int
    orders: dict[str, Order]
    extra_load_mw: Loads


@dataclass(frozen=True)
class Clearing:
    """One round's awards by aggregator, and rows for the result tables."""

    awards: dict[str, Award]
    tables: TableRows = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    """A day's prices as slots by buses, and rows for the result tables."""

    day_ahead: Floats
    real_time: Floats
    tables: TableRows = field(default_factory=dict)


class Exchange(Protocol):
    buses: list[str]
    rounds: int
    cap: float
    reserve: ReserveMarket
    intensity: Intensity | None
    """The carbon intensity of its generation; None if emissions are unknown."""

    def bus(self, name: str | None) -> int:
        """The position of a bus."""

    def system_load_kw(self, first: int, end: int) -> Floats:
        """The network's own load in each slot; NaN if there is no network."""

    def past_prices(self, day: int, bus: int) -> PastPrices:
        """The prices of up to four weeks before a day."""

    def first_forecast(self, bus: int, extra_load_mw: Loads) -> Floats:
        """A regular day's prices, for when there is no earlier day."""

    def clear(self, round: Round) -> Clearing:
        """Clear a round. The last one cleared binds."""

    def close(self, day: int, metered_mw: Loads, book: DayBook, aggregators_mw: Loads) -> Outcome:
        """Find real-time prices, and pay generators and loads.

        `metered_mw` is all load beside the network's own; `aggregators_mw` is their part of it.
        """


def award_of(
    mw: Floats, price: Floats, reserve: Mapping[Direction, Capacity], plan: Plan | None = None
) -> Award:
    up, down = (reserve.get(way) or Capacity.none(len(mw)) for way in DIRECTIONS)
    return Award(
        mw=frozen(mw),
        price=frozen(price),
        reserve_up_mw=frozen(up.mw),
        reserve_down_mw=frozen(down.mw),
        reserve_up_price=frozen(up.price),
        reserve_down_price=frozen(down.price),
        plan=plan,
    )
