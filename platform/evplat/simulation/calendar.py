"""The run as events in time order. A run's cursor counts those that are done."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from itertools import islice

from evplat.market.day import MarketDay


class Step(IntEnum):
    """At one instant an earlier day's events come first, in this order, and the slot's last."""

    SETTLEMENT = auto()
    OPENING = auto()
    """At each of its gates the day is forecast. At the first, a period's contract is signed."""
    PRODUCT_GATE = auto()
    """Products that close before energy take their offers."""
    GATE_CLOSURE = auto()
    """One bidding round is cleared."""
    PUBLICATION = auto()
    DAY_START = auto()
    SLOT_START = auto()
    """Arrivals are admitted, limits are set, and trades are made."""
    DELIVERY = auto()
    """The slot is dispatched and metered."""


@dataclass(slots=True)
class Event:
    slot: int
    """It happens as this slot starts, counted from the run's start."""
    step: Step
    day: MarketDay
    round: int = 0


def calendar(days: Sequence[MarketDay], rounds: int) -> Iterator[Event]:
    steps, now = (Step.SLOT_START, Step.DELIVERY), 0
    slots = ((slot, day) for day in days for slot in range(day.first, day.end))
    for event in _daily_events(days, rounds):
        for slot, day in islice(slots, max(event.slot - now, 0)):
            for step in steps:
                yield Event(slot, step, day)
        now = max(now, event.slot)
        yield event


def _daily_events(days: Sequence[MarketDay], rounds: int) -> Iterator[Event]:
    gates = [day.at_each_gate() for day in days]
    return heapq.merge(
        (Event(day.gate, Step.OPENING, day) for each in gates for day in each),
        (Event(day.gate, Step.PRODUCT_GATE, day) for each in gates for day in each[:-1]),
        (Event(day.gate, Step.GATE_CLOSURE, day, at) for day in days for at in range(rounds)),
        (Event(day.publication, Step.PUBLICATION, day) for day in days),
        (Event(day.first, Step.DAY_START, day) for day in days),
        (Event(day.end, Step.SETTLEMENT, day) for day in days),
        key=lambda event: (event.slot, event.day.number, event.step),
    )
