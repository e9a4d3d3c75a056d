"""`cvar-forward-pool` in the loop: its plans against the ledger, and awkward cases."""

import numpy as np
import pandas as pd
import pytest

import evplat
from evplat import InputError
from evplat_cvar.metrics import periods
from evplat_cvar.period import expected_need_mwh
from support import NODAL, PRICES, small_case

OPTIONS = "aggregators.a.options.cvar-forward-pool"
CVAR = {"aggregators.a.strategy": "cvar-forward-pool"}
# Every day has the same cars and prices, and the strategy knows it. Cars stay from 18:00 to 06:00.
CERTAIN = CVAR | {
    "time.days": 3,
    "aggregators.a.price_forecast": PRICES,
    "aggregators.a.fleet": {
        "vehicles": 100,
        "battery_kwh": 40,
        "charger_kw": 10,
        "arrival_hour": 18,
        "departure_hour": 6,
        "arrival_soc": 0.25,
        "target_soc": 0.75,
    },
    OPTIONS: {"price_sigma": 0.0, "demand_sigma": 0.0},
}
V2G = {
    "aggregators.a.fleet.discharge_kw": 10,
    "aggregators.a.fleet.charge_efficiency": 0.9,
    "aggregators.a.fleet.discharge_efficiency": 0.9,
}
NO_EXPORT = V2G | {f"{OPTIONS}.netting": "slot"}
CURVES = {
    "aggregators.a.terms.charge_curve": [
        {"price": 100, "share": 1.0},
        {"price": 150, "share": 0.6},
        {"price": 200, "share": 0.2},
    ],
    "aggregators.a.terms.discharge_curve": [
        {"price": 10, "share": 0.2},
        {"price": 20, "share": 0.8},
        {"price": 80, "share": 1.0},
    ],
}


def _forward(price, hours=(1, 2, 3, 4), mw=5):
    blocks = [{"price": price, "mw": mw}]
    return {"contracts.forwards.night": {"hours": list(hours), "blocks": blocks}}


def _terms(**terms):
    return {f"aggregators.a.terms.{key}": value for key, value in terms.items()}


def _run(*overrides, **keys):
    results = evplat.run(small_case(*overrides, **keys))
    return results, results.summary["aggregators"]["a"]


def _known(prices):
    return {"market.day_ahead_price": prices, "aggregators.a.price_forecast": prices}


def _berlin(day):
    return {"time.start": f"{day} 12:00", "time.timezone": "Europe/Berlin"}


@pytest.mark.parametrize(
    "keys",
    [
        _terms(retail_price=200, network_tariff=[30, 10], charge_wear=3) | _forward(30),
        _terms(retail_follows_market=True, retail_price=15, service_fee_share=0.1),
        V2G | _terms(discharge_price=20, discharge_wear=5, export_premium=9, retail_price=99),
        V2G | _terms(export_price=135, service_fee_share=0.02),
        NO_EXPORT | _terms(retail_price=200),
        _terms(owner_contract={"cost_share": 0.9, "rebate": 0.1}, charge_wear=2, network_tariff=7),
        _terms(retail_price=200) | {"aggregators.a.site_limit_kw": 400},
        _terms(retail_price=200) | {"aggregators.a.site_limit_kw": 100},
        _terms(retail_price=200) | _known([50, -20, 9]),
        _terms(retail_price=200) | _forward(30) | {"time.step_minutes": 15},
        _terms(retail_price=200) | {"aggregators.a.fleet.vehicles": 2500},
    ],
    ids=[
        "tariffs", "following", "selling", "export price", "no export", "owners", "site limit",
        "unserved", "negative prices", "quarter hours", "thinned",
    ],
)  # fmt: skip
def test_without_uncertainty_the_ledger_pays_what_was_planned(keys):
    _, figures = _run(CERTAIN, keys)
    assert abs(figures["profit"]) > 1
    assert [figures["planned_profit"], figures["planned_cvar"]] == pytest.approx(
        [figures["profit"]] * 2
    )


def test_unlike_cars_each_take_their_own_cheapest_slots():
    fleet = {"vehicles": 60, "forecast": "exact", "battery_kwh": 40, "discharge_kw": 7.4}
    keys = {"aggregators.a.fleet": fleet, "time.days": 1}
    _, figures = _run(CERTAIN, keys)
    _, best = _run(CERTAIN, keys, aggregators__a__strategy="perfect-foresight")
    assert [figures["planned_profit"], figures["profit"]] == pytest.approx([best["profit"]] * 2)


