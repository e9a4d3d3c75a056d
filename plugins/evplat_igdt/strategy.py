"""The strategy's place in the loop."""

from dataclasses import dataclass

import linopy
import numpy as np
from numpy.typing import ArrayLike

from evplat import Bid, BidView, DispatchView, FleetBlock, FleetTotal, Floats, Statement, Strategy
from evplat_igdt.carryover import Carryover
from evplat_igdt.following import Follower
from evplat_igdt.options import IgdtOptions
from evplat_igdt.planning import DayPlan, plan_day


@dataclass(frozen=True)
class _Day:
    """The notes that a bid carries."""

    plan: DayPlan
    forecast: Floats
    follower: Follower


class IgdtCooperation(Strategy):
    """Plans with a demand-response partner for the widest price error that keeps a profit floor.

    It can instead seek a windfall, or trust the forecast. It takes prices as given, so it plans
    once a day and repeats that bid in every round. Without a portfolio it plans the fleet alone.
    """

    name = "igdt-cooperation"
    Options = IgdtOptions
    products = ("demand_response",)
    options: IgdtOptions

    def __init__(self, options: IgdtOptions | None = None) -> None:
        super().__init__(options)
        self._carryover = Carryover()

    def constrain(self, model: linopy.Model, parts: FleetBlock, view: BidView) -> None:
        """Override this to add constraints to each day's model. `parts` is its fleet block."""

    def bid(self, view: BidView) -> Bid:
        if view.round == 0:
            plan = plan_day(view, self.options, self._carryover, self.constrain)
            self._day = _Day(plan, view.price[: view.day_slots], Follower(plan.fleet))
        plan = self._day.plan
        return Bid.at_any_price(plan.fleet.net_mw, demand_response=plan.offer, notes=self._day)

    def dispatch(self, view: DispatchView) -> ArrayLike | FleetTotal:
        day = view.award.notes_or(self._day)
        self._carryover.watch(view)
        if (planned_kw := day.follower.power_kw(view)) is not None:
            if day.plan.restricted:
                return view.deliverable(planned_kw)
            return view.with_headroom(planned_kw)
        if day.plan.restricted:
            return view.follow(view.award_mw[0], discharge=view.award_mw[0] < 0)
        bound = view.site.limits_import and not view.deviation_cost.free
        if bound and (extra_mw := day.follower.unplanned_mw(view)) > 0:
            # Left to the last moment, this need could find the connection full.
            return view.with_headroom(view.follow(view.award_mw[0] + extra_mw, past_targets=False))
        return super().dispatch(view)

    def settled(self, statement: Statement) -> dict[str, float]:
        day = statement.award.notes_or(self._day)
        return day.plan.figures | {
            "price_error": _largest_error(day.forecast, statement.award.price),
            "as_planned": float(day.follower.on_plan),
        }


def _largest_error(forecast: Floats, price: Floats) -> float:
    """As a share of the forecast's size: infinite where a forecast of zero was missed."""
    miss = np.abs(price - forecast)
    unscaled = np.where(miss > 0, np.inf, 0.0)
    return float(np.divide(miss, np.abs(forecast), out=unscaled, where=forecast != 0).max())
