"""The main case, and the sites and the year whose right values are known."""

from functools import cache

import pytest

import evplat
from evplat.market.central import dispatch_centrally
from grids import central_problem, per_vehicle_model
from support import CASES, SHARED, needs_shared

FREE = "network.line_limits=false"
FORESIGHT = "aggregators.*.strategy=perfect-foresight"


@cache
def ieee30(*settings):
    return evplat.run(evplat.load_case(CASES / "ieee30.toml", settings))


def cost(results):
    return results.summary["system"]["generation_cost"]


@pytest.mark.parametrize("settings", [(), ("seed=2", "time.step_minutes=30")])
def test_every_aggregator_wins_its_need_whatever_its_forecast(settings):
    results = ieee30(*settings)
    figures = results.aggregators
    assert figures.awarded_mwh.values == pytest.approx(figures.needed_mwh.values, rel=0.01)
    assert results.summary["system"]["shed_mwh"] == 0
    assert figures.unserved_mwh.sum() == 0


def test_without_line_limits_it_gives_the_papers_price_and_cost():
    results = ieee30(FREE)
    assert results.prices.day_ahead.max() == pytest.approx(701.8, rel=1e-4)
    assert cost(results) == pytest.approx(2.487e6, rel=0.005)
    assert cost(results) == pytest.approx(
        cost(ieee30(FREE, FORESIGHT, "market.rounds=1")), rel=0.001
    )


def test_nothing_generates_more_cheaply_than_central_dispatch():
    central = ieee30(FREE, FORESIGHT, "market.rounds=1", "network.generators.*.margin=0")
    assert cost(central) <= cost(ieee30(FREE))
    assert central.schedule.metered_mw.values == pytest.approx(
        central.schedule.awarded_mw.values, abs=1e-6
    )


def test_central_dispatch_keeps_within_the_line_to_bus_26():
    results = ieee30(FORESIGHT, "market.rounds=1", "aggregators.south.fleet.vehicles=7000")
    assert results.summary["system"]["shed_mwh"] == 0
    assert results.aggregators.unserved_mwh.sum() == 0
    assert results.prices.real_time.max() < 1000
    assert results.aggregators.peak_mw["south"] == pytest.approx(16 - 3.5 * 152.3 / 189.2, abs=1e-4)


def test_central_dispatch_costs_about_the_same_in_quarter_hours():
    hours, quarters = (
        ieee30(FORESIGHT, "market.rounds=1", f"time.step_minutes={step}") for step in (60, 15)
    )
    assert cost(quarters) == pytest.approx(cost(hours), rel=1e-5)
    assert quarters.aggregators.unserved_mwh.sum() == 0


@pytest.mark.parametrize("terms", [{"network_tariff": 300, "discharge_price": 900}, {}])
def test_central_dispatch_matches_a_model_of_each_vehicle(terms):
    """The network shrinks with the fleet, so lines still bind. Without terms, discharging pays."""
    problem = central_problem({
        "aggregators.*.fleet.vehicles": 50, "network.scale": 0.008, "aggregators.*.terms": terms,
        "network.load_mw": [235, 245, 245, 110, 110, 110], "aggregators.east.site_limit_kw": 90,
    })  # fmt: skip
    plans = dispatch_centrally(*problem)
    optimum = evplat.solve_model(per_vehicle_model(*problem))
    assert plans[0].objective == pytest.approx(optimum, rel=1e-6)
    assert any(plan.discharge_mw.max() > 1e-4 for plan in plans) == (not terms)


def test_uncontrolled_charging_sheds_load_behind_that_line():
    results = ieee30("aggregators.*.strategy=uncontrolled")
    assert list(results.summary["system"]["shed_mwh_by_cause"]) == ["line 25-26"]
    assert set(results.table("shedding").bus) == {"26"}
    assert results.aggregators.paid_at_cap["south"] > 0


def test_only_the_last_round_moves_money():
    results = ieee30()
    last = results.table("rounds").set_index(["round", "aggregator"]).sort_index().loc[8, "north"]
    paid = results.summary["aggregators"]["north"]["accounts"]["energy"]
    assert -paid == pytest.approx((last.awarded_mw * last.price).sum())


def test_the_papers_rule_starts_from_the_forecast_and_closes_in_on_the_need():
    results = ieee30(FREE, "aggregators.*.options.provisional-bidding.rule=paper")
    cleared = results.table("rounds").groupby(["round", "aggregator"]).awarded_mw.sum()
    need = results.aggregators.needed_mwh
    assert cleared[0]["south"] == 0
    assert cleared[0]["east"] > 1.5 * need["east"]
    assert cleared[8].values == pytest.approx(need.values, rel=0.1)
    assert results.aggregators.unserved_mwh.sum() == 0


def shared_case(name, *settings):
    return evplat.run(
        evplat.load_case(SHARED / "cases" / f"{name}.toml", settings)
    ).aggregators.iloc[0]


@needs_shared
@pytest.mark.parametrize(
    ("size", "mwh", "uncontrolled", "peak", "best"),
    [(100, 1.86242, 228.48, 0.3969, 99.13), (1000, 17.36845, 2155.24, 3.8637, 888.50)],
)
def test_sites_metered_by_acn_sim(size, mwh, uncontrolled, peak, best):
    plain = shared_case(f"site-{size}")
    limited = shared_case(f"site-{size}", FORESIGHT, f"aggregators.site.site_limit_kw={2.5 * size}")
    assert [plain.charged_mwh, limited.charged_mwh] == pytest.approx([mwh, mwh], abs=1e-6)
    assert [plain.energy_cost, limited.energy_cost] == pytest.approx(
        [uncontrolled, best], abs=0.005
    )
    assert plain.peak_mw == pytest.approx(peak, abs=5e-5)


@needs_shared
@pytest.mark.parametrize(
    ("strategy", "step", "least", "most"),
    [
        ("uncontrolled", 15, 2701.125, 2701.135),
        ("perfect-foresight", 60, 2468.945, 2468.955),
        ("price-taker", 60, 2468.96, 2701.12),
    ],
)
def test_a_real_year_in_trondheim(strategy, step, least, most):
    figures = shared_case(
        "trondheim-2019", f"aggregators.*.strategy={strategy}", f"time.step_minutes={step}"
    )
    assert figures.charged_mwh == pytest.approx(71.318874, abs=1e-6)
    assert least < figures.energy_cost < most
