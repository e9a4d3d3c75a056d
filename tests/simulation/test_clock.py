"""Gate closure, publication, imbalance prices and intraday trading."""

import numpy as np
import pandas as pd
import pytest

import evplat
from evplat.strategy.registry import Registry
from evplat.testing import check_realism, check_strategy
from support import NODAL, PRICES, SHARED, needs_shared, small_case

MIDNIGHT = {"time": {"start": "2025-01-06 00:00", "days": 3}}
GATE = MIDNIGHT | {"market.gate_closure": "12:00"}
BUILT_IN = [name for name, one in Registry().strategies.items() if one.__module__[:7] == "evplat_"]


class Diary(evplat.Strategy):
    def __init__(self):
        super().__init__()
        self.steps, self.bids, self.views = [], [], {}

    def bid(self, view):
        self.steps.append(("bid", view.times[0]))
        self.bids.append(view)
        return evplat.Bid.at_any_price(view.cheapest_plan().net_mw, notes=view.times[0].day)

    def dispatch(self, view):
        self.steps.append(("dispatch", view.times[0]))
        self.views[f"{view.times[0]:%d %H:%M}"] = view
        return super().dispatch(view)

    def gate_of(self, day):
        """The start of the slot that is dispatched next after a day's last bid."""
        last = max(
            at for at, (step, time) in enumerate(self.steps) if (step, time.day) == ("bid", day)
        )
        return f"{self.steps[last + 1][1]:%d %H:%M}"


def diary(*changes, **keys):
    strategy = Diary()
    return strategy, evplat.run(small_case(*changes, **keys), strategies={"a": strategy})


@pytest.mark.parametrize("market", [{}, NODAL | {"market.rounds": 2}], ids=["historical", "nodal"])
def test_tomorrow_is_bid_at_the_gate_and_seen_from_publication(market):
    seen, results = diary(market, GATE)
    assert seen.gate_of(7) == "06 12:00"
    before, after = seen.views["06 12:00"], seen.views["06 13:00"]
    assert before.next_award is None and before.published_slots == 12
    tomorrow = results.schedule[24:48]
    assert after.published_slots == 11 + 24
    assert after.price[11:35] == pytest.approx(tomorrow.price.to_numpy())
    assert after.position_mw[11:] == pytest.approx(tomorrow.awarded_mw.to_numpy())
    assert (after.award.notes, after.next_award.notes) == (6, 7)
    assert results.aggregators.sessions_short["a"] == 0


@pytest.mark.parametrize(
    ("keys", "day", "gate", "publication"),
    [
        ({"market.gate_closure": "09:50"}, 7, "06 09:00", "06 11:00"),
        ({"market.gate_closure": "23:30"}, 7, "06 23:00", None),
        ({"market.gate_closure": "10:00", "market.publication": "00:00"}, 7, "06 10:00", None),
        ({"market.gate_closure": "00:00"}, 8, "07 00:00", "06 01:00"),
        ({"market.gate_closure": "00:00", "market.publication": "00:00"}, 7, "07 00:00", None),
    ],
)
def test_each_time_is_the_last_before_the_day_starts(keys, day, gate, publication):
    seen, _ = diary(MIDNIGHT, keys)
    assert seen.gate_of(day) == gate
    told = [time for time, view in seen.views.items() if view.next_award]
    assert (told[0] if told else None) == publication


@pytest.mark.parametrize("start", ["2025-03-29", "2025-10-25"])
def test_the_gate_keeps_to_the_local_clock(start):
    seen, _ = diary(GATE, {"time.start": start, "time.timezone": "Europe/Berlin"})
    sunday = int(start[-2:]) + 1
    assert seen.gate_of(sunday + 1) == f"{sunday} 12:00"


@pytest.mark.parametrize("keys", [{"market.gate_closure": "12:00"}, {}])
def test_publication_before_the_gate_is_refused(keys):
    with pytest.raises(
        evplat.InputError, match=r"market\.publication: 11:00 comes before the gate"
    ):
        evplat.run(small_case(MIDNIGHT, keys, {"market.publication": "11:00"}))


