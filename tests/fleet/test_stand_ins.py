"""The checks that let a fast path stand in for a model."""

import functools
import hashlib
import importlib
import os
import sys
from itertools import product

import linopy
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import evplat
from evplat import could_bind, is_unedited
from evplat.testing import bid_view
from support import small_case

THREE = pd.RangeIndex(3, name="i")


def test_a_row_could_bind_exactly_if_a_corner_of_the_ranges_breaks_it():
    rng, model, broken = np.random.default_rng(1), linopy.Model(), []
    x = model.add_variables(coords=[THREE], name="x")
    low, high = np.array([-1.0, 0, 2]), np.array([1.0, 2, 2])
    corners = np.array(list(product(*zip(low, high, strict=True))))
    for number in range(40):
        factors, right = rng.integers(-1, 2, 3), int(rng.integers(-4, 5))
        sign, holds = [("<=", np.less_equal), (">=", np.greater_equal), ("=", np.equal)][number % 3]
        left = (x * xr.DataArray(factors, [THREE])).sum()
        model.add_constraints(left, sign, right, name=f"row{number}")
        if not holds(corners @ factors, right).all():
            broken.append(f"row{number}")
    assert 10 < len(broken) < 35
    assert could_bind(model, {"x": (low, high)}) == broken


def test_an_answer_is_checked_against_bounds_integers_and_unmasked_rows():
    model = linopy.Model()
    x = model.add_variables(0, 5, coords=[THREE], name="x", integer=True)
    model.add_constraints(x <= 1, mask=xr.DataArray([True, False, False], [THREE]), name="first")

    def broken(*values, **keys):
        return could_bind(model, {"x": (values, values)}, **keys)

    assert broken(1, 5, 0) == []
    assert broken(2, 5, 0) == ["first"]
    assert broken(2, 5, 0, apart_from=["fir*"]) == []
    assert broken(1, 6, 0) == broken(1, 2.5, 0) == ["x"]


def test_a_fleets_totals_range_over_what_its_chargers_can_do():
    model = linopy.Model()
    fleet = bid_view().fleet(model)
    model.add_constraints(fleet.net_mw <= 0.005, name="the_rating")
    model.add_constraints(fleet.net_mw <= 0.004, name="fleet_cap")
    assert could_bind(model, fleet=fleet) == ["fleet_cap"]


def test_an_edit_or_a_replaced_method_is_noticed(tmp_path, monkeypatch):
    text, path = "class Model:\n    def rows(self):\n        return 1\n", tmp_path / "pinned.py"
    path.write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    digest = hashlib.sha256(text.encode()).hexdigest()[:16]
    assert is_unedited("pinned", digest)
    assert "pinned" not in sys.modules
    module = importlib.import_module("pinned")
    assert is_unedited("pinned", digest)
    with monkeypatch.context() as patch:
        patch.setattr(module.Model, "rows", functools.wraps(module.Model.rows)(lambda self: 2))
        assert not is_unedited("pinned", digest)
    path.write_text(text.replace("1", "2"))
    os.utime(path, (0, 0))
    assert not is_unedited("pinned", digest)
    del sys.modules["pinned"]


@pytest.mark.parametrize("strategy", ["provisional-bidding", "igdt-cooperation"])
@pytest.mark.parametrize(
    "terms", [{"export_price": 20}, {"demand_charges": [{"price_per_kw": 1, "period": "day"}]}]
)
def test_a_sites_own_rows_do_not_count_as_added_constraints(strategy, terms):
    """Counted so, they would hold dispatch to a stale award where deviating is free."""

    def profit(name):
        own = {"strategy": name, "fleet": {"vehicles": 6}, "terms": terms}
        return evplat.run(small_case(aggregators__a=own)).aggregators.profit.item()

    assert profit(strategy) == pytest.approx(profit("price-taker"))
