"""The commuting fleet: its round, its orders, its ageing, and drivers who leave."""

import numpy as np
import pandas as pd
import pytest

import evplat
from evplat.case.inputs import Inputs
from evplat.fleet.sessions.commuting import Routine
from evplat.fleet.sessions.sources import session_sources
from support import NODAL, small_case

# One 40 kWh vehicle: it uses 4 kWh a trip, works from 09:00 to 15:00, and is home 20:00 to 07:00.
CLOCKWORK = {
    "vehicles": 1, "models": [{"battery_kwh": 40}], "median_km": 40, "log_km_sd": 0,
    "kwh_per_km": 0.2, "work": {"arrival_hour": 9, "stay_hours": 6, "wear_price": 3},
    "home": {"arrival_hour": 20, "departure_hour": 7, "order_share": 1},
}  # fmt: skip


def commuting(*overrides, strategy="uncontrolled", **keys):
    sites = {
        site: {"strategy": strategy, "fleet": {"commuters": "town", "site": site}}
        for site in ("work", "home")
    }
    base = {"time.start": "2025-01-06 00:00", "time.days": 3, "commuters.town.vehicles": 30}
    return small_case(base | {"aggregators": sites}, *overrides, **keys)


def clockwork(*overrides, **keys):
    return commuting(
        {"commuters.town": CLOCKWORK, "market.day_ahead_price": 100}, *overrides, **keys
    )


def at(results, site):
    return results.sessions.query("aggregator == @site")


class Obliging(evplat.Strategy):
    """Serves every order flat out, and keeps the state of each session as it last saw it."""

    def __init__(self):
        super().__init__()
        self.arrived = {}

    def dispatch(self, view):
        vehicles = view.vehicles
        self.arrived |= dict(zip(vehicles.id, vehicles.arrival_kwh, strict=True))
        return 1e6 * np.sign(vehicles.target_kwh - vehicles.energy_kwh)


class Idle(evplat.Strategy):
    def dispatch(self, view):
        return np.zeros(len(view.vehicles))


SELLING = {"aggregators.work.terms.discharge_price": 500}


def test_what_is_sold_at_work_is_bought_back_at_home():
    results = evplat.run(clockwork(SELLING), strategies={"work": Obliging()})
    # It arrives with 36 - 4 kWh, sells down to 16, and comes home with 12.
    assert at(results, "work").discharged_kwh.tolist() == pytest.approx([16] * 3)
    # The first night has 7 of its 11 hours inside the run, and the last has 4.
    assert at(results, "home").need_kwh.tolist() == pytest.approx([8 * 7 / 11, 24, 24, 24 * 4 / 11])


def test_an_order_that_is_ignored_leaves_the_charge_in_the_battery():
    results = evplat.run(clockwork(SELLING))
    assert at(results, "work").satisfaction.tolist() == [0, 0, 0]
    assert at(results, "home").need_kwh.tolist()[1:3] == pytest.approx([8, 8])


def test_a_driver_who_is_not_served_at_home_runs_low_and_charges_at_work():
    results = evplat.run(clockwork(), strategies={"home": Idle()})
    # Arrivals at work: 36 - 8*7/11 - 4, which is above 57% of 40; 8 less, which is below; 32 - 8.
    assert at(results, "work").need_kwh.tolist() == pytest.approx([32 - (24 - 8 * 7 / 11)])


def test_no_trip_takes_a_battery_below_its_floor():
    results = evplat.run(clockwork(commuters__town__median_km=1000))
    assert at(results, "work").need_kwh.tolist() == pytest.approx([32 - 4] * 3)


@pytest.mark.parametrize(("offer", "sessions"), [(79, 0), (81, 3)])
def test_drivers_sell_only_if_the_margin_over_the_night_covers_wear(offer, sessions):
    # Night hours cost 100 and wear 3/(1 - 0.7); the policy award adds 30 to the offer.
    results = evplat.run(
        clockwork(
            market__day_ahead_price=[100] * 8 + [900] * 12 + [100] * 4,
            aggregators__work__terms={"discharge_price": offer, "policy_price": 30},
            aggregators__work__base_load_kw=50,
            commuters__town__retirement_health=1,
        )
    )
    assert len(at(results, "work")) == sessions


@pytest.mark.parametrize(("threshold", "sessions"), [(0.0, 3), (0.5, 1)])
def test_a_dissatisfied_driver_leaves_for_good(threshold, sessions):
    results = evplat.run(clockwork(SELLING, commuters__town__work__leave_below=threshold))
    assert len(at(results, "work")) == sessions
    assert at(results, "home").need_kwh.tolist()[1:3] == pytest.approx([8, 8])


def test_health_falls_in_a_line_and_the_battery_is_then_replaced():
    models = [{"battery_kwh": 20, "retired_by_year": [0, 1]}, {"battery_kwh": 30}]
    routine = Routine("town", Inputs(commuting(commuters__town__models=models)))
    ages, worn = routine.battery_kwh == 20, (1 - routine.health(0)) / 0.2
    assert ages.sum() == 15
    for day in (100, 730, 3000):
        right = 1 - 0.2 * np.where(ages, (worn + day / 730) % 1, worn)
        assert routine.health(day) == pytest.approx(right)
    older = commuting(commuters__town__models=models, commuters__town__age_days=90)
    assert Routine("town", Inputs(older)).health(10) == pytest.approx(routine.health(100))


