"""The sizes of least cost under foresight, and the cost with one of them held."""

import heapq
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from itertools import count
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from evplat.arrays import KW_PER_MW
from evplat.case.schema import Case
from evplat.errors import InfeasibleError, InputError
from evplat.fleet.planning.capacities import Capacities, Capacity, Ratio, SolarYield
from evplat.fleet.planning.solve import solve
from evplat.fleet.planning.terms import EnergyCost, FleetModel
from evplat.market.bids import Bid
from evplat.simulation.loop import Simulation
from evplat.site.premises import rated_solar
from evplat.strategy.base import Strategy
from evplat.strategy.registry import Registry
from evplat.strategy.views import BidView, View
from evplat.studies.jobs import Outcome
from evplat.studies.sizing.equipment import DAYS_A_YEAR, Equipment, Sizes

Bounds: TypeAlias = Mapping[str, tuple[float, float]]

NONE_MWH = 1e-6
# A size without a limit is held to so many times the site's peak, and then to the next if it binds.
_HEADROOMS = 4, 40, 400
_BATTERY_HOURS = 4
# A year, for each kW or kWh. Of equal sizes, the smallest is taken.
_LEAST_COST = 0.01
_WHOLE = 1e-4
_CLOSED = 1e-5
_BINDING = 0.02
_MOST_SOLVES = 60


@dataclass(frozen=True)
class Problem:
    """One solve of the sizing program: the site's scale, and any sizes or spending held fixed."""

    peak_kw: float
    """Of charging on arrival, without limits."""
    busiest: int
    """The most vehicles that are ever there at once."""
    spared_mwh: float
    """What `sizing.unserved_share` lets go unserved over the case."""
    held: tuple[tuple[str, float], ...] = ()
    least_spent: tuple[str, float] | None = None
    """A kind of equipment, and the least that must be spent on it."""


class Solution(NamedTuple):
    sizes: Sizes
    cost: float
    """The yearly cost, up to a constant that is the same for all sizes."""
    short_mwh: float
    binding_days: list[int]
    """The days that decide the sizes, foremost first, counted from the case's start."""
    is_proved: bool = True


def optimise(problem: Problem, case: Case, subjects: tuple[str, ...], *_: object) -> Outcome:
    """A job's task. `unbounded` lists the sizes that would grow for ever."""
    equipment = Equipment(case, subjects[0])
    for headroom in _HEADROOMS:
        program = _SizingProgram(equipment, problem, headroom)
        best = program.best()
        unbounded = [
            key
            for key, item in equipment.items.items()
            if key != "chargers" and item.most > program.built[key] < best.sizes[key] * (1 + _WHOLE)
        ]
        if not unbounded:
            break
    return best._asdict() | {"unbounded": unbounded}


