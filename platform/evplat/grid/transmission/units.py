"""The columns that evplat adds to PyPSA's generators, told apart from a user's of the same name."""

from typing import Any

import numpy as np
import pandas as pd

from evplat.arrays import Floats

UNLIMITED_MW = 1e6
"""Stands for the size of an unlimited generator, such as an external grid."""


def unit_names(network: Any, generators: pd.DataFrame) -> pd.Series:
    """The unit that each generator is a piece of. Most are their own."""
    own = generators.index.to_series()
    if not _converted(network) or "unit" not in generators:
        return own
    return generators["unit"].where(generators["unit"].fillna("") != "", own).astype(str)


def no_load_costs(network: Any, generators: pd.DataFrame) -> Floats:
    if not _converted(network) or "no_load_cost" not in generators:
        return np.zeros(len(generators))
    return np.array(generators["no_load_cost"].fillna(0.0), float)


def times_size(per_unit: Floats, size: Floats) -> Floats:
    """`per_unit*size`, in which none of an infinite size is nothing, as in PyPSA."""
    return np.asarray(per_unit * np.where(per_unit == 0, 0.0, size))


def _converted(network: Any) -> bool:
    """Whether evplat made it from another format. The mark survives PyPSA's export."""
    return "closed_buses" in network.meta
