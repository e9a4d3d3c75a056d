"""What a built OpenDSS circuit holds: its live nodes, ratings, customers, wiring and shapes."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from evplat.arrays import Floats
from evplat.errors import InputError, listing
from evplat.grid.feeders.engine import (
    STEADY_OUTPUT,
    UNUSED_PROFILES,
    Place,
    ProfileClock,
    check_phases,
    is_a_day,
    unknown_node,
)
from evplat.grid.feeders.ieee13 import UNRATED

_PHASES = {1: "a", 2: "b", 3: "c"}
_EARTH, _NEUTRAL = 0, 4
_DEAD_PU = 0.05
_LIVE_VOLTS = 50.0
_SKEWED_PU = 0.01
_PLAUSIBLE_PU = (0.65, 1.4)

Wiring = list[tuple[int, int]]
"""The pairs of a node's conductors between which power is drawn."""
_GENERATING = ("Generator", "PVSystem", "Storage")
_SOURCES = ("Vsource", "Isource")


class Nodes:
    """The phases that carry a voltage when the circuit has been solved."""

    def __init__(self, dss: Any) -> None:
        self._dss = dss
        names = [name.rpartition(".") for name in dss.Circuit.AllNodeNames()]
        places = [(node, int(wire)) for node, _, wire in names]
        volts = np.nan_to_num(dss.Circuit.AllBusVMag())
        self.base_kv = {node: _base_kv(dss, node) for node in dss.Circuit.AllBusNames()}
        base_volts = 1000 * np.array([self.base_kv[node] for node, _ in places])
        phases = [at for at, (_, wire) in enumerate(places) if wire in _PHASES]
        self._at = [at for at in phases if volts[at] > (_DEAD_PU * base_volts[at] or _LIVE_VOLTS)]
        self._base_volts = base_volts[self._at]
        self.points = [(places[at][0], _PHASES[places[at][1]]) for at in self._at]
        self.phases: dict[str, str] = {}
        for node, phase in self.points:
            self.phases[node] = self.phases.get(node, "") + phase
        _refuse_bases(
            {places[at][0] for at in self._at if not base_volts[at]},
            {places[at][0] for at in phases if volts[at] > _LIVE_VOLTS} - set(self.phases),
        )
        dead = (places[at] for at in sorted(set(phases) - set(self._at)))
        self.dead = list(
            dict.fromkeys(
                f"{node} {_PHASES[wire]}" if node in self.phases else node for node, wire in dead
            )
        )
        self.neutrals = {node: at for at, (node, wire) in enumerate(places) if wire == _NEUTRAL}
        self._neutral_at = np.array([self.neutrals.get(node, -1) for node, _ in self.points], int)

    def voltages_pu(self) -> Floats:
        """To the neutral where a node has one, since that is what a load sees; else to earth."""
        volts = np.append(self._dss.Circuit.AllBusVolts().view(complex), 0)
        return np.asarray(np.abs(volts[self._at] - volts[self._neutral_at]) / self._base_volts)

    def doubtful(self) -> list[str]:
        """The nodes so far from their base voltage that it is probably the wrong one."""
        low, high = _PLAUSIBLE_PU
        found = zip(self.points, self.voltages_pu(), strict=True)
        return list(dict.fromkeys(node for (node, _), pu in found if not low < pu < high))

    def skewed(self, earthed: set[str]) -> list[str]:
        """The nodes with no path to earth whose loads, between phases, see other voltages."""
        volts = self._dss.Circuit.AllBusVolts().view(complex)[self._at] / self._base_volts
        by_node = defaultdict(list)
        for (node, _), pu in zip(self.points, volts, strict=True):
            if node not in earthed:
                by_node[node].append(pu)
        skewed = []
        for node, phasors in by_node.items():
            between = [abs(one - other) / np.sqrt(3) for one, other in combinations(phasors, 2)]
            if between and abs(min(between) - min(map(abs, phasors))) > _SKEWED_PU:
                skewed.append(node)
        return skewed

    def wires(self, node: str, phases: str | None, earthed: bool) -> Wiring:
        present = self.phases.get(node.lower())
        if present is None:
            raise unknown_node(node, self.phases, self.dead)
        check_phases(node, phases, present)
        used = [wire for wire, phase in _PHASES.items() if phase in (phases or present)]
        if earthed:
            return [(wire, _NEUTRAL if node.lower() in self.neutrals else _EARTH) for wire in used]
        if len(used) < 2:
            raise InputError(
                f"phases: node {node} has no path to earth, so vehicles need two phases"
            )
        return list(combinations(used, 2))


def _base_kv(dss: Any, node: str) -> float:
    dss.Circuit.SetActiveBus(node)
    return float(dss.Bus.kVBase())


