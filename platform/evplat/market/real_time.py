"""Real time where slots are linked: each is dispatched in turn, under the day-ahead commitment.

A slot sees what has happened up to it, and only the day-ahead forecast beyond. It is solved
with the next few slots. Past those, the day-ahead schedule stands for the future.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from evplat.arrays import Bools, Floats, Ints
from evplat.errors import InfeasibleError, InputError
from evplat.grid.transmission.model import Model, Role
from evplat.grid.transmission.network import Grid
from evplat.grid.transmission.offers import Offers
from evplat.market.auction import Auction, SlotResult, differs, held_reserve
from evplat.market.joint import Schedule, clear_jointly
from evplat.market.network_solver import NetworkSolver

BROKEN_LIMIT = (
    "network: some ramp or storage limit could not be met from where the system stood, and was "
    "broken by as little as possible."
)
_LEAST_SLOTS = 4
_LEAST_HOURS = 1
# The penalty on a store's leaving its schedule: this share of its energy's day-ahead value, and a
# tenth as much of the mean price. It keeps stores from cycling for no gain.
_DEVIATION_PENALTY = 0.1
_AS_PLANNED_MW = 1e-7


def redispatch(
    grid: Grid, schedule: Schedule, actual: Auction, planned: Floats, note: Callable[[str], None]
) -> tuple[list[SlotResult], Floats]:
    """Each slot's result, and the model's columns as they turned out.

    `planned` is the schedule's columns, with the day's actual start.
    """
    expected = _expected(grid, schedule)
    deviates = differs(expected[: len(actual.load_mw)], actual, _AS_PLANNED_MW)
    future = _LookAhead(grid, schedule)
    x = planned.copy()
    results = []
    for slot, has_deviated in enumerate(deviates):
        before = future.linking_columns(slot)
        if not has_deviated and np.abs(x - schedule.x)[before].max(initial=0) < 1e-6:
            ahead = schedule.slots[slot]
            output_mw = ahead.injection_mw[: len(grid.generators.bus)]
            held_mw = [mw[:2] for mw in ahead.reserve_mw]
            results.append(replace(ahead, injection_mw=output_mw, reserve_mw=held_mw))
            continue
        window = future.window(slot)
        auction = _with_actual_first_slot(actual[slot : slot + 1], expected[window])
        columns, model = future.model(window, x)
        cleared = _clear_window(grid, model, auction, schedule.network, note)
        now = schedule.model.slot[columns] == slot
        x[columns[now]] = cleared.x[: len(columns)][now]
        results.append(cleared.slots[0])
    return results, x


def with_soft_limits(model: Model, cap: float) -> Model:
    """The model with the limits that link its slots breakable, at a price far above any other."""
    rows = np.flatnonzero(np.isin(model.role, [Role.LEVEL, Role.RAMP, Role.TOTAL]))
    price = np.full(len(rows), 10 * cap)
    return model.softened(rows, price, price)


def _clear_window(
    grid: Grid, model: Model, auction: Auction, network: NetworkSolver, note: Callable[[str], None]
) -> Schedule:
    with suppress(InfeasibleError):
        return clear_jointly(grid, model, auction, network)
    note(BROKEN_LIMIT)
    with suppress(InfeasibleError):
        return clear_jointly(grid, with_soft_limits(model, auction.cap), auction, network)
    raise InputError(
        "network: in real time its links' and storage's set points cannot be met, whatever "
        "is shed. Remove their p_set, or the case's actual_availability"
    )


class _LookAhead:
    """A rolling window of the day-ahead model, with its end state priced at day-ahead duals."""

    def __init__(self, grid: Grid, schedule: Schedule) -> None:
        self._model = model = schedule.model
        self._length = 1
        if grid.plant.has_memory:
            self._length = max(_LEAST_SLOTS, round(_LEAST_HOURS / grid.timeline.dt_h))
        self._movable = model.program.is_continuous
        entries = abs(model.program.matrix)
        self._linking = (entries.T @ np.isin(model.role, [Role.LEVEL, Role.RAMP])) > 0
        self._linking[model.charge] = self._linking[model.discharge] = False
        rows, columns = entries.nonzero()
        self._last_slot = np.full(len(model.role), -1)
        np.maximum.at(self._last_slot, rows, np.where(self._movable, model.slot, -1)[columns])
        # A row that leaves the window is priced at its dual. A ramp is broken only to spare load.
        mean_price = np.mean([np.abs(slot.price).mean() for slot in schedule.slots])
        self._duals = schedule.duals
        self._penalty = np.where(
            model.role == Role.RAMP,
            schedule.auction.cap * grid.timeline.dt_h / 2,
            _DEVIATION_PENALTY * (np.abs(self._duals) + mean_price / 10) + 1e-3,
        )

    def linking_columns(self, slot: int) -> Bools:
        """The columns through which a slot depends on the one before it."""
        return np.asarray(self._linking & (self._model.slot == slot - 1))

    def window(self, slot: int) -> slice:
        return slice(slot, min(slot + self._length, len(self._model.output)))

    def model(self, window: slice, x: Floats) -> tuple[Ints, Model]:
        whole = self._model
        inside = (whole.slot >= window.start) & (whole.slot < window.stop)
        columns = np.flatnonzero(inside & self._movable)
        part, rows = whole.part(window, columns, x)
        leaving = np.flatnonzero((self._last_slot[rows] >= window.stop) | (part.role == Role.TOTAL))
        duals, penalty = self._duals[rows[leaving]], self._penalty[rows[leaving]]
        return columns, part.softened(leaving, penalty + duals, penalty - duals)


def _expected(grid: Grid, schedule: Schedule) -> Auction:
    """The day-ahead auction, with each aggregator's award as fixed load."""
    ahead, slots = schedule.auction, schedule.slots
    awarded = np.array([slot.injection_mw[len(ahead.supply.bus) :] for slot in slots])
    return replace(
        ahead,
        load_mw=ahead.load_mw - ahead.bids.by_bus(awarded, len(grid.buses)),
        bids=Offers.none(len(slots)),
        reserve=held_reserve(ahead.reserve, slots),
    )


def _with_actual_first_slot(now: Auction, expected: Auction) -> Auction:
    """The expected auction, with the actual load, supply and reserve in its first slot."""
    return replace(
        expected,
        load_mw=np.vstack([now.load_mw, expected.load_mw[1:]]),
        supply=now.supply.then(expected.supply[1:]),
        reserve=[
            replace(later, requirement_mw=np.r_[held.requirement_mw, later.requirement_mw[1:]])
            for held, later in zip(now.reserve, expected.reserve, strict=True)
        ],
    )
