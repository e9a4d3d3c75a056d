"""A portfolio's settlement against hand calculation, and its effect on a nodal market."""

import numpy as np
import pytest
from pytest import approx

import evplat
from support import NODAL, small_case

# Load falls by 4% in peak hours and rises by 1% in the others.
TARIFF = {
    "flat_price": 100,
    "peak_price": 120,
    "off_peak_price": 80,
    "elasticity": [[-0.15, 0.05], [0.02, -0.03]],
}
PORTFOLIO = {
    "classes": {
        "homes": {
            "load_mw": 50,
            "tariff": TARIFF,
            "steps": [{"share": 0.04, "reward": 45}, {"share": 0.08, "reward": 75}],
        }
    },
    "peak_hours": list(range(12, 18)),
    "participation": 0.5,
    "fleet_tariff": TARIFF,
    "fleet_share": 0.25,
}
# Uncontrolled, these draw 1 MW from 14:00 to 16:00.
FLEET = {
    "vehicles": 100,
    "battery_kwh": 40,
    "charger_kw": 10,
    "arrival_hour": 14,
    "departure_hour": 7,
    "arrival_soc": 0.25,
    "target_soc": 0.75,
}
PRICES = [100, 40, 20, 60]
# From noon: 1 MW for three hours, then 2 MW for three.
HOURLY_STEPS = np.repeat([1, 2, 0], [3, 3, 18])
REDUCTION_MW = np.repeat([3, 4, -0.5], [3, 3, 18])


class Offering(evplat.Strategy):
    def __init__(self, steps, cooperate):
        super().__init__()
        self._offer = evplat.DemandResponseOffer(steps, cooperate)

    def bid(self, view):
        return evplat.Bid.at_any_price(view.cheapest_plan().net_mw, demand_response=self._offer)


def run(*keys, steps=None, cooperate=True, **portfolio):
    own = {"aggregators.a.fleet": FLEET, "aggregators.a.portfolio": PORTFOLIO | portfolio}
    prices = dict.fromkeys(["market.day_ahead_price", "aggregators.a.price_forecast"], PRICES)
    case = small_case(prices, own, *keys)
    steps = {"homes": HOURLY_STEPS} if steps is None else steps
    return evplat.run(case, strategies={"a": Offering(steps, cooperate)})


def payments(results):
    ledger = results.ledger[results.ledger.account.isin(["demand_response", "rewards"])]
    return {(row.payer, row.payee): row.amount for row in ledger.itertuples()}


SALES = 100 * (3 * 3 + 3 * 4) - 0.5 * 6 * (40 + 20 + 60)
REWARDS = 3 * 1 * 45 + 3 * 2 * 75
DRIVERS = 0.04 * 2 * 100


@pytest.mark.parametrize("minutes", [60, 15])
def test_settlement_by_hand(minutes):
    steps = {"homes": np.repeat(HOURLY_STEPS, 60 // minutes)}
    results = run({"time.step_minutes": minutes}, steps=steps)
    assert payments(results) == approx(
        {
            ("load", "a partner"): SALES + DRIVERS,
            ("a partner", "a customers"): REWARDS,
            ("a partner", "a"): 0.25 * DRIVERS,
        }
    )
    summary = results.summary["aggregators"]["a"]
    assert summary["partner_profit"] == approx(SALES - REWARDS + 0.75 * DRIVERS)
    assert summary["profit"] == approx(-2 * 20 + 0.25 * DRIVERS)
    assert results.schedule.demand_response_mw[:: 60 // minutes].to_numpy() == approx(REDUCTION_MW)


def test_without_cooperation_the_drivers_response_is_not_sold():
    assert payments(run(cooperate=False)) == approx(
        {("load", "a partner"): SALES, ("a partner", "a customers"): REWARDS}
    )


def test_elasticities_summed_over_hours():
    # 6 peak hours and 18 others: 0.2*(6*0.15 + 18*0.05) and -0.2*(6*0.02 + 18*0.03).
    homes = {"load_mw": 50, "tariff": TARIFF | {"sum_over_hours": True}}
    reduction = run(steps={}, classes={"homes": homes}).schedule.demand_response_mw
    assert reduction.to_numpy() == approx(50 * np.repeat([0.36, -0.132], [6, 18]))


def test_peak_hours_follow_the_clock_when_it_changes():
    time = {"time.start": "2025-10-26 00:00", "time.timezone": "Europe/Berlin"}
    schedule = run(time, steps={}).schedule
    assert len(schedule) == 25
    assert list(schedule.time[schedule.demand_response_mw > 0].dt.hour) == list(range(12, 18))


def test_in_a_nodal_market_reductions_lower_the_load():
    """Without congestion, they equal the same cut in the network's load."""
    market = NODAL | {"network.line_limits": False, "aggregators.a.fleet.vehicles": 0}
    reduced = run(market, {"network.load_mw": 180})
    plain = evplat.run(small_case(market, {"network.load_mw": list(180 - REDUCTION_MW)}))
    assert reduced.table("system").generation_mw.to_numpy() == approx(180 - REDUCTION_MW)
    for column in ("day_ahead", "real_time"):
        assert reduced.prices[column].to_numpy() == approx(plain.prices[column].to_numpy())
    sales = reduced.schedule.price @ REDUCTION_MW
    assert payments(reduced)["load", "a partner"] == approx(sales)


def test_reductions_act_at_the_aggregator_s_bus():
    """Bus 26 hangs on one line, which its own load of 3.5 MW overloads at a rating of 3."""
    market = NODAL | {
        "aggregators.a.bus": 26,
        "aggregators.a.fleet.vehicles": 0,
        "network.line_ratings_mw": {"25-26": 3},
    }
    homes = {"load_mw": 10, "steps": [{"share": 0.06, "reward": 1}]}
    shed_mwh = [
        run(market, steps={"homes": step}, classes={"homes": homes}).summary["system"]["shed_mwh"]
        for step in (0, 1)
    ]
    assert shed_mwh == approx([24 * 0.5, 24 * 0.2], abs=1e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"steps": {"home": 1}}, "Did you mean 'homes'"),
        ({"steps": {"homes": 3}}, "whole number from 0 to 2"),
        ({"max_mw": 3.5}, "4.04 MW in slot 3 is outside the portfolio's limits"),
    ],
)
def test_an_offer_that_cannot_be_delivered_is_refused(keys, message):
    with pytest.raises(evplat.StrategyError, match=message):
        run(**keys)


def test_a_response_above_the_whole_load_is_bad_input():
    with pytest.raises(evplat.InputError, match=r"fleet_tariff.*would remove 120% of the load"):
        run(fleet_tariff=TARIFF | {"elasticity": [[-6, 0], [0, 0]]})
