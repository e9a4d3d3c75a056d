"""The paper's rule: four blocks a slot, priced from the slots in which the fleet can move."""

import numpy as np

from evplat import KW_PER_MW, Bid, BidView, Block, Floats, Plan
from evplat_provisional.model import Solve, nearest
from evplat_provisional.options import ProvisionalOptions
from evplat_provisional.steady import sale_price

_NONE_MW = 1e-6
_VEHICLES_AT_ONCE = 20_000


class BlockRule:
    def __init__(self, view: BidView, options: ProvisionalOptions, first: Plan) -> None:
        self._options = options
        self.plan = first
        self._need_mw = self._stored(view, self.plan.net_mw)

    def bid(self, view: BidView, solve: Solve) -> Bid:
        price, surplus = view.price.copy(), 0.0
        if view.provisional:
            award = self.plan.net_mw
            price[: view.day_slots] = view.provisional[-1].price
            award[: view.day_slots] = view.provisional[-1].mw
            surplus = self._stored(view, award) - self._need_mw
            wish = self._restored(view, award, price, surplus)
            # The nearest schedule that the vehicles can follow. With this small gamma, prices only
            # steer what they cannot follow into cheap slots.
            gamma = max(np.abs(wish).max(), _NONE_MW) / (0.1 * view.site.unserved_price + 1)
            self.plan = solve(
                nearest(view, wish, price - price.min() + _net_of_costs(view, wish), gamma)
            )
        plan = self.plan
        charge_up, discharge_up = self._options.chi * room_to_rise(plan)
        charging, discharging = plan.charge_mw > _NONE_MW, plan.discharge_mw > _NONE_MW
        marginal = charging & (charge_up > _NONE_MW)
        own = price[marginal if marginal.any() else charging if charging.any() else slice(None)]
        low, high = own.min(), own.max()
        correction = self._options.theta * (1 - (view.round + 1) / view.rounds)
        if surplus > 1e-6 * abs(self._need_mw):
            # The paper lowers only the planned block. But the extra block sets the price, and at
            # its old price it buys the surplus again, whatever theta is.
            high, low = high - correction * abs(high), low - correction * abs(low)
        elif surplus < -1e-6 * abs(self._need_mw):
            low += correction * abs(low)
        return Bid(
            buy=[Block(plan.charge_mw, high), Block(charge_up * ~discharging, low)],
            sell=[
                Block(plan.discharge_mw, sale_price(view, low)),
                Block(discharge_up, sale_price(view, high)),
            ],
        )

    def _restored(self, view: BidView, award: Floats, price: Floats, surplus: float) -> Floats:
        """Scale an award down if it is too much; top it up in the cheapest slots if too little."""
        bought = np.maximum(award, 0)
        if surplus >= 0:
            return award - bought * min(surplus / max(bought.sum(), _NONE_MW), 1)
        most = np.minimum(
            view.vehicles.available_kw(view.slots)[0] / KW_PER_MW, view.site.import_limit_mw
        )
        order = np.argsort(price, kind="stable")
        room = np.where(award < 0, 0, np.maximum(most - award, 0))[order]
        wish = award.copy()
        wish[order] += np.diff(np.minimum(np.cumsum(room), -surplus), prepend=0)
        return wish

    @staticmethod
    def _stored(view: BidView, net_mw: Floats) -> float:
        """A schedule's net battery energy (37), as the MW-slots of charging that would give it."""
        round_trip = np.mean(view.vehicles.charge_efficiency * view.vehicles.discharge_efficiency)
        return float(np.where(net_mw > 0, net_mw, net_mw / round_trip).sum())


def _net_of_costs(view: BidView, wish: Floats) -> Floats:
    """Prices that cancel the site's costs along a wish, so that only distance counts."""
    return np.where(wish < 0, view.site.discharge_cost, -view.site.charge_cost)


def room_to_rise(plan: Plan) -> Floats:
    """How far charging, and discharging, could rise in each slot, in MW (24-27, 30, 31).

    Each vehicle is bounded by its power and its battery in that slot alone, so this is optimistic.
    """
    slots = len(plan.charge_mw)
    total = np.zeros((2, slots))
    for first in range(0, len(plan.vehicles), _VEHICLES_AT_ONCE):
        some = slice(first, first + _VEHICLES_AT_ONCE)
        own, kw = plan.vehicles[some], plan.schedule_kw[some].T
        into, out = own.charge_efficiency * own.dt_h, own.dt_h / own.discharge_efficiency
        energy = own.energy_kwh + np.cumsum(kw * np.where(kw > 0, into, out), axis=0)
        present = own.presence(slots).T
        charge = np.minimum(
            own.charge_kw * present - np.maximum(kw, 0), (own.max_kwh - energy) / into
        )
        discharge = np.minimum(
            own.discharge_kw * present + np.minimum(kw, 0), (energy - own.min_kwh) / out
        )
        total += np.maximum([charge * (kw >= 0), discharge * (kw <= 0)], 0).sum(axis=2)
    return total / KW_PER_MW
