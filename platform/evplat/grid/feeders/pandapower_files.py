"""A feeder file as a pandapower network that the balanced engine can solve."""

from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.control import ConstControl, TrafoController
from pandapower.control.controller.shunt_control import ShuntController

from evplat.arrays import Floats
from evplat.errors import InputError, listing
from evplat.grid.feeders.ieee13 import UNRATED, balanced_network
from evplat.grid.transmission import matpower as mp
from evplat.grid.transmission.from_pandapower import in_service, read_pandapower, refuse_blanks
from evplat.grid.transmission.loading import refuse_unreadable
from evplat.readers.names import distinct_names

_BY_PHASE = "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling"
_AC_NUMBERS = {
    "load": "p_mw q_mvar",
    "sgen": "p_mw q_mvar",
    "gen": "p_mw vm_pu",
    "shunt": "q_mvar",
    "storage": "p_mw q_mvar",
    "ext_grid": "vm_pu",
    "line": "r_ohm_per_km c_nf_per_km",
    "asymmetric_load": _BY_PHASE,
    "asymmetric_sgen": _BY_PHASE,
}
_STEPPING = (TrafoController, ShuntController)
_OUTPUT_MW, _OUTPUT_MVAR, _SET_PU = 1, 2, 5
_HOLDS_VOLTAGE, _REFERENCE = 2, 3
_HZ = 50
_LEAST_PU = 1e-7


def read_network(source: str) -> Any:
    if source == "ieee13":
        return balanced_network()
    path = Path(source)
    refuse_unreadable(path)
    if mp.is_case(path):
        return _from_matpower(mp.read_case(path))
    if path.suffix.lower() != ".json":
        raise InputError(
            'engine "pandapower" reads pandapower .json and MATPOWER .m or .mat files, and '
            '"opendss" .dss files'
        )
    net = read_pandapower(path)
    refuse_blanks(net, _AC_NUMBERS)
    working = in_service(net.controller).object
    if others := [
        f"{index} ({type(one).__name__})"
        for index, one in working.items()
        if not isinstance(one, (ConstControl, *_STEPPING))
    ]:
        raise InputError(
            f"controller {listing(others)} cannot be represented: only tap changers, switched "
            "shunts and profiles can. Take it out of service"
        )
    return net


def keep_stepping_controllers(net: Any) -> bool:
    """Take profiles' controllers out of service, and say whether any other is left."""
    stepping = np.array([isinstance(one, _STEPPING) for one in net.controller.object], bool)
    net.controller["in_service"] = net.controller.in_service.astype(bool) & stepping
    return bool(net.controller.in_service.any())


def _from_matpower(tables: mp.PowerTables) -> Any:
    """A MATPOWER case with its AC power flow and bus numbers. Unrated branches have no loading.

    pandapower's own converter moves taps to the high-voltage side and drops transformers' charging.
    """
    bus = tables.bus
    numbers = bus[:, mp.BUS].astype(np.int64)
    tables.check_buses()
    net = pp.create_empty_network(f_hz=_HZ, sn_mva=tables.base_mva)
    kv = np.where(bus[:, mp.KV] > 0, bus[:, mp.KV], 1.0)
    working = bus[:, mp.BUS_TYPE] != mp.ISOLATED
    pp.create_buses(net, len(bus), kv, index=numbers, in_service=working)
    loaded = bus[:, [mp.LOAD_MW, mp.LOAD_MVAR]].any(axis=1)
    pp.create_loads(net, numbers[loaded], bus[loaded, mp.LOAD_MW], bus[loaded, mp.LOAD_MVAR])
    for row in bus[bus[:, [mp.SHUNT_MW, mp.SHUNT_MVAR]].any(axis=1)]:
        pp.create_shunt(net, int(row[mp.BUS]), -row[mp.SHUNT_MVAR], row[mp.SHUNT_MW])
    kinds = dict(zip(numbers, bus[:, mp.BUS_TYPE], strict=True))
    for unit in tables.gen[tables.gen[:, mp.GEN_STATUS] > 0]:
        _add_unit(net, unit, kinds[int(unit[mp.BUS])])
    _add_branches(net, tables.branch[tables.branch[:, mp.STATUS] != 0].copy())
    return net


def _add_unit(net: Any, unit: Floats, kind: float) -> None:
    at = int(unit[mp.BUS])
    if kind == _REFERENCE:
        if at not in net.ext_grid.bus.array:
            pp.create_ext_grid(net, at, unit[_SET_PU])
    elif kind == _HOLDS_VOLTAGE:
        pp.create_gen(net, at, unit[_OUTPUT_MW], unit[_SET_PU])
    else:
        pp.create_sgen(net, at, unit[_OUTPUT_MW], unit[_OUTPUT_MVAR])


def _add_branches(net: Any, branch: Floats) -> None:
    branch[~branch[:, [mp.R, mp.X]].any(axis=1), mp.X] = _LEAST_PU
    one, other = branch[:, [mp.FROM, mp.TO]].astype(np.int64).T
    from_kv, to_kv = net.bus.vn_kv[one].to_numpy(), net.bus.vn_kv[other].to_numpy()
    tap = np.where(branch[:, mp.TAP] == 0, 1.0, branch[:, mp.TAP])
    is_rated = (branch[:, mp.RATING] > 0) & np.isfinite(branch[:, mp.RATING])
    mva = np.where(is_rated, branch[:, mp.RATING], net.sn_mva)
    labels = distinct_names(f"{start}-{end}" for start, end in zip(one, other, strict=True))
    names = [name if is_rated[at] else f"{UNRATED} {name}" for at, name in enumerate(labels)]
    lines = (from_kv == to_kv) & (tap == 1) & (branch[:, mp.SHIFT] == 0)
    ohm = to_kv**2 / net.sn_mva
    pp.create_lines_from_parameters(
        net,
        one[lines],
        other[lines],
        length_km=1.0,
        r_ohm_per_km=(branch[:, mp.R] * ohm)[lines],
        x_ohm_per_km=(branch[:, mp.X] * ohm)[lines],
        c_nf_per_km=(branch[:, mp.B] / ohm / (2 * np.pi * _HZ) * 1e9)[lines],
        max_i_ka=(mva / to_kv / np.sqrt(3))[lines],
        name=np.array(names)[lines],
    )
    for at in np.flatnonzero(~lines):
        r, x = branch[at, [mp.R, mp.X]] * 100 * mva[at] / net.sn_mva
        pp.create_transformer_from_parameters(
            net,
            one[at],
            other[at],
            sn_mva=mva[at],
            vn_hv_kv=from_kv[at] * tap[at],
            vn_lv_kv=to_kv[at],
            vkr_percent=r,
            vk_percent=np.copysign(np.hypot(r, x), x),
            pfe_kw=0.0,
            i0_percent=0.0,
            shift_degree=branch[at, mp.SHIFT],
            name=names[at],
        )
        if charging_mvar := branch[at, mp.B] / 2 * net.sn_mva:
            pp.create_shunt(net, one[at], -charging_mvar / tap[at] ** 2)
            pp.create_shunt(net, other[at], -charging_mvar)
