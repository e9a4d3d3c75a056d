"""The pandapower engine: a balanced power flow, blind to differences between phases."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.topology import unsupplied_buses

from evplat.arrays import KW_PER_MW, Floats
from evplat.errors import InputError, listing, suggest
from evplat.grid.feeders import ieee13
from evplat.grid.feeders.engine import STEADY_OUTPUT, Flow
from evplat.grid.transmission.from_pandapower import (
    AC_NUMBERS,
    UNBALANCED,
    read_pandapower,
    refuse_blanks,
    refuse_elements,
)
from evplat.grid.transmission.loading import refuse_unreadable

_RATED = {"line": "line", "trafo": "transformer", "trafo3w": "transformer"}


class BalancedEngine:
    model = "balanced"

    def __init__(self, source: str) -> None:
        net = self._net = ieee13.balanced_network() if source == "ieee13" else _read(Path(source))
        self._phases = ieee13.node_phases() if source == "ieee13" else {}
        self._buses = net.bus.index[net.bus.in_service.astype(bool)]
        self._nodes = dict(zip(_labels(net.bus.loc[self._buses]), self._buses, strict=True))
        if cut_off := set(unsupplied_buses(net)):
            nodes = [name for name, bus in self._nodes.items() if bus in cut_off]
            raise InputError(
                f"node {listing(nodes)} is islanded: no path leads to an external grid"
            )
        self.points = [(node, "") for node in self._nodes]
        held = set(net.ext_grid.bus[net.ext_grid.in_service.astype(bool)])
        self.sources = [node for node, bus in self._nodes.items() if bus in held]
        self._rated = {
            kind: net[kind][net[kind].in_service.astype(bool) & (net[kind].name != ieee13.UNRATED)]
            for kind in _RATED
        }
        self.elements = [
            f"{_RATED[kind]} {name}"
            for kind, table in self._rated.items()
            for name in _labels(table)
        ]
        self._own_scaling = net.load.scaling.to_numpy(float, copy=True)
        self._own_mw = net.load.p_mw.to_numpy(float, copy=True)
        self._warm = False
        steady = any(net[kind].in_service.any() for kind in ("sgen", "gen", "storage"))
        self.notes = [STEADY_OUTPUT] * steady

    def connect(self, node: str, phases: str | None) -> None:
        if node not in self._nodes:
            raise InputError(
                f"node: the feeder has no node '{node}'. {suggest(node, self._nodes, most=20)}"
            )
        present = self._phases.get(node, "abc")
        if missing := set(phases or "") - set(present):
            raise InputError(
                f"phases: node {node} has no phase '{min(missing)}', only {listing(present)}"
            )
        if phases and set(phases) != set(present):
            raise InputError(
                'phases: a balanced power flow cannot tell phases apart. Use engine = "opendss"'
            )
        # pandapower gives all loads at a bus one voltage dependence, so this one gets its own bus.
        net, bus = self._net, self._nodes[node]
        own = pp.create_bus(net, net.bus.vn_kv[bus])
        pp.create_impedance(net, bus, own, 0, 1e-6, 1)
        pp.create_load(net, own, 0.0)
        self._warm = False

    def solve(self, load_scale: float, connected_kw: Floats) -> Flow | None:
        net = self._net
        net.load["scaling"] = np.r_[self._own_scaling * load_scale, np.ones(len(connected_kw))]
        net.load["p_mw"] = np.r_[self._own_mw, connected_kw / KW_PER_MW]
        self._warm = (self._warm and self._converges(warm=True)) or self._converges(warm=False)
        if not self._warm:
            return None
        loading = [
            net[f"res_{kind}"].loading_percent[table.index]
            for kind, table in self._rated.items()
            if len(table)
        ]
        losses = sum(net[f"res_{kind}"].pl_mw.sum() for kind in (*_RATED, "impedance"))
        slack_mw = net.res_gen.p_mw[net.gen.slack.astype(bool)].sum() if len(net.gen) else 0.0
        return Flow(
            net.res_bus.vm_pu[self._buses].to_numpy(),
            np.nan_to_num(np.concatenate([[], *loading])),
            float((net.res_ext_grid.p_mw.sum() + slack_mw) * KW_PER_MW),
            float(losses * KW_PER_MW),
        )

    def _converges(self, *, warm: bool) -> bool:
        recycle = {"bus_pq": True, "trafo": False, "gen": False} if warm else None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                # Compiling pandapower's kernels takes longer than they would save on a feeder.
                pp.runpp(
                    self._net, recycle=recycle, numba=False, max_iteration=50, tolerance_mva=1e-7
                )
        except pp.LoadflowNotConverged:
            return False
        except (UserWarning, ValueError, KeyError, IndexError, FloatingPointError) as error:
            raise InputError(f"pandapower cannot solve this network: {error}") from None
        return True


def _read(path: Path) -> Any:
    refuse_unreadable(path)
    if path.suffix.lower() != ".json":
        raise InputError(
            'engine "pandapower" reads pandapower .json files, and "opendss" .dss files'
        )
    net = read_pandapower(path)
    refuse_elements(net, (*UNBALANCED, "controller"))
    refuse_blanks(net, AC_NUMBERS)
    return net


def _labels(table: Any) -> list[str]:
    """Elements go by their names if each has its own, else by their index."""
    names = table.name.astype(str).where(table.name.notna(), "")
    return list(names if names.is_unique and names.all() else table.index.astype(str))