def log_case(folder, rows, *changes):
    path = folder / "log.csv"
    pd.DataFrame(rows, columns=["arrival", "departure", "energy_kwh"]).to_csv(path, index=False)
    fleet = {"sessions": {"file": str(path), "timezone": "UTC"}, "charger_kw": 11}
    return small_case({"aggregators.a.fleet": fleet}, *changes)


@pytest.mark.parametrize("first_day", [-9, -1])
def test_no_arrival_after_the_gate_changes_a_bid(first_day, tmp_path):
    gate = pd.Timestamp("2025-01-07 12:00")

    def bids(seed_after_gate):
        rows = []
        for hour in range(24 * first_day, 72, 3):
            arrival = pd.Timestamp("2025-01-06") + pd.Timedelta(hours=hour)
            rng = np.random.default_rng([hour + 999, seed_after_gate * (arrival >= gate)])
            arrival += pd.Timedelta(minutes=int(rng.integers(170)))
            rows.append(
                (
                    arrival,
                    arrival + pd.Timedelta(hours=int(rng.integers(4, 20))),
                    rng.uniform(5, 30),
                )
            )
        strategy = Diary()
        results = evplat.run(log_case(tmp_path, rows, GATE), strategies={"a": strategy})
        return [view.vehicles.data.tolist() for view in strategy.bids], results.schedule

    (seen, schedule), (seen_otherwise, otherwise) = bids(1), bids(2)
    assert seen == seen_otherwise
    assert schedule.awarded_mw.equals(otherwise.awarded_mw) and schedule.awarded_mw[48:].any()
    assert not schedule.metered_mw.equals(otherwise.metered_mw)


def test_a_bid_at_the_gate_counts_on_what_today_will_still_charge(tmp_path):
    """Two hours today are cheaper than any tomorrow, and give 22 of the 30 kWh."""
    price = [50] * 20 + [10, 10, 50, 50]
    rows = [("2025-01-06 10:00", "2025-01-07 08:00", 30)]
    keys = {"market.day_ahead_price": [40] * 8 + price[8:], "time.days": 2}
    strategy = Diary()
    evplat.run(log_case(tmp_path, rows, GATE, keys), strategies={"a": strategy})
    assert strategy.bids[1].vehicles.need_kwh.tolist() == pytest.approx([8])


class Scripted(evplat.Strategy):
    def bid(self, view):
        return evplat.Bid.at_any_price(0.010 * np.isin(np.arange(24), [2, 3]))

    def trade(self, view):
        assert view.trade_slot == 1
        return {2: 0.002, 3: 0.002, 4: -0.001}.get(view.times[1].hour, 0)

    def dispatch(self, view):
        return np.full(len(view.vehicles), {2: 13, 3: 11}.get(view.slot, 0))


def test_a_day_with_two_imbalance_prices_and_trades_by_hand(tmp_path):
    market = {
        "market.day_ahead_price": 100,
        "market.short_price": 160,
        "market.long_price": 20,
        "market.intraday": {"price": 90, "lead_minutes": 60, "fee": 0.5},
        "time": {"start": "2025-01-06"},
        "aggregators.a.fleet.charger_kw": 22,
    }
    case = log_case(tmp_path, [("2025-01-06 01:00", "2025-01-06 08:00", 24)], market)
    results = evplat.run(case, strategies={"a": Scripted()})
    assert results.summary["aggregators"]["a"]["accounts"] == pytest.approx(
        {
            "energy": -2.0,  # 20 kWh at 100
            "intraday": -(0.004 * 90 - 0.001 * 90 + 0.005 * 0.5),
            "imbalance": -(0.160 - 0.020 + 0.160),  # short at 2, long at 3, and sold short at 4
        }
    )
    assert results.aggregators.energy_cost["a"] == pytest.approx(2.0 + 0.2725 + 0.3)
    assert results.table("intraday").traded_mw[:5].tolist() == [0, 0, 0.002, 0.002, -0.001]


def test_the_default_trade_buys_what_the_forecast_missed(tmp_path):
    market = {"market.short_price": 500, "market.long_price": 0, "time": {"start": "2025-01-06"}}
    market["market.day_ahead_price"] = [90] * 5 + [30] + [90] * 18
    rows = [("2025-01-06 01:00", "2025-01-06 08:00", 10)]
    without = evplat.run(log_case(tmp_path, rows, market))
    trading = evplat.run(log_case(tmp_path, rows, market, {"market.intraday.price": 35}))
    assert without.aggregators.profit["a"] == pytest.approx(-5.0)
    assert trading.aggregators.profit["a"] == pytest.approx(-0.35)


