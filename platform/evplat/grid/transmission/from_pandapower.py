"""pandapower networks: reading one safely, and turning one into MATPOWER's tables."""

import json
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evplat.arrays import Floats
from evplat.errors import InputError, listing
from evplat.grid.transmission import matpower as mp
from evplat.readers.text import decode

# pandapower imports whatever module a JSON file names.
_TRUSTED_MODULES = {"pandapower", "pandas", "numpy", "builtins", "networkx", "shapely", "geopandas"}
_DC_AND_FACTS = (
    "dcline",
    "tcsc",
    "vsc",
    "vsc_stacked",
    "vsc_bipolar",
    "bus_dc",
    "line_dc",
    "source_dc",
    "load_dc",
)
# pandapower turns a NaN in these into a wrong answer, not into an error.
_NUMBERS = {
    "load": "p_mw scaling",
    "sgen": "p_mw scaling",
    "gen": "p_mw scaling",
    "shunt": "p_mw step",
    "ward": "ps_mw pz_mw",
    "xward": "ps_mw pz_mw",
    "motor": "pn_mech_mw scaling",
    "line": "length_km x_ohm_per_km parallel",
    "trafo": "sn_mva vk_percent vkr_percent parallel",
}
_COST_NUMBERS = {"poly_cost": "cp0_eur cp1_eur_per_mw cp2_eur_per_mw2"}


def read_pandapower(path: Path) -> Any:
    import pandapower

    logging.getLogger("pandapower").setLevel(logging.ERROR)
    text, _ = decode(path.read_bytes())
    try:
        is_net = json.loads(text).get("_class") == "pandapowerNet"
    except ValueError as error:
        raise InputError(f"this is not valid JSON: {error}") from None
    except AttributeError:
        is_net = False
    if not is_net:
        raise InputError("this is not a pandapower network. Write one with pandapower.to_json")
    plain = re.sub(r"\\+u00([0-7][0-9a-fA-F])", lambda code: chr(int(code[1], 16)), text)
    if foreign := set(re.findall(r'_module\\*"\s*:\s*\\*"([^."\\]*)', plain)) - _TRUSTED_MODULES:
        raise InputError(
            f"it would import the module {listing(sorted(foreign))}. Remove those objects"
        )
    try:
        return pandapower.from_json_string(text, convert=True)
    except Exception as error:
        raise InputError(f"pandapower cannot read it: {error}") from None


def in_service(table: Any) -> Any:
    return table[table.in_service.astype(bool)]


def refuse_blanks(net: Any, more: dict[str, str]) -> None:
    """Refuse blanks in `_NUMBERS`, except for controllable elements, and in the columns `more`."""
    for needed in (_NUMBERS, more):
        for kind, names in needed.items():
            table = net[kind]
            used = _column(table, "in_service", True).astype(bool)
            if needed is _NUMBERS:
                used &= ~_column(table, "controllable", kind == "gen").astype(bool)
            for name in names.split():
                if len(blank := table.index[used & ~np.isfinite(table[name].astype(float))]):
                    raise InputError(f"{kind} {listing(blank)} has no number for {name}")


def to_tables(net: Any) -> tuple[mp.PowerTables, dict[str, Any]]:
    """The tables, the buses that closed switches merge into others, and notes for the user.

    Buses are numbered by their index. Branches without `max_loading_percent` may carry 100%.
    """
    from pandapower.converter.pypower import to_ppc

    for kind in _DC_AND_FACTS:
        if kind in net and (which := listing(in_service(net[kind]).index)):
            raise InputError(f"{kind} {which} cannot be represented. Take it out of service")
    if net.poly_cost.empty and net.pwl_cost.empty:
        raise InputError("a market needs generators' costs: poly_cost and pwl_cost are both empty")
    refuse_blanks(net, _COST_NUMBERS)
    _drop_open_branches(net)
    _as_balanced_and_fixed(net)
    had_mw = (net.load.p_mw * net.load.scaling)[net.load.in_service.astype(bool)]
    units = list(_units(net))
    assumed = _assume_ratings(net)
    try:
        ppc = to_ppc(
            net, init="flat", mode="pf", calculate_voltage_angles=True, check_connectivity=False
        )
    except Exception as error:
        raise InputError(f"pandapower cannot convert it: {error}") from None
    bus, branch = np.real(ppc["bus"]).copy(), np.real(ppc["branch"])[:, :13].copy()
    place = net._pd2ppc_lookups["bus"]
    working = sorted(in_service(net.bus).index)
    live = [index for index in working if place[index] < len(bus)]
    number = net.bus.index.max() + 1 + np.arange(len(bus))
    number[place[live[::-1]]] = live[::-1]
    bus[:, mp.BUS] = number
    branch[:, :2] = number[branch[:, :2].astype(int)]
    cut_off = sorted(set(working) - set(live))
    units = [unit for unit in units if net.bus.in_service[unit[0]] and unit[0] not in cut_off]
    gen = np.zeros((len(units), 10))
    gencost = np.zeros((len(units), max((len(unit[3]) for unit in units), default=4)))
    for row, (at, low, high, cost) in enumerate(units):
        gen[row, [mp.BUS, mp.GEN_STATUS, mp.MIN_MW, mp.MAX_MW]] = number[place[at]], 1, low, high
        gencost[row, : len(cost)] = cost
    merged = {str(at): str(number[place[at]]) for at in live if number[place[at]] != at}
    free = [at for at, low, high, cost in units if low < high and not cost[4:].any()]
    notes = [f"the unit at bus {listing(free)} has no cost, so it runs for free."] * bool(free)
    notes += assumed
    if "controller" in net and net.controller.in_service.any():
        notes.append("its controllers do not act in the market, as they do not in rundcopp.")
    if cut_off:
        notes.append(
            f"no branch in service reaches bus {listing(cut_off)}, so it is left out with its "
            f"units and {had_mw[net.load.bus.isin(cut_off)].sum():g} MW of load."
        )
    if inner := [str(one) for one in number[number > net.bus.index.max()]]:
        notes.append(f"bus {listing(inner)} is added, as a point inside a transformer or a ward.")
    tables = mp.PowerTables(float(ppc["baseMVA"]), bus, gen, branch, gencost)
    return tables, {"merged_buses": merged, "closed_buses": inner, "evplat_notes": notes}