class _SizingProgram:
    def __init__(self, equipment: Equipment, problem: Problem, headroom: float) -> None:
        self._equipment = equipment
        self._problem = problem
        self._years = equipment.case.time.days / DAYS_A_YEAR
        self.built = self._largest(headroom)
        """The sizes of the site that the program is built for."""
        self._view, self._solar = self._whole_run()

    def best(self) -> Solution:
        items = self._equipment.items
        bounds = {key: (item.present, self.built[key]) for key, item in items.items()}
        bounds |= {key: (size, size) for key, size in self._problem.held}
        if "chargers" in bounds:
            return self._with_best_count(bounds)
        return self._in_whole_units(bounds)

    def _largest(self, headroom: float) -> Sizes:
        problem, sizes = self._problem, {}
        for key, item in self._equipment.items.items():
            added = headroom * problem.peak_kw * (_BATTERY_HOURS if key == "battery_kwh" else 1)
            if item.unit:
                added = (added // item.unit + 2) * item.unit
            size = (
                max(problem.busiest, item.present, 1) if key == "chargers" else item.present + added
            )
            sizes[key] = min(size, item.most)
        held = dict(problem.held)
        return {
            key: max(size, min(2 * held.get(key, 0), self._equipment.items[key].most))
            for key, size in sizes.items()
        }

    def _whole_run(self) -> tuple[View, SolarYield | None]:
        """The whole run with foresight, as a view of the site at its largest sizes."""
        equipment, name = self._equipment, self._equipment.name
        keys = equipment.settings(self.built)
        if "battery" not in keys and equipment.site.battery is None:
            keys["battery"] = {"kwh": 0, "kw": 0}  # with one, the days are always planned together
        if "solar_kw" in self.built:
            keys |= {"curtail_solar": True, "solar.kw": self.built["solar_kw"]}
        observer = _Observer()
        simulation = Simulation(equipment.case_with(keys), Registry(), {name: observer})
        for _ in simulation.steps():
            if observer.view is not None:
                break
        view = observer.view and observer.view.whole_run
        if view is None:
            raise InputError("the run is too large to be planned whole. Size it on fewer days")
        if "solar_kw" not in self.built:
            return view, None
        site = view.site
        per_kw = rated_solar(simulation.inputs, name).between(0, view.slots)
        earned = view.price + (0 if site.net_cost is None else site.net_cost)
        earned = earned - (0 if site.net_export_cost is None else site.net_export_cost)
        price = np.maximum(-earned, 0) * (not equipment.site.curtail_solar)
        return view, SolarYield(per_kw, self.built["solar_kw"], price)

    def _with_best_count(self, bounds: Bounds) -> Solution:
        """The program lets vehicles swap at no loss, so its count only starts a search."""
        least, most = max(int(bounds["chargers"][0]), 1), int(bounds["chargers"][1])

        @cache
        def at(chargers: int) -> Solution:
            return self._in_whole_units({**bounds, "chargers": (chargers, chargers)})

        if least >= most:
            return at(most)
        relaxed = self._solve(bounds)

        def rank(chargers: int) -> tuple[float, float]:
            short_mwh = at(chargers).short_mwh - relaxed.short_mwh
            return short_mwh * (short_mwh > NONE_MWH), at(chargers).cost

        best = max(math.ceil(relaxed.sizes["chargers"] - _WHOLE), least)
        step = max(best // 8, 1)
        while rank(best)[0] and best < most:
            best, step = min(best + step, most), 2 * step
        while step:
            near = min(best, max(best - step, least), min(best + step, most), key=rank)
            best, step = near, step // 2 if near == best else step
        if self._equipment.offers["chargers"].fixed_cost and bounds["chargers"][0]:
            best = min(best, least, key=rank)
        return at(best)._replace(is_proved=False)

    def _in_whole_units(self, bounds: Bounds) -> Solution:
        """Branch and bound, on whole units and on whether to pay each fixed cost."""
        order, best = count(), None
        waiting: list[tuple[tuple[float, float], int, Bounds]] = [
            ((0, -np.inf), next(order), bounds)
        ]
        for solves in count():
            if not waiting or (best and waiting[0][0] >= _rank(best, -_CLOSED)):
                break
            if best and solves >= _MOST_SOLVES:
                return best._replace(is_proved=False)
            node = heapq.heappop(waiting)[2]
            try:
                found = self._solve(node)
            except InfeasibleError:
                continue
            branches = self._branches(node, found.sizes)
            for branch in branches:
                heapq.heappush(waiting, (_rank(found), -next(order), {**node, **branch}))
            if not branches and (best is None or _rank(found) < _rank(best)):
                best = found
        if best is None:
            raise InputError("no allowed size carries the building's own load. Raise the limits")
        return best

    def _branches(self, bounds: Bounds, sizes: Sizes) -> list[Bounds]:
        """Branch on the first undecided fixed cost, or else on the first fractional size."""
        equipment = self._equipment
        for kind in sorted(equipment.bought(sizes) - self._committed(bounds)):
            if equipment.offers[kind].fixed_cost:
                own = [key for key, item in equipment.items.items() if item.kind == kind]
                grown = max(own, key=lambda key: sizes[key] - equipment.present[key])
                none = {key: (equipment.present[key],) * 2 for key in own}
                return [none, {grown: (equipment.present[grown] + 2 * _WHOLE, bounds[grown][1])}]
        for key, item in equipment.items.items():
            units = (sizes[key] - item.present) / item.unit if item.unit else 0
            if item.unit and abs(units - round(units)) * item.unit > _WHOLE:
                (least, most), below = bounds[key], item.present + math.floor(units) * item.unit
                sides = (least, below), (below + item.unit, most)
                return [{key: side} for side in sides if side[0] <= side[1]]
        return []

    def _committed(self, bounds: Bounds) -> set[str]:
        """The kinds whose fixed cost is due whatever the sizes."""
        return self._equipment.bought({key: least for key, (least, _) in bounds.items()})

    def _solve(self, bounds: Bounds) -> Solution:
        equipment, view, site = self._equipment, self._view, self._view.site
        capacities = {}
        for key, item in equipment.items.items():
            yearly = max(item.price * equipment.yearly_share(item.kind), _LEAST_COST)
            capacities[key] = Capacity(*bounds[key], yearly * self._years)
        if site.shared_chargers is not None and "chargers" in bounds:
            least, most = bounds["chargers"]
            chargers = int(most) if least == most else len(view.vehicles) + int(most)
            site = replace(site, shared_chargers=replace(site.shared_chargers, count=chargers))
        spared_mwh = self._problem.spared_mwh + self._unservable_mwh()
        term = Capacities(capacities, spared_mwh, self._solar, self._ratios())
        terms: dict[str, Any] = {"energy": EnergyCost(view.price), "sizing": term}
        plan = solve(FleetModel(view.vehicles, site, terms))
        fixed = sum(
            equipment.offers[kind].fixed_cost * equipment.yearly_share(kind)
            for kind in self._committed(bounds)
        )
        cost = term.cost(plan) / self._years + fixed
        day = (np.arange(view.slots) * view.dt_h // 24).astype(int)
        scarcity = np.bincount(day, term.scarcity(plan))
        binding = np.argsort(-scarcity)[: np.count_nonzero(scarcity > _BINDING)].tolist()
        return Solution(term.chosen(plan), cost, term.short_mwh(plan), binding)

    def _ratios(self) -> tuple[Ratio, ...]:
        equipment, present, ratios = self._equipment, self._equipment.present, []
        if hours := equipment.hours:
            offset = present["battery_kwh"] - hours * present["battery_kw"]
            ratios.append(Ratio({"battery_kwh": 1, "battery_kw": -hours}, offset, offset))
        if self._problem.least_spent:
            kind, spent = self._problem.least_spent
            prices = {key: one.price for key, one in equipment.items.items() if one.kind == kind}
            ratios.append(Ratio(prices, spent + sum(prices[key] * present[key] for key in prices)))
        return tuple(ratios)

    def _unservable_mwh(self) -> float:
        """The need of drivers who stay too briefly for it at their charger's full power."""
        if self._view.site.links is not None:
            return 0.0
        vehicles = self._view.site.for_planning(self._view.vehicles)
        stay_h = (vehicles.departure_slot - np.maximum(vehicles.arrival_slot, 0)) * vehicles.dt_h
        beyond_kwh = vehicles.need_kwh - vehicles.charge_kw * stay_h
        return float(np.maximum(beyond_kwh, 0).sum() / KW_PER_MW)


def _rank(found: Solution, margin: float = 0.0) -> tuple[float, float]:
    """Service comes before cost."""
    return round(found.short_mwh / NONE_MWH / 10), found.cost + margin * abs(found.cost)


class _Observer(Strategy):
    """Keeps the first view that a benchmark is shown."""

    name = "sizing"
    foresight = True
    view: BidView | None = None

    def bid(self, view: BidView) -> Bid:
        self.view = view
        return Bid.at_any_price(np.zeros(view.day_slots))
