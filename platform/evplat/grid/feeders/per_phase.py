"""The OpenDSS engine: a power flow for each phase."""

from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect
from opendssdirect.enums import LoadStatus

from evplat.arrays import Floats
from evplat.case.dss_lines import Script, Statement, parse
from evplat.errors import InputError, listing
from evplat.grid.feeders import dss_circuit, ieee13
from evplat.grid.feeders.dss_script import TOO_MANY_CONTROL_ITERATIONS, ScriptRun, new_context
from evplat.grid.feeders.engine import Flow, Place, ProfileClock, dead_note
from evplat.grid.transmission.loading import refuse_unreadable

# A fuse that blew would turn an overload into a blackout, and hide it.
_SWITCHING = ("Fuse", "Relay", "Recloser", "SwtControl")
# These controls keep internal state that cannot be reset.
_STATEFUL = (
    "InvControl",
    "ExpControl",
    "StorageController",
    "GenDispatcher",
    "UPFCControl",
    "ESPVLControl",
)
# Tiny impedances and floating nodes leave noise above the first. The last is OpenDSS's default.
_TOLERANCES_PU = (1e-8, 1e-6, 1e-4)
_ITERATIONS = 200
_CONTROL_ITERATIONS = 100


class _InitialState:
    """The taps, capacitors, storage and voltages from which every solve starts."""

    def __init__(self, dss: Any) -> None:
        self._dss = dss
        windings = [(one.Transformer(), one.TapWinding()) for one in dss.RegControls]
        self._taps = {winding: self._winding(*winding).Tap() for winding in windings}
        switched = [one.Capacitor() for one in dss.CapControls]
        self._banks = {name: self._bank(name) for name in switched}
        self._storage = {one.Name(): one.State() for one in dss.Storages}
        self._volts = self._live_volts().copy()
        reversing = any(one.IsReversible() for one in dss.RegControls)
        stateful = any(dss_circuit.names_of(dss, kind) for kind in _STATEFUL)
        self.is_restorable = not (reversing or stateful)
        """False if, once controls have acted, only building the circuit again restores it."""

    def restore_controls(self) -> None:
        dss = self._dss
        dss.CtrlQueue.ClearQueue()
        for regulator in dss.RegControls:
            regulator.Reset()
        for (transformer, number), ratio in self._taps.items():
            winding = self._winding(transformer, number)
            if winding.Tap() != ratio:
                winding.Tap(ratio)
        for control in dss.CapControls:
            control.Reset()
        for name, (steps, is_open) in self._banks.items():
            dss.Capacitors.Name(name)
            dss.Capacitors.States(steps)
            # A control opens the terminal as well, and setting the steps does not close it.
            (dss.CktElement.Open if is_open else dss.CktElement.Close)(1, 0)

    def restore_flow(self) -> None:
        for name, state in self._storage.items():
            self._dss.Storages.Name(name)
            if self._dss.Storages.State() != state:
                self._dss.Storages.State(state)
        self._live_volts()[:] = self._volts

    def _live_volts(self) -> np.ndarray:
        """OpenDSS's own vector of complex voltages, which starts with the earth's."""
        dss = self._dss
        size = np.dtype(complex).itemsize * (dss.Circuit.NumNodes() + 1)
        return np.frombuffer(dss.dss_ffi.buffer(dss.YMatrix.VVector(), size), complex)

    def _winding(self, transformer: str, winding: int) -> Any:
        self._dss.Transformers.Name(transformer)
        self._dss.Transformers.Wdg(winding)
        return self._dss.Transformers

    def _bank(self, name: str) -> tuple[list[int], bool]:
        """A capacitor bank's steps, and whether its terminal is open."""
        self._dss.Capacitors.Name(name)
        steps = [int(step) for step in self._dss.Capacitors.States()]
        return steps, self._dss.CktElement.IsOpen(1, 0)


