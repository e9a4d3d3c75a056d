"""Feeders against the published IEEE-13 results, and their place in the loop."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

import evplat
from support import NODAL, SHARED, needs_shared, small_case

REFERENCE = SHARED / "reference" / "feeder"
SCRIPT = """\
Clear
New Circuit.street basekv=0.4 bus1=top MVAsc3=1e6 MVAsc1=1e6  ! a stiff source
Redirect Parts\\LINES.dss
New Load.houses bus1=far kv=0.4 kw=30 pf=1
Set VoltageBases=[0.4]
CalcV
Solve
Show Voltages
Export Voltages
"""
LINES = "New Line.cable bus1=top bus2=far r1=0.1 r0=0.1 x1=0 x0=0\n~ c1=0 c0=0 normamps=100\n"


def on_feeder(*changes, engine="opendss", node="671", **keys):
    connected = {
        "feeders.town": {"engine": engine},
        "aggregators.a.feeder": "town",
        "aggregators.a.node": node,
        "aggregators.a.strategy": "uncontrolled",
    }
    return small_case(connected, *changes, **keys)


def published(name):
    return (
        pd.read_csv(REFERENCE / name, comment="#", dtype={"bus": str})
        .set_index(["bus", "phase"])
        .vm_pu
    )


def street(tmp_path, script=SCRIPT, lines=LINES):
    (tmp_path / "parts").mkdir(exist_ok=True)
    (tmp_path / "parts" / "lines.dss").write_text(lines)
    (tmp_path / "street.dss").write_text(script)
    return {"feeders.town": {"source": str(tmp_path / "street.dss")}, "aggregators.a.node": "far"}


def test_the_base_feeder_has_the_published_intake_and_losses():
    base = evplat.run(on_feeder()).table("feeders").iloc[0]
    assert [base.base_intake_kw, base.base_losses_kw] == pytest.approx([3577.2, 111.1], abs=0.1)


@needs_shared
def test_200_kw_on_one_phase():
    voltages = evplat.run(SHARED / "cases" / "feeder-611.toml").voltages
    for time, own in voltages.groupby("time"):
        expected = published(
            "ieee13_plus_200kw_at_611.csv"
            if 6 <= time.hour < 12
            else "ieee13_published_voltages.csv"
        )
        assert own.set_index(["node", "phase"]).vm_pu[expected.index].values == pytest.approx(
            expected.values, abs=0.0005
        )


@needs_shared
def test_the_balanced_engine_gives_the_phase_mean_and_says_what_it_is():
    results = evplat.run(on_feeder(engine="pandapower"))
    by_node = published("ieee13_published_voltages.csv").groupby("bus")
    expected = by_node.mean()[by_node.size() == 3]
    voltages = results.voltages.groupby("node").first()
    assert voltages.base_vm_pu[expected.index].values == pytest.approx(expected.values, abs=0.002)
    assert set(voltages.phase) == {""}
    assert results.summary["feeders"]["town"]["model"] == "balanced"


@pytest.mark.parametrize("engine", ["opendss", "pandapower"])
def test_enforced_limits_remove_a_violation(engine):
    fleet = {"aggregators.a.fleet.vehicles": 90, "feeders.town.load_scale": [0.9, 0.6]}
    free, held = (
        evplat.run(
            on_feeder(fleet, engine=engine, node="611", feeders__town__enforce_limits=enforce)
        )
        for enforce in (False, True)
    )
    assert free.summary["feeders"]["town"]["added_violations"] > 0
    assert held.summary["feeders"]["town"]["added_violations"] == 0
    assert held.aggregators.cut_mwh["a"] > 0
    assert held.aggregators.charged_mwh["a"] == pytest.approx(
        free.aggregators.charged_mwh["a"], rel=0.01
    )


def test_the_transmission_bus_sees_every_copy_with_its_losses():
    coupled = {
        "market": NODAL["market"],
        "network": NODAL["network"],
        "feeders.town.bus": 7,
        "feeders.town.copies": 3,
    }
    results = evplat.run(on_feeder(coupled, aggregators__a__fleet__vehicles=300))
    feeder, system = results.table("feeders"), results.table("system")
    assert system.base_load_mw.values == pytest.approx(
        189.2 + 3 * feeder.base_intake_kw.values / 1000
    )
    assert system.generation_mw.values == pytest.approx(189.2 + 3 * feeder.intake_kw.values / 1000)
    added = feeder.intake_kw - feeder.losses_kw - (feeder.base_intake_kw - feeder.base_losses_kw)
    # Voltage-dependent loads give a little back.
    assert added.max() == pytest.approx(results.schedule.metered_mw.max() * 1000 / 3, rel=0.05)


@pytest.mark.parametrize("engine", ["opendss", "pandapower"])
def test_a_flow_that_does_not_converge_is_reported_for_its_slot(engine):
    fleet = {
        "vehicles": 1,
        "charger_kw": 9e4,
        "battery_kwh": 18e4,
        "arrival_hour": 18,
        "arrival_soc": 0.3,
        "target_soc": 0.8,
    }
    results = evplat.run(on_feeder(engine=engine, node="611", aggregators__a__fleet=fleet))
    table = results.table("feeders")
    assert table.time[~table.converged].dt.hour.tolist() == [18]
    assert results.voltages.vm_pu.isna().equals(results.voltages.time.dt.hour == 18)
    assert table.intake_kw.iloc[-1] == pytest.approx(table.intake_kw[0])
    assert any("did not converge in 1 slots" in note for note in results.summary["notes"])


def test_a_users_script_gives_ohms_law_and_writes_nothing(tmp_path):
    results = evplat.run(on_feeder(street(tmp_path)))
    volts = (400 + np.sqrt(400**2 - 4 * 0.1 * 30e3)) / 2
    assert results.voltages.query("node == 'far'").base_vm_pu.values == pytest.approx(
        volts / 400, abs=1e-5
    )
    assert results.table("loadings").base_loading_percent[0] == pytest.approx(
        30e3 / volts / 3**0.5, rel=1e-4
    )
    assert {path.name for path in tmp_path.rglob("*")} == {"parts", "lines.dss", "street.dss"}
    assert len(results.record["checksums"]) == 2


def test_a_users_pandapower_network_matches_its_own_power_flow(tmp_path):
    net = pandapower.networks.case33bw()
    pp.to_json(net, tmp_path / "net.json")
    results = evplat.run(
        on_feeder(
            node="17", feeders__town={"source": str(tmp_path / "net.json"), "load_scale": 0.5}
        )
    )
    peak = results.schedule.loc[results.schedule.metered_mw.idxmax()]
    net.load.scaling = 0.5
    pp.create_load(net, 17, peak.metered_mw)
    pp.runpp(net, numba=False)
    assert results.voltages[results.voltages.time == peak.time].vm_pu.values == pytest.approx(
        net.res_bus.vm_pu.values, abs=1e-7
    )


def test_bad_feeders_are_named(tmp_path):
    def refused(message, *changes, **keys):
        with pytest.raises(evplat.InputError, match=message):
            evplat.run(on_feeder(*changes, **keys))

    for engine in ("opendss", "pandapower"):
        refused("aggregators.a.node: the feeder has no node '999'", engine=engine, node="999")
        refused(
            "aggregators.a.phases: node 611 has no phase 'a'",
            engine=engine,
            node="611",
            aggregators__a__phases="a",
        )
    refused("cannot tell phases apart", engine="pandapower", aggregators__a__phases="a")
    refused(
        "line 10: the command 'doscmd' is not supported", street(tmp_path, SCRIPT + "DOScmd echo")
    )
    refused(
        "would load code", street(tmp_path, lines=LINES + "New Generator.g bus1=far UserModel=x")
    )
    refused("lines.dss, line 3: .*[Ww]idget", street(tmp_path, lines=LINES + "New Widget.w"))
    lost = street(tmp_path, lines=LINES + "New Line.x bus1=lost bus2=gone")
    refused("node lost is islanded", lost, aggregators__a__node="lost")
    net, source = (
        pandapower.networks.case33bw(),
        {"feeders.town": {"source": str(tmp_path / "net.json")}},
    )
    net.line.loc[16, "in_service"] = False
    pp.to_json(net, tmp_path / "net.json")
    refused("node 17 is islanded", source, node="17")


@pytest.mark.parametrize("engine", ["pandapower", "opendss"])
def test_the_lowest_voltage_is_not_the_sources_own(engine):
    feeder = {"engine": engine, "load_scale": 0.4}
    results = evplat.run(small_case(feeders__town=feeder, aggregators={}))
    fed = results.voltages.query("node != '650'").vm_pu.min()
    assert results.summary["feeders"]["town"]["min_vm_pu"] == fed > 1.01


def at_the_peak(results):
    slot = results.schedule.metered_mw.idxmax()
    volts = results.voltages[results.voltages.time == results.schedule.time[slot]]
    pu = volts.set_index(["node", "phase"]).vm_pu
    return 1000 * results.schedule.metered_mw[slot], results.table("feeders").iloc[slot], pu


def test_vehicles_on_four_wires_return_through_the_neutral(tmp_path):
    lines = LINES.replace("bus1=top bus2=far", "phases=4 bus1=top.1.2.3.0 bus2=far.1.2.3.4")
    where = street(tmp_path, SCRIPT.replace("kw=30", "kw=0"), lines)
    case = on_feeder(where, aggregators__a__phases="a", aggregators__a__fleet__vehicles=2)
    kw, feeder, pu = at_the_peak(evplat.run(case))
    source, loop_ohm = 400 / 3**0.5, 0.2
    volts = (source + (source**2 - 4 * loop_ohm * kw * 1000) ** 0.5) / 2
    assert pu["far", "a"] == pytest.approx(volts / source, abs=1e-5)
    assert feeder.losses_kw == pytest.approx(kw * (source / volts - 1), rel=1e-4)


def test_vehicles_behind_a_delta_winding_connect_between_phases(tmp_path):
    delta = (
        "New Transformer.t buses=[far d] conns=[delta delta] kvs=[.4 .4] kvas=[500 500] %rs=[0 0]"
    )
    where = street(tmp_path, lines=LINES + delta), {"aggregators.a.fleet.vehicles": 3}
    kw, direct, _ = at_the_peak(evplat.run(on_feeder(*where)))
    for phases, balanced in (("abc", True), ("ab", False)):
        case = on_feeder(*where, aggregators__a__node="d", aggregators__a__phases=phases)
        _, feeder, _ = at_the_peak(evplat.run(case))
        assert feeder.intake_kw - feeder.losses_kw == pytest.approx(30 + kw, rel=1e-4)
        assert (feeder.losses_kw == pytest.approx(direct.losses_kw, rel=1e-3)) == balanced
    with pytest.raises(evplat.InputError, match="no path to earth"):
        evplat.run(on_feeder(*where, aggregators__a__node="d", aggregators__a__phases="a"))


def test_shapes_and_generators_that_do_not_vary_are_noted(tmp_path):
    solar = "New Loadshape.sun npts=2 interval=12 mult=[0 1]\nNew PVSystem.p bus1=far kv=.4 "
    where = street(tmp_path, lines=LINES + solar + "kva=9 pmpp=9 daily=sun")
    notes = " ".join(evplat.run(on_feeder(where)).summary["notes"])
    assert "load shapes are not used" in notes and "by night too" in notes
