"""The pandapower engine: a balanced power flow, blind to differences between phases."""

import json
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.auxiliary import ControllerNotConverged, NetCalculationNotConverged
from pandapower.topology import create_nxgraph, unsupplied_buses

from evplat.arrays import KW_PER_MW, Floats
from evplat.errors import InputError
from evplat.grid.feeders import ieee13
from evplat.grid.feeders.engine import (
    STEADY_OUTPUT,
    UNUSED_PROFILES,
    Flow,
    Place,
    ProfileClock,
    check_phases,
    dead_note,
    unknown_node,
)
from evplat.grid.feeders.pandapower_files import keep_stepping_controllers, read_network
from evplat.grid.feeders.pandapower_profiles import (
    POWER_TABLES,
    ColumnProfile,
    Profiles,
    has_profiles,
)
from evplat.grid.transmission.from_pandapower import in_service

# Each rated table's label, and the names of two of its ends.
_RATED = {
    "line": ("line", "from", "to"),
    "trafo": ("transformer", "hv", "lv"),
    "trafo3w": ("transformer", "hv", "lv"),
}
_LOADS = ("load", "asymmetric_load", "motor")
_STEPPED = (("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step"))
_NOT_CONVERGED = (pp.LoadflowNotConverged, ControllerNotConverged, NetCalculationNotConverged)
# The columns of magnitude and angle in pandapower's table of buses.
_VOLTAGE = slice(7, 9)


