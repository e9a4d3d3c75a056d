"""Ordinary network files give the costs and prices of their own libraries, or of hand work."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

import evplat
from triangles import CITY_MW, DAY, cost, matpower_file, notes, prices, pypsa_folder, run

PLAIN_COST = 87975
PLAIN_PRICES = [20] * 8 + [70] * 4 + [20, 20, 70, 70] + [110] * 4 + [70, 20, 20, 20]


@pytest.mark.parametrize(
    ("statements", "expected_cost", "expected_prices"),
    [
        ("mpc.bus(3, 3) = 150000; mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;", 115200, [20, 40, 60]),
        ("mpc.branch(1, 4) = 0;", 24 * (140 * 20 + 10 * 90), [20, 20, 90]),
        # All flow takes the branch without reactance, and half of what bus 2 sends.
        ("mpc.branch(3, 4) = 0;", 170400, [20, 55, 90]),
        # Two such branches side by side carry the sum of their ratings.
        ("mpc.branch(3:4, :) = [1 3 0 0 0 50 0 0 0 0 1; 1 3 0 0 0 20 0 0 0 0 1];", 170400, None),
        ("mpc.gencost(2, 1:10) = [1 0 0 3 0 0 33.333 270.117 100 810.35];", 43448.618, [20] * 3),
        (
            """mpc.gen(4:6, :) = [3 0 0 0 0 1 100 0 NaN 5; 9 0 0 0 0 1 100 0 9 0
                                  2 0 0 0 0 1 100 0 9 0];
            mpc.gencost(4:6, 1:8) = [2 0 0 4 1 1 1 1; 7 0 0 NaN 0 0 0 0; 1 0 0 2 5 5 1 1];
            mpc.branch(4, :) = [1 9 NaN NaN 0 0 0 0 0 0 0];""",
            115200,
            [20, 40, 60],
        ),
    ],
    ids=["units", "no reactance", "rated tie", "parallel ties", "rounded", "out of service"],
)
def test_matpower(tmp_path, statements, expected_cost, expected_prices):
    results = run(matpower_file(tmp_path, statements))
    assert cost(results) == pytest.approx(expected_cost, rel=1e-7)
    if expected_prices:
        assert [prices(results, bus)[0] for bus in "123"] == pytest.approx(expected_prices)


def test_pypsa_parts_that_change_nothing(tmp_path):
    unbuilt = {"type": "Al/St 240/40 4-bundle 380.0", "length": 9, "num_parallel": 0, "s_nom": 0}
    own = {"unit": "MW", "no_load_cost": 9, "site_extendable": "yes", "bus0": "elsewhere"}
    backstop = {"bus": "city", "p_nom": np.inf, "marginal_cost": 3000}
    folder = pypsa_folder(
        tmp_path,
        {"generators-efficiency": {"gas": np.linspace(0.4, 0.5, 24)}},
        lines={"planned": {"bus0": "north", "bus1": "city", **unbuilt}, "nm": {"s_nom": np.inf}},
        transformers={"planned": {"bus0": "mid", "bus1": "city", "x": 0.1, "s_nom": 0}},
        generators={"coal": own, "gas": own, "backstop": backstop},
    )
    results = run(folder)
    assert cost(results) == pytest.approx(PLAIN_COST)
    assert prices(results, "city") == pytest.approx(PLAIN_PRICES)
    assert cost(run(folder, {"network.generators.gas.cost": [0, 50, 0]})) == pytest.approx(89960)


def test_a_series_of_ratings_and_partly_blank_series(tmp_path):
    blank = [np.nan] * 23
    series = {
        "lines-s_max_pu": {"nc": [40 / 101, *blank]},
        "generators-p_set": {"peaker": [*blank, 10]},
    }
    results = run(pypsa_folder(tmp_path, series), {"time.step_minutes": 30})
    # At 40 MW, 46 of the first hour's 83 MW move from coal to gas.
    assert cost(results) == pytest.approx(PLAIN_COST + 46 * 25 + 10 * 90)
    assert prices(results, "city")[::2] == pytest.approx([70, *PLAIN_PRICES[1:]])
    assert "s_max_pu series of Line nc has blanks" in notes(results)


@pytest.mark.parametrize("hours", [1, 182.5])
def test_a_gap_between_snapshots_is_not_coverage(tmp_path, hours):
    typical = (DAY - pd.Timedelta(days=1)).append(DAY + pd.Timedelta(days=181))
    folder = pypsa_folder(tmp_path, snapshots=typical, hours=hours)
    with pytest.raises(evplat.InputError, match="cover 2025-01-05 00:00 to 2025-01-06 00:00, "):
        run(folder)
    assert cost(run(folder, {"time.start": "2025-07-06 00:00"})) == pytest.approx(PLAIN_COST)


def test_uneven_snapshots_last_as_long_as_their_weightings(tmp_path):
    folder = pypsa_folder(tmp_path, snapshots=DAY[[0, 1, 2, 12]], hours=[1, 1, 10, 12])
    assert cost(run(folder)) == pytest.approx(20 * np.dot(CITY_MW[:4], [1, 1, 10, 12]))


def test_a_carrier_under_which_pypsa_differs_is_noted(tmp_path):
    buses = {name: {"carrier": "electricity"} for name in ("north", "mid", "city")}
    results = run(pypsa_folder(tmp_path, buses=buses))
    assert cost(results) == pytest.approx(PLAIN_COST)
    assert "carrier 'electricity'" in notes(results)


def test_pandapower_storage_of_fixed_power_is_load_and_an_assumed_rating_is_noted(tmp_path):
    net = pandapower.networks.case9()
    pp.create_storage(net, 4, 5, 20)
    net.line.loc[3, "max_loading_percent"] = np.nan
    pp.to_json(net, tmp_path / "net.json")
    results = run(tmp_path / "net.json")
    net.line.loc[3, "max_loading_percent"] = 100
    pp.rundcopp(net)
    assert cost(results) == pytest.approx(24 * net.res_cost, rel=1e-6)
    assert "line 3 has no max_loading_percent, so 100% is taken" in notes(results)


def test_each_day_has_its_own_ratings(tmp_path):
    series = {"lines-s_max_pu": {"nc": [1] * 24 + [40 / 101] + [1] * 23}}
    two_days = pd.date_range(DAY[0], periods=48, freq="h")
    results = run(pypsa_folder(tmp_path, series, two_days), {"time.days": 2})
    assert cost(results) == pytest.approx(2 * PLAIN_COST + 46 * 25)
