"""The parts of a network that need PyPSA's model: storage, links, ramps and commitment."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from evplat.arrays import Floats, Ints
from evplat.case.inputs import Inputs
from evplat.errors import listing
from evplat.grid.transmission.caps import Caps
from evplat.grid.transmission.generators import Generators
from evplat.grid.transmission.snapshots import Snapshots
from evplat.grid.transmission.units import active_elements

LINKS = ("Link", "Process")
MACHINES = ("Generator", *LINKS)
"""The kinds that may ramp and be committed."""
RAMPS = ("ramp_limit_up", "ramp_limit_down")


@dataclass(frozen=True)
class StorageKeys:
    """PyPSA's names for one kind of storage."""

    level: str
    initial: str
    cyclic: str
    discharge: str
    charge: str | None
    """None where charging is a negative discharge."""


STORAGE = {
    "StorageUnit": StorageKeys(
        "state_of_charge",
        "state_of_charge_initial",
        "cyclic_state_of_charge",
        "p_dispatch",
        "p_store",
    ),
    "Store": StorageKeys("e", "e_initial", "e_cyclic", "p", None),
}


@dataclass(frozen=True)
class State:
    """The storage levels, outputs and up and down times with which a day starts."""

    level_mwh: Floats
    """For each store. NaN leaves it open, and it then ends the horizon where it began."""
    output_mw: Floats
    """For each machine, in the last slot. NaN leaves its first ramp free."""
    up_slots: Ints
    down_slots: Ints


class Plant:
    """A network's stores and machines. Arrays follow the order of `STORAGE` or of `MACHINES`."""

    def __init__(
        self,
        network: Any,
        inputs: Inputs,
        snapshots: Snapshots,
        generators: Generators,
        caps: Caps,
        storage_units: pd.DataFrame,
    ) -> None:
        assert inputs.case.network is not None
        self._settings = inputs.case.network
        self._dt_h = inputs.timeline.dt_h
        self._snapshots = snapshots
        self._generators = generators
        self.tables = {kind: active_elements(network, kind) for kind in (*LINKS, "Store")}
        self.tables["Generator"] = generators.table
        self.tables["StorageUnit"] = storage_units
        self.stores = [name for kind in STORAGE for name in self.tables[kind].index]
        self.links = [name for kind in LINKS for name in self.tables[kind].index]
        self.cyclic = self._of_stores(lambda table, keys: table[keys.cyclic]).astype(bool)
        self._initial_mwh = self._of_stores(lambda table, keys: table[keys.initial])
        self._added = np.isin(self.stores, list(self._settings.storage))
        on_depletion = self._of_stores(lambda table, _: caps.on_depletion(table))
        self.depletion_price = np.where(self.cyclic, 0.0, on_depletion)
        self.committable = self.of_machines("committable").astype(bool)
        budgeted = np.isfinite(generators.table[["e_sum_min", "e_sum_max"]].astype(float))
        self.has_memory = bool(self.stores or self.committable.any() or self._has_ramps())
        """Whether a slot depends on the one before it."""
        self.needs_model = self.has_memory or bool(
            self.links or len(caps.daily) or budgeted.any(axis=None)
        )
        if self.has_memory and snapshots.varying and not snapshots.are_weighted_as_timed:
            inputs.note(
                "network.source: its snapshots' weightings are not their lengths in hours. evplat "
                "goes by the clock, so PyPSA would run its storage and starts differently."
            )
        if budgeted.any(axis=None) and caps.span_h > 25:
            inputs.note(
                f"network.source: generator {listing(budgeted.index[budgeted.any(axis=1)])} has "
                "an energy limit over more than a day. Each clearing gets its share by length."
            )

    def of_machines(self, key: str) -> Floats:
        return np.concatenate([self.tables[kind][key].to_numpy(float) for kind in MACHINES])

    def slots_of(self, snapshots: Floats) -> Ints:
        """A length in snapshots as whole slots, rounded up."""
        return np.ceil(snapshots * self._snapshots.slots_each - 1e-9).astype(np.int64)

    def opening_state(self, end: int) -> State:
        """The state at the run's start, for a first clearing that reaches the slot `end`."""
        solved = self._solved_mwh(0, end)
        given = np.where(self.cyclic, np.nan, self._initial_mwh * self._settings.scale)
        output = self.of_machines("p_init") * self._settings.scale
        output[: len(self._generators.sign)] *= self._generators.sign
        return State(
            level_mwh=np.where(np.isnan(solved), given, solved),
            output_mw=output,
            up_slots=self.slots_of(self.of_machines("up_time_before")),
            down_slots=self.slots_of(self.of_machines("down_time_before")),
        )

    def closing_mwh(self, end: int, opening_mwh: Floats) -> Floats:
        """Each store's level where a clearing's horizon ends; NaN leaves it free.

        It is that of the file's own solution, which knows the seasons. Without one, a cyclic store
        returns to `opening_mwh`, its level at the run's start.
        """
        returning = np.where(self.cyclic | self._added, opening_mwh, np.nan)
        solved = np.where(self.depletion_price == 0, self._solved_mwh(end, end), np.nan)
        if end == self._snapshots.last_slot and self._spans_file(end):
            return returning
        return np.where(np.isnan(solved), returning, solved)

    def _solved_mwh(self, slot: int, end: int) -> Floats:
        """Levels at a slot in the file's own solution; NaN if one clearing spans the file."""
        if slot == 0 and self._spans_file(end):
            return np.full(len(self.stores), np.nan)
        levels = []
        for kind, keys in STORAGE.items():
            table = self.tables[kind]
            opening = np.where(table[keys.cyclic].astype(bool), np.nan, table[keys.initial])
            levels.append(self._snapshots.solved_levels(kind, table, keys.level, slot, opening))
        return np.where(self._added, np.nan, np.concatenate(levels) * self._settings.scale)

    def _spans_file(self, end: int) -> bool:
        """Whether the run's slots before `end` last as long as all the file's snapshots."""
        return end * self._dt_h >= self._snapshots.covered_h

    def _of_stores(self, column: Callable[[pd.DataFrame, StorageKeys], Any]) -> Floats:
        parts = [column(self.tables[kind], keys) for kind, keys in STORAGE.items()]
        return np.concatenate([np.asarray(part, float) for part in parts])

    def _has_ramps(self) -> bool:
        return any(
            np.isfinite(self.tables[kind][key].astype(float)).any()
            or len(self._snapshots.varies(kind, self.tables[kind], key))
            for kind in MACHINES
            for key in RAMPS
        )