class BalancedEngine:
    """Tap changers and switched shunts act anew in each solve, from the file's positions."""

    model = "balanced"

    def __init__(self, source: str, clock: ProfileClock | None = None) -> None:
        net = self._net = read_network(source)
        self._phases = ieee13.node_phases() if source == "ieee13" else {}
        self.notes: list[str] = []
        self._find_nodes()
        self._find_elements()
        if source != "ieee13" and net.line.name.astype(str).str.startswith(ieee13.UNRATED).any():
            self.notes.append("branches without a rating are not checked for overload.")
        self.customers = [
            Place(f"{kind} {index}", self._names[bus], "")
            for kind in _LOADS
            for index, bus in in_service(net[kind]).bus.items()
            if bus in self._names
        ]
        self.unscaled = [
            f"{kind} {index}" for kind in ("ward", "xward") for index in in_service(net[kind]).index
        ]
        self.moments: Floats | None = None
        self._profiles: list[ColumnProfile] = []
        self._take_profiles(clock)
        self._controlled = keep_stepping_controllers(net)
        self._steps = {(kind, key): net[kind][key].copy() for kind, key in _STEPPED}
        self._own_scaling = {kind: net[kind].scaling.astype(float) for kind in _LOADS}
        self._unconnected: list[int] = []
        self._connected: list[int] = []
        self._moment: float | None = None
        self._warm = False
        self._start: Floats | None = None
        """The buses' voltages from which every solve starts, so none depends on the one before."""

    def connect(self, node: str, phases: str | None) -> None:
        if node not in self._nodes:
            raise unknown_node(node, self._nodes, self._dead)
        present = self._phases.get(node, "abc")
        check_phases(node, phases, present)
        if phases and set(phases) != set(present):
            raise InputError(
                'phases: a balanced power flow cannot tell phases apart. Use engine = "opendss"'
            )
        self._unconnected.append(self._nodes[node])

    def connect_customer(self, customer: Place) -> None:
        self.connect(customer.node, None)

    def solve(
        self,
        load_scale: float,
        connected_kw: Floats,
        moment: float | None = None,
        *,
        controls: bool = True,
    ) -> Flow | None:
        net = self._net
        if self._unconnected:
            self._add_loads()
        if self._start is None:
            self._warm = not self._controlled and self._converges()
            self._start = net._ppc["bus"][:, _VOLTAGE].copy() if self._warm else np.zeros(0)
        if moment is not None and moment != self._moment:
            self._move_to(moment)
        for kind, scaling in self._own_scaling.items():
            if len(scaling):
                net[kind].loc[scaling.index, "scaling"] = scaling * load_scale
        net.load.loc[self._connected, "p_mw"] = connected_kw / KW_PER_MW
        if self._controlled:
            for (kind, key), steps in self._steps.items():
                net[kind][key] = steps.copy()
            return self._flow() if self._converges(run_control=controls) else None
        if self._warm or self._converges():
            self._warm = self._converges_from_start() or self._converges()
        return self._flow() if self._warm else None

    def _converges_from_start(self) -> bool:
        """Reuse the matrices of the last solve, which takes a fraction of the time."""
        voltages = self._net._ppc["bus"][:, _VOLTAGE]
        if self._start is None or voltages.shape != self._start.shape:
            return False
        voltages[:] = self._start
        return self._converges(recycle={"bus_pq": True, "trafo": False, "gen": False})

    def _find_nodes(self) -> None:
        net = self._net
        buses = in_service(net.bus)
        names = dict(zip(buses.index, _labels(buses), strict=True))
        cut_off = set(unsupplied_buses(net))
        self._names = {bus: name for bus, name in names.items() if bus not in cut_off}
        if not self._names:
            raise InputError("it has no source: no external grid or slack generator is in service")
        self._nodes = {name: bus for bus, name in self._names.items()}
        self._dead = [name for bus, name in names.items() if bus in cut_off]
        loads = in_service(net.load)
        unsupplied_mw = (loads.p_mw * loads.scaling)[loads.bus.isin(cut_off)].sum()
        self.notes += dead_note(self._dead, unsupplied_mw * KW_PER_MW)
        self.points = [(node, "") for node in self._nodes]
        held = set(in_service(net.ext_grid).bus)
        self.sources = [node for node, bus in self._nodes.items() if bus in held]

    def _find_elements(self) -> None:
        net, names = self._net, self._names
        self._rated: dict[str, Any] = {}
        self.elements: list[str] = []
        self.ends: list[tuple[str, str]] = []
        for kind, (label, *sides) in _RATED.items():
            table = in_service(net[kind])
            table = table[~table.name.astype(str).str.startswith(ieee13.UNRATED)]
            buses = table[[f"{side}_bus" for side in sides]].to_numpy()
            for name, pair in zip(_labels(table), buses, strict=True):
                if live := [names[bus] for bus in pair if bus in names]:
                    self.elements.append(f"{label} {name}")
                    self.ends.append((live[0], live[-1]))
            self._rated[kind] = table.index[np.isin(buses, list(names)).any(axis=1)]
        self.links = [
            (names[one], names[other])
            for one, other in create_nxgraph(net, multi=False).edges
            if one in names and other in names
        ]
        self.positions: dict[str, tuple[float, float]] = {}
        for bus, geo in net.bus.geo[list(names)].items():
            with suppress(TypeError, ValueError, KeyError):
                x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"]
                self.positions[names[bus]] = float(x), float(y)

    def _take_profiles(self, clock: ProfileClock | None) -> None:
        net = self._net
        if clock:
            profiles = Profiles(net, clock)
            self._profiles = profiles.columns
            self.moments = np.arange(len(clock.starts), dtype=float)
            self.notes += dict.fromkeys(profiles.notes)
        elif has_profiles(net):
            self.notes.append(UNUSED_PROFILES)
        elif any(len(in_service(net[kind])) for kind in ("sgen", "gen", "storage")):
            self.notes.append(STEADY_OUTPUT)
        if len(in_service(net.asymmetric_load)) + len(in_service(net.asymmetric_sgen)):
            self.notes.append(
                "a balanced flow sums the phases of its asymmetric loads, and so hides the "
                "imbalance. For each phase's own voltage, give an OpenDSS script."
            )

    def _add_loads(self) -> None:
        net, buses = self._net, self._unconnected
        if net.load.filter(like="const_").to_numpy().any():
            # pandapower gives all loads at a bus one voltage dependence, so each gets its own bus.
            own = pp.create_buses(net, len(buses), net.bus.vn_kv[buses].to_numpy())
            for bus, beside in zip(buses, own, strict=True):
                pp.create_impedance(net, bus, beside, 0, 1e-6, 1)
            buses = list(own)
        self._connected += list(pp.create_loads(net, buses, 0.0))
        self._unconnected = []
        self._start = None

    def _move_to(self, moment: float) -> None:
        for profile in self._profiles:
            values = profile.at(int(moment))
            if profile.column == "scaling" and profile.table in _LOADS:
                self._own_scaling[profile.table].loc[profile.rows] = values
            else:
                self._net[profile.table].loc[profile.rows, profile.column] = values
            self._warm &= profile.table in POWER_TABLES
        self._moment = moment

    def _converges(self, **options: Any) -> bool:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                # Compiling pandapower's kernels takes longer than they would save on a feeder.
                pp.runpp(self._net, numba=False, max_iteration=50, tolerance_mva=1e-7, **options)
        except _NOT_CONVERGED:
            return False
        except (UserWarning, ValueError, KeyError, IndexError, FloatingPointError) as error:
            raise InputError(f"pandapower cannot solve this network: {error}") from None
        return True

    def _flow(self) -> Flow:
        net = self._net
        loading, phasors = [np.zeros(0)], [np.zeros(0, complex)]
        for kind, index in self._rated.items():
            if len(index):
                rows, side = net[f"res_{kind}"].loc[index].fillna(0), _RATED[kind][1]
                angle = np.arctan2(-rows[f"q_{side}_mvar"], rows[f"p_{side}_mw"]).to_numpy()
                loading.append(np.nan_to_num(rows.loading_percent.to_numpy(), posinf=0))
                phasors.append(loading[-1] * np.exp(1j * angle))
        losses_mw = sum(net[f"res_{kind}"].pl_mw.sum() for kind in (*_RATED, "impedance"))
        slack_mw = net.res_gen.p_mw[net.gen.slack.astype(bool)].sum() if len(net.gen) else 0.0
        return Flow(
            net.res_bus.vm_pu[list(self._names)].to_numpy(),
            np.concatenate(loading),
            float((net.res_ext_grid.p_mw.sum() + slack_mw) * KW_PER_MW),
            float(losses_mw * KW_PER_MW),
            np.concatenate(phasors),
        )


def _labels(table: Any) -> list[str]:
    """Elements go by their names if each has its own, else by their index."""
    names = table.name.astype(str).where(table.name.notna(), "")
    return list(names if names.is_unique and names.all() else table.index.astype(str))
