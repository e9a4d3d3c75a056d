"""Fleets that run to a timetable: carried charge, failed trips, and trips that go wrong."""

import numpy as np
import pytest

import evplat
from depots import depot_case, least_connection_kw, least_cost, random_trips
from evplat.fleet.planning.methods import steady_hours
from support import PRICES, SHARED, needs_shared

TWO_DAYS = {"time__days": 2}


def figures(case):
    return evplat.run(case).summary["aggregators"]["a"]


def test_a_bus_takes_at_a_dear_noon_only_what_its_afternoon_needs(tmp_path):
    prices = [100] * 18 + [10] * 6
    trips = [("bus", 5, 9, 120), ("bus", 13, 17, 100)]
    results = evplat.run(depot_case(tmp_path, trips, market__day_ahead_price=prices))
    # It is back with 80 kWh, and needs 100 above its floor of 20.
    assert results.sessions.charged_kwh.tolist() == pytest.approx([0, 40, 180])
    assert results.trips.start_soc.tolist() == pytest.approx([1.0, 0.6])
    assert results.trips.end_soc.tolist() == pytest.approx([0.4, 0.1])
    assert results.charging.end_soc.iloc[-1] == pytest.approx(1.0)
    assert results.aggregators.energy_cost.item() == pytest.approx(4 + 1.8)


@pytest.mark.parametrize("seed", range(3))
def test_plans_cost_what_an_independent_program_finds(tmp_path, seed):
    trips = random_trips(seed)
    limit_kw = 1.03 * least_connection_kw(trips, 48)
    least = least_cost(trips, np.tile(PRICES, 2), limit_kw)
    for strategy, within in (("perfect-foresight", 1e-5), ("mpc", 0.02)):
        keys = {"aggregators__a__site_limit_kw": limit_kw, "aggregators__a__strategy": strategy}
        found = figures(depot_case(tmp_path, trips, **TWO_DAYS, **keys))
        assert found["trips_failed"] == 0
        assert found["energy_cost"] == pytest.approx(least, rel=within)


def test_the_trip_that_fails_is_named_and_fined(tmp_path):
    trips = [("early", 5, 9, 150), ("early", 10, 12, 100), ("late", 13, 14, 10)]
    results = evplat.run(depot_case(tmp_path, trips, aggregators__a__site_limit_kw=40))
    # 30 kWh are left above the floor, and the hour's stay adds 40.
    failed = results.trips[results.trips.failed]
    assert (failed.trip.tolist(), failed.missing_kwh.item()) == (["row 2"], pytest.approx(30))
    assert results.aggregators.unserved_mwh.item() == pytest.approx(0.03)
    assert any("early at 2025-01-06 10:00 (30.0 kWh)" in one for one in results.summary["notes"])


def test_a_strategy_gains_nothing_by_ending_the_run_empty(tmp_path):
    class Idle(evplat.Strategy):
        def dispatch(self, view):
            return np.zeros(len(view.vehicles))

    case = depot_case(tmp_path, [("bus", 5, 9, 120)])
    idle = evplat.run(case, strategies={"a": Idle()})
    assert idle.trips.query("failed").trip.tolist() == ["after the run"]
    assert idle.aggregators.unserved_mwh.item() == pytest.approx(0.12)
    assert idle.aggregators.profit.item() < figures(case)["profit"]


def test_a_run_that_ends_before_a_bus_can_be_full_says_so(tmp_path):
    results = evplat.run(depot_case(tmp_path, [("bus", 15, 23, 120)]))
    assert results.aggregators.trips_failed.item() == 0
    assert results.aggregators.charged_mwh.item() == pytest.approx(0.05)
    assert any("too soon to fill 1 of its 1" in one for one in results.summary["notes"])


def test_a_margin_saves_the_trips_that_unforeseen_consumption_fails(tmp_path):
    trips = [("bus", 5, 9, 120), ("bus", 13, 17, 100)]
    keys = {"market__day_ahead_price": [100] * 18 + [10] * 6}
    keys["aggregators__a__strategy"] = "price-taker"  # mpc would learn a margin of its own
    winter = {"consumption_ratio": 1.2}
    assert figures(depot_case(tmp_path, trips, winter, **keys))["unserved_mwh"] == pytest.approx(
        0.02
    )
    careful = figures(depot_case(tmp_path, trips, winter | {"margin_share": 0.2}, **keys))
    assert (careful["trips_failed"], careful["charged_mwh"]) == (0, pytest.approx(0.264))


def test_strategies_do_not_see_a_late_return_coming(tmp_path):
    expected = {}

    class Watching(evplat.Strategy):
        def dispatch(self, view):
            expected[view.slot] = (view.expected.arrival_slot + view.slot).tolist()
            return view.flat_out_kw

    case = depot_case(tmp_path, [("bus", 5, 9, 120)], {"late_minutes": 150})
    results = evplat.run(case, strategies={"a": Watching()})
    assert [expected[slot] for slot in (0, 7, 10)] == [[9], [9], [11]]
    assert f"{results.trips.end.item():%H:%M}" == "11:30"