@pytest.mark.parametrize("answer", [np.nan, [1, 2], "a lot", 1e9])
def test_an_unusable_trade_is_named(answer):
    class Trader(evplat.Strategy):
        def trade(self, view):
            return answer

    with pytest.raises(evplat.StrategyError, match=r"in trade at .* something unusable"):
        evplat.run(small_case({"market.intraday.price": 35}), strategies={"a": Trader()})


EVERYTHING = {
    "time": {"start": "2025-03-29", "days": 2, "timezone": "Europe/Berlin"},
    "market.gate_closure": "12:00",
    "market.short_price": 900,
    "market.long_price": 0,
    "market.virtual_mw": 0,
    "market.intraday": {"price": PRICES[::-1], "lead_minutes": 120, "fee": 1},
    "reserve.up": {
        "capacity_price": 30,
        "call_probability": 0.05,
        "block_hours": 4,
        "min_mw": 0.002,
    },
    "aggregators.a.fleet": {
        "vehicles": 4,
        "declarations": "sampled",
        "min_kw": 1.38,
        "taper_soc": 0.8,
    },
}


@pytest.mark.parametrize("autumn_on_a_network", [False, True])
@pytest.mark.parametrize("strategy", BUILT_IN)
def test_every_strategy_runs_with_everything_on_across_a_clock_change(
    strategy, autumn_on_a_network
):
    market, start = (NODAL, "2025-10-25") if autumn_on_a_network else ({}, "2025-03-29")
    keys = {"time.start": start, "aggregators.a.strategy": strategy}
    results = evplat.run(small_case(market, EVERYTHING, keys))
    figures = results.aggregators.loc["a"]
    assert len(results.schedule) == (49 if autumn_on_a_network else 47)
    assert figures.charged_mwh > 0.7 * figures.needed_mwh > 0


class PlanOnSelf(evplat.Strategy):
    def bid(self, view):
        self.plan = view.cheapest_plan()
        return evplat.Bid.at_any_price(self.plan.net_mw)

    def dispatch(self, view):
        return evplat.FleetTotal(self.plan.net_mw[view.slot])


class PlanInNotes(evplat.Strategy):
    def bid(self, view):
        plan = view.cheapest_plan()
        return evplat.Bid.at_any_price(plan.net_mw, notes=plan)

    def dispatch(self, view):
        return evplat.FleetTotal(view.award.notes.net_mw[view.slot])


def test_a_plan_kept_on_self_meets_the_contract_and_is_told_the_remedy():
    assert not any(verdict.problem for verdict in check_strategy(PlanOnSelf))
    assert "Bid(notes=...)" in next(check_realism(PlanOnSelf)).problem
    assert not any(verdict.problem for verdict in check_realism(PlanInNotes))


@pytest.mark.parametrize("strategy", BUILT_IN)
def test_no_built_in_strategy_mixes_two_days(strategy):
    assert next(check_realism(strategy)).problem is None


@pytest.mark.parametrize("strategy", BUILT_IN)
def test_a_subclass_whose_bid_drops_the_notes_runs_as_its_parent_does(strategy):
    parent = Registry().strategies[strategy]

    class Child(parent):
        def bid(self, view):
            bid = super().bid(view)
            return evplat.Bid(bid.buy, bid.sell, bid.reserve_up, bid.reserve_down)

    case = small_case({"time.days": 2, "aggregators.a.fleet.vehicles": 5})
    theirs, ours = (evplat.run(case, strategies={"a": kind()}) for kind in (parent, Child))
    pd.testing.assert_frame_equal(theirs.schedule, ours.schedule)


@needs_shared
def test_at_a_noon_gate_the_price_taker_gets_nearly_all_of_a_years_saving():
    keys = {"market.gate_closure": "12:00", "aggregators.*.strategy": "price-taker"}
    results = evplat.run(evplat.load_case(SHARED / "cases" / "trondheim-2019.toml", keys))
    uncontrolled, best = 2701.13, 2468.95
    assert uncontrolled - results.aggregators.energy_cost.item() > 0.97 * (uncontrolled - best)
