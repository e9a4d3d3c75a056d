"""PyPSA's tables of elements: the columns and rows that evplat adds, and infinite sizes."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from evplat.arrays import Floats

NewElements: TypeAlias = dict[str, dict[str, object]]
"""By name, PyPSA's attributes of each element that a case adds to its network."""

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


def absolute_values(per_unit: Floats, size: Floats) -> Floats:
    """`per_unit*size`, with zero times infinity taken as zero, as in PyPSA."""
    return np.asarray(per_unit * np.where(per_unit == 0, 0.0, size))


def _converted(network: Any) -> bool:
    """Whether evplat made it from another format. The mark survives PyPSA's export."""
    return "closed_buses" in network.meta


def active_elements(network: Any, kind: str, new: NewElements | None = None) -> pd.DataFrame:
    """A component's elements in service, and `new` ones by name. The network is not changed."""
    component = network.components[kind]
    table = component.static[component.static.active]
    if not new:
        return table
    defaults = component.defaults.default[component.defaults.static].drop("name", errors="ignore")
    added = pd.DataFrame([defaults.to_dict() | row for row in new.values()], index=list(new))
    return pd.concat([table, added]) if len(table) else added
