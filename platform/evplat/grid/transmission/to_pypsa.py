"""MATPOWER's tables as a PyPSA network.

PyPSA's own importers drop costs, limits and status, so the conversion is explicit. Two columns are
added to its generators: `no_load_cost`, the constant term, and `unit`, which joins the pieces of a
generator with a piecewise-linear cost.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from evplat.arrays import Floats
from evplat.errors import InputError
from evplat.grid.transmission import matpower as mp
from evplat.grid.transmission.units import UNLIMITED_MW
from evplat.readers.names import distinct_names

# Rounded points make a straight cost zigzag. Up to this share of its range, that is not a bend.
_ROUNDING = 1e-3

Piece = dict[str, float]
"""PyPSA's attributes for one piece of a unit's cost curve. Later pieces start from 0 MW."""


def _piece(
    least_mw: float,
    most_mw: float,
    constant: float = 0.0,
    linear: float = 0.0,
    quadratic: float = 0.0,
) -> Piece:
    """Cost an hour is `constant + linear*P + quadratic*P^2`."""
    size = max(abs(least_mw), abs(most_mw)) or 1.0
    return {
        "p_nom": size,
        "p_min_pu": least_mw / size,
        "p_max_pu": most_mw / size,
        "no_load_cost": constant,
        "marginal_cost": linear,
        "marginal_cost_quadratic": quadratic,
    }


def _cost_pieces(cost: Floats, low: float, high: float, what: str) -> list[Piece]:
    """A row of MATPOWER's `gencost` as pieces, each with limits and a cost up to degree two."""
    if cost[0] not in (mp.PIECEWISE, mp.POLYNOMIAL) or not 0 <= cost[3] < np.inf:
        raise InputError(f"{what} is incomplete")
    count = int(cost[3]) * (2 if cost[0] == mp.PIECEWISE else 1)
    values = cost[4 : 4 + count]
    if len(values) < count or not np.isfinite(values).all():
        raise InputError(f"{what} is incomplete")
    if cost[0] == mp.PIECEWISE:
        return _piecewise(values.reshape(-1, 2), low, high, what)
    if values[:-3].any():
        raise InputError(f"{what} is above the second degree, which cannot be represented")
    quadratic, linear, constant = np.r_[np.zeros(3), values][-3:]
    return [_piece(low, high, constant, linear, quadratic)]


def _piecewise(points: Floats, low: float, high: float, what: str) -> list[Piece]:
    """As in MATPOWER, the cost is the highest of the lines through neighbouring points."""
    mw, money = points[np.diff(points, axis=0, prepend=np.nan).any(axis=1)].T
    if len(mw) and low == high and (np.diff(mw) > 0).all() and mw[0] <= low <= mw[-1]:
        return [_piece(low, high, float(np.interp(low, mw, money)))]
    if len(mw) < 2 or (np.diff(mw) <= 0).any():
        raise InputError(f"{what} needs two or more points of rising output")
    slopes = np.diff(money) / np.diff(mw)
    constants = money[:-1] - slopes * mw[:-1]
    highest = (constants + slopes * mw[:, None]).max(axis=1)
    if (highest - money).max() > _ROUNDING * np.ptp(money) + 1e-9:
        raise InputError(f"{what} is not convex, which cannot be represented")
    pieces: list[Piece] = []
    line = int((constants + slopes * low).argmax())
    start = low
    while True:
        steeper = np.flatnonzero(slopes > slopes[line] + 1e-12 * abs(slopes[line]))
        crossings = (constants[line] - constants[steeper]) / (slopes[steeper] - slopes[line])
        end = float(np.clip(crossings.min(initial=high), start, high))
        if pieces:
            pieces.append(_piece(0.0, end - start, linear=slopes[line]))
        else:
            pieces.append(_piece(low, end, constants[line], slopes[line]))
        if end == high:
            return pieces
        line = int(steeper[crossings.argmin()])
        start = end


