"""A site's model, written into a strategy's linopy model."""

from collections.abc import Mapping

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from evplat.arrays import Floats
from evplat.fleet.planning.site_model import Rows, SiteModel


def add_site(model: linopy.Model, site: SiteModel) -> dict[str, linopy.Variable]:
    """The variables by the site model's names. In linopy, those start with `fleet_`."""
    variables = {}
    for name, one in site.variables.items():
        lower, upper = labelled(one.lower, one.dimension), labelled(one.upper, one.dimension)
        variables[name] = model.add_variables(lower, upper, name=f"fleet_{name}")
    for name, rows in site.rows.items():
        bound = labelled(rows.bound, rows.dimension)
        model.add_constraints(_sums(model, rows, variables), rows.sense, bound, f"fleet_{name}")
    return variables


def labelled(values: Floats, dimension: str | None) -> xr.DataArray:
    if dimension is None:
        return xr.DataArray(values.item())
    return xr.DataArray(values, [pd.RangeIndex(len(values), name=dimension)])


def _sums(
    model: linopy.Model, rows: Rows, variables: Mapping[str, linopy.Variable]
) -> linopy.LinearExpression:
    """linopy's operators cost milliseconds each, which adds up over a run. This skips them."""
    matrix = sparse.hstack(list(rows.terms.values()), format="csr")
    known = np.concatenate([variables[name].labels.values.ravel() for name in rows.terms])
    counts = np.diff(matrix.indptr)
    used = np.arange(counts.max(initial=1)) < counts[:, None]
    factors, labels = np.zeros(used.shape), np.full(used.shape, -1)
    factors[used] = matrix.data
    labels[used] = known[matrix.indices]
    dims = (rows.dimension, "_term")
    coords = {rows.dimension: pd.RangeIndex(len(counts), name=rows.dimension)}
    data = xr.Dataset({"coeffs": (dims, factors), "vars": (dims, labels)}, coords)
    return linopy.LinearExpression(data, model)