def test_stays_that_cross_the_periods_edges_are_planned_in_the_period_that_pays_for_them():
    keys = _known(np.roll(PRICES, 12).tolist())
    keys |= {"time.start": "2025-01-06 00:00", "time.days": 5, "contracts.period_days": 2}
    results, _ = _run(CERTAIN, _terms(retail_price=200), keys)
    table = periods(results, "a")
    # Two nights of 2 MWh, at 42 and 40.
    assert table.planned_profit.iloc[1] == pytest.approx(2 * (400 - 82))
    assert table.planned_profit.to_numpy() == pytest.approx(table.profit.to_numpy())


@pytest.mark.parametrize(("day", "hours"), [("2025-03-28", 11), ("2025-10-24", 13)])
def test_a_clock_change_alters_the_hours_that_a_forward_delivers(day, hours):
    _, figures = _run(CERTAIN, _forward(30, mw=0.1), _berlin(day))
    assert figures["forward_mwh"] == pytest.approx(0.1 * hours)
    assert figures["planned_profit"] == pytest.approx(figures["profit"], rel=0.03)


def test_nothing_is_bought_forward_for_hours_in_which_the_fleet_sells():
    _, figures = _run(CERTAIN, V2G, _forward(1, hours=(18, 19)))
    assert figures["discharged_mwh"] > 1
    assert figures["forward_mwh"] == 0


def test_it_picks_the_prices_that_the_ledger_pays_best():
    results, figures = _run(CERTAIN, V2G, CURVES)
    charge, discharge = CURVES.values()
    profits = {
        (one["price"], two["price"]): _run(
            CERTAIN, V2G, _terms(charge_curve=[one], discharge_curve=[two])
        )[1]["profit"]
        for one in charge
        for two in discharge
    }
    plan = periods(results, "a").iloc[0]
    assert (plan.charge_price, plan.discharge_price) == max(profits, key=profits.get)
    assert figures["planned_profit"] == pytest.approx(figures["profit"], rel=0.02)


@pytest.mark.parametrize(
    ("options", "hours", "mw"),
    [
        # The fleet takes 1 MW at 02:00 and 03:00, and its lowest demand level is 80% of that.
        ({}, (1, 2, 3, 4), 0.4),
        ({"netting": "slot"}, (1, 2, 3, 4), 0),
        ({"netting": "slot"}, (2, 3), 0.8),
        ({"sell_back": True}, (1, 2, 3, 4), 5),
    ],
)
def test_a_bargain_is_bought_up_to_the_least_demand(options, hours, mw):
    keys = {OPTIONS: {"price_sigma": 0.0} | options}
    _, figures = _run(CERTAIN, _forward(10, hours), keys)
    assert figures["forward_mwh"] == pytest.approx(3 * len(hours) * mw)


@pytest.mark.parametrize(
    ("options", "expected", "cvar"),
    [
        # A night's 2 MWh cost 82 in the pool, 30% more at the top level, or 84 forward.
        ({"beta": 0.0}, -82, -82 * 1.3),
        ({"beta": 1.0}, -84, -84),
        ({"beta": 0.0, "probabilities": [0.5, 0, 0.5, 0, 0]}, -82 * 0.85, -82),
    ],
)
def test_risk_aversion_pays_a_premium_for_a_fixed_price(options, expected, cvar):
    _, figures = _run(CERTAIN, _forward(42, (2, 3)), {OPTIONS: {"demand_sigma": 0.0} | options})
    assert figures["planned_profit"] == pytest.approx(3 * expected)
    assert figures["planned_cvar"] == pytest.approx(3 * cvar)


def _price_file(path, days):
    times = pd.date_range(end="2025-01-08 11:00", periods=np.size(days), freq="h", tz="UTC")
    pd.DataFrame({"time": times, "price": np.ravel(days)}).to_csv(path, index=False)
    return {"market.day_ahead_price": {"file": str(path), "unit": "per MWh"}}


def test_scenarios_are_runs_of_earlier_days_each_scheduled_on_the_day_before(tmp_path):
    rng = np.random.default_rng(3)
    past = rng.uniform(20, 200, (8, 24)).round(2)
    keys = {key: value for key, value in CERTAIN.items() if "forecast" not in key}
    keys |= {"time.days": 2, f"{OPTIONS}.alpha": 0.75}

    def cost(forecast, price):
        return price[6:18][np.argsort(forecast[6:18])[:2]].sum()

    costs = [
        cost(past[-1], one) + cost(one, two)
        for one, two in zip(past, np.roll(past, -1, axis=0), strict=True)
    ]
    for future in (10, 1000):
        days = np.vstack([past, np.full((2, 24), future)])
        _, figures = _run(keys, _price_file(tmp_path / f"{future}.csv", days))
        assert figures["planned_profit"] == pytest.approx(-np.mean(costs))
        assert figures["planned_cvar"] == pytest.approx(-np.sort(costs)[-2:].mean())
        assert figures["share_below_cvar"] == (future == 1000)


