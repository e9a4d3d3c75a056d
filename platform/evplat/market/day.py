"""A market day, and what one aggregator expects and trades in it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from evplat.arrays import Floats, frozen
from evplat.case.inputs import Inputs
from evplat.case.market_hours import MarketHours
from evplat.fleet.vehicles import Vehicles
from evplat.market.bids import Award
from evplat.market.contracts import Agreement
from evplat.market.orders import Order


@dataclass(frozen=True)
class MarketDay:
    """Slots count from the run's start, and an `end` is the slot after the last."""

    number: int
    date: str
    first: int
    end: int
    opens_period: bool
    """Whether a contract period starts with it."""
    period_end: int
    gate: int
    """The slot at whose start its bids close."""
    publication: int
    early_gates: tuple[int, ...] = ()
    """The slots before `gate` at which a product closes, in time order."""

    @classmethod
    def of(cls, number: int, inputs: Inputs, products: Iterable[MarketHours]) -> "MarketDay":
        """`products` are the hours of those that have a gate of their own."""
        timeline, period_days = inputs.timeline, inputs.case.contracts.period_days
        hours = MarketHours(inputs.case.market, timeline)
        gate, gates = hours.gate_slot(number), {one.gate_slot(number) for one in products}
        first, end = timeline.span(number)
        next_period = min((number // period_days + 1) * period_days, timeline.days)
        return cls(
            number=number,
            date=timeline.date(number),
            first=first,
            end=end,
            opens_period=number % period_days == 0,
            period_end=timeline.first_slot(next_period),
            gate=gate,
            publication=hours.publication_slot(number),
            early_gates=tuple(sorted(at for at in gates if at < gate)),
        )

    def at_each_gate(self) -> list["MarketDay"]:
        """The day as each of its gates finds it. A contract is signed at the first."""
        gates = (*self.early_gates, self.gate)
        return [
            replace(self, gate=gate, opens_period=self.opens_period and gate == gates[0])
            for gate in gates
        ]

    @property
    def slots(self) -> int:
        return self.end - self.first

    @property
    def is_bid_ahead(self) -> bool:
        """Whether its gate closes while the day before is still being delivered."""
        return self.gate < self.first


@dataclass
class TradingDay:
    """What one aggregator has forecast, agreed, bid and bought for one market day."""

    market: MarketDay
    agreement: Agreement
    """The contract in force."""
    forecast: Vehicles
    """The arrivals expected, with times counted from the day's start. Once bid for, those won."""
    carried: Vehicles | None
    """Where it is bid ahead: those expected to be plugged in already as it starts."""
    lost_forecast: Vehicles = field(init=False)
    """The arrivals expected to go to a rival."""
    planned_need_mwh: float = 0.0
    planned_slots: int = 0
    """How far the stays that were bid for reach, from the day's start."""
    bid_notes: object = None
    """The strategy's own, from its latest bid."""
    order: Order | None = None
    """The latest round's, for the whole meter."""
    battery_bid_kw: Floats = field(init=False)
    premises_mw: list[Floats] = field(default_factory=list)
    """For each round, what was bid for the building, the solar and the battery."""
    awards: list[Award] = field(default_factory=list)
    """One for each round so far."""
    published: bool = False
    traded_mw: Floats = field(init=False)
    """Energy bought after the award; negative if sold."""

    def __post_init__(self) -> None:
        self.lost_forecast = Vehicles.none(self.forecast.dt_h)
        self.battery_bid_kw = np.zeros(self.market.slots)
        self.traded_mw = np.zeros(self.market.slots)

    @property
    def award(self) -> Award:
        """The last round's award, which binds."""
        return self.awards[-1]

    @property
    def vehicles_awards(self) -> list[Award]:
        """Each round's award as views show it: without the building, solar and battery."""
        pairs = zip(self.awards, self.premises_mw, strict=False)
        return [replace(award, mw=frozen(award.mw - mw)) for award, mw in pairs]

    @property
    def position_mw(self) -> Floats:
        """All the energy bought for each slot."""
        return self.award.mw + self.traded_mw