def test_lives_and_distances_follow_their_distributions():
    fleet = {"vehicles": 20_000, "models": [{"battery_kwh": 20, "retired_by_year": [3, 0, 0, 1]}]}
    routine = Routine("town", Inputs(commuting(commuters__town=fleet)))
    fall = routine.health(0) - routine.health(1)
    years = np.round(0.2 / 365 / fall[fall > 0])
    assert set(years) == {1, 4}
    assert (years == 1).mean() == pytest.approx(0.75, abs=0.01)
    log_km = np.log(routine.stop(0).trip_kwh * 2 / 0.15)
    assert [log_km.mean(), log_km.std()] == pytest.approx([3.2, 0.88], abs=0.02)
    assert routine.stop(1).willing.mean() == pytest.approx(0.99, abs=0.003)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"time": {"start": "2025-03-29 09:15", "timezone": "Europe/Berlin", "days": 2},
         "time.step_minutes": 15},
        {"commuters.town.travel_hours": 0, "commuters.town.work.arrival_hour": {"mean": 8, "sd": 9},
         "commuters.town.home": {"arrival_hour": {"mean": 18, "sd": 9},
                                 "departure_hour": {"mean": 9, "sd": 9}}},
    ],
)  # fmt: skip
def test_a_vehicle_is_in_one_place_and_carries_its_charge(changes):
    case = commuting(SELLING, changes, commuters__town__kwh_per_km=0)
    sites = {"work": Obliging(), "home": Obliging()}
    sessions = evplat.run(case, strategies=sites).sessions.sort_values("session")
    arrived = sessions.session.map(sites["work"].arrived | sites["home"].arrived)
    sessions["left_kwh"] = arrived + sessions.charged_kwh - sessions.discharged_kwh
    before = sessions.groupby(sessions.session % 30)[["departure", "left_kwh"]].shift().dropna()
    assert len(before) > 30
    assert (sessions.arrival[before.index] >= before.departure).all()
    assert arrived[before.index].tolist() == pytest.approx(before.left_kwh.tolist())


def test_strategies_change_nobodys_driving():
    stays = [
        at(evplat.run(commuting(SELLING, strategy=name)), "home").set_index("session")
        for name in ("uncontrolled", "price-taker", "perfect-foresight", "triple-benefit")
    ]
    for other in stays[1:]:
        pd.testing.assert_frame_equal(*(one[["arrival", "departure"]] for one in (stays[0], other)))
        assert other.unserved_kwh.sum() == pytest.approx(0, abs=1e-6)
    assert stays[3].need_kwh.sum() > 1.5 * stays[0].need_kwh.sum()


def test_the_forecast_is_the_day_before_and_asking_for_the_truth_changes_nothing():
    case = commuting()
    asked, left_alone = (session_sources(Inputs(case))["home"] for _ in range(2))
    asked.arrivals(1e-9), left_alone.arrivals(1e-9)
    truth, _ = asked.truth(0), asked.truth(1)
    today = asked.arrivals(24)
    assert len(today) > 20
    assert np.array_equal(today.data, truth.data)
    assert np.array_equal(today.data, left_alone.arrivals(24).data)
    assert asked.forecast(1, 24).data == pytest.approx(today.shifted(-24).data)


def test_commuters_run_in_a_nodal_market_and_with_no_vehicles():
    results = evplat.run(commuting(NODAL, strategy="triple-benefit", time__days=1))
    assert results.aggregators.charged_mwh["home"] > 0
    assert evplat.run(commuting(commuters__town__vehicles=0)).sessions.empty


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"aggregators.home": None}, "no aggregator is their home site"),
        ({"aggregators.home.fleet.site": "work"}, "already the work site"),
        ({"aggregators.home.fleet.site": None}, "go together"),
        ({"aggregators.home.fleet.commuters": "twon"}, "Did you mean 'town'"),
        ({"aggregators.home.fleet.vehicles": 3}, "give either"),
        ({"aggregators.home.fleet.charger_kw": 11}, "charger_kw has no effect on commuters"),
        ({"commuters.town.work.stay_hours": 30}, "between 0 and 24"),
        ({"commuters.town.work.charge_below_soc": 0.9}, "above charge_to_soc"),
        ({"commuters.town.min_soc": 0.5}, "below min_soc"),
        ({"commuters.town.models": [{"battery_kwh": 9, "retired_by_year": [0]}]}, "all zeros"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(evplat.InputError, match=message):
        commuting(changes)


def test_a_circuit_holds_the_stays_that_are_open_as_the_run_starts():
    circuit = {"aggregators.home.circuits": {"garage": {"limit_kw": 5, "share": 1}}}
    results = evplat.run(commuting(circuit, commuters__town__home__order_share=1))
    metered_mw = results.schedule.query("aggregator == 'home'").metered_mw
    assert metered_mw.iloc[0] == pytest.approx(0.005)
    assert metered_mw.max() <= 0.005 + 1e-9


@pytest.mark.parametrize("declarations", ["sampled", "predicted"])
def test_an_exact_forecast_of_declared_stays_ends_with_the_run(declarations):
    fleet = {
        "aggregators.*.fleet.forecast": "exact",
        "aggregators.*.fleet.declarations": declarations,
    }
    case = commuting(fleet, strategy="price-taker")
    last_day = session_sources(Inputs(case))["home"].forecast(2, 48)
    assert last_day.departure_slot.max() == 72
    assert len(at(evplat.run(case), "home"))
