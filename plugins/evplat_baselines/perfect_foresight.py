"""The benchmark that knows the future."""

import numpy as np

from evplat import Bid, BidView, DispatchView, Floats, Plan, Strategy, Vehicles, hookimpl
from evplat_baselines.schedules import as_plan


class PerfectForesight(Strategy):
    """Knows the true vehicles and prices: a benchmark for the cost of energy.

    At historical prices it buys the cheapest plan. In a nodal market it is dispatched with the
    generators, for the least system cost. It does not bound what trading or reserve can earn.
    """

    name = "perfect-foresight"
    foresight = True

    def bid(self, view: BidView) -> Bid:
        if view.nodal:
            return Bid(central=True)
        plan = view.cheapest_plan()
        return Bid.at_any_price(plan.net_mw, notes=plan)

    def dispatch(self, view: DispatchView) -> Floats:
        return _planned_kw(view, view.vehicles, 0)

    def latest_plan(self, view: DispatchView) -> Plan:
        vehicles = Vehicles.join([view.vehicles, view.expected])
        slots = [_planned_kw(view, vehicles, slot) for slot in range(view.slots)]
        return as_plan(vehicles, np.column_stack(slots))


def _planned_kw(view: DispatchView, vehicles: Vehicles, ahead: int) -> Floats:
    """By the plan behind the award, this many slots from now."""
    award, slot = view.award, view.slot + ahead
    if view.next_award is not None and ahead >= view.day_slots:
        award, slot = view.next_award, ahead - view.day_slots
    plan: Plan = award.plan or award.notes
    return plan.power_kw(vehicles, slot)


@hookimpl
def evplat_strategies() -> list[type[Strategy]]:
    return [PerfectForesight]
