"""Following a plan from slot to slot, and deciding whether it still holds."""

from dataclasses import fields, is_dataclass
from typing import NamedTuple

import numpy as np

from evplat.arrays import KW_PER_MW, Bools, Floats, Ints, kernel, sliced
from evplat.fleet.balance import Efficiencies, energy_after_kwh
from evplat.fleet.planning.plans import Plan
from evplat.fleet.vehicles import DEPARTURE, ENERGY, ID, TARGET, Vehicles
from evplat.strategy.dispatch_views import DispatchView

_SAME_KWH = 1e-6
_SAME_SLOT = 1e-9
_NONE_MWH = 1e-9
_SAME_STATE = 1e-5
_WITHIN_KW = 1e-4
_UNPLANNED = -1
_EQUIPMENT = "battery", "peaks", "groups", "links", "shared_chargers", "terms"


class Changes(NamedTuple):
    """What has happened that a plan did not foresee."""

    terms: bool
    """A price or a limit changed, or the day did. The whole plan is then dropped."""
    vehicles: Ints
    """The positions of the vehicles that are new, or not as the plan left them."""
    left_early: bool = False
    """A vehicle has gone that the plan still had power for."""
    no_show: bool = False
    """The plan leaves drivers short, to keep room for a forecast vehicle that has not come."""

    @property
    def needs_replanning(self) -> bool:
        return bool(self.terms or len(self.vehicles) or self.left_early or self.no_show)


