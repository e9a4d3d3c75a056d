"""Reserve in the one program: capacity held around the vehicles' baseline, up, down or both."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, Ints
from evplat.fleet.planning.plans import Plan
from evplat.fleet.planning.program import FleetProgram
from evplat.fleet.planning.vehicle_rows import level_balance
from evplat.solver.expressions import Expression

Direction: TypeAlias = Literal["up", "down"]
DIRECTIONS: tuple[Direction, ...] = ("up", "down")
_NONE_MW = 1e-6
# An offer that reaches less of the least size is given up at once, to save solves.
_HOPELESS_SHARE = 0.5


@dataclass(frozen=True, kw_only=True)
class CapacityTerms:
    """One market for capacity. Arrays run over a view's slots, and prices are per MW and hour."""

    directions: tuple[Direction, ...]
    """Both for a symmetric product, whose every MW must be able to go either way."""
    block: Ints
    """An offer is the same in all slots with the same number here."""
    min_mw: float = 0.0
    endurance_h: float = 0.0
    """How long a full call must be possible. At least a slot counts."""
    price: Floats
    """For capacity: published where it is, else expected."""
    call_margin: Floats
    """What the expected calls earn beyond the day-ahead price of their energy."""
    unbacked_price: Floats
    """What capacity that is sold and then missing loses, in pay, charges and fines."""
    up_share: Floats
    """The share of the capacity that is expected to be called up."""
    down_share: Floats
    pays_for_energy: bool = True
    """If not, the energy of a call is imbalance like any other."""
    is_strict: bool = False
    """Whether the case states its gate or its endurance, and a move beyond a call is fined."""
    sold_mw: Floats
    """What was sold at an earlier gate; until that is published, what was offered."""
    open_mw: Floats
    """The most that can still be offered: zero once the gate has closed, else infinite."""
    past_calls: Mapping[Direction, Floats] = field(default_factory=dict, repr=False)
    """The shares that were called on earlier days, as days by slots, where a series gives them."""


@dataclass(frozen=True)
class Reserves:
    """A `Term`: `sum((offer + sold)/firm_share) <= headroom`, in each slot and direction.

    The vehicles' schedule is their baseline plus the expected calls. Headroom is how far they
    could move from that baseline for a market's endurance, and still meet their departures.
    """

    markets: Mapping[str, CapacityTerms]
    firm_share: Mapping[str, Floats] = field(default_factory=dict)
    """By market and slot, the share of the headroom that is counted on, since vehicles may not
    come or may leave. Default: all."""

    def add_to(self, program: FleetProgram, name: str) -> None:
        held_mw, called_mw = {}, Expression.of_constant(np.zeros(program.slots))
        for key, one in self.markets.items():
            most_mw = np.full(one.block.max() + 1, np.inf)
            np.minimum.at(most_mw, one.block, one.open_mw)
            offer = program.add_variables(f"offer_{key}_mw", len(most_mw), 0, most_mw)[one.block]
            program.add_cost(name, offer * (-(one.price + one.call_margin) * program.dt_h))
            held_mw[key] = offer + one.sold_mw
            called_mw += held_mw[key] * (one.down_share - one.up_share)
        for way in DIRECTIONS:
            self._add_headroom(program, name, way, held_mw, program.net_mw - called_mw)

    def offers_mw(self, plan: Plan) -> dict[str, Floats]:
        """By market and slot, what a plan with this term offers."""
        offers = {
            key: plan.decisions[f"offer_{key}_mw"][one.block] for key, one in self.markets.items()
        }
        return {key: mw * (mw > _NONE_MW) for key, mw in offers.items()}

    def without_small_offers(self, offers_mw: Mapping[str, Floats]) -> "Reserves | None":
        """With blocks closed whose offers miss `min_mw`; None if there are none.

        Blocks compete for the batteries, so only the weaker half goes: the rest may then do.
        """
        reached = {
            key: offers_mw[key] / one.min_mw for key, one in self.markets.items() if one.min_mw
        }
        shares = np.concatenate([[], *reached.values()])
        if not len(short := shares[(shares > 0) & (shares < 1 - 1e-7)]):
            return None
        weakest, markets = max(float(np.median(short)), _HOPELESS_SHARE), dict(self.markets)
        for key, share in reached.items():
            open_mw = np.where(share > weakest, markets[key].open_mw, 0.0)
            markets[key] = replace(markets[key], open_mw=open_mw)
        return replace(self, markets=markets)

    def called_mw(self, plan: Plan | None = None, *, paid_only: bool = False) -> Floats:
        """The load that calls are expected to add: on what was sold, and on a plan's offers."""
        offers = {} if plan is None else self.offers_mw(plan)
        total: Floats = np.sum(
            [
                (one.sold_mw + offers.get(key, 0.0))
                * (one.down_share - one.up_share)
                * (one.pays_for_energy or not paid_only)
                for key, one in self.markets.items()
            ],
            axis=0,
        )
        return total

    def _add_headroom(
        self,
        program: FleetProgram,
        name: str,
        way: Direction,
        held_mw: Mapping[str, Expression],
        baseline_mw: Expression,
    ) -> None:
        """What must last for longer also counts against each shorter endurance."""
        markets = {key: one for key, one in self.markets.items() if way in one.directions}
        in_use = np.any([one.open_mw + one.sold_mw > 0 for one in markets.values()], axis=0)
        if not in_use.any():
            return
        name, slots, sign = f"{name}_{way}", np.flatnonzero(in_use), -1 if way == "up" else 1
        lacking = program.add_by_slot(f"{name}_lacking_mw", lower=0)
        firm = {key: self.firm_share.get(key, 1.0) for key in markets}
        price = sum(_lacking_price(one) * firm[key] for key, one in markets.items())
        program.add_cost(name, lacking * (price * program.dt_h))
        hours = {key: max(one.endurance_h, program.dt_h) for key, one in markets.items()}
        needed_mw = -lacking
        for number, endurance_h in enumerate(sorted(set(hours.values()), reverse=True)):
            for key in markets:
                if hours[key] == endurance_h:
                    needed_mw += held_mw[key] / firm[key]
            window, label = _Window(program, slots, endurance_h), f"{name}_{number}"
            edge_mw = window.least_mw(label) if way == "up" else window.most_mw(label)
            program.add_constraints(label, (needed_mw - (edge_mw - baseline_mw) * sign)[slots] <= 0)
        # The connection is certain, so all of its room counts.
        limited = "managed_mw" if "managed_mw" in program.variables else "net_mw"
        limits = program.variables[limited]
        limit_mw = limits.lower if way == "up" else limits.upper
        slots = slots[np.isfinite(limit_mw[slots])]
        flow_mw = (program[limited] - program.net_mw + baseline_mw) * sign
        flow_mw += sum((held_mw[key] for key in markets), -lacking)
        program.add_constraints(f"{name}_connection", flow_mw[slots] <= limit_mw[slots] * sign)


