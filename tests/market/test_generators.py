"""Forecast errors, curtailment and carbon on the fast path, against hand calculation."""

import numpy as np
import pytest

import evplat
from triangles import cost, matpower_file, prices, run

FREE_FLOW = {"network.line_limits": False}


def test_real_time_differs_by_the_wind_and_the_load(tmp_path):
    wind = {"bus": 3, "max_mw": 200, "availability": 0.5, "actual_availability": [1.0, 0.0]}
    changes = {"network.generators.wind": wind, "network.actual_load_scale": [1.0, 1.5]}
    results = run(matpower_file(tmp_path), FREE_FLOW | changes)
    assert prices(results, "3") == pytest.approx(20)
    assert prices(results, "3", "real_time") == pytest.approx([0] * 12 + [40] * 12)
    assert cost(results) == pytest.approx(12 * (200 * 20 + 25 * 40))
    assert results.table("system").curtailed_mw.to_numpy() == pytest.approx([50] * 12 + [0] * 12)
    imbalance = results.ledger.query("account == 'imbalance'").set_index("payer").amount
    assert imbalance.to_dict() == pytest.approx({"load": 12 * 75 * 40, "operator": 12 * 75 * 40})


def test_an_aggregator_has_its_share_of_the_systems_tonnes(tmp_path):
    changes = {
        "time.start": "2025-01-06 12:00",
        "time.days": 2,
        "network.load_scale": [1.0, 1.6],
        "network.generators": {"1": {"carbon_kg_per_mwh": 900}, "2": {"carbon_kg_per_mwh": 400}},
        "aggregators.a": {"bus": 3, "fleet": {"vehicles": 100}, "terms": {"carbon_price": 80}},
    }
    results = run(matpower_file(tmp_path), FREE_FLOW | changes)
    own_mw = results.table("schedule").metered_mw.to_numpy()
    total_mw = own_mw + np.tile(np.repeat([150, 240], 12), 2)
    tonnes = 0.9 * np.minimum(total_mw, 200) + 0.4 * np.maximum(total_mw - 200, 0)
    assert results.table("system").carbon_t.to_numpy() == pytest.approx(tonnes)
    own_t = own_mw @ (tonnes / total_mw)
    assert results.table("carbon").carbon_t.sum() == pytest.approx(own_t)
    assert results.summary["aggregators"]["a"]["accounts"]["carbon"] == pytest.approx(-80 * own_t)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"generators.wind.max_mw": 9}, "To add one, give its bus"),
        ({"generators.wind.bus": 3}, "needs max_mw"),
        ({"generators.1": {"bus": 3, "max_mw": 9}}, "has a generator of this name"),
        ({"generators.1.availability": 80}, "availability: values must be from 0 to 1"),
        ({"storage.battery": {"bus": 9, "mw": 1, "mwh": 1}}, "battery: the network has no bus 9"),
    ],
)
def test_wrong_keys_are_named(tmp_path, keys, message):
    with pytest.raises(evplat.InputError, match=message):
        run(matpower_file(tmp_path), {f"network.{key}": value for key, value in keys.items()})
