"""A feeder's flows as rows of the result tables."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from evplat.arrays import Bools, Floats, Ints
from evplat.case.schema import Feeder
from evplat.grid.feeders.engine import Engine, Flow

Columns: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Flows:
    """Slot by slot; NaN where the power flow did not converge."""

    vm_pu: Floats
    loading_percent: Floats
    intake_kw: Floats
    losses_kw: Floats

    @classmethod
    def of(cls, flows: list[Flow | None], engine: Engine) -> Self:
        no_volts = np.full(len(engine.points), np.nan)
        no_loading = np.full(len(engine.elements), np.nan)
        return cls(
            vm_pu=np.array([one.vm_pu if one else no_volts for one in flows]),
            loading_percent=np.array([one.loading_percent if one else no_loading for one in flows]),
            intake_kw=np.array([one.intake_kw if one else np.nan for one in flows]),
            losses_kw=np.array([one.losses_kw if one else np.nan for one in flows]),
        )

    @property
    def checked(self) -> Floats:
        """Slots by checks: each voltage from below, each from above, and each loading."""
        return np.hstack([self.vm_pu, self.vm_pu, self.loading_percent])


class FeederTables:
    """Builds a feeder's rows. Without `series`, only each check's first added violation is kept."""

    CHANGING = ("_has_failed", "_worst")

    def __init__(self, engine: Engine, settings: Feeder, *, series: bool) -> None:
        self._engine = engine
        self._series = series
        self._nodes, self._phases = np.array(engine.points).T
        self._elements = np.array(engine.elements, str)
        sizes = len(self._nodes), len(self._nodes), len(self._elements)
        limits = settings.min_voltage_pu, settings.max_voltage_pu, settings.max_loading_percent
        self._kinds = np.repeat(["low voltage", "high voltage", "overload"], sizes)
        self._limits = np.repeat(limits, sizes)
        self._sides = np.repeat([-1.0, 1.0, 1.0], sizes)
        self._has_failed = np.zeros(sum(sizes), bool)
        self._worst = np.full((2, sum(sizes)), np.nan)
        """Each check's most severe value so far, signed by its side: with vehicles, and without."""

    def day(self, time: Ints, loaded: Flows, base: Flows) -> dict[str, Columns]:
        for worst, flows in zip(self._worst, (loaded, base), strict=True):
            worst[:] = np.fmax.reduce([worst, *self._sides * flows.checked])
        broken = self._sides * (loaded.checked - self._limits) > 0
        already = self._sides * (base.checked - self._limits) > 0
        tables = {
            "feeders": self._by_slot(time, loaded, base, broken, already),
            "violations": self._violations(time, loaded, base, broken, already),
        }
        if self._series:
            tables["voltages"] = {
                "time": time.repeat(len(self._nodes)),
                "node": np.tile(self._nodes, len(time)),
                "phase": np.tile(self._phases, len(time)),
                "vm_pu": loaded.vm_pu.ravel(),
                "base_vm_pu": base.vm_pu.ravel(),
            }
            tables["loadings"] = {
                "time": time.repeat(len(self._elements)),
                "element": np.tile(self._elements, len(time)),
                "loading_percent": loaded.loading_percent.ravel(),
                "base_loading_percent": base.loading_percent.ravel(),
            }
        return tables

    def whole_run(self) -> dict[str, Columns]:
        """Each node's and element's extremes. Links without a rating are there for the map."""
        engine = self._engine
        at = _map_positions(engine)
        rated = set(map(frozenset, engine.ends))
        unrated = list(dict.fromkeys(one for one in engine.links if frozenset(one) not in rated))
        unknown = np.full(len(unrated), np.nan)
        count = len(self._nodes)
        low, high, loading = np.split(self._sides * self._worst, [count, 2 * count], axis=1)
        return {
            "feeder_nodes": {
                "node": self._nodes,
                "phase": self._phases,
                "x": [at[node][0] for node in self._nodes],
                "y": [at[node][1] for node in self._nodes],
                "min_vm_pu": low[0],
                "max_vm_pu": high[0],
                "base_min_vm_pu": low[1],
                "base_max_vm_pu": high[1],
            },
            "feeder_elements": {
                "element": engine.elements + [""] * len(unrated),
                "from_node": [one for one, _ in engine.ends + unrated],
                "to_node": [other for _, other in engine.ends + unrated],
                "max_loading_percent": np.r_[loading[0], unknown],
                "base_max_loading_percent": np.r_[loading[1], unknown],
            },
        }

    def _by_slot(
        self, time: Ints, loaded: Flows, base: Flows, broken: Bools, already: Bools
    ) -> Columns:
        # Behind a regulator the source is often the lowest node, and would hide what vehicles do.
        is_source = np.isin(self._nodes, self._engine.sources)
        fed = ~is_source | is_source.all()
        converged = np.isfinite(loaded.intake_kw)
        most_percent = loaded.loading_percent.max(axis=1, initial=0)
        return {
            "time": time,
            "model": self._engine.model,
            "converged": converged,
            "base_converged": np.isfinite(base.intake_kw),
            "intake_kw": loaded.intake_kw,
            "losses_kw": loaded.losses_kw,
            "min_vm_pu": loaded.vm_pu[:, fed].min(axis=1),
            "max_vm_pu": loaded.vm_pu.max(axis=1),
            "max_loading_percent": np.where(converged, most_percent, np.nan),
            "violations": broken.sum(axis=1),
            "base_intake_kw": base.intake_kw,
            "base_losses_kw": base.losses_kw,
            "base_min_vm_pu": base.vm_pu[:, fed].min(axis=1),
            "base_violations": already.sum(axis=1),
            "added_violations": (broken & ~already).sum(axis=1),
        }

    def _violations(
        self, time: Ints, loaded: Flows, base: Flows, broken: Bools, already: Bools
    ) -> Columns:
        listed = broken
        if not self._series:
            added = broken & ~already
            listed = added & (np.cumsum(added, axis=0) == 1) & ~self._has_failed
            self._has_failed |= added.any(axis=0)
        slot, check = np.nonzero(listed)
        return {
            "time": time[slot],
            "kind": self._kinds[check],
            "element": np.r_[self._nodes, self._nodes, self._elements][check],
            "phase": np.r_[self._phases, self._phases, [""] * len(self._elements)][check],
            "value": loaded.checked[listed],
            "base_value": base.checked[listed],
            "limit": self._limits[check],
            "added": ~already[listed],
        }


