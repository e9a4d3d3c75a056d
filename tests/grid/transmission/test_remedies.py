"""The lines of Python in a refusal of a PyPSA network write a file that runs."""

import textwrap

import pandas as pd
import pypsa
import pytest

import evplat
from triangles import DAY, cost, run

pytestmark = pytest.mark.filterwarnings(
    "ignore::Warning:pypsa", "ignore::Warning:linopy", "ignore::FutureWarning"
)


def town(snapshots, periods=None):
    network = pypsa.Network()
    network.set_snapshots(snapshots)
    if periods:
        network.set_investment_periods(periods)
    network.add("Bus", ["city", "port"])
    network.add("Link", "cable", bus0="port", bus1="city", p_nom=100)
    network.add("Load", "city", bus="city", p_set=[40.0, 80.0] * (len(network.snapshots) // 2))
    network.add("Generator", "gas", bus="port", p_nom=100, marginal_cost=50)
    return network


def cost_after_remedy(network, folder, refusal):
    network.export_to_netcdf(folder / "town.nc")
    with pytest.raises(evplat.InputError, match=refusal) as error:
        run(folder / "town.nc")
    exec(textwrap.dedent(str(error.value).partition("\n")[2]), {})
    return cost(run(folder / "town-solved.nc"))


def test_one_investment_period_keeps_what_is_built_by_then_and_its_own_cap(tmp_path):
    network = town(pd.date_range(DAY[0], periods=4, freq="h"), [2030, 2040])
    network.add("Carrier", "coal", co2_emissions=1)
    sized = {"p_nom_extendable": True, "p_nom_max": 10, "capital_cost": 1}
    network.add("Generator", "wind", bus="city", build_year=2030, lifetime=30, **sized)
    network.add("Generator", "later", bus="city", p_nom=99, build_year=2040, lifetime=30)
    network.add("Generator", "coal", bus="city", p_nom=99, marginal_cost=20, carrier="coal")
    for period, tonnes in ((2030, 100), (2040, 0)):
        cap = {"investment_period": period, "sense": "<=", "constant": tonnes}
        network.add("GlobalConstraint", f"co2 {period}", carrier_attribute="co2_emissions", **cap)
    coal_mwh = 6 * 100
    expected = 20 * coal_mwh + 50 * (24 * 50 - coal_mwh)
    assert cost_after_remedy(network, tmp_path, "investment periods") == pytest.approx(expected)


def test_modules_a_delay_and_a_stray_load_are_mended_at_once(tmp_path):
    network = town(pd.date_range(DAY[0], periods=24, freq="h"))
    network.links["delay"] = 2
    network.add("Load", "stray", bus="nowhere", p_set=5)
    modules = {"p_nom": 90, "p_nom_mod": 30, "p_min_pu": 0.9, "committable": True}
    network.add("Generator", "engines", bus="city", marginal_cost=[10.0] * 24, **modules)
    expected = 12 * (30 + 60) * 10 + 12 * (10 + 20) * 50
    assert cost_after_remedy(network, tmp_path, "in modules") == pytest.approx(expected)


def test_numbered_snapshots_become_the_runs_hours(tmp_path):
    found = cost_after_remedy(town(range(4)), tmp_path, "rising dates")
    assert found == pytest.approx(24 * 60 * 50)


def test_one_scenario_keeps_the_capacity_that_suits_them_all(tmp_path):
    network = town(pd.date_range(DAY[0], periods=4, freq="h"))
    network.add("Generator", "wind", bus="city", p_nom_extendable=True, capital_cost=150)
    network.set_scenarios(["calm", "stormy"])
    assert cost_after_remedy(network, tmp_path, "stochastic") == pytest.approx(12 * 40 * 50)
