"""The strategy's place in the loop."""

from dataclasses import dataclass, replace

import linopy
from numpy.typing import ArrayLike

from evplat import Bid, BidView, DispatchView, FleetBlock, FleetTotal, Strategy
from evplat_provisional.blocks import BlockRule
from evplat_provisional.model import NearestPlan
from evplat_provisional.options import ProvisionalOptions
from evplat_provisional.steady import SteadyRule


@dataclass(frozen=True)
class DayPlan:
    rule: SteadyRule | BlockRule | None = None
    """What revises the bid. None where there is nothing to revise."""
    restricted: bool = False
    """Whether added constraints shaped the award, so that dispatch must keep to it."""


class ProvisionalBidding(Strategy):
    """Plans on its forecast, then revises its bids from the market's provisional clearings."""

    name = "provisional-bidding"
    Options = ProvisionalOptions
    options: ProvisionalOptions
    _day = DayPlan()

    def constrain(self, model: linopy.Model, parts: FleetBlock, view: BidView) -> None:
        """Override this to add constraints to each day's model. `parts` is its fleet block."""

    def bid(self, view: BidView) -> Bid:
        return replace(self._revised(view), notes=self._day)

    def _revised(self, view: BidView) -> Bid:
        if view.round == 0:
            self._day = DayPlan()
        if not len(view.vehicles):
            return Bid()
        if self._day.rule:
            return self._day.rule.bid(view)
        model = NearestPlan(self.constrain)
        if view.rounds == 1:
            # With nothing to revise, a price limit could only lose energy that drivers need.
            plan = model.cheapest(view)
            self._day = DayPlan(restricted=model.restricted)
            return Bid.at_any_price(plan.net_mw)
        kind = SteadyRule if self.options.rule == "steady" else BlockRule
        rule = kind(view, self.options, model)
        self._day = DayPlan(rule, model.restricted)
        return rule.bid(view)

    def dispatch(self, view: DispatchView) -> ArrayLike | FleetTotal:
        if view.award.notes_or(self._day).restricted:
            return view.follow(view.award_mw[0], discharge=view.award_mw[0] < 0)
        return super().dispatch(view)
