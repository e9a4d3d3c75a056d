"""A product through the awkward cases, beside a strategy that plans on all that it shows."""

from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any

import numpy as np

from evplat.case.loading import load_case
from evplat.case.messages import validate
from evplat.case.schema import Case
from evplat.errors import EvplatError, InputError
from evplat.products.catalogue import PRODUCTS
from evplat.results.results import Results
from evplat.saving.classes import KnownClasses, StateError
from evplat.saving.codec import encode
from evplat.simulation.calendar import Step
from evplat.simulation.loop import Simulation
from evplat.simulation.running import collect, run
from evplat.strategy.registry import Registry
from evplat.testing.contract import BASE_CASE, SITUATIONS, Verdict, assert_passed

_STRATEGY = {"aggregators.test.strategy": "mpc", "aggregators.test.options.mpc.stack": True}
_OWN_SITUATIONS: dict[str, dict[str, Any]] = {
    "a gate on the day before": {"time.start": "2025-01-06 00:00", "market.gate_closure": "12:00"}
}


def check_product(name: str, options: Mapping[str, Any] | None = None) -> Iterator[Verdict]:
    """Run an installed product through each situation twice, with its `example` keys or others.

    It must run, give the same results both times, and keep its memory in `state` as plain data.
    """
    kind = Registry().product(name)
    if kind in PRODUCTS:
        raise InputError(f"'{name}' is built in. Name a plugin's product")
    keys = {**kind.example, **(options or {})}
    validate(kind.Options, keys, f"products.{name}")
    for situation, changes in (SITUATIONS | _OWN_SITUATIONS).items():
        case = load_case(BASE_CASE, changes | _STRATEGY | {"products": {name: keys}})
        try:
            problem = _difference(run(case), _forgetting_daily(case, name), kind.tables)
        except EvplatError as error:
            problem = str(error)
        yield Verdict(situation, problem)


def assert_product_contract(name: str, options: Mapping[str, Any] | None = None) -> None:
    """For a test suite: fail with every problem that `evplat check-plugin` would report."""
    assert_passed(check_product(name, options))


def _forgetting_daily(case: Case, name: str) -> Results:
    """As after a resumption, the product loses all but its `state` as each day starts."""
    registry = Registry()
    simulation = Simulation(case, registry, {})
    products = simulation.participants["test"].controller.products
    for product in (one for one in products if one.name == name):
        fresh = {key: _copied(value) for key, value in vars(product).items() if key != "state"}
        for _ in simulation.steps(pauses=[Step.DAY_START]):
            vars(product).update({key: _copied(value) for key, value in fresh.items()})
            for key in vars(product).keys() - {"state", *fresh}:
                delattr(product, key)
            try:
                encode(product.state, KnownClasses([product]))
            except StateError as error:
                raise StateError(f"its state cannot be saved: {error}") from None
    for _ in simulation.steps():
        pass
    return collect(simulation, registry, 0.0)


def _copied(value: object) -> object:
    return copy(value) if isinstance(value, list | dict | set | np.ndarray) else value


def _difference(first: Results, second: Results, tables: Mapping[str, str]) -> str | None:
    for table in ("ledger", "schedule", *tables):
        if not first.table(table).equals(second.table(table)):
            return (
                f"two runs differ in {table}.csv. Keep all that changes in `state`, and seed "
                "random numbers with the case's seed"
            )
    return None
