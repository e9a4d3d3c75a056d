"""A strategy through the awkward cases that every strategy must survive."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from evplat.case.loading import load_case
from evplat.case.messages import validate
from evplat.errors import EvplatError
from evplat.results.results import Results
from evplat.simulation.running import run
from evplat.strategy.base import Strategy, create
from evplat.strategy.registry import Registry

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


@dataclass(frozen=True)
class Verdict:
    situation: str
    problem: str | None
    """None if the strategy passed."""


def strategy_maker(
    strategy: str | type[Strategy], options: Mapping[str, Any] | None
) -> Callable[[], Strategy]:
    """Checks the name and the options once. Each run then gets a strategy of its own."""
    kind = Registry().strategy(strategy) if isinstance(strategy, str) else strategy
    return partial(create, kind, validate(kind.Options, dict(options or {}), "options"))


def check_strategy(
    strategy: str | type[Strategy], options: Mapping[str, Any] | None = None
) -> Iterator[Verdict]:
    """Run each situation twice. Answers must be valid, equal both times, and serve the drivers."""
    new_strategy = strategy_maker(strategy, options)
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
    problems = [
        f"{one.situation}: {one.problem}"
        for one in check_strategy(strategy, options)
        if one.problem
    ]
    if problems:
        raise AssertionError("\n".join(problems))


def _judge(first: Results, second: Results) -> str | None:
    if not (first.schedule.equals(second.schedule) and first.ledger.equals(second.ledger)):
        return (
            "two runs differ. Draw random numbers from view.rng(), and keep no state on the class"
        )
    figures = first.summary["aggregators"]["test"]
    if figures["doubts"]:
        return " ".join(figures["doubts"])
    return drivers_left_short(first)


def drivers_left_short(results: Results) -> str | None:
    figures = results.summary["aggregators"]["test"]
    if figures["unserved_mwh"] > _MOST_UNSERVED_SHARE * figures["needed_mwh"]:
        share = figures["unserved_mwh"] / figures["needed_mwh"]
        return (
            f"{figures['sessions_short']} of {figures['sessions']} drivers left short, by "
            f"{share:.1%} of all need"
        )
    return None
