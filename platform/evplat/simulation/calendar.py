"""The run as events in time order."""

import heapq
from collections.abc import Iterator, Sequence
from enum import IntEnum, auto
from itertools import islice
from typing import NamedTuple

from evplat.market.day import MarketDay


class Step(IntEnum):
    """At one instant an earlier day's events come first, in this order, and delivery last."""

    SETTLEMENT = auto()
    OPENING = auto()
    """Forecasts for the day are made."""
    CONTRACT = auto()
    GATE_CLOSURE = auto()
    """One bidding round is cleared."""
    PUBLICATION = auto()
    DAY_START = auto()
    DELIVERY = auto()
    """One slot's arrivals are admitted, trades are made, and the slot is dispatched and metered."""


class Event(NamedTuple):
    slot: int
    """It happens as this slot starts, counted from the run's start."""
    step: Step
    day: MarketDay

    @property
    def slot_of_day(self) -> int:
        return self.slot - self.day.first


def calendar(days: Sequence[MarketDay], rounds: int) -> Iterator[Event]:
    delivery, now = Step.DELIVERY, 0
    deliveries = (Event(slot, delivery, day) for day in days for slot in range(day.first, day.end))
    for event in _daily_events(days, rounds):
        if event.slot > now:
            yield from islice(deliveries, event.slot - now)
            now = event.slot
        yield event


def _daily_events(days: Sequence[MarketDay], rounds: int) -> Iterator[Event]:
    return heapq.merge(
        (Event(day.gate, Step.OPENING, day) for day in days),
        (Event(day.gate, Step.CONTRACT, day) for day in days if day.opens_period),
        (Event(day.gate, Step.GATE_CLOSURE, day) for day in days for _ in range(rounds)),
        (Event(day.publication, Step.PUBLICATION, day) for day in days),
        (Event(day.first, Step.DAY_START, day) for day in days),
        (Event(day.end, Step.SETTLEMENT, day) for day in days),
        key=lambda event: (event.slot, event.day.number, event.step),
    )
