"""The OpenDSS engine: a power flow for each phase."""

from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect

from evplat.arrays import Floats
from evplat.errors import InputError, listing, suggest
from evplat.grid.feeders import ieee13
from evplat.grid.feeders.dss_script import Command, read_script
from evplat.grid.feeders.engine import Flow
from evplat.grid.loading import refuse_unreadable

_PHASES = {"1": "a", "2": "b", "3": "c"}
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
        self.sources = [dss.CktElement.BusNames()[0].partition(".")[0] for _ in dss.Vsources]
        names = [name.lower().replace(".", " ", 1) for name in dss.PDElements.AllNames()]
        self._element_at = [
            at
            for at, name in enumerate(names)
            if name.startswith(("line ", "transformer ")) and ieee13.UNRATED not in name
        ]
        self.elements = [names[at] for at in self._element_at]
        self._check_supply()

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
        for index, phase in enumerate(used, sum(self._connections)):
            # Left to its defaults, a load draws less than it is told below 0.95 pu.
            self._commands.append(
                Command(
                    f"new Load.evplat_{index} phases=1 bus1={ieee13.dss_bus(node, phase)} "
                    f"kv={self._dss.Bus.kVBase()} kw=0 pf=1 status=fixed vlowpu=0 vminpu=0.01 "
                    "vmaxpu=9"
                )
            )
        self._connections.append(len(used))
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
            np.array(dss.Circuit.AllBusMagPu())[self._point_at],
            np.array(dss.PDElements.AllPctNorm())[self._element_at],
            -dss.Circuit.TotalPower()[0],
            dss.Circuit.Losses()[0] / 1000,
        )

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