def _map_positions(engine: Engine) -> dict[str, tuple[float, float]]:
    """The file's coordinates if it has them for most nodes, else a tree that grows to the right."""
    nodes = list(dict.fromkeys(node for node, _ in engine.points))
    order, parent = _tree(engine.links, [*engine.sources, *nodes])
    given = {node: engine.positions[node] for node in nodes if node in engine.positions}
    if 2 * len(set(given.values())) > len(nodes):
        # A node without coordinates, such as a customer's, sits on its neighbour.
        for node in order:
            if node not in given and parent[node] in given:
                given[node] = given[parent[node]]
        for node in reversed(order):
            if node in given:
                given.setdefault(parent[node], given[node])
        return {node: given.get(node, next(iter(given.values()))) for node in nodes}
    placed: dict[str, tuple[float, float]] = {}
    row, previous = 0.0, None
    for node in order:
        # Depth first: a first branch goes straight on, and each later one takes a new row.
        row -= parent[node] != previous
        placed[node] = (placed[parent[node]][0] + 1 if parent[node] != node else 0.0, row)
        previous = node
    return placed


def _tree(links: list[tuple[str, str]], roots: list[str]) -> tuple[list[str], dict[str, str]]:
    """The nodes, depth first, and the node before each. A root is its own."""
    neighbours = defaultdict(list)
    for one, other in links:
        neighbours[one].append(other)
        neighbours[other].append(one)
    order, parent = [], {}
    for root in roots:
        if root not in parent:
            parent[root], waiting = root, [root]
            while waiting:
                order.append(node := waiting.pop())
                fresh = [one for one in dict.fromkeys(neighbours[node]) if one not in parent]
                parent.update(dict.fromkeys(fresh, node))
                waiting += reversed(fresh)
    return order, parent
