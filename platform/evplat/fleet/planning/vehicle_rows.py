"""The vehicles' variables and constraints: one set for each vehicle in each slot of its stay."""

import numpy as np
from scipy import sparse

from evplat.arrays import KW_PER_MW, Bools, Floats, Ints, total_by
from evplat.fleet.balance import Storage, energy_change
from evplat.fleet.groups import GroupLimits, can_exceed
from evplat.fleet.links import NO_CHAINS, LinkedStays
from evplat.fleet.stay_odds import StayOdds
from evplat.fleet.vehicles import Vehicles
from evplat.solver.expressions import Expression
from evplat.solver.formulation import Formulation

_FULL_KWH = 1e-9
# In fines. A margin gives way to any need, and a trip comes before a full battery at the run's end.
_MARGIN_WEIGHT = 0.2
_TRIP_WEIGHT = 0.05


def cell_count(vehicles: Vehicles) -> int:
    """About how many cells the vehicles have, which is the size of their program."""
    return int((vehicles.departure_slot - np.maximum(vehicles.arrival_slot, 0) + 1).sum())


def level_balance(
    storage: Storage,
    level: Expression,
    charge: Expression,
    discharge: Expression,
    is_first: Bools,
    dt_h: float,
) -> Expression:
    """`level - previous level - change`: the starting level in a first slot, and else zero."""
    previous = level[np.arange(len(level)) - 1] * ~is_first
    return level - previous - energy_change(storage, charge, discharge, dt_h)