class PlanTracker:
    """Keeps each plugged-in vehicle's planned power, and says when the plan is out of date.

    In each slot call `review`, then `follow` with a new plan if one is needed, then `power_kw`.
    To carry out the plan behind a bid instead, call `outdates_bid` and `power_as_bid`.
    """

    def __init__(self) -> None:
        self.plan: Plan | None = None
        """The latest plan of the whole fleet."""
        self._plan_slot = 0
        self._arriving: Vehicles | None = None
        """Its vehicles, each with the energy that the plan has it arrive with."""
        self._view: DispatchView | None = None
        self._kw = np.zeros((0, 0))
        """Slots of the day by places. A vehicle keeps its place for its stay."""
        self._taken = 0
        self._places: Ints = np.zeros(0, np.int64)
        self._bid_view: DispatchView | None = None
        self._bid_is_outdated = False

    @staticmethod
    def same_terms(earlier: DispatchView, view: DispatchView) -> bool:
        """Whether a view of the same day still shows all the prices and limits of an earlier one.

        The battery's level and the peaks so far are state, which a plan moves itself.
        """
        age = view.slot - earlier.slot
        if age < 0 or view.published_slots + age != earlier.published_slots:
            return False
        now, then = vars(view.site), vars(earlier.site)
        both = min(view.slots, earlier.slots - age)
        if now["terms"].keys() != then["terms"].keys():
            return False
        pairs = [(now[name], then[name]) for name in now if name not in _EQUIPMENT]
        pairs += [(view.price, earlier.price), (view.short_price, earlier.short_price)]
        pairs += [(view.long_price, earlier.long_price)]
        for name, term in now["terms"].items():
            pairs += _fields_of_both(term, then["terms"][name])
        for new, old in pairs:
            if type(new) is np.ndarray and type(old) is np.ndarray:
                if new[:both].tobytes() != old[age : age + both].tobytes():
                    return False
            elif new is not old and not np.array_equal(new, old):
                return False
        return _same_equipment(earlier, view, age)

    def review(self, view: DispatchView) -> Changes:
        """Move on to a view. Pass the one that a plan would be made for, with any award in it."""
        last, self._view = self._view, view
        count = len(view.vehicles)
        if last is None or view.slot - last.slot > 1 or not self.same_terms(last, view):
            self.plan = None
            self._kw, self._taken = np.zeros((0, 0)), 0
            self._places = np.full(count, _UNPLANNED)
            return Changes(terms=True, vehicles=np.arange(count))
        places, changed = np.empty(count, np.int64), np.empty(count, np.int64)
        changed_count, left_early = _match(
            view.vehicles.data,
            last.vehicles.data,
            *Efficiencies.of(last.vehicles),
            self._kw[last.slot :],
            self._places,
            places,
            changed,
            view.slot - last.slot,
            view.dt_h,
        )
        self._places, changed = places, changed[:changed_count]
        if view.site.links is not None:
            return Changes(False, self._without_foreseen(view, changed), left_early)
        return Changes(False, changed, left_early, self._misses_a_vehicle(view))

    def follow(self, plan: Plan, vehicles: Ints | None = None) -> None:
        """Follow a plan that starts now, and whose first vehicles are the reviewed view's.

        With `vehicles`, it is a plan of the vehicles at those positions, and the others go on.
        """
        assert self._view is not None, "call review() first"
        slot = self._view.slot
        if vehicles is None:
            self.plan, self._plan_slot = plan, slot
            self._arriving = None
            vehicles = np.arange(len(self._places))
        self._keep(plan.schedule_kw[: len(vehicles)], vehicles, slot)

    def follow_totals(self, plan: Plan) -> None:
        """Keep a plan that starts now as `plan`, without its single vehicles' schedules."""
        assert self._view is not None, "call review() first"
        self.plan, self._plan_slot = plan, self._view.slot

    def _keep(self, schedule_kw: Floats, vehicles: Ints, slot: int) -> None:
        places = self._places[vehicles]
        is_new, end = places == _UNPLANNED, slot + schedule_kw.shape[1]
        taken = self._taken + int(np.count_nonzero(is_new))
        places[is_new] = np.arange(self._taken, taken)
        slots, room = self._kw.shape
        if end > slots or taken > room:
            grown = np.zeros((max(end, slots), 2 * taken if taken > room else room))
            grown[slot:slots, : self._taken] = self._kw[slot:, : self._taken]
            self._kw = grown
        self._kw[slot:end, places] = schedule_kw.T
        self._places[vehicles] = places
        self._taken = taken

    def power_kw(self) -> Floats:
        """Each vehicle's planned power in the reviewed slot; zero for one without a plan."""
        power_kw = np.zeros(len(self._places))
        if self._view is not None and self._view.slot < len(self._kw):
            _gather(self._kw[self._view.slot], self._places, power_kw)
        return power_kw

    def outdates_bid(self, view: DispatchView) -> bool:
        """Whether a price or a limit has changed during this tracker's day, and deviating is free.

        Where deviating costs money, the award remains worth keeping.
        """
        if not view.deviation_cost.free:
            return False
        self._bid_view = self._bid_view or view
        self._bid_is_outdated |= not self.same_terms(self._bid_view, view)
        return self._bid_is_outdated

    @staticmethod
    def power_as_bid(view: DispatchView, plan: Plan) -> Floats | None:
        """Each vehicle's power in a plan that starts with the day; None if the plan does not hold.

        It holds if the vehicles are as it would have left them, and the rest of it fits the view's
        limits. Forecast vehicles have other ids than real ones, so they are paired by their state.
        """
        slot, fleet = view.slot, plan.vehicles
        here = np.flatnonzero((fleet.arrival_slot < slot + 1) & (fleet.departure_slot > slot))
        if len(here) != len(view.vehicles):
            return None
        if not len(here):
            return np.zeros(0)
        energy_kwh = energy_after_kwh(fleet[here], plan.schedule_kw[here, :slot])
        partner = _pair(view.vehicles, fleet[here].replace(energy_kwh=energy_kwh).shifted(slot))
        if partner is None or not _fits_limits(plan, view):
            return None
        return np.asarray(plan.schedule_kw[here[partner], slot])

    @property
    def is_planned(self) -> Bools:
        """Whether each vehicle of the reviewed view has a plan."""
        return np.asarray(self._places != _UNPLANNED)

    @property
    def age(self) -> int:
        """How many slots before the reviewed one `plan` starts."""
        return 0 if self._view is None else self._view.slot - self._plan_slot

    def _without_foreseen(self, view: DispatchView, changed: Ints) -> Ints:
        """Give a timetable's arrivals their planned schedules. Returns those who are off plan."""
        plan, links, new = self.plan, view.site.links, changed[self._places[changed] == _UNPLANNED]
        if plan is None or links is None or not len(new):
            return changed
        if self._arriving is None:
            gain_kwh = energy_after_kwh(plan.vehicles, plan.schedule_kw) - plan.vehicles.energy_kwh
            self._arriving = links.arriving(plan.vehicles, gain_kwh)
        _, own, theirs = np.intersect1d(
            view.vehicles.id[new], plan.vehicles.id, return_indices=True
        )
        real, planned = view.vehicles[new[own]], self._arriving[theirs].shifted(self.age)
        self._keep(plan.schedule_kw[theirs, self.age :], new[own], view.slot)
        is_on_plan = abs(real.energy_kwh - planned.energy_kwh) <= _SAME_STATE
        is_on_plan &= abs(real.arrival_slot - planned.arrival_slot) <= _SAME_SLOT
        return np.setdiff1d(changed, new[own][is_on_plan])

    def _misses_a_vehicle(self, view: DispatchView) -> bool:
        plan = self.plan
        if plan is None or plan.unserved_mwh <= _NONE_MWH:
            return False
        return bool(len(view.expected) < np.count_nonzero(plan.vehicles.arrival_slot >= 1))


def _fields_of_both(new: object, old: object) -> list[tuple[object, object]]:
    """Two terms field by field, so that arrays by slot are compared slot for slot."""
    if not is_dataclass(new) or type(new) is not type(old):
        return [(new, old)]
    return [(getattr(new, one.name), getattr(old, one.name)) for one in fields(new) if one.compare]