class PerPhaseEngine:
    """A feeder's controls act anew in each solve, from where they settle under the file's load."""

    model = "per phase"

    def __init__(self, source: str, clock: ProfileClock | None = None) -> None:
        statements, self.notes = _read(source)
        self._dss = dss = new_context()
        self._script = ScriptRun(dss, statements)
        self.notes += dict.fromkeys(self._script.notes)
        self._own_scale = dss.Solution.LoadMult()
        self._tolerances_pu: tuple[float, ...] = _TOLERANCES_PU
        self._settle()
        if self._script.has_voltage_bases:
            for command in dss_circuit.give_missing_bases(dss):
                self._script.add(command)
        self._describe()
        # OpenDSS's load multiplier skips these. In a yearly run it skips only the `fixed` ones.
        self._exempt = [
            (one.Name(), one.kW(), one.kvar())
            for one in dss.Loads
            if one.Status() == LoadStatus.Fixed or (one.Status() == LoadStatus.Exempt and not clock)
        ]
        # In a positive-sequence model one phase stands for three.
        self._modelled_share = 1 / 3 if dss.Settings.CktModel() else 1.0
        self._shapes = dss_circuit.Shapes(dss, self._script.mode, clock)
        self.moments, self.unscaled = self._shapes.hours, self._shapes.in_kw
        self.notes += self._shapes.notes
        self._added: list[str] = []
        self._wire_counts: list[int] = []
        self._prepare()

    def connect(self, node: str, phases: str | None) -> None:
        earthed = node.lower() in self._branches.earthed
        self._add(node.lower(), self._nodes.wires(node, phases, earthed))

    def connect_customer(self, customer: Place) -> None:
        self._add(customer.node, self._wiring[customer])

    def solve(
        self,
        load_scale: float,
        connected_kw: Floats,
        moment: float | None = None,
        *,
        controls: bool = True,
    ) -> Flow | None:
        dss = self._dss
        self._restore()
        self._set_loads(load_scale, connected_kw)
        if moment is not None:
            dss.Solution.DblHour(moment)
        if not self._converges(controls):
            return None
        current_percent = self._branches.current_percent()
        return Flow(
            self._nodes.voltages_pu(),
            self._branches.loading_percent(current_percent),
            float(-dss.Circuit.TotalPower()[0]),
            float(dss.Circuit.Losses()[0] / 1000),
            current_percent,
        )

    def _describe(self) -> None:
        self._nodes = nodes = dss_circuit.Nodes(self._dss)
        self._branches = branches = dss_circuit.Branches(self._dss, nodes.phases)
        self._wiring, unsupplied_kw = dss_circuit.customers(self._dss, nodes.phases)
        self.points = nodes.points
        self.sources = dss_circuit.source_nodes(self._dss)
        self.elements = branches.names
        self.customers = list(self._wiring)
        self.ends, self.links = branches.ends, branches.links
        self.positions = self._script.positions
        self.notes += dead_note(nodes.dead, unsupplied_kw)
        if doubtful := nodes.doubtful():
            self.notes.append(
                f"node {listing(doubtful)} is far from its base voltage. Check `Set VoltageBases`."
            )
        if skewed := nodes.skewed(branches.earthed):
            self.notes.append(
                f"node {listing(skewed)} has no path to earth. Its voltages are measured to earth "
                "all the same, and differ from those between phases, which its loads see."
            )

    def _add(self, node: str, wires: dss_circuit.Wiring) -> None:
        for one, other in wires:
            # Left to its defaults, a load draws less than it is told below 0.95 pu.
            self._added.append(
                f"new Load.evplat_{len(self._added)} phases=1 bus1={node}.{one}.{other} "
                f"kv={self._nodes.base_kv[node]} kw=0 pf=1 status=fixed growth=evplat_none "
                "vlowpu=0 vminpu=0.01 vmaxpu=9"
            )
        self._wire_counts.append(len(wires))
        self._is_stale = True

    def _settle(self) -> None:
        """Solve the script's circuit under its own load, or else under as much as it carries."""
        solution = self._dss.Solution
        for share in (1.0, 0.5, 0.1, 0.0):
            if share < 1:
                self._script.repeat()
            solution.MaxIterations(max(solution.MaxIterations(), _ITERATIONS))
            solution.MaxControlIterations(max(solution.MaxControlIterations(), _CONTROL_ITERATIONS))
            solution.LoadMult(share * self._own_scale)
            if self._converges(controls=True) or self._converges(controls=False):
                break
        else:
            raise InputError("OpenDSS finds no power flow for this circuit, even without its load")
        for kind in _SWITCHING:
            for name in dss_circuit.names_of(self._dss, kind):
                self._dss.Circuit.Disable(f"{kind}.{name}")

    def _prepare(self) -> None:
        """Add the vehicles' loads and the shapes, and record the initial state of each solve."""
        dss = self._dss
        self._tolerances_pu = _TOLERANCES_PU[_TOLERANCES_PU.index(dss.Solution.Convergence()) :]
        self._first_added = dss.Loads.Count() + 1
        settled = _InitialState(dss)
        dss.Text.Command("new GrowthShape.evplat_none npts=1 year=[1] mult=[1]")
        for command in self._added:
            dss.Text.Command(command)
        self._converges(controls=False)
        self._start = _InitialState(dss)
        if self._shapes.commands:
            control_mode = dss.Solution.ControlMode()
            for command in self._shapes.commands:
                dss.Text.Command(command)
            dss.Solution.ControlMode(control_mode)
            settled.restore_controls()  # a change of mode resets them
            self._converges(controls=False)
        self._wire_kw = np.zeros(len(self._added))
        self._exempt_scale = 1.0
        self._is_stale = self._controls_acted = False

    def _restore(self) -> None:
        if self._is_stale or (self._controls_acted and not self._start.is_restorable):
            self._script.repeat()
            self._settle()
            self._prepare()
        elif self._controls_acted:
            self._start.restore_controls()
            self._controls_acted = False
        self._start.restore_flow()

    def _set_loads(self, load_scale: float, connected_kw: Floats) -> None:
        loads = self._dss.Loads
        self._dss.Solution.LoadMult(load_scale * self._own_scale)
        if load_scale != self._exempt_scale:
            for name, kw, kvar in self._exempt:
                loads.Name(name)
                loads.kW(kw * load_scale)
                loads.kvar(kvar * load_scale)
            self._exempt_scale = load_scale
        wire_kw = np.repeat(connected_kw / self._wire_counts, self._wire_counts)
        for index in np.flatnonzero(wire_kw != self._wire_kw):
            loads.Idx(self._first_added + int(index))
            loads.kW(wire_kw[index] * self._modelled_share)
        self._wire_kw = wire_kw

    def _converges(self, controls: bool) -> bool:
        """Solve, and continue at looser tolerances if that fails. Controls may need more steps."""
        solution = self._dss.Solution
        for tolerance in self._tolerances_pu[:1] + self._tolerances_pu:
            # After too many control steps, OpenDSS solves nothing until it is given a command.
            self._dss.Text.Command(f"set tolerance={tolerance}")
            try:
                if controls:
                    solution.SolveSnap()
                else:
                    solution.InitSnap()
                    solution.SolveNoControl()
                settled = True
            except opendssdirect.DSSException as error:
                if error.args[0] != TOO_MANY_CONTROL_ITERATIONS:
                    reason = " ".join(error.args[-1].split())[-300:]
                    raise InputError(f"OpenDSS cannot solve this circuit: {reason}") from None
                settled = False
            finite = np.isfinite(self._dss.Circuit.TotalPower()[0])
            converged = settled and solution.Converged() and finite
            if controls and (solution.ControlIterations() > 1 or not converged):
                self._controls_acted = True
            if converged or not finite:
                return bool(converged)
        return False


def _read(source: str) -> tuple[list[Statement], list[str]]:
    """A source's statements, and the notes from reading them."""
    if source == "ieee13":
        return [Statement(parse(command)) for command in ieee13.dss_commands()], []
    path = Path(source)
    refuse_unreadable(path)
    if path.suffix.lower() != ".dss":
        raise InputError(
            'engine "opendss" reads .dss files, and "pandapower" pandapower and MATPOWER files'
        )
    script = Script(path).read()
    return script.statements, list(dict.fromkeys(script.notes))
