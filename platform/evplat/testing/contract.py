"""A strategy through the awkward cases that it must survive, and those that only advise."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from evplat.case.loading import load_case
from evplat.case.messages import validate
from evplat.control.guard import set_points_kw
from evplat.errors import EvplatError
from evplat.market.bids import Bid, FleetTotal
from evplat.results.results import Results
from evplat.simulation.running import run
from evplat.strategy.base import Strategy, create
from evplat.strategy.dispatch_views import DispatchView
from evplat.strategy.registry import Registry
from evplat.strategy.views import BidView

_PRICES = [70.0, 60, 95, 140, 110, 75, 50, 40, 45, 90, 115, 80]
BASE_CASE = {
    "time": {"start": "2025-01-06 12:00", "days": 2},
    "market": {"kind": "historical", "day_ahead_price": _PRICES},
    "aggregators": {"test": {"fleet": {"vehicles": 8}}},
}
FLEET = "aggregators.test.fleet"
_ONE_DAY = {"time.days": 1}
_V2G = {
    f"{FLEET}.discharge_kw": 7.4,
    f"{FLEET}.charge_efficiency": 0.92,
    f"{FLEET}.discharge_efficiency": 0.92,
}
_NODAL = {
    "market": {"kind": "nodal", "rounds": 2},
    "network": {"source": "ieee30"},
    "aggregators.test.bus": 26,
}

SITUATIONS: dict[str, dict[str, Any]] = {
    "an ordinary two days": {},
    "no vehicles": {f"{FLEET}.vehicles": 0},
    "one vehicle": {f"{FLEET}.vehicles": 1},
    "negative prices, with discharging": _ONE_DAY
    | _V2G
    | {
        "market.day_ahead_price": [price - 80 for price in _PRICES],
        "aggregators.test.price_forecast": [price - 80 for price in _PRICES],
    },
    "a 23-hour day": {"time.start": "2025-03-29 12:00", "time.timezone": "Europe/Berlin"},
    "a 25-hour day": {"time.start": "2025-10-25 12:00", "time.timezone": "Europe/Berlin"},
    "15-minute slots": _ONE_DAY | {"time.step_minutes": 15},
    "stays across the day's end": {"time.start": "2025-01-06 00:00"},
    "a tight site limit": _ONE_DAY
    | {"aggregators.test.site_limit_kw": 14, f"{FLEET}.forecast": "exact"},
    "a need that cannot be met": _ONE_DAY | {f"{FLEET}.charger_kw": 0.5},
    "a forecast so low that a price limit wins nothing": _ONE_DAY
    | {"aggregators.test.price_forecast": 1},
    "a nodal market": _ONE_DAY | _NODAL,
    # The network's own load already fills the only line to this bus.
    "a nodal bid that wins nothing": _ONE_DAY
    | _NODAL
    | {"network.line_ratings_mw": {"25-26": 3.5}},
    "reserve and forwards on offer": _ONE_DAY
    | {
        "reserve.up": {"capacity_price": 15, "call_probability": 0.1},
        "reserve.down": {"capacity_price": 8, "call_probability": 0.1},
        "contracts.forwards.base": {"blocks": [{"price": 70, "mw": 0.005}]},
    },
}
"""Changes to a small case, by what they test."""

_MOST_UNSERVED_SHARE = 0.001
_GATE = {"time.start": "2025-01-06 00:00", "time.days": 3, "market.gate_closure": "12:00"}
_USE_NOTES = (
    "Tomorrow is bid during today, so keep no day's plan on self: return it as Bid(notes=...), "
    "and read view.award.notes in dispatch."
)


@dataclass(frozen=True)
class Verdict:
    situation: str
    problem: str | None
    """None if the strategy passed."""


def _strategy_maker(
    strategy: str | type[Strategy], options: Mapping[str, Any] | None
) -> Callable[[], Strategy]:
    """Checks the name and the options once. Each run then gets a strategy of its own."""
    kind = Registry().strategy(strategy) if isinstance(strategy, str) else strategy
    return partial(create, kind, validate(kind.Options, dict(options or {}), "options"))


def check_strategy(
    strategy: str | type[Strategy], options: Mapping[str, Any] | None = None
) -> Iterator[Verdict]:
    """Run each situation twice. Answers must be valid, equal both times, and serve the drivers."""
    new_strategy = _strategy_maker(strategy, options)
    for situation, changes in SITUATIONS.items():
        case = load_case(BASE_CASE, changes)
        try:
            problem = _judge(*(run(case, strategies={"test": new_strategy()}) for _ in range(2)))
        except EvplatError as error:
            problem = str(error)
        yield Verdict(situation, problem)


def assert_contract(
    strategy: str | type[Strategy], options: Mapping[str, Any] | None = None
) -> None:
    """For a test suite: fail with every problem that `evplat check-plugin` would report."""
    assert_passed(check_strategy(strategy, options))


def assert_passed(verdicts: Iterable[Verdict]) -> None:
    if problems := [f"{one.situation}: {one.problem}" for one in verdicts if one.problem]:
        raise AssertionError("\n".join(problems))


def _judge(first: Results, second: Results) -> str | None:
    if not (first.schedule.equals(second.schedule) and first.ledger.equals(second.ledger)):
        return (
            "two runs differ. Draw random numbers from view.rng(), and keep no state on the class"
        )
    figures = first.summary["aggregators"]["test"]
    if figures["doubts"]:
        return " ".join(figures["doubts"])
    return _drivers_left_short(first)


def _drivers_left_short(results: Results) -> str | None:
    figures = results.summary["aggregators"]["test"]
    if figures["unserved_mwh"] > _MOST_UNSERVED_SHARE * figures["needed_mwh"]:
        share = figures["unserved_mwh"] / figures["needed_mwh"]
        return (
            f"{figures['sessions_short']} of {figures['sessions']} drivers left short, by "
            f"{share:.1%} of all need"
        )
    return None


class _Realism(NamedTuple):
    changes: Mapping[str, object]
    """To the case."""
    remedy: str
    """For a strategy that fails it."""


_REALISM = {
    "a gate at noon the day before": _Realism(_GATE, _USE_NOTES),
    "an intraday market and two imbalance prices": _Realism(
        {
            "market.short_price": 200,
            "market.long_price": 10,
            "market.intraday": {"price": 80, "lead_minutes": 60},
        },
        "Trades change view.award_mw during the day. Read it in each slot, or override trade.",
    ),
    "chargers with a least power and a taper": _Realism(
        {f"{FLEET}.min_kw": 1.38, f"{FLEET}.taper_soc": 0.8},
        "Pass your set-points through view.deliverable.",
    ),
}


def check_realism(
    strategy: str | type[Strategy], options: Mapping[str, object] | None = None
) -> Iterator[Verdict]:
    """Run the situations that only some cases ask for. A problem comes with its remedy."""
    new_strategy = _strategy_maker(strategy, options)
    for name, (changes, remedy) in _REALISM.items():
        tested = new_strategy()
        watch = _DayMixing(tested)
        try:
            results = run(load_case(BASE_CASE, changes), strategies={"test": tested})
            problem = watch.problem or _drivers_left_short(results)
        except EvplatError as error:
            problem = watch.problem or str(error).rpartition("\n")[2]
        yield Verdict(name, problem and f"{problem.rstrip('.')}. {remedy}")


class _DayMixing:
    """Finds out whether bidding for tomorrow changes what a strategy does today."""

    def __init__(self, strategy: Strategy) -> None:
        self.problem: str | None = None
        self._strategy = strategy
        self._kind = type(strategy)
        self._before_bid: Strategy | None = None
        vars(strategy).update(bid=self._bid, dispatch=self._dispatch)

    def _bid(self, view: BidView) -> Bid:
        if view.round == 0:
            self._before_bid = self._twin()
        return self._kind.bid(self._strategy, view)

    def _dispatch(self, view: DispatchView) -> ArrayLike | FleetTotal:
        if view.slot == 0:
            self._before_bid = None
        usual_kw = None
        if self._before_bid is not None:
            # Notes may hold state of their own, which the twin must leave alone.
            with suppress(Exception):
                usual_kw = set_points_kw(self._before_bid.dispatch(deepcopy(view)), view)
        answer = self._kind.dispatch(self._strategy, view)
        if usual_kw is not None and not np.allclose(set_points_kw(answer, view), usual_kw):
            self.problem = "bidding for tomorrow changed what it dispatched today"
        return answer

    def _twin(self) -> Strategy | None:
        """A copy that will not bid; None if the strategy's attributes cannot be copied."""
        twin = object.__new__(self._kind)
        own = {
            key: one for key, one in vars(self._strategy).items() if key not in ("bid", "dispatch")
        }
        with suppress(Exception):
            vars(twin).update(deepcopy(own, {id(self._strategy): twin}))
            return twin
        return None
