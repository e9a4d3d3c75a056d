"""The default dispatch, and the headroom that it keeps under a site limit."""

from dataclasses import replace

import numpy as np
import pytest

import evplat
from evplat import Bid, Strategy, testing
from support import PRICES, SHARED, needs_shared, small_case


class Default(Strategy):
    def __init__(self):
        """As in a plugin that never calls the base class's."""


class EarliestDeadlineFirst(Strategy):
    def bid(self, view):
        return Bid()

    def dispatch(self, view):
        left_kw, power_kw = view.site.import_limit_mw[0] * 1000, view.room.wanted_kw.copy()
        for car in np.argsort(view.vehicles.departure_slot):
            power_kw[car] = min(power_kw[car], left_kw)
            left_kw -= power_kw[car]
        return power_kw


def run(case, strategy):
    return evplat.run(case, strategies=dict.fromkeys(case.aggregators, strategy))


STALE = {"price": [40, 10, 20, 30], "award_mw": [0.005, 0.005, 0, 0]}


def test_a_stale_award_is_left_only_where_that_is_free():
    keeper = Default()
    keeper.keeps_award = True
    assert Default().dispatch(testing.dispatch_view(**STALE)) == [0]
    assert Default().dispatch(testing.dispatch_view(**STALE, imbalance_spread=0.1)) == [5]
    assert keeper.dispatch(testing.dispatch_view(**STALE)) == [5]


def test_a_run_says_when_a_bid_steers_nothing():
    class OnlyBids(Strategy):
        def bid(self, view):
            return Bid()

    def says_so(**keys):
        return "keeps_award" in str(run(small_case(**keys), OnlyBids()).summary)

    assert says_so()
    assert not says_so(market__imbalance_spread=0.1)
    OnlyBids.keeps_award = True
    assert not says_so()


def test_an_award_that_backs_reserve_is_kept_and_a_call_moves_the_total():
    view = testing.dispatch_view(**STALE)
    view = replace(view, award=replace(view.award, reserve_up_mw=np.full(4, 0.002)))
    assert Default().dispatch(view) == [5]
    assert Default().dispatch(replace(view, call_up_mw=0.002)) == pytest.approx([3])


def test_kept_plans_give_way_to_new_prices_and_to_a_battery_that_is_not_as_planned():
    def second_slot(price, energy_kwh):
        strategy, car = Default(), testing.vehicles(10, 4, 5)
        assert strategy.dispatch(testing.dispatch_view([10, 40, 30, 20], car)) == [5]
        car = car.shifted(1).replace(energy_kwh=energy_kwh, target_kwh=10, charge_kw=5)
        return strategy.dispatch(testing.dispatch_view(price, car, slot=1))

    assert second_slot([40, 30, 20], energy_kwh=5) == [0]
    assert second_slot([5, 30, 20], energy_kwh=5) == [5]
    assert second_slot([40, 30, 20], energy_kwh=-2) == [2]


@pytest.mark.parametrize("fleet", [{}, {"discharge_kw": 7.4, "charge_efficiency": 0.9}])
def test_on_a_wrong_forecast_it_pays_what_foresight_pays(fleet):
    wrong = {"aggregators.a.price_forecast": np.roll(PRICES, 8).tolist()}
    case = small_case(wrong, aggregators__a__fleet={"vehicles": 20} | fleet)
    best = evplat.load_case(case, {"aggregators.a.strategy": "perfect-foresight"})
    assert run(case, Default()).aggregators.profit["a"] == pytest.approx(
        evplat.run(best).aggregators.profit["a"]
    )


def test_a_large_fleet_behind_a_limit_is_planned_hourly_at_nearly_the_same_cost(monkeypatch):
    wrong = {"aggregators.a.price_forecast": np.roll(PRICES, 8).tolist()}
    case = small_case(
        wrong, aggregators__a__fleet__vehicles=400, aggregators__a__site_limit_kw=1800
    )
    case = evplat.load_case(case, {"time.step_minutes": 30})
    each = run(case, Default()).aggregators.iloc[0]
    monkeypatch.setattr("evplat.strategy.dispatching._LARGE_FLEET", 100)
    hourly = run(case, Default()).aggregators.iloc[0]
    assert hourly.unserved_mwh == each.unserved_mwh == 0
    assert abs(hourly.energy_cost / each.energy_cost - 1) < 0.01


def test_prices_are_no_guide_to_a_fleet_that_moves_them():
    view = testing.dispatch_view(**STALE, nodal=True, imbalance_spread=0.1, system_load_mw=100)
    assert view.deviation_cost.more == pytest.approx([4, 1, 2, 3])
    assert replace(view, system_load_mw=0.1).deviation_cost.prohibitive
    assert replace(view, price_cap=40).deviation_cost.prohibitive
    assert not replace(view, price_cap=40, nodal=False).deviation_cost.prohibitive


@pytest.mark.parametrize(("headroom_kw", "now_kw"), [(0, 0), (3, 0), (8, 4), (None, 10)])
def test_what_is_put_off_fits_beside_the_headroom(headroom_kw, now_kw):
    """10 kWh behind 10 kW: three later hours at 10 kW less the headroom must take the rest."""
    car = testing.vehicles(need_kwh=10, departure_slot=4, charge_kw=10)
    view = testing.dispatch_view([40, 10, 20, 30], car, site_limit_kw=10, headroom_kw=headroom_kw)
    assert Default().dispatch(view) == pytest.approx([now_kw])


def test_room_is_left_for_vehicles_that_come_after_the_day_ends():
    """The same 10 kW is wanted in the second hour of each two-hour day."""
    car = testing.vehicles(need_kwh=20, departure_slot=4, charge_kw=10)
    daily = testing.vehicles(10, 2, 10, arrival_slot=1, id=-1)
    view = testing.dispatch_view([9, 1, 1, 1], car, site_limit_kw=10, headroom_kw=1e-9)
    view = replace(view, forecast=daily, day_slots=2, award=replace(view.award, mw=np.zeros(2)))
    assert view.with_headroom([0]) == pytest.approx([10])


def test_where_someone_must_leave_short_only_one_does():
    cars = testing.vehicles(need_kwh=[5, 4, 3], departure_slot=1, charge_kw=5)
    view = testing.dispatch_view([10], cars, site_limit_kw=10)
    assert Default().dispatch(view) == pytest.approx([3, 4, 3])


def test_dispatch_sees_the_same_history_as_the_bid():
    class Remembers(Strategy):
        seen = 0

        def bid(self, view):
            self.history = view.history
            return super().bid(view)

        def dispatch(self, view):
            assert np.array_equal(view.history.metered_mw, self.history.metered_mw)
            self.seen = len(view.history.profit)
            return super().dispatch(view)

    run(small_case(time__days=3), strategy := Remembers())
    assert strategy.seen == 2


@needs_shared
@pytest.mark.parametrize("strategy", [Default(), "price-taker"], ids=["default", "price-taker"])
def test_a_real_garage_leaves_no_more_short_than_earliest_deadline_first(strategy):
    keys = {"time.start": "2019-11-11 00:00", "time.days": 14, "aggregators.*.site_limit_kw": 35}
    keys["aggregators.*.strategy"] = "price-taker"
    case = evplat.load_case(SHARED / "cases/trondheim-2019.toml", keys)
    own = evplat.run(case) if isinstance(strategy, str) else run(case, strategy)
    simple = run(case, EarliestDeadlineFirst())
    assert (own.sessions.unserved_kwh > 0).sum() <= (simple.sessions.unserved_kwh > 0).sum()
    assert own.aggregators.energy_cost.sum() < simple.aggregators.energy_cost.sum()
