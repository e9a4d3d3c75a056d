"""The protocol between the loop and each way of earning or paying."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from evplat.arrays import Floats
from evplat.case.inputs import Inputs
from evplat.case.known import Known
from evplat.case.schema import Aggregator
from evplat.fleet.groups import GroupLimits
from evplat.fleet.physics.depot import Connection, Depot
from evplat.fleet.planning.plans import Site
from evplat.fleet.vehicles import Vehicles
from evplat.market.bids import Bid
from evplat.market.day import AggregatorDay
from evplat.market.exchange import Exchange
from evplat.market.rates import Rates

if TYPE_CHECKING:
    from evplat.products.charges import Charge
    from evplat.products.settlement import Settlement
    from evplat.products.view_parts import ViewParts


@dataclass(frozen=True)
class Party:
    """One aggregator, and the market in which it trades."""

    name: str
    inputs: Inputs
    exchange: Exchange
    bus: int
    foresight: bool = False
    """Whether its strategy is a benchmark that sees the future."""

    @property
    def settings(self) -> Aggregator:
        return self.inputs.case.aggregators[self.name]

    @property
    def key(self) -> str:
        """Its table in the case, for messages."""
        return f"aggregators.{self.name}"

    @property
    def drivers(self) -> str:
        """Its drivers' name in the ledger."""
        return f"{self.name} drivers"


class Stage(Enum):
    """The step of a strategy that a view is for."""

    CONTRACT = auto()
    BID = auto()
    DISPATCH = auto()


@dataclass(frozen=True)
class Horizon:
    """What an aggregator knows now of the slots from a day's start, for at least the day."""

    day: AggregatorDay
    tomorrow: AggregatorDay | None
    """The next day, once its award is published."""
    known: Known
    """Read every series through this, so that no view shows what has not come out."""
    stage: Stage
    vehicles: Vehicles
    """Those that the view will show."""
    price: Floats
    """The day-ahead price: published where it is, else forecast."""
    rates: Rates
    import_limit_mw: Floats
    export_limit_mw: Floats
    groups: GroupLimits | None = None

    @property
    def times(self) -> pd.DatetimeIndex:
        return self.known.timeline.times(*self.span)

    @property
    def span(self) -> tuple[int, int]:
        """Its first slot and the slot after its last, counted from the run's start."""
        return self.day.market.first, self.day.market.first + len(self.price)


@dataclass(frozen=True)
class Quote:
    """Energy on offer now, either way, for one slot of a published day. Prices are per MWh."""

    slot: int
    price: float
    fee: float


class Product:
    """One instance serves one aggregator for one run. Override only the steps that matter."""

    name: ClassVar[str]
    """What `Strategy.products` calls it."""
    tables: ClassVar[Mapping[str, str]] = {}
    """Its own result tables and their columns, as `results.tables` writes them."""

    def __init__(self, party: Party) -> None:
        self.party = party
        self.timeline = party.inputs.timeline

    @property
    def offered(self) -> bool:
        """Whether the case has it."""
        return True

    def charges(self, horizon: Horizon) -> Sequence["Charge"]:
        """Its prices on metered quantities. Plans weigh them, and the ledger books them."""
        return ()

    def show(self, horizon: Horizon, parts: "ViewParts") -> None:
        """Fill in its part of a view."""

    def place(self, site: Site, first: int) -> Site:
        """Add what it has at the site as things stand now, for a view that starts at a slot."""
        return site

    def accept(self, day: AggregatorDay, bid: Bid) -> None:
        """Take its part of a round's bid. Raises ValueError to refuse it."""

    def quote(self, day: AggregatorDay, now: int) -> Quote | None:
        """What it offers to trade as a slot of the run starts."""
        return None

    def may_call(self, day: AggregatorDay, slot: int) -> bool:
        """Whether it can ask for a move in a slot of the day, which then needs a baseline."""
        return False

    def observe(self, day: AggregatorDay, slot: int, depot: Depot, limits: Connection) -> None:
        """Look at the plugged-in vehicles before a slot of the day is carried out."""

    def after_slot(self, day: AggregatorDay, slot: int) -> None:
        """Read the meter in a slot of the day that has just been carried out."""

    def metered(self, day: AggregatorDay) -> None:
        """Read the day's meter after its last slot, before real-time prices are found."""

    def settle(self, settlement: "Settlement") -> None:
        """Book what is no plain charge, and record its results."""


def taking_part(products: Sequence[Product], step: str) -> list[Product]:
    """Those that the case offers and that override a step. The others are spared its every slot."""
    return [
        product
        for product in products
        if product.offered and getattr(type(product), step) is not getattr(Product, step)
    ]
