"""The strategy's place in the loop."""

from functools import cached_property

from evplat import Bid, BidView, Strategy
from evplat_provisional.blocks import BlockRule
from evplat_provisional.model import NearestPlan
from evplat_provisional.options import ProvisionalOptions
from evplat_provisional.steady import SteadyRule


class ProvisionalBidding(Strategy):
    """Plans on its forecast, then revises its bids from the market's provisional clearings."""

    name = "provisional-bidding"
    Options = ProvisionalOptions
    options: ProvisionalOptions
    _rule: SteadyRule | BlockRule

    @cached_property
    def _nearest(self) -> NearestPlan:
        return NearestPlan()

    def bid(self, view: BidView) -> Bid:
        if not len(view.vehicles):
            return Bid()
        if view.rounds == 1:
            # With nothing to revise, a price limit could only lose energy that drivers need.
            return super().bid(view)
        if view.round == 0:
            rule = SteadyRule if self.options.rule == "steady" else BlockRule
            self._rule = rule(view, self.options, self._nearest)
        return self._rule.bid(view)