def _assume_ratings(net: Any) -> list[str]:
    """Fill in `max_loading_percent`, and return a note that says where."""
    unrated = []
    for kind in ("line", "trafo", "trafo3w"):
        table = net[kind]
        percent = _column(in_service(table), "max_loading_percent", np.nan)
        if len(blank := percent.index[percent.isna()]):
            unrated.append(f"{kind} {listing(blank)}")
        table["max_loading_percent"] = _column(table, "max_loading_percent", 100.0)
    note = (
        f"{'; '.join(unrated)} has no max_loading_percent, so 100% is taken. pandapower's own "
        "optimal power flow would not limit it (keys: line_limits, line_ratings_mw)."
    )
    return [note] * bool(unrated)


def _as_balanced_and_fixed(net: Any) -> None:
    """Turn asymmetric elements and storage of fixed power into loads and static generators."""
    import pandapower

    storage = in_service(net.storage)
    dispatched = _column(storage, "controllable", False).astype(bool)
    if dispatched.any():
        raise InputError(
            f"storage {listing(storage.index[dispatched])} is controllable, and pandapower gives "
            "such storage endless energy. Set controllable to False, or take it out of service"
        )
    phases = ["p_a_mw", "p_b_mw", "p_c_mw"]
    for kind, columns, sign, create in (
        ("storage", ["p_mw"], -1, pandapower.create_sgen),
        ("asymmetric_sgen", phases, 1, pandapower.create_sgen),
        ("asymmetric_load", phases, 1, pandapower.create_load),
    ):
        for index, row in in_service(net[kind]).iterrows():
            mw = sign * row[columns].to_numpy(float).sum() * row.scaling
            if not np.isfinite(mw):
                raise InputError(f"{kind} {index} has no number for its power or scaling")
            create(net, row.bus, mw, controllable=False)
        net[kind]["in_service"] = False


def _drop_open_branches(net: Any) -> None:
    """Take open branches out of service, or pandapower would add a bus for each open end."""
    opened, off = net.switch[~net.switch.closed.astype(bool)], ~net.bus.in_service.astype(bool)
    for kind, code, ends in (("line", "l", "from_bus to_bus"), ("trafo", "t", "hv_bus lv_bus")):
        dead = net[kind][ends.split()].isin(set(net.bus.index[off])).any(axis=1)
        dead |= net[kind].index.isin(opened.element[opened.et == code])
        net[kind].loc[dead, "in_service"] = False


def _column(table: Any, name: str, default: float) -> pd.Series:
    """An optional column, with the default for blanks."""
    column = table.get(name, pd.Series(default, table.index))
    return column.where(column.notna(), default)


def _units(net: Any) -> Iterator[tuple[int, float, float, Floats]]:
    """Every generator and controllable load: its bus, limits as an injection, and cost row.

    They are taken out of the fixed load on the way, which is all that a case's `load_scale` moves.
    """
    fixed = []
    for kind in ("ext_grid", "gen", "sgen", "load"):
        table = net[kind].assign(
            controllable=_column(net[kind], "controllable", kind == "gen"),
            min_p_mw=_column(net[kind], "min_p_mw", -np.inf if kind == "ext_grid" else 0.0),
            max_p_mw=_column(net[kind], "max_p_mw", np.inf),
        )
        for index, row in in_service(table).iterrows():
            low, high = row.min_p_mw, row.max_p_mw
            if kind == "load" and not row.controllable:
                continue
            if kind in ("sgen", "load"):
                net[kind].loc[index, "in_service"] = False
            if kind != "ext_grid" and not row.controllable:
                low = high = row.p_mw * row.scaling
                if kind == "sgen":
                    fixed.append((int(row.bus), low, high, np.array([mp.POLYNOMIAL, 0, 0, 1, 0.0])))
                    continue
            sign = -1 if kind == "load" else 1
            low, high = sorted([sign * low, sign * high]) if low <= high else (low, high)
            yield int(row.bus), low, high, _cost(net, kind, index, sign)
    yield from fixed


def _cost(net: Any, kind: str, index: int, sign: int) -> Floats:
    def own(table: Any) -> Any:
        return table[(table.et == kind) & (table.element == index)]

    for row in own(net.pwl_cost).itertuples():
        if row.power_type == "p":
            start, end, slope = np.array(row.points, dtype=float).T
            money = np.cumsum(np.r_[start[0] * slope[0], (end - start) * slope])
            points = np.column_stack([sign * np.r_[start[0], end], money])[::sign]
            return np.concatenate([[mp.PIECEWISE, 0, 0, len(points)], points.ravel()])
    c, b, a = own(net.poly_cost)[["cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"]].sum()
    return np.array([mp.POLYNOMIAL, 0, 0, 3, c, sign * b, a])
