"""A congested triangle of buses, written as a PyPSA folder or a MATPOWER file."""

import pandas as pd

import evplat

CITY_MW = [83, 77, 72, 71, 74, 86, 112, 149, 171, 166, 158, 153]
CITY_MW += [151, 147, 152, 163, 188, 223, 231, 207, 176, 139, 109, 91]
DAY = pd.date_range("2025-01-06", periods=24, freq="h")
PARTS = {
    "buses": {name: {"v_nom": 220} for name in ("north", "mid", "city")},
    "generators": {
        "coal": {"bus": "north", "p_nom": 190, "marginal_cost": 20},
        "gas": {"bus": "mid", "p_nom": 60, "marginal_cost": 45},
        "peaker": {"bus": "city", "p_nom": 150, "marginal_cost": 110},
    },
    "lines": {
        "nm": {"bus0": "north", "bus1": "mid", "x": 10, "r": 1, "s_nom": 300},
        "mc": {"bus0": "mid", "bus1": "city", "x": 10, "r": 4, "s_nom": 300},
        "nc": {"bus0": "north", "bus1": "city", "x": 10, "r": 1, "s_nom": 101},
    },
    "loads": {"city": {"bus": "city"}},
}
MATPOWER = """function mpc = triangle
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 220; 2 2 0 0 0 0 1 1 0 220; 3 1 150 0 0 0 1 1 0 220];
mpc.gen = [1 0 0 0 0 1 100 1 200 0; 2 0 0 0 0 1 100 1 100 0; 3 0 0 0 0 1 100 1 200 0];
mpc.branch = [1 2 0 0.1 0 200 0 0 0 0 1; 2 3 0 0.1 0 200 0 0 0 0 1; 1 3 0 0.1 0 70 0 0 0 0 1];
mpc.gencost = [2 0 0 2 20 0; 2 0 0 2 40 0; 2 0 0 2 90 0];
"""


def pypsa_folder(folder, series=(), snapshots=DAY, hours=1.0, solved=False, **changes):
    """`changes` add to or change the parts; `series` maps `loads-p_set` and the like to columns."""
    for kind in PARTS | changes:
        old, new = PARTS.get(kind, {}), changes.get(kind, {})
        rows = {name: old.get(name, {}) | new.get(name, {}) for name in old | new}
        table = pd.DataFrame.from_dict(rows, orient="index")
        flags = [key for key in table if isinstance(table[key].dropna().iloc[0], bool)]
        table[flags] = table[flags].eq(True)
        table.to_csv(folder / f"{kind}.csv", index_label="name")
    weights = dict.fromkeys(("objective", "stores", "generators"), hours)
    pd.DataFrame({"snapshot": snapshots, **weights}).to_csv(folder / "snapshots.csv")
    load = {"loads-p_set": {"city": (CITY_MW * len(snapshots))[: len(snapshots)]}}
    for name, columns in (load | dict(series)).items():
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv")
    if solved:
        (folder / "network.csv").write_text("name,_objective\ntriangle,1.0\n")
    return folder


def matpower_file(folder, statements=""):
    path = folder / "triangle.m"
    path.write_text(MATPOWER + statements)
    return path


def case_of(source, changes=()):
    case = {
        "time": {"start": "2025-01-06 00:00"},
        "market": {"kind": "nodal"},
        "network": {"source": str(source)},
    }
    return evplat.load_case(case, dict(changes))


def run(source, changes=(), **arguments):
    return evplat.run(case_of(source, changes), **arguments)


def cost(results):
    return results.summary["system"]["generation_cost"]


def prices(results, bus, market="day_ahead"):
    return results.prices.loc[results.prices.bus == bus, market].to_numpy()


def notes(results):
    return " ".join(results.summary["notes"])
