"""PyPSA's global constraints, such as a carbon cap.

One that spans a day is a constraint of that day. A longer one cannot be, so what it limits is
charged at its solved shadow price, as an allowance would be.
"""

from typing import Any

import numpy as np
import pandas as pd

from evplat.arrays import Floats
from evplat.case.inputs import Inputs
from evplat.errors import InputError
from evplat.grid.transmission.from_pypsa import how_to_solve, is_solved
from evplat.grid.transmission.generators import Generators, carrier_values
from evplat.grid.transmission.snapshots import Snapshots

_ON_DISPATCH = ("primary_energy", "operational_limit")
_ON_EXPANSION = (
    "transmission_volume_expansion_limit",
    "transmission_expansion_cost_limit",
    "tech_capacity_expansion_limit",
)
_LONGEST_DAY_H = 25


class Caps:
    def __init__(self, network: Any, source: str, snapshots: Snapshots, inputs: Inputs) -> None:
        self._network = network
        self._source = source
        table = network.global_constraints
        for name, kind in table.type[~table.type.isin(_ON_DISPATCH + _ON_EXPANSION)].items():
            inputs.note(
                f"network.source: the global constraint {name} is of the type '{kind}', which "
                "PyPSA's optimize does not apply. Nor does evplat."
            )
        table = table[table.type.isin(_ON_DISPATCH)]
        weights = network.snapshot_weightings.sum()
        self.span_h = float(weights.generators)
        self._priced: list[tuple[pd.Series, float]] = []
        """The constraints that span more than a day, each with its shadow price."""
        self.daily: pd.DataFrame = table
        """The constraints that the day's model holds, each scaled from `span_h` to its length."""
        if table.empty or max(self.span_h, snapshots.covered_h) <= _LONGEST_DAY_H:
            return
        if is_solved(network):
            self.daily = table.iloc[:0]
            for name, cap in table.iterrows():
                self._price(str(name), cap, weights.generators / weights.objective, inputs)
        elif snapshots.covered_h <= _LONGEST_DAY_H:
            inputs.note(
                f"network.source: its snapshots stand for {self.span_h:g} hours, so a day gets "
                "its share of each global constraint."
            )
        else:
            raise InputError(
                f"the global constraint {table.index[0]} spans more than a day, so it enters by "
                "its shadow price, and the network is not solved. " + how_to_solve(network, source)
            )

    def on_output(self, generators: Generators, first: int, end: int) -> Floats | float:
        """What the priced caps add to each generator's offer, as slots by entries."""
        added: Floats | float = 0.0
        for cap, price in self._priced:
            counted = self._counted(cap, generators.table)
            if cap.type == "primary_energy":
                added = added + price * generators.per_mwh(counted, first, end)
            else:
                added = added + price * counted / generators.sign
        return added

    def on_depletion(self, storage: pd.DataFrame) -> Floats:
        """The priced caps' charge for each MWh by which a store's level falls."""
        charges = [price * self._counted(cap, storage) for cap, price in self._priced]
        return np.asarray(sum(charges, np.zeros(len(storage))))

    def _counted(self, cap: pd.Series, table: pd.DataFrame) -> Floats:
        """What a cap counts of each element: for each MWh of fuel, or else of output."""
        if cap.type == "primary_energy":
            return carrier_values(self._network, table, cap.carrier_attribute)
        return np.array(table.carrier == cap.carrier_attribute, float)

    def _price(self, name: str, cap: pd.Series, weight: float, inputs: Inputs) -> None:
        if not np.isfinite(cap.mu):
            raise InputError(
                f"the global constraint {name} has no shadow price. "
                + how_to_solve(self._network, self._source)
            )
        # The sign of mu has changed between PyPSA's releases, so it is taken from the sense.
        price = weight * {"<=": abs(cap.mu), ">=": -abs(cap.mu)}.get(cap.sense, -cap.mu)
        self._priced.append((cap, price))
        inputs.note(
            f"network.source: the global constraint {name} spans more than a day, so it enters "
            f"offers by its solved shadow price, {price:g} for each unit of "
            f"{cap.carrier_attribute}. The cap itself is not enforced, and generation_cost "
            "leaves this price out."
        )
