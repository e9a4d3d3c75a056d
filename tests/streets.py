"""One small street in both engines' files, and runs of it."""

import opendssdirect
import pandapower as pp

import evplat
from support import small_case

STREET = """\
clear
new circuit.street basekv=11 pu=1.0 bus1=grid mvasc3=200 mvasc1=200
new transformer.t1 buses=[grid lv] conns=[delta wye] kvs=[11 0.4] kvas=[100 100] xhl=4 %loadloss=1
new linecode.cable nphases=3 r1=0.16 x1=0.07 r0=0.4 x0=0.1 c1=0 c0=0 units=km normamps=300
new line.l1 bus1=lv bus2=a linecode=cable length=0.05 units=km
new line.l2 bus1=a bus2=b linecode=cable length=0.1 units=km
new load.a bus1=a kv=0.4 kw=25 pf=1 vminpu=0.7
new load.b bus1=b kv=0.4 kw=20 pf=1 vminpu=0.7
"""
BASES = "set voltagebases=[11 0.4]\ncalcvoltagebases\n"
EVENING = {
    "vehicles": 6,
    "charger_kw": 10.0,
    "battery_kwh": 40.0,
    "arrival_hour": 18,
    "departure_hour": 7,
    "arrival_soc": 0.3,
    "target_soc": 0.8,
}


def pandapower_street():
    net = pp.create_empty_network()
    grid = pp.create_bus(net, 11, name="grid")
    lv, a, b = (pp.create_bus(net, 0.4, name=name) for name in ("lv", "a", "b"))
    pp.create_ext_grid(net, grid)
    pp.create_transformer_from_parameters(net, grid, lv, 0.1, 11, 0.4, 1, 17**0.5, 0, 0, name="t1")
    pp.create_lines_from_parameters(net, [lv, a], [a, b], [0.05, 0.1], 0.16, 0.07, 0, 0.3)
    pp.create_loads(net, [a, b], [0.025, 0.02])
    return net


def saved(folder, feeder):
    """A script or a pandapower network, as a file."""
    if isinstance(feeder, str):
        (folder / "street.dss").write_text(feeder)
        return str(folder / "street.dss")
    pp.to_json(feeder, folder / "street.json")
    return str(folder / "street.json")


def case_on(folder, feeder, aggregators=None, time=None, **keys):
    settings = {"source": saved(folder, feeder), **keys}
    fleets = {
        name: {"strategy": "uncontrolled", "feeder": "f", **one}
        for name, one in (aggregators or {}).items()
    }
    times = {f"time.{key}": value for key, value in (time or {}).items()}
    return small_case(times, feeders__f=settings, aggregators=fleets)


def run_on(*arguments, **keys):
    return evplat.run(case_on(*arguments, **keys))


def notes(results):
    return " ".join(results.summary["notes"])


def directly(script):
    """OpenDSS's own answer, from a new start."""
    dss = opendssdirect.NewContext()
    dss(script + "\nset tolerance=1e-9 maxiterations=200 maxcontroliter=200\nsolve")
    assert dss.Solution.Converged()
    return dss
