"""Days cleared with PyPSA's model, against PyPSA's own optimisation and against the fast path."""

import numpy as np
import pandas as pd
import pypsa
import pytest

import evplat
from evplat import Bid, Block, Strategy
from evplat.market import wires
from triangles import DAY, cost, matpower_file, notes, prices, pypsa_folder, run

pytestmark = pytest.mark.filterwarnings("ignore::Warning:pypsa", "ignore::Warning:linopy")

BATTERY = {
    "bus": "city",
    "p_nom": 45,
    "max_hours": 3,
    "efficiency_store": 0.9,
    "efficiency_dispatch": 0.9,
    "cyclic_state_of_charge": True,
}


def random_network(seed, minutes, days=1, commitment=True):
    """A ring with a chord, a hydrogen bus, and every part that links slots."""
    rng = np.random.default_rng(seed)
    count, dt_h = days * 1440 // minutes, minutes / 60
    network = pypsa.Network()
    network.set_snapshots(pd.date_range(DAY[0], periods=count, freq=f"{minutes}min"))
    network.snapshot_weightings.loc[:, :] = dt_h
    buses = list("abcde")

    def add(kind, names, **attributes):
        network.add(kind, names, **attributes)

    def series(names, low, high):
        wave = np.sin(np.arange(count)[:, None] * dt_h / 3.8 + rng.uniform(0, 6, len(names)))
        share = 0.45 + 0.45 * wave + rng.uniform(0, 0.1, wave.shape)
        return pd.DataFrame(low + (high - low) * share, network.snapshots, names)

    add("Bus", [*buses, "hydrogen"])
    ends = {"bus0": [*buses, "a"], "bus1": [*buses[1:], "a", "c"]}
    add("Line", list("123456"), **ends, x=rng.uniform(1, 3, 6), s_nom=rng.uniform(25, 70, 6))
    add("Load", buses, bus=buses, p_set=series(buses, 15, 70))
    add("Generator", buses, bus=buses, p_nom=150, marginal_cost=rng.uniform(120, 200, 5))
    add("Generator", ["wind"], bus="b", p_nom=150, p_max_pu=series(["wind"], 0, 1))
    ramps = {"ramp_limit_up": 0.15 * dt_h, "ramp_limit_down": 0.2 * dt_h}
    add("Generator", "coal", bus="a", p_nom=120, marginal_cost=rng.uniform(15, 30), **ramps)
    add(
        "Generator",
        "gas",
        bus="d",
        p_nom=70,
        p_min_pu=0.4 * commitment,
        marginal_cost=rng.uniform(40, 70),
        committable=commitment,
        start_up_cost=rng.uniform(100, 600),
        shut_down_cost=40,
        stand_by_cost=25,
        min_up_time=round(3 / dt_h),
        min_down_time=round(2 / dt_h),
        up_time_before=seed % 2,
        down_time_before=1 - seed % 2,
        ramp_limit_up=0.5 * dt_h,
        ramp_limit_start_up=0.6,
    )
    cyclic = {"cyclic_state_of_charge": bool(seed % 2), "state_of_charge_initial": 30}
    add("StorageUnit", "battery", **BATTERY | cyclic | {"bus": "c", "standing_loss": 0.01})
    add("StorageUnit", "dam", bus="e", p_nom=20, p_min_pu=0, max_hours=5, inflow=6, marginal_cost=1)
    add("Store", "tank", bus="hydrogen", e_nom=200, e_cyclic=True)
    add("Link", "electrolyser", bus0="b", bus1="hydrogen", p_nom=30, efficiency=0.7)
    add("Link", "turbine", bus0="hydrogen", bus1="e", p_nom=30, efficiency=0.55, marginal_cost=2)
    add("Link", "cable", bus0="a", bus1="d", p_nom=15, p_min_pu=-1)
    return network


def optimised(network):
    options = {"include_objective_constant": False, "log_to_console": False, "mip_rel_gap": 1e-7}
    assert network.optimize(**options)[1] == "optimal"
    return network


def operators_margin(results):
    ledger = results.ledger[results.ledger.account == "energy"]
    return ledger.amount[ledger.payee == "operator"].sum() - (
        ledger.amount[ledger.payer == "operator"].sum()
    )


@pytest.mark.parametrize(("seed", "minutes", "commitment"), [(0, 60, True), (1, 15, False)])
def test_a_random_day_agrees_with_pypsa(tmp_path, seed, minutes, commitment):
    network = random_network(seed, minutes, commitment=commitment)
    network.export_to_netcdf(tmp_path / "network.nc")
    results = run(tmp_path / "network.nc", {"time.step_minutes": minutes})
    assert cost(results) == pytest.approx(optimised(network).objective, rel=1e-6)
    if not commitment:
        for bus in "abcde":
            expected = network.buses_t.marginal_price[bus].to_numpy()
            assert prices(results, bus) == pytest.approx(expected, rel=1e-6, abs=1e-6)
    # With storage and links paid, all that the operator keeps is the lines' congestion rent.
    lines = results.table("congestion").query("market == 'day_ahead'")
    rent = (lines.flow_mw.abs() * lines.shadow_price).sum() * minutes / 60
    assert rent > 0
    assert operators_margin(results) == pytest.approx(rent)
    assert {"network storage", "network links"} <= set(results.ledger.payee)