def _lacking_price(terms: CapacityTerms) -> Floats:
    """So high that it never pays to offer a block for which one slot lacks the headroom."""
    pay = np.abs(terms.price + terms.call_margin) * (terms.open_mw > 0)
    for_block = np.bincount(terms.block, pay)[terms.block]
    return np.asarray(2 * for_block + terms.unbacked_price * (terms.sold_mw > 0))


class _Window:
    """The power that each vehicle could keep up for some hours, from the start of some slots."""

    def __init__(self, program: FleetProgram, slots: Ints, hours: float) -> None:
        self._program, self._hours = program, hours
        cells = self._cells = program.add_cells()
        chosen = self._chosen = np.flatnonzero(np.isin(cells.slot, slots))
        own = self._own = cells.vehicles[cells.vehicle[chosen]]
        self._slot, length = cells.slot[chosen], hours / program.dt_h
        self._end = np.minimum(self._slot + length, own.departure_slot)
        self._share = (self._end - np.maximum(self._slot, own.arrival_slot)) / length
        self._share = np.minimum(self._share, cells.share[chosen])
        self._level_mwh = _starting_level_mwh(program)[chosen]

    def most_mw(self, name: str) -> Expression:
        """`level + eta_c*most*hours <= max`, for each vehicle."""
        own, program = self._own, self._program
        rating_mw = own.charge_kw * self._share / KW_PER_MW
        most = program.add_variables(f"cell_{name}_mw", len(own), 0, rating_mw)
        after_mwh = self._level_mwh + most * (own.charge_efficiency * self._hours)
        program.add_constraints(f"cell_{name}_room", after_mwh <= own.max_kwh / KW_PER_MW)
        return self._total(name, most)

    def least_mw(self, name: str) -> Expression:
        """After `least` for those hours, each battery can still reach its target."""
        own, program, cells = self._own, self._program, self._cells
        rating_mw = own.discharge_kw * self._share / KW_PER_MW
        least = program.add_variables(f"cell_{name}_mw", len(own), -rating_mw)
        later_kwh = own.charge_kw * (own.departure_slot - self._end) * own.dt_h
        floor_kwh = own.target_kwh - later_kwh * own.charge_efficiency
        excused = cells.unserved_mwh[cells.vehicle[self._chosen]] * own.charge_efficiency
        spare = self._level_mwh - np.maximum(floor_kwh, own.min_kwh) / KW_PER_MW + excused
        charged = spare + least * (self._hours * own.charge_efficiency)
        drawn = spare + least * (self._hours / own.discharge_efficiency)
        program.add_constraints(f"cell_{name}_need", charged[floor_kwh > own.min_kwh] >= 0)
        program.add_constraints(f"cell_{name}_stock", drawn[own.discharge_kw > 0] >= 0)
        return self._total(name, least)

    def _total(self, name: str, mw: Expression) -> Expression:
        """By slot, of those still there. No circuit or node carries more of it than its limit."""
        program, cells = self._program, self._cells
        if program.groups is not None:
            groups = program.groups.between(0, program.slots)
            by_cell = mw.sum_by(self._chosen, len(cells.slot))
            cells.add_group_limits(program, groups, f"cell_{name}_groups", by_cell)
        return (mw * cells.chance[self._chosen]).sum_by(self._slot, program.slots)


def _starting_level_mwh(program: FleetProgram) -> Expression:
    """What each cell's battery holds as its slot starts."""
    cells = program.add_cells()
    own = cells.vehicles[cells.vehicle]
    is_first, one_way = cells.into_stay == 0, np.flatnonzero(own.discharge_kw == 0)
    start_mwh = (cells.carried_mwh[cells.vehicle] + own.energy_kwh / KW_PER_MW) * is_first
    if "cell_one_way_level_mwh" not in program.variables:
        level = program.add_variables("cell_one_way_level_mwh", len(one_way))
        flows = cells.charge_mw[one_way], cells.discharge_mw[one_way]
        balance = level_balance(own[one_way], level, *flows, is_first[one_way], own.dt_h)
        program.add_constraints("cell_one_way_battery", balance.equals(start_mwh[one_way]))
    level = program["cell_one_way_level_mwh"].sum_by(one_way, len(own))
    if len(cells.two_way):
        level += program["cell_level_mwh"].sum_by(cells.two_way, len(own))
    before: Expression = level[np.arange(len(own)) - 1] * ~is_first + start_mwh
    return before