class Cells:
    """A cell is one vehicle in one slot of its stay. They are in order of vehicle, then of slot.

    A vehicle that is full and cannot discharge has none. Cells keep no link to their formulation:
    such a circle would hold each solved program in memory until the garbage is collected.
    """

    def __init__(
        self,
        formulation: Formulation,
        vehicles: Vehicles,
        odds: StayOdds | None = None,
        slots: int = 0,
        links: LinkedStays | None = None,
    ) -> None:
        """Vehicles that have `odds` get their expected need, and a stay of up to `slots`."""
        late = None if odds is None else odds.late_chance(vehicles, slots)
        if odds is not None:
            vehicles = odds.for_planning(vehicles, slots)
        self.vehicles = vehicles
        start, end = np.maximum(vehicles.arrival_slot, 0), vehicles.departure_slot
        is_full = vehicles.max_kwh - vehicles.energy_kwh < _FULL_KWH
        is_idle = (is_full & (vehicles.discharge_kw == 0)) | (end <= start)
        first = start.astype(np.int64)
        self.counts: Ints = np.where(is_idle, 0, np.ceil(end).astype(np.int64) - first)
        """How many cells each vehicle has."""
        self.vehicle: Ints = np.repeat(np.arange(len(vehicles)), self.counts)
        """Each cell's vehicle, as a position."""
        own = self.vehicle
        self.into_stay: Ints = np.arange(len(own)) - (np.cumsum(self.counts) - self.counts)[own]
        self.slot: Ints = first[own] + self.into_stay
        self.share: Floats = np.minimum(end[own], self.slot + 1) - np.maximum(start[own], self.slot)
        """The part of its slot for which the vehicle is there."""
        self.two_way: Ints = np.flatnonzero(vehicles.discharge_kw[own] > 0)
        """The cells that can discharge."""
        self._late = np.zeros(len(own)) if late is None else late[own, self.slot]
        self.chance: Floats = np.where(self.slot > 0, 1 - self._late, 1.0)
        """That a cell's power really flows. In the slot at hand, limits must hold for all of it."""
        self._shortfall: tuple[Ints, Expression] | None = None
        most_in_mw = vehicles.charge_kw[own] * self.share / KW_PER_MW
        most_out_mw = (vehicles.discharge_kw[own] * self.share)[self.two_way] / KW_PER_MW
        add = formulation.add_variables
        self.charge_mw = add("cell_charge_mw", len(own), 0, most_in_mw)
        self.two_way_discharge_mw = add("cell_discharge_mw", len(self.two_way), 0, most_out_mw)
        self.discharge_mw = self.two_way_discharge_mw.sum_by(self.two_way, len(own))
        self.unserved_mwh = add("cell_unserved_mwh", len(vehicles), lower=0)
        """By vehicle, at the meter."""
        self.carried_mwh = self.avoided_mwh = Expression.of_constant(np.zeros(len(vehicles)))
        """By vehicle: what it arrives with beyond `energy_kwh`; and what plans avoid as if it were
        unserved, though it is never fined."""
        self.least_kwh = vehicles.target_kwh.copy()
        """What a vehicle lacks of this as it leaves is unserved."""
        self._links = links
        chains = self.chains = NO_CHAINS if links is None else links.chains(vehicles)
        if links is not None:
            self.least_kwh[chains.stays] = links.need_kwh[chains.known]
            carried = add("cell_carried_mwh", len(chains.after))
            self.carried_mwh = carried.sum_by(chains.after, len(vehicles))

    def add_expected_shortfall(self, formulation: Formulation) -> Expression:
        """The MWh that drivers are expected to lack, since they may leave before their plan ends.

        Charging is lost if it comes too late. A battery that can discharge lacks, whenever it
        leaves, what lies between its level and its target.
        """
        lost_h = self._late * self.vehicles.dt_h
        lost_h[self.two_way] = 0
        leaving = np.diff(self._late, append=0) * (self.into_stay + 1 < self.counts[self.vehicle])
        at_risk = np.flatnonzero(leaving[self.two_way] > 0)
        lacking = formulation.add_variables("cell_lacking_mwh", len(at_risk), lower=0)
        self._shortfall = at_risk, lacking
        return (self.charge_mw * lost_h).sum() + (lacking * leaving[self.two_way[at_risk]]).sum()

    def add_targets(self, formulation: Formulation) -> None:
        """`target <= final level + eta_c*unserved`, and no more than the battery holds."""
        vehicles, add = self.vehicles, formulation.add_constraints
        charge, discharge = (
            flow.sum_by(self.vehicle, len(vehicles)) for flow in (self.charge_mw, self.discharge_mw)
        )
        missing = energy_change(vehicles, self.unserved_mwh, 0 * self.unserved_mwh, 1.0)
        gain = energy_change(vehicles, charge, discharge, vehicles.dt_h) + missing
        if self._links is not None:
            gain += self.carried_mwh
            self._add_links(formulation, self._links, gain + vehicles.energy_kwh / KW_PER_MW)
        least_kwh = self.least_kwh - vehicles.energy_kwh
        most_kwh = np.maximum(vehicles.max_kwh, vehicles.target_kwh) - vehicles.energy_kwh
        add("cell_target", gain.between(least_kwh / KW_PER_MW, most_kwh / KW_PER_MW))
        beyond_mwh = (vehicles.target_kwh - vehicles.max_kwh) / KW_PER_MW
        if (beyond := beyond_mwh > 0).any():
            add("cell_beyond_battery", missing[beyond] >= beyond_mwh[beyond])

    def _add_links(
        self, formulation: Formulation, links: LinkedStays, final_mwh: Expression
    ) -> None:
        """`next arrival = final level - trip`, and `final level + shortfall >= wanted`.

        A linked stay's own target is wanted but not needed, since the next stay may do the work.
        """
        vehicles, chains = self.vehicles, self.chains
        arrival_mwh = self.carried_mwh + vehicles.energy_kwh / KW_PER_MW
        used_mwh = final_mwh[chains.before] - arrival_mwh[chains.after]
        formulation.add_constraints("cell_link", used_mwh.equals(chains.trip_kwh / KW_PER_MW))
        ordered_kwh = vehicles.target_kwh * (vehicles.target_kwh > vehicles.arrival_kwh)
        wanted_kwh = np.maximum(links.wanted_kwh[chains.known], ordered_kwh[chains.stays])
        has_margin = wanted_kwh > links.need_kwh[chains.known] + _FULL_KWH
        stays = chains.stays[has_margin]
        shortfall = formulation.add_variables("cell_shortfall_mwh", len(stays), lower=0)
        reached = final_mwh[stays] + shortfall >= wanted_kwh[has_margin] / KW_PER_MW
        formulation.add_constraints("cell_margin", reached)
        precedes_trip = np.zeros(len(vehicles))
        precedes_trip[chains.stays] = ~links.is_last[chains.known]
        self.avoided_mwh = (shortfall * _MARGIN_WEIGHT).sum_by(stays, len(vehicles))
        self.avoided_mwh += self.unserved_mwh * (precedes_trip * _TRIP_WEIGHT)

    def add_levels(self, formulation: Formulation) -> None:
        """Each battery stays within its limits. One that only charges needs no such rows."""
        if not len(self.two_way):
            return
        own, is_first = self.vehicles[self.vehicle[self.two_way]], self.into_stay[self.two_way] == 0
        level = formulation.add_variables(
            "cell_level_mwh", len(own), own.min_kwh / KW_PER_MW, own.max_kwh / KW_PER_MW
        )
        flows = self.charge_mw[self.two_way], self.two_way_discharge_mw
        balance = level_balance(own, level, *flows, is_first, own.dt_h)
        if self._links is not None:
            balance -= self.carried_mwh[self.vehicle[self.two_way]] * is_first
        start_mwh = is_first * own.energy_kwh / KW_PER_MW
        formulation.add_constraints("cell_battery", balance.equals(start_mwh))
        if self._shortfall is not None:
            at_risk, lacking = self._shortfall
            reached = level[at_risk] + lacking * own.charge_efficiency[at_risk]
            target_mwh = own.target_kwh[at_risk] / KW_PER_MW
            formulation.add_constraints("cell_lacking", reached >= target_mwh)

    def add_group_limits(
        self,
        formulation: Formulation,
        groups: GroupLimits,
        name: str = "cell_groups",
        mw: Expression | None = None,
    ) -> None:
        """A row for each group and slot in which the chargers present could pass a limit.

        They hold each cell's net power, or another `mw`.
        """
        mw = self.charge_mw - self.discharge_mw if mw is None else mw
        vehicles, slots = self.vehicles, groups.import_limit_kw.shape[1]
        group, cell = sparse.csc_array(groups.members(vehicles))[:, self.vehicle].nonzero()
        used, row = np.unique(group.astype(np.int64) * slots + self.slot[cell], return_inverse=True)
        import_kw = groups.import_limit_kw.ravel()[used]
        export_kw = groups.export_limit_kw.ravel()[used]
        most_in_kw = total_by(row, vehicles.charge_kw[self.vehicle[cell]], len(used))
        most_out_kw = total_by(row, vehicles.discharge_kw[self.vehicle[cell]], len(used))
        tight = can_exceed(most_in_kw, import_kw) | can_exceed(most_out_kw, export_kw)
        net_mw = mw[cell].sum_by(row, len(used))[tight]
        limits = net_mw.between(-export_kw[tight] / KW_PER_MW, import_kw[tight] / KW_PER_MW)
        formulation.add_constraints(name, limits)
