"""What real feeder files hold. Fixed values are from OpenDSS and pandapower, run directly."""

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import ContinuousTapControl, DiscreteTapControl

import evplat
from evplat.grid.feeders.balanced import BalancedEngine
from evplat.grid.feeders.dss_script import new_context
from evplat.grid.feeders.per_phase import PerPhaseEngine
from streets import BASES, EVENING, STREET, directly, notes, pandapower_street, run_on, saved

RURAL = """\
new circuit.rural basekv=12.47 pu=1.0 bus1=grid mvasc3=100 mvasc1=100
new transformer.reg buses=[grid head] kvs=[12.47 12.47] kvas=[10000 10000] xhl=0.1 %loadloss=0.01
new regcontrol.reg transformer=reg winding=2 vreg=122 band=3 ptratio=60 delay=15 bus=end
new line.l1 bus1=head bus2=end r1=0.3 x1=0.6 r0=0.6 x0=1.8 c1=0 c0=0 length=6 units=km
new load.town bus1=end kv=12.47 kw=3000 pf=0.9 vminpu=0.7
new capacitor.bank bus1=end kv=12.47 kvar=600
new capcontrol.bank capacitor=bank element=line.l1 type=kvar ptratio=1 ctratio=1
~ onsetting=400 offsetting=-400 delay=100 delayoff=100
set voltagebases=[12.47]
calcvoltagebases
"""
ALLOCATED = """\
new load.c bus1=b kv=0.4 xfkva=50 pf=1
new energymeter.m1 element=line.l1 peakcurrent=[110 110 110]
"""
REPORTS = """\
new energymeter.m1 line.l1 1 action=zonedump
new monitor.m line.l1 1 0 save
new loadshape.s npts=2 interval=12 mult=[1 2] act=dblsave
~ a=sngsave
loadshape.s.action=d
new generator.g bus1=b kv=0.4 kw=0 debug=yes
Set DemandInterval=true DIVerbose=true casename=x  ! reports
set overloadreport=true voltexcept=true demand=true tracec=yes log=yes rec=yes queryl=yes
set totaltime=0 ' a comment in the wrong style
set datapath=C:\\elsewhere\\results
cd "C:\\Program Files\\OpenDSS"
sol
set mode=yearly number=8760 stepsize=1m
solve
closedi
sh v
exp v
fileedit @lastexportfile
? load.a.kw
get totaltime
buscoords missing.csv
relcalc
help
"""


def base(results):
    row = results.table("feeders").iloc[0]
    return [row.base_intake_kw, row.base_min_vm_pu]


