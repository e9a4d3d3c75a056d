"""One day's decision from a bidding view, and the figures that describe it."""

from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite

import linopy
import numpy as np

from evplat import KW_PER_MW, BidView, DemandResponseOffer, FleetBlock, Plan, Vehicles, could_bind
from evplat_igdt.earnings import Carryover, Earnings
from evplat_igdt.horizons import Decision, decide
from evplat_igdt.model import FleetSchedule, JointModel
from evplat_igdt.options import IgdtOptions

# What the paper's model asks of the partner and the position. None of it restricts the fleet.
_PAPERS_CONSTRAINTS = "one_step", "reduction_min", "reduction_max", "position"
_PAPERS_COSTS = {"fleet", "rewards", "energy"}


class SessionFleet:
    """A case's fleet in the joint model, through the platform's block."""

    def __init__(self, view: BidView, vehicles: Vehicles) -> None:
        self.model = linopy.Model()
        self.block = view.fleet(self.model, vehicles)
        self.sales_mw = -1 * self.block.net_mw
        self.cost = self.block.cost()
        if view.site.changes_by_slot:
            # The joint model prices the vehicles' energy, but not a battery's or the solar's.
            sales = (self.sales_mw * self.block.by_slot(view.price * view.dt_h)).sum()
            self.cost = self.block.cost(view.price) + sales
        charge_kw, discharge_kw = vehicles.available_kw(view.slots)
        self.most_bought_mw = np.minimum(charge_kw / KW_PER_MW, view.site.import_limit_mw)
        self.most_sold_mw = np.minimum(discharge_kw / KW_PER_MW, view.site.export_limit_mw)
        self._unserved_mwh: float | None = None

    def solve(self) -> FleetSchedule:
        """Solve the model. Later solves may leave no more energy unserved than the first did."""
        if self._unserved_mwh is not None and "keep_service" not in self.model.constraints:
            kept = self.block.unserved_mwh <= self._unserved_mwh
            self.model.add_constraints(kept, name="keep_service")
        plan = self.block.solve()
        if self._unserved_mwh is None:
            self._unserved_mwh = max(plan.unserved_mwh, 0.0)
        return FleetSchedule(-plan.net_mw, plan.gap, plan)


@dataclass(frozen=True)
class DayPlan:
    fleet: Plan
    offer: DemandResponseOffer | None
    figures: dict[str, float]
    restricted: bool
    """Whether an added cost or constraint may have shaped it, so that dispatch must keep to it."""


def plan_day(
    view: BidView,
    options: IgdtOptions,
    carryover: Carryover,
    customise: Callable[[linopy.Model, FleetBlock, BidView], bool],
) -> DayPlan:
    portfolio = view.portfolio if options.cooperate else None
    fleet = SessionFleet(view, view.vehicles)
    model = JointModel(fleet, portfolio, view.price, dt_h=view.dt_h, shortcut=options.shortcut)
    restricted = customise(fleet.model, fleet.block, view)
    restricted |= bool(model.costs.keys() - _PAPERS_COSTS)
    restricted |= bool(could_bind(fleet.model, fleet=fleet.block, apart_from=_PAPERS_CONSTRAINTS))
    base = model.solve()
    # What drivers pay sets the size of the base profit, but must not steer their charging.
    model.revenue = Earnings(view, base, carryover, view.slots).at_forecast - model.profit(base)
    decision = decide(model, base, options.attitude, options.deviation)
    schedule = decision.schedule
    assert schedule.fleet.plan is not None
    offer = schedule.offer if options.cooperate else _partner_alone(view)
    today = Earnings(view, schedule, carryover, view.day_slots)
    figures = _figures(options, model, decision, today)
    return DayPlan(schedule.fleet.plan, offer, figures, restricted)


def _partner_alone(view: BidView) -> DemandResponseOffer | None:
    if view.portfolio is None:
        return None
    nobody = SessionFleet(view, Vehicles.none(view.dt_h))
    model = JointModel(nobody, view.portfolio, view.price, dt_h=view.dt_h, cooperate=False)
    return model.solve().offer


def _figures(
    options: IgdtOptions, model: JointModel, decision: Decision, today: Earnings
) -> dict[str, float]:
    figures = {
        "base_profit": decision.base_profit,
        "planned_profit": today.at_forecast,
        "gap": decision.gap,
    }
    if options.attitude == "neutral":
        return figures
    robust = options.attitude == "robust"
    reach = decision.horizon if isfinite(decision.horizon) else 0.0
    least, most = today.profit_range(reach)
    figures |= {"target": decision.target, "horizon": decision.horizon}
    figures |= {"floor": least} if robust else {"windfall": most}
    if decision.schedule.offer is not None:
        price = model.extreme_price(decision.schedule, -reach if robust else reach)
        figures["partner_at_extreme"] = model.partner_profit(decision.schedule, price)
    return figures
