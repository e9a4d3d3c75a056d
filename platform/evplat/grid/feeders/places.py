"""Where an aggregator's vehicles connect to its feeder."""

import re
from typing import NamedTuple

import numpy as np

from evplat.arrays import Floats
from evplat.case.schema import Aggregator
from evplat.errors import InputError
from evplat.grid.feeders.engine import Engine, Place

_WITH_PHASES = re.compile(r"(?i)(.+?)((?:\.[123]|\.[abc]+)+)")


class Limits(NamedTuple):
    """By connection, or connections by slots."""

    import_kw: Floats
    export_kw: Floats


def connect(engine: Engine, settings: Aggregator) -> tuple[list[Place], Floats]:
    """Give the engine a load for each of an aggregator's places. Returns them with their shares.

    An error starts with the aggregator's key that is at fault.
    """
    if settings.nodes == "loads":
        if not engine.customers:
            raise InputError("nodes: the feeder has no loads. List its nodes instead")
        for customer in engine.customers:
            engine.connect_customer(customer)
        count = len(engine.customers)
        return engine.customers, np.full(count, 1 / count)
    nodes = settings.nodes or [str(settings.node)]
    weights: dict[str, float] = {}
    for name in nodes:
        weights[name] = weights.get(name, 0.0) + (nodes[name] if isinstance(nodes, dict) else 1.0)
    if not sum(weights.values()):
        raise InputError("nodes: every share is zero")
    present: dict[str, str] = {}
    for node, phase in engine.points:
        present[node] = present.get(node, "") + phase
    places = []
    for name in weights:
        node, phases = _split(name, present, settings.phases)
        try:
            engine.connect(node, phases)
        except InputError as error:
            key = "nodes:" if settings.nodes else "node:"
            raise InputError(re.sub("^node:", key, str(error))) from None
        node = node if node in present else node.lower()
        places.append(Place(name, node, present[node] and (phases or present[node])))
    return places, np.array(list(weights.values())) / sum(weights.values())


def _split(name: str, present: dict[str, str], phases: str | None) -> tuple[str, str | None]:
    """A node may carry its own phases, as `611.c` or as OpenDSS's `611.3`."""
    found = _WITH_PHASES.fullmatch(name)
    if name in present or not found or not {found[1], found[1].lower()} & present.keys():
        return name, phases and phases.lower()
    return found[1], found[2].lower().translate(str.maketrans("123", "abc", "."))