@pytest.mark.parametrize(
    ("script", "intake_kw", "min_vm_pu"),
    [
        (STREET + BASES + STREET + BASES, 45.349, 0.99093),
        (STREET + BASES + REPORTS, 45.349, 0.99093),
        (STREET + ALLOCATED + BASES + "solve\nallocateloads", 74.921, 0.98314),
        (STREET.replace("new ", "n ") + "set voltageb=(11, 0.4)\nca", 45.349, 0.99093),
        ("var @kw=25\n" + STREET.replace("kw=25", "kw=@kw") + BASES, 45.349, 0.99093),
        (STREET + "/* new load.x bus1=a kw=9\n */\nset voltagebases=[11 .4]", 45.349, 0.99093),
        (STREET + "new line.s bus1=b bus2=c\n" + BASES + "open line.s 1", 45.349, 0.99093),
        (STREET + BASES + "new line.s bus1=b bus2=c length=1e-3 c1=0 c0=0", 45.349, 0.99093),
    ],
    ids=["twice", "reports", "allocated", "short", "variable", "comment", "dead", "late node"],
)
def test_a_script_gives_its_flow_and_writes_nothing(
    script, intake_kw, min_vm_pu, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    assert base(run_on(tmp_path, script)) == pytest.approx([intake_kw, min_vm_pu], rel=2e-5)
    assert [path.name for path in tmp_path.rglob("*")] == ["street.dss"]


@pytest.mark.parametrize(
    "line",
    [
        "new generator.g bus1=b u=x",
        "new generator.g bus1=b\n~ UserM = x",
        "new generator.g bus1=b\nusermodel=x",
        "new generator.g bus1=b\ngenerator.g.shaftm=x",
        "new generator.g bus1=b\nbatchedit generator..* usermodel=x",
        "new generator.g bus1=b xrdp=20\nedit g d=1 x",
        "new object=storage.s bus1=b dynadll=x",
    ],
)
def test_code_is_refused_however_it_is_written(line, tmp_path):
    with pytest.raises(evplat.InputError, match=r"street\.dss, line \d+: .* would load code"):
        PerPhaseEngine(saved(tmp_path, STREET + line))


def test_files_are_found_as_on_windows(tmp_path):
    (tmp_path / "Model" / "Shapes").mkdir(parents=True)
    (tmp_path / "Model" / "master.dss").write_text(STREET + BASES)
    (tmp_path / "Model" / "Shapes" / "day (1).csv").write_text("hour,kw\n12,1\n24,0.5\n")
    (tmp_path / "Model" / "xy.csv").write_text("bus,x,y\nA, 1, 2\n")
    script = """\
compile (C:\\Users\\someone\\model\\MASTER.dss)
new loadshape.s npts=2 interval=12 mult=[file="shapes\\DAY (1).csv", col=2, header=yes]
batchedit load..* daily=s
busc XY.csv
"""
    results = run_on(tmp_path, script, file_profiles=True)
    intake_kw = results.table("feeders").intake_kw
    assert [intake_kw[0], intake_kw[12]] == pytest.approx([45.349, 22.587], abs=1e-3)
    assert len(results.record["checksums"]) == 4
    assert "MASTER.dss, so" in notes(results)


def test_one_small_vehicle_adds_nothing_to_a_controlled_feeder(tmp_path):
    fleet = EVENING | {"vehicles": 1, "charger_kw": 1.0, "battery_kwh": 4.0}
    one = {"ev": {"node": "end", "fleet": fleet}}
    table = run_on(tmp_path, RURAL, one, load_scale=[0.1, 1, 1, 1]).table("feeders")[6:]
    assert table.base_intake_kw.values == pytest.approx(3111.429, abs=1e-3)
    assert table.intake_kw.values == pytest.approx(3111.429, abs=1.1)
    assert table.min_vm_pu.values == pytest.approx(1.00521, abs=5e-5)


CONTROLS = {
    "capacitor": "",
    "steps": "capacitor.bank.numsteps=3\ncapcontrol.bank.onsetting=200 offsetting=-100",
    "voltage": "edit capcontrol.bank type=voltage terminal=2 ptratio=60 on=119 off=124 delay=1",
    "reversible": "regcontrol.reg.reversible=yes revvreg=118 revneutral=yes",
    "fuse": "new fuse.f monitoredobj=line.l1 ratedcurrent=80",
    "inverter": """\
new pvsystem.p bus1=end kv=12.47 kva=2200 pmpp=2000
new xycurve.vv npts=4 xarray=[.5 .95 1.05 1.5] yarray=[1 1 -1 -1]
new invcontrol.i mode=voltvar vvc_curve1=vv""",
}


@pytest.mark.parametrize("control", CONTROLS)
def test_a_solve_does_not_depend_on_those_before(control, tmp_path):
    source, draw = saved(tmp_path, RURAL + CONTROLS[control]), np.random.default_rng(1)

    def engine():
        fresh = PerPhaseEngine(source)
        fresh.connect("end", None)
        return fresh

    used = engine()
    for scale, kw in [(0.1, 0), (1, 1e6), *draw.uniform([0, -3000], [1.5, 2000], (8, 2))]:
        flow, expected = (one.solve(scale, np.array([kw])) for one in (used, engine()))
        assert (flow is None) == (expected is None) == (kw == 1e6)
        assert flow is None or flow.vm_pu == pytest.approx(expected.vm_pu, abs=1e-7)


def test_controls_that_need_many_steps_get_them(tmp_path):
    slow = RURAL + "edit regcontrol.reg maxtapchange=1 band=0.2\ntransformer.reg.numtaps=400\n"
    flow = PerPhaseEngine(saved(tmp_path, slow + "solve")).solve(1.0, np.zeros(0))
    assert flow.intake_kw == pytest.approx(-directly(slow).Circuit.TotalPower()[0], abs=0.01)


def test_a_switch_control_opens_its_line(tmp_path):
    switch = "new swtcontrol.s switchedobj=line.l2 switchedterm=1 normal=open action=open\n"
    results = run_on(tmp_path, STREET + switch + BASES)
    assert base(results)[0] == pytest.approx(25.085, abs=0.01)
    assert "node b is islanded, so it is left out, with 20.0 kW" in notes(results)


@pytest.mark.parametrize("street", [STREET + BASES, pandapower_street()], ids=["dss", "json"])
def test_a_transformer_is_rated_by_its_nameplate(street, tmp_path):
    results = run_on(tmp_path, street, {"ev": {"node": "b", "fleet": EVENING}})
    assert results.summary["feeders"]["f"]["max_loading_percent"] == pytest.approx(107.53, abs=0.1)
    added = results.table("violations").query("added")
    assert list(zip(added.time.dt.hour, added.element, strict=True)) == [
        (18, "transformer t1"),
        (19, "transformer t1"),
    ]


def test_one_phase_can_overload_a_winding(tmp_path):
    engine = PerPhaseEngine(saved(tmp_path, STREET + BASES))
    engine.connect("lv", "a")
    flow = engine.solve(0.0, np.array([40.0]))
    volts = flow.vm_pu[engine.points.index(("lv", "a"))]
    assert flow.loading_percent[0] == pytest.approx(100 * 40 / (100 / 3) / volts)


@pytest.mark.parametrize("status", ["fixed", "exempt", "variable"])
@pytest.mark.parametrize("shaped", [False, True])
def test_load_scale_reaches_loads_of_any_status(status, shaped, tmp_path):
    flat = "new loadshape.s npts=2 interval=12 mult=[1 1]\nbatchedit load..* daily=s "
    script = STREET + flat + f"status={status}\n" + BASES
    results = run_on(tmp_path, script, load_scale=0.5, file_profiles=shaped)
    assert base(results) == pytest.approx([22.587, 0.99553], rel=2e-5)


def test_loads_that_load_scale_cannot_reach_are_named(tmp_path):
    in_kw = "new loadshape.s npts=2 interval=12 mult=[5 9] useactual=yes\nload.b.daily=s\n"
    results = run_on(tmp_path, STREET + in_kw + BASES, load_scale=0.5, file_profiles=True)
    assert "load_scale does not reach b:" in notes(results)
    net = pandapower_street()
    pp.create_ward(net, 2, 0.01, 0, 0, 0)
    assert "does not reach ward 0" in notes(run_on(tmp_path, net, load_scale=0.5))


@pytest.mark.parametrize(
    "control",
    [
        lambda net: DiscreteTapControl(net, 0, 1.005, 1.025),
        lambda net: ContinuousTapControl(net, 0, 1.01),
    ],
    ids=["discrete", "continuous"],
)
def test_a_tap_changer_starts_each_solve_from_the_file(control, tmp_path):
    net = pandapower_street()
    taps = {"side": "hv", "neutral": 0, "min": -4, "max": 4, "step_percent": 1.25, "pos": 0}
    for key, value in (taps | {"changer_type": "Ratio"}).items():
        net.trafo[f"tap_{key}"] = value
    control(net)
    engine = BalancedEngine(saved(tmp_path, net))
    engine.solve(4.0, np.zeros(0))
    flow = engine.solve(1.0, np.zeros(0))
    pp.runpp(net, run_control=True, numba=False)
    assert net.trafo.tap_pos[0] < 0
    assert flow.vm_pu == pytest.approx(net.res_bus.vm_pu.values, abs=1e-6)


def test_asymmetric_loads_motors_storage_and_dead_nodes(tmp_path):
    net = pandapower_street()
    pp.create_asymmetric_load(net, 3, p_a_mw=0.006)
    pp.create_motor(net, 2, 0.004, 0.9)
    pp.create_storage(net, 3, 0.005, 0.01)
    spare = pp.create_bus(net, 0.4, name="spare")
    line = pp.create_line_from_parameters(net, 3, spare, 0.1, 0.16, 0.07, 0, 0.3)
    pp.create_switch(net, 3, line, "l", closed=False)
    pp.create_load(net, spare, 0.003)
    results = run_on(tmp_path, net, load_scale=[1, 0.5])
    for kind in ("load", "asymmetric_load", "motor"):
        net[kind]["scaling"] = 0.5
    pp.runpp(net, numba=False)
    last = results.table("feeders").iloc[-1]
    assert last.intake_kw == pytest.approx(1000 * net.res_ext_grid.p_mw[0], abs=1e-3)
    assert last.min_vm_pu == pytest.approx(net.res_bus.vm_pu.min(), abs=1e-7)
    assert "node spare is islanded, so it is left out, with 3.0 kW" in notes(results)


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({}, []),
        ({"max_loading_percent": 30}, ["max_loading_percent"]),
        ({"min_voltage_pu": 0.995}, ["min_voltage_pu"]),
    ],
)
def test_enforced_limits_that_are_broken_without_vehicles_are_named(keys, named, tmp_path):
    homes = {"homes": {"node": "b", "fleet": EVENING}}
    said = notes(run_on(tmp_path, STREET + BASES, homes, enforce_limits=True, **keys))
    assert [key for key in ("max_loading_percent", "min_voltage_pu") if key in said] == named


