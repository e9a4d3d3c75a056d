"""The OpenDSS engine: a power flow for each phase."""

import re
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect

from evplat.arrays import Floats
from evplat.errors import InputError, listing, suggest
from evplat.grid.feeders import ieee13
from evplat.grid.feeders.dss_script import Command, read_script
from evplat.grid.feeders.engine import STEADY_OUTPUT, Flow
from evplat.grid.transmission.loading import refuse_unreadable

_PHASES = {"1": "a", "2": "b", "3": "c"}
_NEUTRAL = "4"
_DEAD_PU = 0.05
_TOO_MANY_CONTROL_ITERATIONS = 485


class PerPhaseEngine:
    """A feeder's regulators and capacitor controls act anew in each slot, from the same start."""

    model = "per phase"

    def __init__(self, source: str) -> None:
        self._commands = (
            list(map(Command, ieee13.dss_commands())) if source == "ieee13" else _read(Path(source))
        )
        self._dss: Any = opendssdirect.NewContext()
        self._connections: list[int] = []
        self._build()
        dss = self._dss
        places = [name.rpartition(".") for name in dss.Circuit.AllNodeNames()]
        self._point_at = [at for at, (_, _, phase) in enumerate(places) if phase in _PHASES]
        self.points = [(places[at][0], _PHASES[places[at][2]]) for at in self._point_at]
        self._neutrals = {node: at for at, (node, _, wire) in enumerate(places) if wire == _NEUTRAL}
        self._neutral_at = np.array([self._neutrals.get(node, -1) for node, _ in self.points])
        self.sources = [dss.CktElement.BusNames()[0].partition(".")[0] for _ in dss.Vsources]
        names = [name.lower().replace(".", " ", 1) for name in dss.PDElements.AllNames()]
        self._element_at = [
            at
            for at, name in enumerate(names)
            if name.startswith(("line ", "transformer ")) and ieee13.UNRATED not in name
        ]
        self.elements = [names[at] for at in self._element_at]
        self._check_supply()
        self._earthed_throughout = source == "ieee13"
        steady = any(one.Count() for one in (dss.Generators, dss.PVsystems, dss.Storages))
        self.notes = [STEADY_OUTPUT] * steady
        if any(re.search(r"(?i)\b(daily|yearly|duty)\s*=", one.text) for one in self._commands):
            self.notes.append("its load shapes are not used. Give the day's shape in load_scale.")

    def connect(self, node: str, phases: str | None) -> None:
        present = "".join(phase for name, phase in self.points if name == node.lower())
        if not present:
            nodes = dict.fromkeys(name for name, _ in self.points)
            raise InputError(
                f"node: the feeder has no node '{node}'. {suggest(node, nodes, most=20)}"
            )
        if missing := set(phases or "") - set(present):
            raise InputError(
                f"phases: node {node} has no phase '{min(missing)}', only {listing(present)}"
            )
        used = sorted(set(phases or present))
        self._dss.Circuit.SetActiveBus(node)
        kv, back = self._dss.Bus.kVBase(), f".{_NEUTRAL}" * (node.lower() in self._neutrals)
        buses = [ieee13.dss_bus(node, phase) + back for phase in used]
        if not (self._earthed_throughout or self._carries_load(buses[0], kv)):
            if len(used) < 2:
                raise InputError(
                    f"phases: node {node} has no path to earth, so vehicles need two phases"
                )
            kv, buses = kv * 3**0.5, [ieee13.dss_bus(node, a + b) for a, b in combinations(used, 2)]
        for index, bus in enumerate(buses, sum(self._connections)):
            # Left to its defaults, a load draws less than it is told below 0.95 pu.
            self._commands.append(
                Command(
                    f"new Load.evplat_{index} phases=1 bus1={bus} kv={kv} kw=0 pf=1 status=fixed "
                    "vlowpu=0 vminpu=0.01 vmaxpu=9"
                )
            )
        self._connections.append(len(buses))
        self._build()

    def solve(self, load_scale: float, connected_kw: Floats) -> Flow | None:
        dss = self._dss
        dss.Solution.LoadMult(load_scale * self._own_scale)
        for index, kw in enumerate(np.repeat(connected_kw / self._connections, self._connections)):
            dss.Loads.Name(f"evplat_{index}")
            dss.Loads.kW(kw)
        for name, tap in self._taps.items():
            dss.RegControls.Name(name)
            dss.RegControls.TapNumber(tap)
        for name, states in self._banks.items():
            dss.Capacitors.Name(name)
            dss.Capacitors.States(states)
        if not self._converges():
            self._build()  # the failed voltages would spoil the next start
            return None
        return Flow(
            self._voltages_pu(),
            np.array(dss.PDElements.AllPctNorm())[self._element_at],
            -dss.Circuit.TotalPower()[0],
            dss.Circuit.Losses()[0] / 1000,
        )

    def _voltages_pu(self) -> Floats:
        """To the neutral where a node has one, since that is what a load sees; else to earth."""
        circuit, at = self._dss.Circuit, self._point_at
        to_earth = np.array(circuit.AllBusMagPu())[at]
        if not self._neutrals:
            return to_earth
        volts = np.r_[np.array(circuit.AllBusVolts()).view(complex), 0]
        across = np.abs(volts[at] - volts[self._neutral_at])
        return np.asarray(to_earth * across / np.maximum(np.abs(volts[at]), 1e-9))

    def _carries_load(self, bus: str, kv: float) -> bool:
        """Behind a delta winding, a small load from a phase to earth takes that phase to zero."""
        dss = self._dss
        dss.Text.Command(f"new Load.evplat_probe phases=1 bus1={bus} kv={kv} kw=2 pf=1 model=2")
        dss.Text.Command("~ status=fixed")
        self._converges()
        dss.Loads.Name("evplat_probe")
        return bool(sum(dss.CktElement.Powers()[::2]) > 0.5)

    def _converges(self) -> bool:
        try:
            self._dss.Solution.Solve()
        except opendssdirect.DSSException as error:
            if error.args[0] != _TOO_MANY_CONTROL_ITERATIONS:
                raise InputError(f"OpenDSS cannot solve this circuit: {error.args[-1]}") from None
            return False
        return bool(
            self._dss.Solution.Converged() and np.isfinite(self._dss.Circuit.TotalPower()[0])
        )

    def _build(self) -> None:
        dss = self._dss
        for allow in (
            dss.Basic.AllowDOScmd,
            dss.Basic.AllowEditor,
            dss.Basic.AllowChangeDir,
            dss.Basic.AllowForms,
        ):
            allow(False)
        settings = Command(
            "set mode=snapshot tolerance=1e-8 maxiterations=200 maxcontroliter=100",
            "the end of the script",
        )
        for command in [Command("clear"), *self._commands, settings]:
            try:
                if command.folder:
                    dss.Basic.DataPath(str(command.folder))
                dss.Text.Command(command.text)
            except opendssdirect.DSSException as error:
                raise InputError(f"{command.place}: {error.args[-1].strip()}") from None
        self._own_scale = dss.Solution.LoadMult()
        self._converges()
        self._taps = {one.Name(): one.TapNumber() for one in dss.RegControls}
        self._banks = (
            {one.Name(): one.States() for one in dss.Capacitors} if dss.CapControls.Count() else {}
        )

    def _check_supply(self) -> None:
        dss = self._dss
        for node in dict.fromkeys(name for name, _ in self.points):
            dss.Circuit.SetActiveBus(node)
            if not dss.Bus.kVBase():
                raise InputError(
                    f"node {node} has no base voltage: it is islanded, or the script lacks "
                    "`Set VoltageBases=[...]` and `CalcVoltageBases` after it"
                )
        if flow := self.solve(0.0, np.zeros(0)):
            dead = [
                f"{node} {phase}"
                for (node, phase), pu in zip(self.points, flow.vm_pu, strict=True)
                if not pu > _DEAD_PU
            ]
            if dead:
                raise InputError(
                    f"node {listing(dead)} is islanded, or `Set VoltageBases` lacks its voltage"
                )


def _read(path: Path) -> list[Command]:
    refuse_unreadable(path)
    if path.suffix.lower() != ".dss":
        raise InputError(
            'engine "opendss" reads .dss files, and "pandapower" pandapower .json files'
        )
    return list(read_script(path))
