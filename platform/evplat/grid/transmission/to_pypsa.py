"""MATPOWER's tables as a PyPSA network.

PyPSA's own importers drop costs, limits and status, so the conversion is explicit. Two columns are
added to its generators: `no_load_cost`, the constant term, and `unit`, which joins the pieces of a
generator with a piecewise-linear cost.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from evplat.arrays import Floats
from evplat.errors import InputError, listing
from evplat.grid.transmission import matpower as mp

# Stands for an unlimited generator, such as an external grid.
_UNLIMITED_MW = 1e6


def to_pypsa(tables: mp.PowerTables) -> pypsa.Network:
    network = pypsa.Network()
    bus = tables.bus
    names = _labels(bus[:, mp.BUS])
    if names.has_duplicates:
        raise InputError(f"bus {names[names.duplicated()][0]} appears twice")
    used = _labels(np.r_[tables.gen[:, mp.BUS], tables.branch[:, mp.FROM], tables.branch[:, mp.TO]])
    if len(unknown := used.difference(names)):
        raise InputError(
            f"a branch or generator is at bus {listing(unknown)}, which is not defined"
        )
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
    pieces = pd.DataFrame(_pieces(tables, live))
    if len(pieces):
        network.add(
            "Generator",
            pieces.pop("name").to_numpy(),
            **{key: pieces[key].to_numpy() for key in pieces},
        )
    return network


def _labels(numbers: Floats) -> pd.Index:
    return pd.Index(numbers.astype(np.int64).astype(str), dtype=object)


def _numbered(names: Iterable[str]) -> Iterator[str]:
    """Tell equal names apart: `4-5`, `4-5 (2)`."""
    seen: Counter[str] = Counter()
    for name in names:
        seen[name] += 1
        yield name if seen[name] == 1 else f"{name} ({seen[name]})"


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
        index=list(_numbered(start + "-" + end)),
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


def _pieces(tables: mp.PowerTables, live: pd.Series) -> Iterator[dict[str, Any]]:
    buses = _labels(tables.gen[:, mp.BUS])
    for unit, bus, gen, cost in zip(
        _numbered(buses), buses, tables.gen, tables.gencost, strict=False
    ):
        low, high = np.clip(gen[[mp.MIN_MW, mp.MAX_MW]], -_UNLIMITED_MW, _UNLIMITED_MW)
        active = bool(gen[mp.GEN_STATUS] > 0 and live[bus])
        if active and not low <= high:
            raise InputError(f"the generator at bus {bus} has limits {low:g} to {high:g} MW")
        parts = _cost_pieces(cost, low, high, f"the cost of the generator at bus {bus}")
        for index, (least, most, constant, linear, quadratic) in enumerate(parts):
            size = max(abs(least), abs(most)) or 1.0
            yield {
                "name": f"{unit}/{index + 1}" if index else unit,
                "unit": unit,
                "bus": bus,
                "active": active,
                "p_nom": size,
                "p_min_pu": least / size,
                "p_max_pu": most / size,
                "no_load_cost": constant,
                "marginal_cost": linear,
                "marginal_cost_quadratic": quadratic,
            }


def _cost_pieces(cost: Floats, low: float, high: float, what: str) -> list[tuple[float, ...]]:
    """Each piece's limits and its three cost coefficients. Later pieces start from zero."""
    count = int(cost[3]) * (2 if cost[0] == mp.PIECEWISE else 1)
    values = cost[4 : 4 + count]
    if (
        cost[0] not in (mp.PIECEWISE, mp.POLYNOMIAL)
        or len(values) < count
        or np.isnan(values).any()
    ):
        raise InputError(f"{what} is incomplete")
    if cost[0] == mp.POLYNOMIAL:
        if values[:-3].any():
            raise InputError(f"{what} is above the second degree, which cannot be represented")
        return [(low, high, *np.r_[np.zeros(3), values][:-4:-1])]
    mw, money = values.reshape(-1, 2).T
    if len(mw) < 2 or (np.diff(mw) <= 0).any():
        raise InputError(f"{what} needs two or more points of rising output")
    slopes = np.diff(money) / np.diff(mw)
    if (np.diff(slopes) < -1e-6 * np.abs(slopes[1:])).any():
        raise InputError(f"{what} is not convex, which cannot be represented")
    edges = np.r_[low, np.clip(mw[1:-1], low, high), high]
    at_low = (money[:-1] + slopes * (low - mw[:-1])).max()
    first = (low, edges[1], at_low - slopes[0] * low, slopes[0], 0.0)
    widths = np.diff(edges)[1:]
    return [
        first,
        *((0.0, width, 0.0, slope, 0.0) for width, slope in zip(widths, slopes[1:], strict=True)),
    ]
