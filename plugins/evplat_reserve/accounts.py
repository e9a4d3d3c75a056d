"""What a bid earns in each of its scenarios, by ledger account."""

import numpy as np

from evplat import KW_PER_MW, Floats
from evplat_reserve.solving import Decisions
from evplat_reserve.tree import DOWN, UP


def scenario_accounts(decisions: Decisions) -> dict[str, Floats]:
    """Money received less money paid in the market day, for each scenario.

    Flows count as the meter would see them. Drivers' bills, which no decision moves, are left out.
    """
    problem, prices = decisions.problem, decisions.problem.prices
    base, up, down = decisions.offer_kw
    charge, discharge = (
        decisions.fleet_total(np.maximum(way * decisions.power_kw, 0)) for way in (1, -1)
    )
    calls, deviation = decisions.tree.calls[:, problem.period], charge - discharge - base
    flows = [("energy", -prices.day_ahead * base)]
    for terms, way, sold in ((prices.up, UP, up), (prices.down, DOWN, down)):
        if terms is not None:
            called = (calls == way) * terms.call_share * sold
            delivered = np.clip(way * (charge - discharge - decisions.baseline_kw), 0, called)
            deviation = deviation - way * delivered
            flows += [
                ("reserve_capacity", terms.capacity_price * sold),
                ("reserve_energy", -way * terms.deployment_price * delivered),
                ("reserve_shortfall", -terms.shortfall_price * (called - delivered)),
            ]
    flows.append(("imbalance", -np.where(deviation > 0, prices.more, prices.less) * deviation))
    flows += [(account, -cost * charge) for account, cost in prices.charge.items()]
    flows += [(account, -cost * discharge) for account, cost in prices.discharge.items()]
    accounts: dict[str, Floats] = {}
    for account, rate in flows:
        money = rate[:, : problem.day_slots].sum(axis=1) * problem.vehicles.dt_h / KW_PER_MW
        accounts[account] = accounts.get(account, 0.0) + money
    return accounts