def to_pypsa(tables: mp.PowerTables) -> pypsa.Network:
    network = pypsa.Network()
    bus = tables.bus
    names = _labels(bus[:, mp.BUS])
    tables = _without_unused_orphans(tables)
    tables.check_buses()
    kv = pd.Series(np.where(bus[:, mp.KV] > 0, bus[:, mp.KV], 1.0), names)
    live = pd.Series(bus[:, mp.BUS_TYPE] != mp.ISOLATED, names)
    network.add("Bus", names, v_nom=kv)
    network.meta["closed_buses"] = list(names[~live])
    network.add(
        "Load", names, bus=names, p_set=bus[:, mp.LOAD_MW], q_set=bus[:, mp.LOAD_MVAR], active=live
    )
    shunt = bus[:, [mp.SHUNT_MW, mp.SHUNT_MVAR]].any(axis=1)
    g, b = (bus[shunt, column] / kv[shunt] ** 2 for column in (mp.SHUNT_MW, mp.SHUNT_MVAR))
    network.add("ShuntImpedance", names[shunt], bus=names[shunt], g=g, b=b, active=live[shunt])
    _add_branches(network, tables, kv, live)
    _add_dc_lines(network, tables, kv, live)
    generators = pd.DataFrame(_generator_rows(tables, live))
    if len(generators):
        columns = {key: generators[key].to_numpy() for key in generators}
        network.add("Generator", columns.pop("name"), **columns)
    return network


def _without_unused_orphans(tables: mp.PowerTables) -> mp.PowerTables:
    """Leave out what is out of service and at a bus that does not exist."""
    gen, branch, buses = tables.gen, tables.branch, tables.bus[:, mp.BUS]
    running = gen[:, mp.GEN_STATUS] > 0
    if len(gen) and not len(tables.gencost):
        raise InputError("there is no mpc.gencost. A market needs a MATPOWER case with costs")
    if running[len(tables.gencost) :].any():
        raise InputError("mpc.gencost needs a row for each generator")
    units = np.flatnonzero(running | np.isin(gen[:, mp.BUS], buses))
    units = units[units < len(tables.gencost)]
    placed = np.isin(branch[:, [mp.FROM, mp.TO]], buses).all(axis=1)
    kept = placed | (branch[:, mp.STATUS] > 0)
    return replace(tables, gen=gen[units], gencost=tables.gencost[units], branch=branch[kept])


def _labels(numbers: Floats) -> pd.Index:
    return pd.Index(numbers.astype(np.int64).astype(str), dtype=object)


def _add_branches(
    network: pypsa.Network, tables: mp.PowerTables, kv: pd.Series, live: pd.Series
) -> None:
    branch, base = tables.branch, tables.base_mva
    start, end = _labels(branch[:, mp.FROM]), _labels(branch[:, mp.TO])
    rating = np.where(branch[:, mp.RATING] > 0, branch[:, mp.RATING], np.inf)
    angles = np.zeros((len(branch), 2))
    if branch.shape[1] > mp.MAX_ANGLE:
        angles = branch[:, [mp.MIN_ANGLE, mp.MAX_ANGLE]]
    free = (np.abs(angles) >= 360) | ~angles.any(axis=1, keepdims=True)
    angles = np.where(free, [-np.inf, np.inf], angles)
    shared = pd.DataFrame(
        {
            "bus0": start,
            "bus1": end,
            "active": (branch[:, mp.STATUS] > 0) & live[start].to_numpy() & live[end].to_numpy(),
            "v_ang_min": angles[:, 0],
            "v_ang_max": angles[:, 1],
        },
        index=list(distinct_names(start + "-" + end)),
    )
    ohms = kv[start].to_numpy() ** 2 / base
    r, x, b, tap, shift = branch[:, [mp.R, mp.X, mp.B, mp.TAP, mp.SHIFT]].T
    tap = np.where(tap == 0, 1.0, tap)
    is_line = (tap == 1) & (shift == 0) & (kv[start].to_numpy() == kv[end].to_numpy())
    lines = shared.assign(r=r * ohms, x=x * ohms, b=b / ohms, s_nom=rating)[is_line]
    # A transformer's impedance is per unit of its s_nom, so its rating goes into s_max_pu.
    transformers = shared.assign(
        r=r,
        x=x,
        b=b,
        s_nom=base,
        s_max_pu=rating / base,
        tap_ratio=tap,
        phase_shift=shift,
        model="pi",
    )[~is_line]
    for kind, frame in (("Line", lines), ("Transformer", transformers)):
        network.add(kind, frame.index, **frame)


