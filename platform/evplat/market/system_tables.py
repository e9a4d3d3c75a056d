"""A nodal market's rows of the result tables."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from evplat.arrays import Floats, Ints
from evplat.grid.transmission.flows import Branches
from evplat.market.auction import SlotResult
from evplat.market.dispatcher import ClearedDay
from evplat.market.exchange import TableRows
from evplat.market.orders import Direction

Columns = dict[str, ArrayLike]


def round_totals(cleared: ClearedDay, number: int) -> Columns:
    timeline, output_mw = cleared.grid.timeline, cleared.output_mw
    price = cleared.price[:, cleared.auction.supply.bus]
    return {
        "day": timeline.date(cleared.demand.day),
        "round": number,
        "generation_mwh": output_mw.sum() * timeline.dt_h,
        "generation_cost": cleared.cost.sum(),
        "generators_income": (price * output_mw).sum() * timeline.dt_h,
        "shed_mwh": np.maximum(cleared.shed_mw, 0).sum() * timeline.dt_h,
    }


def day_tables(
    ahead: ClearedDay, real: ClearedDay, unbacked_mw: Mapping[Direction, Floats]
) -> TableRows:
    grid = ahead.grid
    seconds = grid.timeline.seconds(*ahead.span)
    tables = _congestion_and_shedding(ahead, real, seconds)
    tables["system"] = {
        "time": seconds,
        "base_load_mw": ahead.auction.load_mw.sum(axis=1),
        "generation_mw": real.output_mw.sum(axis=1),
        "generation_cost": real.cost,
        "curtailed_mw": real.curtailed_mw.sum(axis=1),
        "carbon_t": real.carbon_t.sum(axis=1),
    }
    if ahead.demand.day == 0:
        buses = np.array(grid.buses)
        tables["branches"] = {
            "branch": grid.branches.names,
            "from_bus": buses[grid.branches.start],
            "to_bus": buses[grid.branches.end],
            "rating_mw": grid.branches.rating_mw,
        }
    if ahead.reserve:
        tables["reserve_auction"] = _reserve(ahead, unbacked_mw, seconds)
    if grid.plant.needs_model or grid.generators.has_carbon or grid.generators.renewable.any():
        tables |= _plant(ahead, real, seconds)
    return tables


def _congestion_and_shedding(ahead: ClearedDay, real: ClearedDay, seconds: Ints) -> TableRows:
    branches, buses = ahead.grid.branches, ahead.grid.buses
    congestion, shedding = [], []
    for market, cleared in (("day_ahead", ahead), ("real_time", real)):
        for time, slot in zip(seconds, cleared.slots, strict=True):
            for line, (flow, slope) in slot.binding.items():
                congestion.append((time, market, branches.names[line], flow, abs(slope)))
            for bus in np.flatnonzero(slot.shed_mw):
                cause = _cause(branches, slot, bus)
                shedding.append((time, market, buses[bus], slot.shed_mw[bus], cause))
    return {
        "congestion": _columns("time market branch flow_mw shadow_price", congestion),
        "shedding": _columns("time market bus shed_mw cause", shedding),
    }


def _reserve(ahead: ClearedDay, unbacked_mw: Mapping[Direction, Floats], seconds: Ints) -> Columns:
    rows = []
    for slot, time in enumerate(seconds):
        for way, one in ahead.reserve.items():
            generators_mw, shortfall_mw = one.generators_mw[slot], one.shortfall_mw[slot]
            required_mw = generators_mw + shortfall_mw + one.aggregators_mw[slot].sum()
            lacking_mw = shortfall_mw + unbacked_mw[way][slot]
            lacking_mw = lacking_mw if lacking_mw > 1e-7 else 0.0
            rows.append((time, way, required_mw, one.price[slot], generators_mw, lacking_mw))
    return _columns("time direction requirement_mw price generators_mw shortfall_mw", rows)


def _plant(ahead: ClearedDay, real: ClearedDay, seconds: Ints) -> TableRows:
    generators, plant = ahead.grid.generators, ahead.grid.plant
    planned, actual = ahead.operation, real.operation

    def rows(kind: str, names: list[str], **values: Floats) -> Columns:
        keys: Columns = {"time": np.repeat(seconds, len(names)), kind: names * len(seconds)}
        return keys | {name: own.ravel() for name, own in values.items()}

    on = actual.on if actual else np.ones(real.output_mw.shape)
    tables = {
        "generators": rows(
            "generator",
            list(generators.units),
            day_ahead_mw=generators.by_unit(ahead.output_mw),
            output_mw=generators.by_unit(real.output_mw),
            curtailed_mw=generators.by_unit(real.curtailed_mw),
            carbon_t=generators.by_unit(real.carbon_t),
            on=generators.by_unit(on),
        )
    }
    if planned and actual:
        tables["storage"] = rows(
            "storage",
            plant.stores,
            day_ahead_mw=planned.discharge_mw - planned.charge_mw,
            charge_mw=actual.charge_mw,
            discharge_mw=actual.discharge_mw,
            level_mwh=actual.level_mwh,
        )
        tables["links"] = rows(
            "link", plant.links, day_ahead_mw=planned.link_mw, flow_mw=actual.link_mw
        )
    return tables


def _cause(branches: Branches, slot: SlotResult, bus: np.intp) -> str:
    """The branch that pushes a bus's price furthest towards the cap."""
    lines = list(slot.binding)
    if not (branches.island[branches.start[lines]] == branches.island[bus]).any():
        return "too little generation" if slot.shed_mw[bus] > 0 else "must-run generation"
    factors = branches.shift_factors(lines)
    against = factors[:, bus] - factors[:, branches.island == branches.island[bus]].mean(axis=1)
    push = np.sign(slot.shed_mw[bus]) * against * [slope for _, slope in slot.binding.values()]
    return f"line {branches.names[lines[int(push.argmax())]]}"


def _columns(names: str, rows: Sequence[tuple[object, ...]]) -> Columns:
    return dict(zip(names.split(), zip(*rows, strict=True), strict=False))