@needs_shared
def test_the_reference_depot_and_the_real_feed():
    path = SHARED / "cases" / "depot.toml"
    plain = evplat.run(evplat.load_case(path, {"aggregators.depot.strategy": "uncontrolled"}))
    found = plain.aggregators[["charged_mwh", "energy_cost", "peak_mw"]].iloc[0].tolist()
    assert found == pytest.approx([10.10789, 1022.22, 1.17895], rel=1e-5)
    assert evplat.run(path).aggregators.energy_cost.item() == pytest.approx(426.66, rel=1e-4)
    city = evplat.run(SHARED / "cases" / "city-buses.toml").aggregators
    assert (city.driven_km.item(), city.trips_failed.item()) == (pytest.approx(4544.82, 1e-5), 0)


def test_mpc_weighs_a_peak_against_all_the_nights_that_it_makes_cheaper(tmp_path):
    trips = [("bus", 24 * day + 4, 24 * day + 12, 100) for day in range(8)]
    prices, peak_price = [100] * 22 + [20] * 2, 0.8  # two nights repay 0.32 a kW
    charge = {"price_per_kw": peak_price * 31 / 8}
    keys = {"market__day_ahead_price": prices, "aggregators__a__terms__demand_charges": [charge]}
    found = figures(depot_case(tmp_path, trips, time__days=8, **keys))
    least = least_cost(trips, np.tile(prices, 8), peak_price=peak_price)
    assert -found["profit"] == pytest.approx(least, rel=0.01)


def test_a_plan_starts_as_early_as_the_taper_needs(tmp_path):
    # From the knee at 160 kWh, the 40 kWh of room fall by e every 0.8 hours, down to 2 kWh.
    prices = list(range(100, 76, -1))
    keys = {"market__day_ahead_price": prices}
    results = evplat.run(depot_case(tmp_path, [("bus", 5, 9, 38)], {"taper_soc": 0.8}, **keys))
    assert results.aggregators.trips_failed.item() == 0
    assert results.charging.start.dt.hour.tolist() == [21, 22, 23]
    room_kwh = 200 * (1 - results.charging.end_soc)
    assert room_kwh.tolist() == pytest.approx(2 * np.exp([2 / 0.8, 1 / 0.8, 0]), rel=1e-5)


def test_a_large_depot_plans_seldom_and_still_meets_late_returns(tmp_path, monkeypatch):
    plans, follow = [], evplat.PlanTracker.follow
    monkeypatch.setattr(
        evplat.PlanTracker, "follow", lambda *args: (plans.append(args[1]), follow(*args))
    )
    fleet = {"late_minutes": {"mean": 20, "sd": 20}, "margin_minutes": 90}
    case = depot_case(tmp_path, random_trips(0, buses=80), fleet, **TWO_DAYS)
    assert figures(case)["trips_failed"] == 0
    assert sum(len(plan.vehicles) > 200 for plan in plans) < 12


def test_reports_and_comparisons_name_the_trips_that_fail(tmp_path):
    trips = [("<b>early", 5, 9, 150), ("<b>early", 10, 12, 100)]
    case = depot_case(tmp_path, trips, aggregators__a__site_limit_kw=40)
    evplat.run(case, tmp_path / "run")
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert "1 trip cannot be driven" in page
    assert "&lt;b&gt;early" in page
    assert "<b>early" not in page
    assert evplat.load_results(tmp_path / "run").trips.failed.tolist() == [False, True]
    study = evplat.compare(case, "uncontrolled,mpc", jobs=1)
    assert study.means().trips_failed.tolist() == [1, 1]


def test_a_large_depots_steady_hours_reach_the_least_cost(tmp_path, monkeypatch):
    """Trips and prices are on whole hours, so steady power within each hour loses nothing."""
    solves, real_solve = [], steady_hours.solve_steady

    def counted(*arguments):
        solves.append(real_solve(*arguments))
        return solves[-1]

    monkeypatch.setattr(steady_hours, "_FEWEST_CELLS", 0)
    monkeypatch.setattr(steady_hours, "_FEWEST_STAYS", 0)
    monkeypatch.setattr(steady_hours, "solve_steady", counted)
    trips = random_trips(0, days=1)
    case = depot_case(
        tmp_path,
        trips,
        time__step_minutes=15,
        aggregators__a__strategy="perfect-foresight",
        aggregators__a__site_limit_kw=120,
    )
    profit = evplat.run(case).summary["aggregators"]["a"]["profit"]
    assert solves
    assert -profit == pytest.approx(least_cost(trips, PRICES, limit_kw=120), rel=1e-4)


def test_unused_vehicle_types_are_noted_in_a_fixed_order(tmp_path):
    names = ["solo", "long", "mini", "coach", "double"]
    types = {name: {"battery_kwh": 300} for name in names}
    case = depot_case(tmp_path, [("bus", 5, 9, 120)], aggregators__a__fleet__vehicle_types=types)
    notes = [one for one in evplat.run(case).summary["notes"] if "vehicle type" in one]
    assert [one.split("'")[1] for one in notes] == sorted(names)
