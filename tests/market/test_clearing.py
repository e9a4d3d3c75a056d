"""Nodal prices against reference values, PyPSA, pandapower and hand calculation."""

import pickle

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pypsa
import pytest
from scipy import sparse

import evplat
from evplat import Bid, Block, Strategy
from evplat.solver import backends
from evplat.solver.program import Program
from support import CASES, NODAL, SHARED, needs_shared, small_case

REFERENCE = SHARED / "reference" / "clearing"
TWO_BUSES = """function mpc = two
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 135; 5 1 {load} 0 {shunt} 0 1 1 0 135];
mpc.gen = [1 0 0 0 0 1 100 1 200 0; 5 0 0 0 0 1 100 1 {local} 0; 5 0 0 0 0 1 100 0 99 0];
mpc.branch = [{branches}];
mpc.gencost = [{cost}; 2 0 0 2 50 7; 2 0 0 2 1 1000];
"""


def two_buses(tmp_path, **changes):
    values = {
        "load": 100,
        "shunt": 0,
        "local": 200,
        "cost": "2 0 0 2 10 0",
        "branches": "1 5 0 0.1 0 60 0 0 0 0 1",
    }
    path = tmp_path / "two.m"
    path.write_text(TWO_BUSES.format(**values | changes))
    return path


def network_only(source, *changes, **keys):
    return small_case(NODAL, {"aggregators": {}, "network.source": str(source)}, *changes, **keys)


def first_prices(results):
    return results.prices.groupby("bus").day_ahead.first()


def hourly_cost(results):
    return results.summary["system"]["generation_cost"] / 24


def check_against_reference(results, name):
    costs = pd.read_csv(REFERENCE / "costs.csv", comment="#", index_col="case").objective
    prices = pd.read_csv(REFERENCE / "prices.csv", comment="#", dtype={"bus": str})
    expected = prices[prices.case == name].set_index("bus").price
    assert hourly_cost(results) == pytest.approx(costs[name], rel=1e-6)
    table = results.prices
    assert table.day_ahead.to_numpy() == pytest.approx(expected[table.bus].to_numpy(), rel=1e-5)


@needs_shared
@pytest.mark.parametrize("name", ["case5_pjm", "case30_ieee", "case118_ieee"])
def test_power_grid_lib(name):
    check_against_reference(
        evplat.run(network_only(REFERENCE / f"pglib_opf_{name}.m")), f"pglib_{name}"
    )


@needs_shared
@pytest.mark.parametrize("load", ["152.3", "200", "245.1", "200_ev_2526at32"])
def test_the_papers_system(load):
    class Fixed(Strategy):
        def bid(self, view):
            return Bid.at_any_price(16.5 * ("ev" in load))

    changes = {
        "network.load_mw": float(load.partition("_")[0]),
        "network.generators.*.margin": 0.0,
        "market.rounds": 1,
        "aggregators.*.fleet.vehicles": 0,
        "market.virtual_mw": 16.5,  # the fixed bid stands for vehicles
    }
    if "ev" in load:
        changes["network.line_ratings_mw"] = {"25-26": 32.0}
    case = evplat.load_case(CASES / "ieee30.toml", changes)
    results = evplat.run(case, strategies={name: Fixed() for name in case.aggregators})
    # No vehicle takes the award, so the cost that counts here is the day-ahead schedule's.
    results.summary["system"]["generation_cost"] = results.table("clearings").generation_cost[0]
    check_against_reference(results, f"mod30_{load}")


@pytest.mark.parametrize("seed", range(3))
def test_random_days_match_pypsas_own_optimisation(seed, tmp_path):
    rng = np.random.default_rng(seed)
    network = evplat.load_network("ieee30")
    network.set_snapshots(pd.date_range("2025-01-06 12:00", periods=24, freq="h"))
    network.loads_t.p_set = pd.DataFrame(
        network.loads.p_set.values * rng.uniform(0.8, 1.4, (24, 30)),
        network.snapshots,
        network.loads.index,
    )
    network.generators.marginal_cost *= rng.uniform(5, 15, 6)
    network.generators.marginal_cost_quadratic = 0.0
    network.generators_t.p_max_pu["13"] = rng.uniform(0.7, 1, 24)
    network.add(
        "Generator",
        network.buses.index,
        " peaker",
        bus=network.buses.index,
        p_nom=9,
        marginal_cost=rng.uniform(60, 90, 30),
    )
    network.generators = network.generators.drop(columns=["unit", "no_load_cost"])
    path = tmp_path / ("network.nc" if seed else "folder")
    (network.export_to_netcdf if seed else network.export_to_csv_folder)(path)
    results = evplat.run(network_only(path))
    assert network.optimize(include_objective_constant=False, log_to_console=False)[1] == "optimal"
    ours = results.prices.pivot(index="time", columns="bus", values="day_ahead")
    assert len(results.table("congestion"))
    assert ours[network.buses.index].values == pytest.approx(
        network.buses_t.marginal_price.values, rel=1e-6
    )
    assert results.summary["system"]["generation_cost"] == pytest.approx(
        network.objective, rel=1e-7
    )