def _add_dc_lines(
    network: pypsa.Network, tables: mp.PowerTables, kv: pd.Series, live: pd.Series
) -> None:
    """Add each DC line as a link, which delivers `P - loss_mw - loss_share*P` of its input P."""
    lines, costs = tables.dcline, tables.dclinecost
    if not len(costs):
        costs = np.tile([mp.POLYNOMIAL, 0, 0, 0], (len(lines), 1))
    if len(costs) != len(lines):
        raise InputError("mpc.dclinecost needs a row for each DC line")
    used = lines[:, mp.DC_STATUS] > 0
    starts, ends = _labels(lines[used, mp.FROM]), _labels(lines[used, mp.TO])
    names = distinct_names("DC " + starts + "-" + ends)
    for name, start, end, line, cost in zip(
        names, starts, ends, lines[used], costs[used], strict=True
    ):
        if start not in live or end not in live:
            raise InputError(f"the line {name} ends at a bus that is not defined")
        low, high = np.clip(line[[mp.DC_MIN_MW, mp.DC_MAX_MW]], -UNLIMITED_MW, UNLIMITED_MW)
        loss_mw, loss_share = line[[mp.DC_LOSS_MW, mp.DC_LOSS_SHARE]]
        if not (low <= high and np.isfinite(loss_mw + loss_share)):
            raise InputError(f"the line {name} needs rising limits, and numbers for its losses")
        if not (live[start] and live[end]):
            continue
        for index, piece in enumerate(_cost_pieces(cost, low, high, f"the cost of {name}")):
            own = f"{name}/{index + 1}" if index else name
            network.add("Link", own, bus0=start, bus1=end, efficiency=1 - loss_share, **piece)
        if loss_mw:
            network.add("ShuntImpedance", name, bus=end, g=loss_mw / kv[end] ** 2)
    if len(network.links):
        note = "its DC lines are dispatched, which MATPOWER does only after toggle_dcline."
        network.meta["evplat_notes"] = [note]


def _generator_rows(tables: mp.PowerTables, live: pd.Series) -> Iterator[dict[str, Any]]:
    """A row for each piece of each unit. Bad data is refused only for units in service."""
    buses = _labels(tables.gen[:, mp.BUS])
    for unit, bus, gen, cost in zip(
        distinct_names(buses), buses, tables.gen, tables.gencost, strict=False
    ):
        active = bool(gen[mp.GEN_STATUS] > 0 and live[bus])
        try:
            pieces = _unit_pieces(gen, cost, bus)
        except InputError:
            if active:
                raise
            pieces = [_piece(0.0, 0.0)]
        for index, piece in enumerate(pieces):
            name = f"{unit}/{index + 1}" if index else unit
            yield {"name": name, "unit": unit, "bus": bus, "active": active, **piece}


def _unit_pieces(gen: Floats, cost: Floats, bus: str) -> list[Piece]:
    low, high = np.clip(gen[[mp.MIN_MW, mp.MAX_MW]], -UNLIMITED_MW, UNLIMITED_MW)
    if not low <= high:
        raise InputError(f"the generator at bus {bus} has limits {low:g} to {high:g} MW")
    return _cost_pieces(cost, low, high, f"the cost of the generator at bus {bus}")