def _pair(real: Vehicles, planned: Vehicles) -> Ints | None:
    """For each real vehicle, the position of a planned one in the same state."""
    # Energy alone carries rounding errors, so it comes first, where it sorts last.
    fields = [ENERGY, *(row for row in range(len(real.data)) if row not in (ID, ENERGY))]
    states = real.data[fields], planned.data[fields]
    mine, theirs = (np.lexsort(state.round(7)) for state in states)
    if not np.allclose(states[0][:, mine], states[1][:, theirs], rtol=0, atol=_SAME_STATE):
        return None
    return np.asarray(theirs[np.argsort(mine)])


def _fits_limits(plan: Plan, view: DispatchView) -> bool:
    """Whether the rest of a day's plan is within the limits of the site and of its groups."""
    site, rest = view.site, slice(view.slot, view.slot + view.slots)
    net_mw = plan.net_mw[rest] + (0 if plan.battery_mw is None else plan.battery_mw[rest])
    slots = len(net_mw)
    over_mw = np.maximum(
        net_mw - site.import_limit_mw[:slots], -net_mw - site.export_limit_mw[:slots]
    )
    if site.surplus_mw is not None:
        over_mw -= site.surplus_mw[:slots]
    over_kw = over_mw.max(initial=0) * KW_PER_MW
    if site.groups is not None:
        groups = site.groups.between(0, slots)
        kw = groups.members(plan.vehicles) @ plan.schedule_kw[:, rest]
        over_kw = np.maximum(kw - groups.import_limit_kw, -kw - groups.export_limit_kw).max(
            initial=over_kw
        )
    return bool(over_kw <= _WITHIN_KW)


def _same_equipment(earlier: DispatchView, view: DispatchView, age: int) -> bool:
    """Whether circuits, chargers, the battery's ratings and the demand charges are as before.

    Who holds a shared charger, and which stays are linked, is state that moves with the vehicles.
    """
    now, then = view.site, earlier.site
    counts = {site.shared_chargers and site.shared_chargers.count for site in (now, then)}
    absent = [(one.links is None, one.groups is None, one.battery is None) for one in (now, then)]
    if len(counts) > 1 or absent[0] != absent[1]:
        return False
    if now.groups and then.groups and not now.groups.follow_on(then.groups, age):
        return False
    if now.battery and then.battery:
        old = vars(sliced(then.battery, slice(age, None)))
        new = vars(now.battery) | {"energy_kwh": then.battery.energy_kwh}
        if not all(np.array_equal(new[name], old[name]) for name in new):
            return False
    charges, earlier_charges = ([peak.terms for peak in site.peaks] for site in (now, then))
    return all(one in earlier_charges for one in charges) and all(
        one in charges for one in earlier_charges
    )


@kernel("F2 F2 F1 F1 F2 I1 N1 N1 f f")
def _match(
    now: Floats,
    then: Floats,
    charge_efficiency: Floats,
    discharge_efficiency: Floats,
    kw: Floats,
    then_places: Ints,
    places: Ints,
    changed: Ints,
    elapsed: float,
    dt_h: float,
) -> tuple[int, bool]:
    """Fill `places` and `changed`. Returns how many changed, and whether anyone left early.

    `kw` starts with the earlier slot. Vehicles that stay keep their order, so in a view that
    shuffles them they merely count as new.
    """
    count, earlier, left_early = 0, 0, False
    for v in range(now.shape[1] + 1):
        while earlier < then.shape[1] and (v == now.shape[1] or then[ID, earlier] != now[ID, v]):
            if then_places[earlier] != _UNPLANNED:
                for slot in range(int(elapsed), len(kw)):
                    left_early |= kw[slot, then_places[earlier]] != 0
            earlier += 1
        if v == now.shape[1]:
            break
        places[v], is_as_planned = _UNPLANNED, False
        if earlier < then.shape[1]:
            places[v] = then_places[earlier]
            if places[v] != _UNPLANNED:
                kwh = kw[0, places[v]] * dt_h * elapsed if len(kw) else 0.0
                kwh *= charge_efficiency[earlier] if kwh > 0 else 1 / discharge_efficiency[earlier]
                is_as_planned = (
                    abs(then[ENERGY, earlier] + kwh - now[ENERGY, v]) <= _SAME_KWH
                    and abs(then[TARGET, earlier] - now[TARGET, v]) <= _SAME_KWH
                    and abs(then[DEPARTURE, earlier] - elapsed - now[DEPARTURE, v]) <= _SAME_SLOT
                )
            earlier += 1
        if not is_as_planned:
            changed[count] = v
            count += 1
    return count, left_early


@kernel("F1 I1 W1")
def _gather(kw_by_place: Floats, places: Ints, power_kw: Floats) -> None:
    for v in range(len(places)):
        if places[v] != _UNPLANNED:
            power_kw[v] = kw_by_place[places[v]]