def test_a_weekdays_need_is_its_mean_so_far():
    past = np.r_[99, np.arange(1.0, 11)]
    assert expected_need_mwh(50, past, 8).tolist() == [50, 5, 6, 7, 4.5, 5.5, 6.5, 50]
    assert expected_need_mwh(50, np.zeros(0), 2).tolist() == [50, 50]


def test_discharge_serves_other_cars_and_is_not_exported():
    fleet = {"arrival_hour": {"mean": 17, "sd": 2}, "departure_hour": {"mean": 23, "sd": 4}}
    keys = {f"aggregators.a.fleet.{key}": value for key, value in fleet.items()}
    results, figures = _run(CERTAIN, NO_EXPORT, keys, time__days=1)
    assert figures["discharged_mwh"] > 0.05
    assert results.schedule.metered_mw.min() > -1e-9
    assert figures["unserved_mwh"] == 0


def _log(path):
    """Three cars on each weekday, with no batteries. The run starts on a Sunday."""
    arrival = pd.bdate_range("2025-01-06", "2025-01-17").repeat(3) + pd.Timedelta(hours=18)
    log = {"arrival": arrival, "departure": arrival + pd.Timedelta(hours=12), "energy_kwh": 14.8}
    pd.DataFrame(log).to_csv(path, index=False)
    return {
        "aggregators.a.fleet": {"sessions": {"file": str(path)}},
        "time.start": "2025-01-05 12:00",
        "time.days": 14,
    }


def test_a_log_that_shows_no_cars_on_the_first_day(tmp_path):
    curve = _terms(charge_curve=[{"price": 10, "share": 1.0}, {"price": 400, "share": 0.9}])
    results, figures = _run(CVAR, _log(tmp_path / "log.csv"), curve, _forward(10))
    table = periods(results, "a")
    assert table.charge_price.tolist() == [400, 400]
    assert table.planned_profit.iloc[0] == 0
    assert table.planned_profit.iloc[1] == pytest.approx(table.profit.iloc[1], rel=0.25)
    assert figures["served_share"] == 1


@pytest.mark.parametrize(
    "keys",
    [
        NODAL | {"market.rounds": 3},
        _berlin("2025-03-29") | {"time.step_minutes": 5, "time.days": 2},
        {"time.start": "2025-10-25 02:30", "time.timezone": "Europe/Berlin", "time.days": 3}
        | {"time.step_minutes": 30, "contracts.period_days": 1},
        {"market.day_ahead_price": [-40, 30, -5], "time.days": 2, "contracts.period_days": 1}
        | V2G
        | {"aggregators.a.fleet.arrival_hour": 18, "aggregators.a.fleet.departure_hour": 7},
        {"aggregators.a.site_limit_kw": 45},
        {f"{OPTIONS}.scenarios": "roulette", "time.days": 2} | _forward(90),
    ],
    ids=["nodal", "spring", "autumn", "negative prices", "tight limit", "roulette"],
)
def test_it_serves_its_drivers_and_repeats_itself(keys):
    first, figures = _run(CVAR, keys)
    second, _ = _run(CVAR, keys)
    assert figures["needed_mwh"] > 0
    assert figures["unserved_mwh"] == 0
    assert figures["planned_cvar"] < figures["planned_profit"]
    assert first.summary == second.summary


def test_with_no_vehicles_it_buys_nothing():
    _, figures = _run(
        CVAR, CURVES, {OPTIONS: {"sell_back": True}}, _forward(1), aggregators__a__fleet__vehicles=0
    )
    assert (figures["profit"], figures["planned_profit"], figures["forward_mwh"]) == (0, 0, 0)


def test_other_strategies_get_no_planned_figures_and_a_lack_of_forwards_is_noted():
    assert "planned_cvar" not in _run()[1]
    assert _run(CVAR)[1]["did_without"] == ["forwards"]


@pytest.mark.parametrize(
    ("probabilities", "message"),
    [([0.1, 0.2, 0.3, 0.2, 0.1], "sum to 0.9, not to one"), ([0.5, 0.5], "one for each")],
)
def test_bad_probabilities_are_explained(probabilities, message):
    with pytest.raises(InputError, match=f"{OPTIONS}.probabilities.*{message}"):
        _run(CVAR, {f"{OPTIONS}.probabilities": probabilities})
