"""The benchmark that knows the future."""

from evplat import Bid, BidView, DispatchView, Floats, Plan, Strategy, hookimpl


class PerfectForesight(Strategy):
    """Knows the true vehicles and prices: a benchmark for the cost of energy.

    At historical prices it buys the cheapest plan. In a nodal market it is dispatched with the
    generators, for the least system cost. It does not bound what trading or reserve can earn.
    """

    name = "perfect-foresight"
    foresight = True
    _plan: Plan

    def bid(self, view: BidView) -> Bid:
        if view.nodal:
            return Bid(central=True)
        self._plan = view.cheapest_plan()
        return Bid.at_any_price(self._plan.net_mw)

    def dispatch(self, view: DispatchView) -> Floats:
        return (view.award.plan or self._plan).power_kw(view.vehicles, view.slot)


@hookimpl
def evplat_strategies() -> list[type[Strategy]]:
    return [PerfectForesight]