@pytest.mark.parametrize("name", ["case30", "case14"])
def test_pandapower_files_match_its_own_optimisation(name, tmp_path):
    net = getattr(pandapower.networks, name)()
    net.load.p_mw *= 1.3
    net.line.loc[2, "parallel"] = 2
    net.line.loc[5, "in_service"] = False
    pp.create_shunt(net, 4, 0, p_mw=2)
    pp.create_sgen(net, 3, 5)
    if name == "case14":
        net.line.loc[0, "max_i_ka"] = 0.5
        net.trafo.loc[0, "shift_degree"] = 3
    pp.to_json(net, tmp_path / "net.json")
    results = evplat.run(network_only(tmp_path / "net.json"))
    pp.rundcopp(net)
    assert net.res_bus.lam_p.std() > 0.01
    assert first_prices(results)[net.bus.index.astype(str)].values == pytest.approx(
        net.res_bus.lam_p.values, rel=1e-4
    )
    assert hourly_cost(results) == pytest.approx(net.res_cost, rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "cost", "prices"),
    [
        ({}, 600 + 2000 + 7, [10, 50]),
        ({"shunt": 4}, 600 + 2200 + 7, [10, 50]),
        ({"branches": "1 5 0 0.1 0 0 0 0 0 0 1"}, 1000 + 7, [10, 10]),  # 0 is unlimited
        ({"branches": "1 5 0 0.1 0 60 0 0 0 0 1; 1 5 0 0.1 0 60 0 0 0 0 0"}, 2607, [10, 50]),
        # A tap of 2 halves the second branch's share: 60 + 30 MW.
        ({"branches": "1 5 0 0.1 0 60 0 0 0 0 1; 1 5 0 0.1 0 0 0 0 2 0 1"}, 900 + 507, [10, 50]),
        # A shift of 0.04 rad takes 40 MW off the second branch: 60 + 20 MW.
        (
            {"branches": f"1 5 0 .1 0 60 0 0 0 0 1; 1 5 0 .1 0 0 0 0 1 {np.degrees(0.04)} 1"},
            1807,
            [10, 50],
        ),
        ({"branches": f"1 5 0 0.1 0 0 0 0 0 0 1 -9 {np.degrees(0.03)}"}, 300 + 3507, [10, 50]),
        ({"cost": "1 0 0 3 0 5 40 405 200 3605"}, 5 + 400 + 400 + 2007, [20, 50]),
        ({"branches": "1 5 0 0.1 0 60 0 0 0 0 0"}, 5007, [None, 50]),  # two islands
    ],
)
def test_nothing_in_a_matpower_file_is_dropped(tmp_path, changes, cost, prices):
    results = evplat.run(network_only(two_buses(tmp_path, **changes)))
    assert hourly_cost(results) == pytest.approx(cost)
    for found, expected in zip(first_prices(results)[["1", "5"]], prices, strict=True):
        assert expected is None or found == pytest.approx(expected)


def test_load_that_cannot_be_carried_is_shed_at_the_cap(tmp_path):
    results = evplat.run(network_only(two_buses(tmp_path, local=30)))
    assert first_prices(results)["5"] == pytest.approx(4000)
    assert results.summary["system"]["shed_mwh_by_cause"] == pytest.approx({"line 1-5": 240})
    assert "energy_at_cap" in set(results.ledger.account)


def test_equal_bids_share_pro_rata_and_a_low_bid_wins_nothing(tmp_path):
    class Buys(Strategy):
        def __init__(self, mw, price):
            super().__init__()
            self.block = Block(mw, price)

        def bid(self, view):
            return Bid([self.block])

    everyone = {name: {"bus": 5, "fleet": {"vehicles": 0}} for name in "abcd"}
    case = network_only(two_buses(tmp_path, load=40), aggregators=everyone)
    bids = {"a": Buys(10, 30), "b": Buys(50, 30), "c": Buys(5, 29), "d": Buys(2, 31)}
    results = evplat.run(case, strategies=bids)
    assert results.aggregators.awarded_mwh.values / 24 == pytest.approx([3, 15, 0, 2])
    assert first_prices(results)["5"] == pytest.approx(30)