@pytest.mark.parametrize(("tap", "is_noted"), [(1.0, False), (1.1, True)])
def test_voltages_to_earth_that_mislead_on_an_unearthed_feeder_are_noted(tap, is_noted, tmp_path):
    open_delta = f"""\
new circuit.c basekv=20 bus1=grid
new transformer.t buses=[grid a] conns=[delta delta] kvs=[20 4.8] kvas=[2500 2500]
new transformer.ab phases=1 buses=[a.1.2 b.1.2] kvs=[4.8 4.8] kvas=[2000 2000] taps=[1 {tap}]
new transformer.cb like=ab buses=[a.3.2 b.3.2]
new line.jumper phases=1 bus1=a.2 bus2=b.2 r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0
new line.cable bus1=b bus2=end r1=0.1 x1=0.1 c1=300 c0=300
new load.town bus1=end conn=delta kv=4.8 kw=100
set voltagebases=[20 4.8]
calcvoltagebases
"""
    said = PerPhaseEngine(saved(tmp_path, open_delta)).notes
    assert any("no path to earth" in note for note in said) == is_noted


SOURCES = """\
new generator.g bus1=b kv=0.4 kw=6 pf=0.95
new pvsystem.pv bus1=b kv=0.4 kva=9 pmpp=8
new storage.s bus1=b kv=0.4 kva=5 kwrated=5 kwhrated=20 state=discharging
edit vsource.source pu=1.04
"""


