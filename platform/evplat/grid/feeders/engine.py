"""What a power-flow engine is given, and what it offers."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from difflib import get_close_matches
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evplat.arrays import Floats
from evplat.case.schema import Feeder
from evplat.case.timeline import Timeline
from evplat.errors import InputError, listing

HOUR = pd.Timedelta(hours=1)
# A day's profile may hold both midnights, or be given by points of which the last is at 23:00.
_DAY_H = (23.0, 25.0)
_SHORTEST_YEAR_H = 364 * 24
STEADY_OUTPUT = "its generators and storage keep the file's power in every slot, by night too."
UNUSED_PROFILES = (
    "its load shapes are not used, and its generators and storage keep the file's power in every "
    "slot, by night too (key: file_profiles)."
)


class ProfileClock:
    """Where a run's slots lie in a feeder file's profiles. Both go by the local clock."""

    def __init__(self, settings: Feeder, timeline: Timeline) -> None:
        self.starts = timeline.times(0, timeline.slots).tz_localize(None)
        """Each slot's start, without a zone."""
        self.slot_h = timeline.dt_h
        self.zone = timeline.zone
        self.given_start = settings.profile_start
        self.given_step_minutes = settings.profile_step_minutes

    def hours_of_day(self) -> Floats:
        return np.asarray((self.starts - self.starts.normalize()) / HOUR)

    def hours_into(self, name: str, length_h: float, dated: pd.Timestamp | None = None) -> Floats:
        """Each slot's start, in hours from a profile's own.

        One without dates starts on 1 January. A year repeats, and so does a day without a date;
        any other length must cover the run.
        """
        first = self.given_start or dated or datetime(self.starts[0].year, 1, 1)
        first = self.local(pd.Timestamp(first))
        hours: Floats = np.asarray((self.starts - first) / HOUR)
        if hours.min() >= 0 and hours.max() + self.slot_h <= length_h + 1e-6:
            return hours
        if is_a_day(length_h) and (self.given_start or not dated):
            return hours % 24
        if length_h >= _SHORTEST_YEAR_H:
            return self._by_date(first, length_h)
        last = first + length_h * HOUR
        ours = self.starts[-1] + self.slot_h * HOUR
        raise InputError(
            f"file_profiles: {name} covers {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}, which "
            f"does not cover the run from {self.starts[0]:%Y-%m-%d %H:%M} to {ours:%Y-%m-%d %H:%M}."
            + (
                " Move the run, or say in profile_start when the profiles begin"
                if length_h >= (ours - self.starts[0]) / HOUR
                else " Shorten the run, or leave file_profiles off"
            )
        )

    def local(self, times: Any) -> Any:
        return times.tz_convert(self.zone).tz_localize(None) if times.tz else times

    def _by_date(self, first: pd.Timestamp, length_h: float) -> Floats:
        """The same date and time in the profile's year; 29 February may become the 28th."""
        days = self.starts.normalize()
        offsets = {}
        for day in days.unique():
            same = day + pd.DateOffset(years=first.year - day.year)
            offsets[day] = (
                same + pd.DateOffset(years=int(same < first.normalize())) - first
            ) / HOUR
        hours = np.array([offsets[day] for day in days]) + self.hours_of_day()
        return np.asarray(hours % length_h)


def is_a_day(length_h: float) -> bool:
    return _DAY_H[0] <= length_h <= _DAY_H[1]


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
class Place:
    """Where a load connects: one of the feeder's own, or an aggregator's."""

    name: str
    node: str
    phases: str
    """Empty in a balanced flow."""


class Engine(Protocol):
    model: str
    """The label of its results: `balanced` or `per phase`."""
    points: list[tuple[str, str]]
    """The node and phase of each voltage. A balanced engine's phase is empty."""
    sources: list[str]
    """The nodes whose voltage the grid above holds."""
    elements: list[str]
    """The line or transformer of each loading."""
    ends: list[tuple[str, str]]
    """The two nodes of each of those elements."""
    links: list[tuple[str, str]]
    """Every pair of nodes that something joins, rated or not."""
    positions: dict[str, tuple[float, float]]
    """The nodes' coordinates, where the file gives them."""
    customers: list[Place]
    """The feeder's own loads."""
    moments: Floats | None
    """Each slot's place in the file's profiles, if they are followed."""
    notes: list[str]
    """What the file describes and the power flows leave out."""
    unscaled: list[str]
    """The loads that `load_scale` cannot reach."""

    def connect(self, node: str, phases: str | None) -> None:
        """Add a load of constant power and unity power factor, split equally over the phases."""

    def connect_customer(self, customer: Place) -> None:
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