def _refuse_bases(without: set[str], far_too_high: set[str]) -> None:
    if without:
        raise InputError(
            f"node {listing(sorted(without))} has no base voltage. End the script with "
            "`Set VoltageBases=[...]`, listing each level in kV, and `CalcVoltageBases`"
        )
    if far_too_high:
        raise InputError(
            f"`Set VoltageBases` lacks the voltage of node {listing(sorted(far_too_high))}"
        )


def give_missing_bases(dss: Any) -> list[str]:
    """Commands that give nodes added after `CalcVoltageBases` the nearest listed voltage."""
    listed_kv = np.asarray(dss.Settings.VoltageBases()) / np.sqrt(3)
    commands = []
    for node in dss.Circuit.AllBusNames():
        if not _base_kv(dss, node):
            kv = np.nan_to_num(dss.Bus.VMagAngle()[::2]).max(initial=0) / 1000
            commands.append(
                f"setkvbase bus={node} kvln={min(listed_kv, key=lambda base: abs(1 - kv / base))}"
            )
    return commands


@dataclass(frozen=True)
class _Terminal:
    node: str
    conductors: list[int]
    rating_a: float
    earths: bool


class Branches:
    """Lines and transformers. A transformer is rated by its nameplate, on every winding."""

    def __init__(self, dss: Any, live: dict[str, str]) -> None:
        self._dss = dss
        self.names: list[str] = []
        self.ends: list[tuple[str, str]] = []
        self.links: list[tuple[str, str]] = []
        wired, earthed = [], set(source_nodes(dss))
        conductors: list[int] = []
        ratings_a: list[float] = []
        starts = []
        sizes = dss.PDElements.AllNumTerminals() * dss.PDElements.AllNumConductors()
        for name, offset in zip(dss.PDElements.AllNames(), np.cumsum(sizes) - sizes, strict=False):
            kind, _, own = name.lower().partition(".")
            terminals = _terminals(dss, kind, own, offset) if len(sizes) else []
            nodes = list(dict.fromkeys(one.node for one in terminals if one.node in live))
            links = [(nodes[0], other) for other in nodes[1:]]
            self.links += links
            wired += links * (kind != "transformer")
            earthed |= {one.node for one in terminals if one.earths}
            if nodes and kind in ("line", "transformer") and not own.startswith(UNRATED):
                self.names.append(f"{kind} {own}")
                self.ends.append((nodes[0], nodes[-1]))
                starts.append(len(conductors))
                for one in terminals if kind == "transformer" else terminals[:1]:
                    conductors += one.conductors
                    ratings_a += [one.rating_a or np.inf] * len(one.conductors)
        self._conductors = np.array(conductors, int)
        self._percent_per_a = 100 / np.array(ratings_a)
        self._starts = np.array(starts, int)
        self.earthed = _reached(list(live), wired, earthed)
        """The nodes at which current drawn from a phase can return by the earth or a neutral."""

    def current_percent(self) -> NDArray[np.complex128]:
        if not self.names:
            return np.zeros(0, complex)
        amps = self._dss.PDElements.AllCurrents().view(complex)
        return np.asarray(amps[self._conductors] * self._percent_per_a)

    def loading_percent(self, current_percent: NDArray[np.complex128]) -> Floats:
        return np.asarray(np.maximum.reduceat(np.abs(current_percent), self._starts))


def _terminals(dss: Any, kind: str, name: str, offset: int) -> list[_Terminal]:
    dss.Circuit.SetActiveElement(f"{kind}.{name}")
    element = dss.CktElement
    if not element.Enabled():
        return []
    phases, width, wires = element.NumPhases(), element.NumConductors(), element.NodeOrder()
    rating_a, earths, terminals = element.NormalAmps(), False, []
    for index, bus in enumerate(element.BusNames()):
        if kind == "transformer":
            windings = dss.Transformers
            windings.Name(name)
            windings.Wdg(index + 1)
            rating_a = windings.kVA() / windings.kV() / (1 if phases == 1 else phases / np.sqrt(3))
            own = wires[index * width : (index + 1) * width]
            returns = own if phases == 1 else [] if windings.IsDelta() else own[-1:]
            earths = any(wire not in _PHASES for wire in returns)
        first = offset + index * width
        terminals.append(
            _Terminal(_node(bus), list(range(first, first + phases)), rating_a, earths)
        )
    return terminals


def _reached(nodes: list[str], links: list[tuple[str, str]], starts: set[str]) -> set[str]:
    """The nodes that links join to any of `starts`."""
    index = {node: at for at, node in enumerate(nodes)}
    ends = np.array([(index[a], index[b]) for a, b in links], int).reshape(-1, 2)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(nodes), len(nodes)))
    _, zone = connected_components(graph, directed=False)
    zones = {zone[index[node]] for node in starts if node in index}
    return {node for node in nodes if zone[index[node]] in zones}


def _node(bus: str) -> str:
    return bus.partition(".")[0].lower()


def source_nodes(dss: Any) -> list[str]:
    return [_node(dss.CktElement.BusNames()[0]) for _ in dss.Vsources]


