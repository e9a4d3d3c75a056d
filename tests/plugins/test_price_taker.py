"""The price-taker's re-planning, against a new per-vehicle model at every arrival."""

import linopy
import numpy as np
import pytest

import evplat
from evplat import Strategy, Vehicles
from support import PRICES, small_case

WRONG_FORECAST = {
    "market.imbalance_spread": 0.1,
    "aggregators.a.price_forecast": np.roll(PRICES, 1).tolist(),
    "aggregators.a.fleet.discharge_kw": 7.4,
    "aggregators.a.fleet.charge_efficiency": 0.9,
}


class Afresh(Strategy):
    def dispatch(self, view):
        if not len(view.vehicles):
            return np.zeros(0)
        fleet = view.fleet(linopy.Model(), Vehicles.join([view.vehicles, view.expected]))
        off = fleet.model.add_variables(lower=0, coords=[fleet.slot])
        for sign in (1, -1):
            fleet.model.add_constraints(sign * (fleet.net_mw - fleet.by_slot(view.award_mw)) <= off)
        fleet.model.add_objective(fleet.cost(view.price) + off @ fleet.by_slot(0.1 * view.price))
        return fleet.solve("vehicles").power_kw(view.vehicles, 0)


def figures(case, **strategies):
    return evplat.run(case, strategies=strategies).aggregators.iloc[0]


def test_one_model_a_day_costs_what_a_new_one_in_every_slot_does():
    known = {"aggregators.a.fleet.forecast": "exact", "aggregators.a.fleet.departure_hour": 4}
    case = small_case(WRONG_FORECAST, known, aggregators__a__fleet__vehicles=6)
    assert figures(case).energy_cost == pytest.approx(figures(case, a=Afresh()).energy_cost)


def test_a_large_fleets_short_cut_serves_everyone_at_nearly_the_same_cost():
    case = small_case(WRONG_FORECAST, aggregators__a__fleet__vehicles=3000)
    short_cut = evplat.load_case(case, {"aggregators.a.options.price-taker.large_fleet": 100})
    exact, quick = figures(case), figures(short_cut)
    assert quick.unserved_mwh == quick.cut_mwh == 0
    assert quick.discharged_mwh > 0
    assert (
        0 < abs(quick.energy_cost - exact.energy_cost) < 0.001 * exact.charged_mwh * np.mean(PRICES)
    )


def test_room_held_for_vehicles_that_never_come_is_given_back():
    fleet = {"vehicles": 1, "battery_kwh": 60, "arrival_hour": {"mean": 9, "sd": 2}}
    fleet["departure_hour"] = {"mean": 16, "sd": 2}

    def unserved(strategy, seed):
        own = {"strategy": strategy, "fleet": fleet, "site_limit_kw": 3}
        case = small_case(seed=seed, time={"start": "2025-01-06", "days": 2}, aggregators__a=own)
        return evplat.run(case).aggregators.unserved_mwh["a"]

    flat_out = [unserved("uncontrolled", seed) for seed in range(4)]
    assert min(flat_out) > 0.01
    assert [unserved("price-taker", seed) for seed in range(4)] == pytest.approx(flat_out, abs=2e-3)


@pytest.mark.parametrize("strategy", ["uncontrolled", "perfect-foresight", "price-taker"])
def test_bidding_ahead_on_true_forecasts_buys_what_is_then_metered(strategy):
    """Each gate falls while tonight's vehicles are still charging into the next market day."""
    keys = {
        "time": {"start": "2025-01-06 00:00", "days": 3},
        "market.gate_closure": "12:00",
        "market.imbalance_spread": 0.1,
        "aggregators.a.strategy": strategy,
        "aggregators.a.price_forecast": PRICES,
        "aggregators.a.fleet": {"vehicles": 8, "forecast": "exact", "charger_kw": 3},
    }
    results = evplat.run(small_case(keys))
    schedule = results.schedule
    assert results.aggregators.unserved_mwh["a"] == 0
    assert schedule.metered_mw.to_numpy() == pytest.approx(schedule.awarded_mw.to_numpy(), abs=1e-8)
