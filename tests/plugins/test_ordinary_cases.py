"""Every built-in strategy, against `uncontrolled`, on cases that anyone might write."""

import numpy as np
import pytest

import evplat
from support import CASES, NODAL, PRICES, small_case

STRATEGIES = [
    "price-taker",
    "perfect-foresight",
    "provisional-bidding",
    "stochastic-reserve",
    "cvar-forward-pool",
    "igdt-cooperation",
    "triple-benefit",
]


def outcome(case, strategy):
    """The profit, and the share of the need that was delivered."""
    results = evplat.run(evplat.load_case(case, {"aggregators.*.strategy": strategy}))
    sessions = results.sessions
    served = 1 - sessions.unserved_kwh.sum() / sessions.need_kwh.sum()
    return results.aggregators.profit.sum(), served


def ordinary_case(seed):
    """The seed's bits choose the kind of case, so that a few seeds cover every pair of kinds."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(6, 16))
    fleet = {"vehicles": count, "charge_efficiency": rng.uniform(0.88, 1)}
    terms = {"network_tariff": rng.uniform(0, 40)}
    own = {"strategy": "uncontrolled", "fleet": fleet, "terms": terms}
    if seed & 1:
        own["site_limit_kw"] = count * rng.uniform(3.5, 5)
    if seed & 2:
        terms |= {"retail_price": rng.uniform(250, 400), "unserved_price": 0}
    if (seed ^ seed >> 1) & 1:
        fleet["discharge_kw"] = 7.4
        terms["discharge_wear"] = rng.uniform(20, 60)
    price = (np.array(PRICES) * rng.uniform(0.8, 1.2, 24)).tolist()
    own["price_forecast"] = PRICES
    market = {"kind": "historical", "day_ahead_price": price, "imbalance_spread": 0.1 * (seed >= 4)}
    return small_case(market=market, aggregators__a=own, seed=seed, time__step_minutes=60)


@pytest.mark.parametrize("seed", range(8))
def test_each_serves_its_drivers_and_earns_no_less_than_uncontrolled(seed):
    case = ordinary_case(seed)
    plain_profit, plain_served = outcome(case, "uncontrolled")
    for strategy in STRATEGIES:
        profit, served = outcome(case, strategy)
        assert served >= min(0.99, plain_served) - 1e-9, strategy
        assert profit >= plain_profit - 1e-6, strategy


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_car_that_nobody_forecast_finds_room(strategy, tmp_path):
    (log := tmp_path / "log.csv").write_text(
        "Plugged in,Unplugged,Energy (kWh)\n"
        "2025-01-05 18:00,2025-01-06 07:00,30\n"
        "2025-01-06 18:00,2025-01-07 07:00,30\n"
        "2025-01-07 03:00,2025-01-07 07:00,30\n"
    )
    price = [100, 100, 150, 120, 60, 40, 80, 100]
    fleet = {"sessions": {"file": str(log), "timezone": "UTC"}, "charger_kw": 11}
    own = {"strategy": strategy, "price_forecast": price, "site_limit_kw": 11, "fleet": fleet}
    case = small_case(market__day_ahead_price=price, aggregators__a=own)
    assert outcome(case, strategy)[1] == 1


def test_baselines_serve_drivers_who_pay_but_bring_no_fine():
    case = evplat.load_case(CASES / "ieee13.toml", {"time.days": 1, "commuters.town.vehicles": 20})
    least = min(0.99, outcome(case, "uncontrolled")[1])
    assert outcome(case, "price-taker")[1] >= least
    assert outcome(case, "perfect-foresight")[1] >= least


def test_central_dispatch_serves_them_too():
    terms = {"retail_price": 300, "unserved_price": 0}
    assert outcome(small_case(NODAL, aggregators__a__terms=terms), "perfect-foresight")[1] == 1


def test_price_taker_keeps_its_award_where_it_has_driven_prices_to_the_cap():
    case = evplat.load_case(CASES / "ieee30.toml")
    assert outcome(case, "price-taker")[0] > outcome(case, "uncontrolled")[0]