def customers(dss: Any, live: dict[str, str]) -> tuple[dict[Place, Wiring], float]:
    """Each supplied load with its wiring, and the kW of the loads that have no supply."""
    found, unsupplied_kw = {}, 0.0
    for load in dss.Loads:
        node, count = _node(dss.CktElement.BusNames()[0]), load.Phases()
        order = [int(wire) for wire in dss.CktElement.NodeOrder()]
        if count == 1:
            wires = [(order[0], order[1])]
        elif load.IsDelta():
            wires = [(order[at], order[(at + 1) % len(order)]) for at in range(count)]
        else:
            wires = [(wire, order[-1]) for wire in order[:count]]
        wires = [(one, other) for one, other in wires if one != other]
        phases = "".join(_PHASES[wire] for wire in _PHASES if any(wire in pair for pair in wires))
        if phases and set(phases) <= set(live.get(node, "")):
            found[Place(load.Name(), node, phases)] = wires
        elif not set(phases) & set(live.get(node, "")):
            unsupplied_kw += load.kW()
    return found, unsupplied_kw


def names_of(dss: Any, kind: str) -> list[str]:
    dss.Basic.SetActiveClass(kind)
    return list(dss.ActiveClass.AllNames()) if dss.ActiveClass.Count() else []


class Shapes:
    """The commands and hours that make a circuit follow its shapes, if there is a `clock`."""

    def __init__(self, dss: Any, script_mode: str, clock: ProfileClock | None) -> None:
        self._dss = dss
        self._uses: dict[str, list[str]] = {}
        """By element, the names of its daily, yearly and duty shapes; empty where it has none."""
        for kind in ("Load", *_GENERATING, *_SOURCES):
            for name in names_of(dss, kind):
                dss.Circuit.SetActiveElement(f"{kind}.{name}")
                if dss.CktElement.Enabled():
                    shapes = (dss.Properties.Value(key) for key in ("daily", "yearly", "duty"))
                    self._uses[f"{kind}.{name}"] = [shape.lower() for shape in shapes]
        self.commands: list[str] = []
        self.hours: Floats | None = None
        """OpenDSS's hour at the start of each slot."""
        self.in_kw: list[str] = []
        """The loads whose shapes give kW, on which OpenDSS uses no multiplier."""
        self.notes: list[str] = []
        if clock:
            self._follow(script_mode, clock)
        elif any(any(shapes) for shapes in self._uses.values()):
            self.notes.append(UNUSED_PROFILES)
        elif any(element.startswith(_GENERATING) for element in self._uses):
            self.notes.append(STEADY_OUTPUT)

    def _follow(self, script_mode: str, clock: ProfileClock) -> None:
        """Each element takes its yearly shape, or its daily one if the script runs a day.

        Failing that it takes any other that lasts a day: most duty shapes are a few minutes long.
        """
        chosen = {}
        for element, (daily, yearly, duty) in self._uses.items():
            order = [daily, yearly] if script_mode == "daily" else [yearly, daily]
            if duty and is_a_day(self._length_h(duty)):
                order.append(duty)
            if shape := next(filter(None, order), None):
                chosen[element] = shape
                if shape != yearly:
                    self.commands.append(f"edit {element} yearly={shape}")
        if not chosen:
            raise InputError(
                "file_profiles: nothing in the script has a daily or yearly shape. Leave the key "
                "off, and give the day's shape in load_scale"
            )
        self.commands.append("set mode=yearly")
        self.hours = self._hours(sorted(set(chosen.values())), clock)
        for element, shape in chosen.items():
            if element.startswith("Load.") and self._shape(shape).UseActual():
                self.in_kw.append(element.partition(".")[2])
        unshaped = [element for element in self._uses if element not in chosen]
        if steady := listing(one for one in unshaped if not one.startswith(_SOURCES)):
            self.notes.append(f"no shape moves {steady}, whose power is the same in every slot.")
        if any(element.startswith("Storage") for element in chosen):
            self.notes.append("its storage follows its shape, and never fills or runs empty.")

    def _hours(self, shapes: list[str], clock: ProfileClock) -> Floats:
        """OpenDSS has one hour for all shapes, so the longest sets it. Days repeat within it."""
        lengths_h = {name: self._length_h(name) for name in shapes if self._shape(name).Npts() > 1}
        hours = clock.hours_of_day()
        for name, length_h in sorted(lengths_h.items(), key=lambda item: item[1]):
            hours = clock.hours_into(f"the shape '{name}'", length_h)
        return hours

    def _shape(self, name: str) -> Any:
        self._dss.LoadShape.Name(name)
        return self._dss.LoadShape

    def _length_h(self, name: str) -> float:
        shape = self._shape(name)
        return float(shape.Npts() * shape.HrInterval() or np.max(shape.TimeArray(), initial=0))
