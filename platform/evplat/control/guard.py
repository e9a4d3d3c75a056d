"""One aggregator's strategy, with every call to it guarded."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from evplat.arrays import Floats, all_finite
from evplat.case.inputs import Inputs
from evplat.case.messages import validate
from evplat.errors import EvplatError, InputError, SolverError, StrategyError, blame, suggest
from evplat.fleet.planning.plans import Plan
from evplat.market.bids import FleetTotal
from evplat.market.orders import MOST_MW
from evplat.strategy.base import Strategy, create, overrides
from evplat.strategy.dispatch_views import DispatchView
from evplat.strategy.registry import Registry, own_traceback, strategy_name

_Checked = TypeVar("_Checked")
_UNSOLVED = "\nA model that holds a fleet is solved by the block's solve(), not by the model's."


class GuardedStrategy:
    stand_in: Callable[[EvplatError], Strategy] | None = None
    """At a real site: is told of a failure, and gives the strategy that answers instead."""
    replaced: Mapping[str, Callable[..., Any]] = {}
    """By step: what is asked in the strategy's place."""

    def __init__(
        self, name: str, inputs: Inputs, registry: Registry, given: Strategy | None
    ) -> None:
        settings, key = inputs.case.aggregators[name], f"aggregators.{name}"
        self._aggregator = name
        self._inputs = inputs
        with blame(f"{key}.strategy"):
            kind = registry.strategy(settings.strategy) if given is None else type(given)
        self.name = strategy_name(kind)
        known = registry.strategies | {self.name: kind}
        options = {}
        tables: dict[str, dict[str, Any]] = {self.name: {}}
        for other, values in (tables | settings.options).items():
            if other in known:
                folder = inputs.case.path.parent if inputs.case.path else "."
                options[other] = validate(
                    known[other].Options, values, f"{key}.options.{other}", folder=folder
                )
            elif (remedy := suggest(other, known)).startswith("Did"):
                raise InputError(f"{key}.options.{other}: there is no such strategy. {remedy}")
            else:
                inputs.note(
                    f"{key}.options.{other}: unused, since no installed strategy has that name."
                )
        self.instance = given or self._guard("setup", 0, partial(create, kind), options[self.name])
        self.options = getattr(self.instance, "options", options[self.name])
        self.foresight = bool(self.instance.foresight)
        """Read once, so that a strategy cannot shed the label after it has seen the future."""
        self.answers_calls = overrides(self.instance, "answer_call")
        if self.foresight:
            self.note("sees the future. It is a benchmark, not a strategy to trade on.")
        if self._bid_steers_nothing():
            inputs.note(
                f"{name}: deviating from the award is free here, so the default dispatch takes the "
                f"cheapest plan, whatever {self.name} bids. To follow the bid, set "
                "`keeps_award = True` in its class."
            )

    def note(self, text: str) -> None:
        self._inputs.note(f"{self._aggregator}: {self.name} {text}")

    def closing_notes(self) -> list[str]:
        notes = self._guard(
            "closing_notes", self._inputs.timeline.slots, self.instance.closing_notes
        )
        return [str(note) for note in notes or ()]

    def _bid_steers_nothing(self) -> bool:
        kind, market = type(self.instance), self._inputs.case.market
        only_bids = overrides(self.instance, "bid") and not overrides(self.instance, "dispatch")
        free = not market.spread and market.short_price is None and market.long_price is None
        return only_bids and free and not (self.instance.keeps_award or kind.products)

    def does_without(self, offered: Collection[str]) -> list[str]:
        """The products that it would trade and the case lacks. The run notes each."""
        lacking = [product for product in self.instance.products if product not in offered]
        for product in lacking:
            self.note(f"does without {product.replace('_', ' ')}, which the case lacks.")
        return lacking

    def ask(
        self, step: str, slot: int, view: Any, check: Callable[[Any], _Checked], *more: Any
    ) -> _Checked:
        """Call a step and check its answer. `check` raises ValueError or TypeError to refuse it."""
        try:
            method = self.replaced.get(step) or getattr(self.instance, step)
            answer = self._guard(step, slot, method, view, *more)
            return self.checked(step, slot, answer, check)
        except EvplatError as error:
            if self.stand_in is None:
                raise
            return check(getattr(self.stand_in(error), step)(view, *more))

    def checked(
        self, step: str, slot: int, answer: Any, check: Callable[[Any], _Checked]
    ) -> _Checked:
        try:
            return check(answer)
        except (ValueError, TypeError) as error:
            place = self._place(step, slot)
            raise StrategyError(f"{place} returned something unusable: {error}") from None

    @contextmanager
    def rehearsal(self, view: DispatchView) -> Iterator[DispatchView]:
        """Inside it, steps act on copies of the strategy's attributes and of the view's notes."""
        strategy, kept = self.instance, vars(self.instance)
        try:
            strategy.__dict__, notes = deepcopy((kept, view.award.notes), {id(strategy): strategy})
        except Exception:  # an attribute's own class decides what it raises
            strategy.__dict__ = {key: self._copied(key, value) for key, value in kept.items()}
            notes = self._copied("notes", view.award.notes)
        try:
            yield replace(view, award=replace(view.award, notes=notes))
        finally:
            strategy.__dict__ = kept

    def _copied(self, attribute: str, value: object) -> object:
        try:
            return deepcopy(value, {id(self.instance): self.instance})
        except Exception:
            self.note(
                "is asked twice where a call may come, to find its baseline. "
                f"Its `{attribute}` cannot be copied, so both times act on it."
            )
            return value

    def _guard(self, step: str, slot: int, method: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return method(*arguments)
        except InputError as error:
            raise InputError(f"{self._place(step, slot)}: {error}") from error
        except SolverError as error:
            raise StrategyError(f"{self._place(step, slot)}: {error}") from error
        except (Exception, SystemExit) as error:
            hint = _UNSOLVED * ("model not optimized" in str(error))
            raise StrategyError(
                f"{self._place(step, slot)} raised:\n{own_traceback(error)}{hint}"
            ) from error

    def _place(self, step: str, slot: int) -> str:
        time = self._inputs.timeline.label(slot)
        return f"strategy {self.name} of {self._aggregator}, in {step} at {time}"


def set_points_kw(answer: Any, view: DispatchView) -> Floats:
    if isinstance(answer, FleetTotal):
        if np.isnan(total := float(answer.mw)):
            raise ValueError("the fleet total is NaN")
        return view.follow(total)
    kw = np.asarray(answer, dtype=float)
    if kw.shape != (len(view.vehicles),):
        raise ValueError(
            f"expected kW for each of {len(view.vehicles)} vehicles, or a FleetTotal, "
            f"not {type(answer).__name__} of shape {kw.shape}"
        )
    if not all_finite(kw):
        vehicle = view.vehicles.id[~np.isfinite(kw)][0]
        raise ValueError(f"the power of vehicle {vehicle} is NaN or infinite")
    return kw


def traded_mw(answer: Any) -> float:
    mw = np.asarray(0.0 if answer is None else answer, dtype=float)
    if mw.size != 1 or not abs(mw.item()) <= MOST_MW:
        shown = f"{answer!r:.60}"
        raise ValueError(f"expected one finite number of MW for view.trade_slot, not {shown}")
    return float(mw.item())


def a_plan(answer: Any) -> Plan:
    if not isinstance(answer, Plan):
        raise ValueError(f"expected a Plan, not {type(answer).__name__}")
    return answer


def power_kw(answer: Any) -> float:
    if np.isnan(kw := float(answer)):
        raise ValueError("the power is NaN")
    return kw


def diagnostics(answer: Any) -> dict[str, float]:
    if answer is not None and not isinstance(answer, Mapping):
        raise ValueError(f"expected a dictionary of numbers or None, not {type(answer).__name__}")
    return {str(name): float(value) for name, value in (answer or {}).items()}