def test_what_cannot_be_represented_is_refused_by_name(tmp_path):
    def refused(path, message):
        with pytest.raises(evplat.InputError, match=message):
            evplat.run(network_only(path))

    refused(two_buses(tmp_path, cost="2 0 0 4 1 0 10 0"), "bus 1 is above the second degree")
    refused(two_buses(tmp_path, cost="1 0 0 3 0 0 40 900 200 1000"), "bus 1 is not convex")
    refused(two_buses(tmp_path, branches="1 7 0 1 0 60 0 0 0 0 1"), "bus 7, which is not defined")
    for line, message in (
        ("mpc.reserves.zones = [1 1 1];", "mpc.reserves.zones"),
        ("mpc = scale_load(2, mpc);", "runs no MATLAB code"),
    ):
        path = two_buses(tmp_path)
        path.write_text(path.read_text() + line)
        refused(path, message)
    net = pandapower.networks.case9()
    (tmp_path / "disguised.json").write_bytes(pickle.dumps({}))
    refused(tmp_path / "disguised.json", "pickles")
    pp.create_storage(net, 3, 1, 5, controllable=True)
    pp.to_json(net, tmp_path / "net.json")
    refused(tmp_path / "net.json", "storage 0 is controllable")
    network = pypsa.Network()
    network.add("Bus", ["a", "b"])
    network.add("Link", "cable", bus0="a", bus1="b", delay=2)
    network.export_to_netcdf(tmp_path / "link.nc")
    refused(tmp_path / "link.nc", "Link cable with a delay cannot be represented")


def test_a_wrong_answer_called_optimal_is_never_used(monkeypatch):
    one = np.ones(2)
    program = Program(
        np.array([10.0, 20]),
        0 * one,
        5 * one,
        sparse.csc_array([one]),
        np.array([7.0]),
        np.array([7.0]),
    )

    def wrong_price(*_):
        return np.array([5.0, 2]), np.array([35.0])

    monkeypatch.setattr(backends, "_active_set", wrong_price)
    assert backends.solve(program).duals == pytest.approx([20])
    monkeypatch.setattr(backends, "_interior_point", wrong_price)
    with pytest.raises(evplat.SolverError, match="misses optimality"):
        backends.solve(program)


def test_a_pandapower_generator_without_a_cost_is_noted(tmp_path):
    net = pandapower.networks.case9()
    net.poly_cost = net.poly_cost[~((net.poly_cost.et == "gen") & (net.poly_cost.element == 1))]
    pp.to_json(net, tmp_path / "net.json")
    results = evplat.run(small_case(NODAL, network__source=str(tmp_path / "net.json")))
    assert "bus 2 has no cost" in results.summary["notes"][0]


def nine_buses(tmp_path, change):
    net = pandapower.networks.case9()
    change(net)
    pp.to_json(net, tmp_path / "net.json")
    return net, tmp_path / "net.json"


def add_a_leaf(net, **line):
    pp.create_load(net, leaf := pp.create_bus(net, 345), 12)
    return pp.create_line_from_parameters(net, 4, leaf, 1, 0, 50, 0, 1, **line)


@pytest.mark.parametrize(
    ("change", "notes"),
    [
        (lambda net: add_a_leaf(net, in_service=False), 1),
        (lambda net: pp.create_switch(net, 4, add_a_leaf(net), "l", closed=False), 1),
        (lambda net: pp.create_switch(net, net.line.from_bus[1], 1, "l", closed=False), 0),
    ],
    ids=["line out", "leaf switched off", "ring opened"],
)
def test_open_branches_add_no_bus_and_a_bus_cut_off_is_named(tmp_path, change, notes):
    net, path = nine_buses(tmp_path, change)
    results = evplat.run(network_only(path))
    pp.rundcopp(net)
    assert hourly_cost(results) == pytest.approx(net.res_cost, rel=1e-6)
    assert set(results.prices.bus) == set(map(str, range(9)))
    assert sum("bus 9" in note and "12 MW" in note for note in results.summary["notes"]) == notes


@pytest.mark.parametrize(
    ("kind", "name"), [("load", "p_mw"), ("load", "scaling"), ("poly_cost", "cp1_eur_per_mw")]
)
def test_a_blank_in_a_pandapower_file_is_refused(tmp_path, kind, name):
    def blank(net):
        net[kind].loc[1, name] = np.nan

    with pytest.raises(evplat.InputError, match=f"{kind} 1 has no number for {name}"):
        evplat.load_network(nine_buses(tmp_path, blank)[1])


def test_scaling_the_load_leaves_static_generators_alone(tmp_path):
    net, path = nine_buses(tmp_path, lambda net: pp.create_sgen(net, 4, 40))
    results = evplat.run(network_only(path, network__load_scale=0.5))
    net.load.p_mw /= 2
    pp.rundcopp(net)
    assert hourly_cost(results) == pytest.approx(net.res_cost, rel=1e-6)


def test_a_bus_without_branches_blames_no_line_and_an_isolated_one_takes_no_fleet(tmp_path):
    path = two_buses(tmp_path)
    more = "135; 8 1 3 0 0 0 1 1 0 135; 9 4 0 0 0 0 1 1 0 135];"
    path.write_text(path.read_text().replace("135];", more))
    causes = evplat.run(network_only(path)).summary["system"]["shed_mwh_by_cause"]
    assert causes == {"too little generation": pytest.approx(72)}
    with pytest.raises(evplat.InputError, match="bus 9 is out of service"):
        evplat.run(small_case(NODAL, network__source=str(path), aggregators__a__bus=9))
