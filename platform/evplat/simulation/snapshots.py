"""A simulation at a pause, with its strategies' memory, as encoded data and back."""

from typing import Any, NamedTuple

from evplat.saving.classes import KnownClasses, StateError
from evplat.saving.codec import Encoded, decode, encode
from evplat.simulation.loop import Simulation, SimulationState
from evplat.strategy.base import Strategy


class Snapshot(NamedTuple):
    simulation: SimulationState
    memories: dict[str, Any]
    """What each aggregator's strategy gave for its memory."""
    extra: Any
    """Anything else that the caller of `take` saved."""


def why_unsavable(simulation: Simulation) -> str | None:
    """None if every plugin in it says how its memory is saved."""
    for name, one in simulation.participants.items():
        strategy = one.controller.strategy
        if not saves_memory(type(strategy.instance)):
            return (
                f"strategy {strategy.name} of {name} does not say how to save its memory "
                "(`resumable`, or `save_state` and `restore_state`)"
            )
        for product in one.controller.products:
            kind = type(product)
            if not (kind.__module__.startswith("evplat.") or vars(kind).get("resumable")):
                return f"product {kind.name} does not say that its `state` is all (`resumable`)"
    return None


def saves_memory(kind: type[Strategy]) -> bool:
    """A subclass may remember more than its base does, so each class answers for itself."""
    return kind is Strategy or bool(vars(kind).get("resumable", "save_state" in vars(kind)))


def take(simulation: Simulation, extra: object = None) -> Encoded:
    """Raises StateError if anything in it is not data."""
    memories = {}
    for name, strategy in _strategies(simulation).items():
        try:
            memories[name] = strategy.save_state()
        except Exception as error:
            raise StateError(f"save_state of {name} raised {error!r}") from error
    snapshot = Snapshot(simulation.state, memories, extra)
    return encode(snapshot, _classes(simulation), _rebuilt(simulation))


def opened(simulation: Simulation, encoded: Encoded) -> Snapshot:
    """Decode a snapshot for a new simulation of the same case. Only `put` changes that."""
    snapshot = decode(encoded, _classes(simulation), _rebuilt(simulation))
    if not isinstance(snapshot, Snapshot):
        raise StateError("it holds no simulation")
    return snapshot


def put(simulation: Simulation, snapshot: Snapshot) -> None:
    simulation.restore(snapshot.simulation)
    for name, strategy in _strategies(simulation).items():
        try:
            strategy.restore_state(snapshot.memories[name])
        except Exception as error:
            raise StateError(f"restore_state of {name} raised {error!r}") from error


def _strategies(simulation: Simulation) -> dict[str, Strategy]:
    return {name: one.controller.strategy.instance for name, one in simulation.participants.items()}


def _classes(simulation: Simulation) -> KnownClasses:
    products = (
        each for one in simulation.participants.values() for each in one.controller.products
    )
    return KnownClasses([*_strategies(simulation).values(), *products])


def _rebuilt(simulation: Simulation) -> dict[str, object]:
    """What a state may refer to, and every simulation of the case builds for itself."""
    rebuilt: dict[str, object] = {"inputs": simulation.inputs, "timeline": simulation.timeline}
    rebuilt["exchange"] = simulation.exchange
    if grid := getattr(simulation.exchange, "grid", None):
        rebuilt |= {"grid": grid, "branches": grid.branches}
    for name, one in simulation.participants.items():
        rebuilt[f"context of {name}"] = one.context
        rebuilt[f"strategy of {name}"] = one.controller.strategy.instance
    return rebuilt
