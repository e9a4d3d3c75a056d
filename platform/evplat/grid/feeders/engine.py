"""What a power-flow engine offers."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from evplat.arrays import Floats
from evplat.errors import InputError, listing

STEADY_OUTPUT = "its generators and storage keep the file's power in every slot, by night too."
UNUSED_PROFILES = (
    "its load shapes are not used, and its generators and storage keep the file's power in every "
    "slot, by night too (key: file_profiles)."
)


@dataclass(frozen=True)
class Flow:
    """A converged power flow."""

    vm_pu: Floats
    loading_percent: Floats
    intake_kw: float
    losses_kw: float
    current_percent: NDArray[np.complex128]
    """Each rated conductor's phasor, against its rating. An element's loading is its largest."""


@dataclass(frozen=True)
class Customer:
    """A load of the feeder's own."""

    name: str
    node: str
    phases: str


@dataclass(frozen=True)
class Layout:
    ends: list[tuple[str, str]]
    """The two nodes of each rated element."""
    links: list[tuple[str, str]]
    """Every pair of nodes that something joins, rated or not."""
    positions: dict[str, tuple[float, float]]
    """The coordinates that the file gives."""


class Engine(Protocol):
    model: str
    """The label of its results: `balanced` or `per phase`."""
    points: list[tuple[str, str]]
    """The node and phase of each voltage. A balanced engine's phase is empty."""
    sources: list[str]
    """The nodes whose voltage the grid above holds."""
    elements: list[str]
    """The line or transformer of each loading."""
    customers: list[Customer]
    layout: Layout
    moments: Floats | None
    """Each slot's place in the file's profiles, if they are followed."""
    notes: list[str]
    """What the file describes and the power flows leave out."""
    unscaled: list[str]
    """The loads that `load_scale` cannot reach."""

    def connect(self, node: str, phases: str | None) -> None:
        """Add a load of constant power and unity power factor, split equally over the phases."""

    def connect_customer(self, customer: Customer) -> None:
        """Add such a load, wired as the customer is."""

    def solve(
        self,
        load_scale: float,
        connected_kw: Floats,
        moment: float | None = None,
        *,
        controls: bool = True,
    ) -> Flow | None:
        """None if the power flow does not converge. No solve depends on an earlier one."""


def unknown_node(node: str, nodes: Iterable[str], dead: Iterable[str]) -> InputError:
    if node.lower() in map(str.lower, dead):
        return InputError(f"node: node {node} is islanded: no closed path leads to the source")
    names = {name.lower(): name for name in nodes}
    near = [f"'{names[name]}'" for name in get_close_matches(node.lower(), names, n=3)]
    remedy = (
        f"Did you mean {' or '.join(near)}?"
        if near
        else f"Choose from: {listing(names.values(), most=20)}."
    )
    return InputError(f"node: the feeder has no node '{node}'. {remedy}")


def check_phases(node: str, wanted: str | None, present: str) -> None:
    if missing := set(wanted or "") - set(present):
        raise InputError(
            f"phases: node {node} has no phase '{min(missing)}', only {listing(present)}"
        )


def dead_note(dead: list[str], load_kw: float) -> list[str]:
    if not dead:
        return []
    load = f", with {load_kw:,.1f} kW of load" if load_kw else ""
    return [f"node {listing(dead)} is islanded, so it is left out{load}."]
