"""What a power-flow engine offers."""

from dataclasses import dataclass
from typing import Protocol

from evplat.arrays import Floats

STEADY_OUTPUT = "its generators and storage keep the file's power in every slot, by night too."


@dataclass(frozen=True)
class Flow:
    """A converged power flow."""

    vm_pu: Floats
    loading_percent: Floats
    intake_kw: float
    losses_kw: float


class Engine(Protocol):
    model: str
    """The label of its results: `balanced` or `per phase`."""
    points: list[tuple[str, str]]
    """The node and phase of each voltage. A balanced engine's phase is empty."""
    sources: list[str]
    """The nodes whose voltage the grid above holds."""
    elements: list[str]
    """The line or transformer of each loading."""
    notes: list[str]
    """What the file describes and the power flows leave out."""

    def connect(self, node: str, phases: str | None) -> None:
        """Add a load of constant power and unity power factor, split equally over the phases."""

    def solve(self, load_scale: float, connected_kw: Floats) -> Flow | None:
        """None if the power flow does not converge."""