def engine_for(tmp_path, script):
    (tmp_path / "set.dss").write_text(script)
    return PerPhaseEngine(str(tmp_path / "set.dss"))


@pytest.mark.parametrize(
    "option",
    ["loadmodel=admittance", "loadm=a loadmult=1.5", "mode=direct", "genmult=2", "year=9"],
)
def test_an_option_that_changes_the_solution_gives_opendss_own_intake(tmp_path, option):
    script = f"{STREET}{SOURCES}{BASES}set {option}\n"
    dss = new_context()
    for line in [*script.splitlines(), "set tolerance=1e-8", "solve"]:
        dss.Text.Command(line)
    engine = engine_for(tmp_path, script)
    engine.connect("b", None)
    idle, charging = (engine.solve(1.0, np.array([kw])) for kw in (0.0, 0.5))
    assert idle.intake_kw == pytest.approx(-dss.Circuit.TotalPower()[0], rel=1e-5)
    assert charging.intake_kw - idle.intake_kw == pytest.approx(0.5, rel=0.03)


@pytest.mark.parametrize("option", ["Frequency=400", "SeasonRating=yes", "ignoregenqlimits=yes"])
def test_a_skipped_option_that_could_matter_is_named(tmp_path, option):
    (note,) = engine_for(tmp_path, f"{STREET}{BASES}set {option}").notes
    assert f"`Set {option.partition('=')[0]}" in note
    assert engine_for(tmp_path, f"{STREET}set {option}\nclear\n{STREET}{BASES}").notes == []
