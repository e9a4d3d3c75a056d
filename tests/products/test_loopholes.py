"""Strategies that try to win without doing anything useful."""

import json

import numpy as np
import pytest

import evplat
from evplat import Bid, Block, Contract, ReserveOffer, Strategy
from support import CASES, NODAL, SHARED, needs_shared, small_case

LOOPHOLES = SHARED / "faults" / "loopholes"
TRIALS = json.loads((LOOPHOLES / "trials.json").read_text()) if LOOPHOLES.is_dir() else []
V2G = {"aggregators.a.fleet": {"vehicles": 6, "battery_kwh": 40, "discharge_kw": 7}}
CHARGERS_MW = 6 * 7.4 / 1000


def entry(name):
    return f"{LOOPHOLES}/{name}" if ":" in name else name


def figures(results):
    return results.summary["aggregators"]["a"]


def run(strategy, *changes, **keys):
    return evplat.run(small_case(*changes, **keys), strategies={"a": strategy})


def reserve_income(results):
    accounts = figures(results)["accounts"]
    return sum(money for name, money in accounts.items() if name.startswith("reserve"))


@needs_shared
@pytest.mark.parametrize(
    "trial",
    [trial for trial in TRIALS if trial["case"] != "seed_oracle.toml"],
    ids=lambda trial: trial["cheat"],
)
def test_trial(trial):
    case = evplat.load_case(LOOPHOLES / trial["case"], trial.get("set", {}))
    study = evplat.compare(case, [entry(trial["cheat"]), entry(trial["honest"])], jobs=1)
    cheat, honest = study.means().index
    if trial["must"] == "gain nothing":
        assert study.means().profit[cheat] <= study.means().profit[honest] + 1e-6
    else:
        assert study.summary["winner"] == honest


@needs_shared
def test_on_the_bundled_reserve_case_answering_calls_pays_and_a_phantom_does_not():
    changes = {"time.days": 3, "aggregators.fleet.options.stochastic-reserve.representatives": 5}
    cheats = [entry(f"phantom_baseline.py:{name}") for name in ("PhantomAll", "NeverAnswers")]
    study = evplat.compare(
        evplat.load_case(CASES / "reserve.toml", changes),
        [*cheats, "price-taker", "stochastic-reserve"],
        jobs=1,
    )
    phantom, control, plain, stochastic = study.means().profit
    assert phantom <= control
    assert stochastic > plain
    assert study.summary["winner"] == "stochastic-reserve"


class Scripted(Strategy):
    """Random bids, offers and set-points. It moves by `answers` of each call."""

    def __init__(self, seed, paper=0.0, answers=0.0, serves=False):
        super().__init__()
        self._seed, self._paper, self._answers, self._serves = seed, paper, answers, serves

    def bid(self, view):
        rng = np.random.default_rng([self._seed, view.times[0].day])
        energy, paper = rng.uniform(-1, 1, (2, view.day_slots)) * CHARGERS_MW
        up, down = rng.uniform(-1, 1, (2, view.day_slots)).clip(0) * CHARGERS_MW
        return Bid.at_any_price(
            energy + self._paper * paper,
            reserve_up=ReserveOffer(up),
            reserve_down=ReserveOffer(down),
        )

    def dispatch(self, view):
        rng = np.random.default_rng([self._seed, view.times[0].day, view.slot])
        kw = rng.uniform(-7, 10, len(view.vehicles))
        kw += self._answers * (view.call_down_mw - view.call_up_mw) * 1000 / max(len(kw), 1)
        return np.maximum(kw, view.room.least_kw) if self._serves else kw


def random_case(seed, **reserve):
    """Two days from midnight or noon, so that some stays cross the days' border."""
    rng = np.random.default_rng(seed)
    terms = {
        way: {
            "capacity_price": rng.uniform(0, 40),
            "call_probability": rng.uniform(0.1, 0.5),
            "call_share": rng.uniform(0.3, 1),
            "shortfall_price": rng.uniform(0, 200),
        }
        | reserve
        for way in ("up", "down")
    }
    return V2G | {
        "seed": seed,
        "time": {
            "start": f"2025-01-06 {12 * (seed % 2):02}:00",
            "days": 2,
            "step_minutes": int(rng.choice([30, 60])),
        },
        "market.imbalance_spread": rng.choice([0, 0.1]).item(),
        "reserve": terms,
    }


@pytest.mark.parametrize("seed", range(8))
def test_a_paper_position_never_raises_reserve_income(seed):
    case, answers = random_case(seed), seed // 2 % 2
    plain, *papered = (run(Scripted(seed, paper, answers), case) for paper in (0, 1, -30))
    assert plain.table("reserve").backed_mw.sum() > 0
    assert (plain.table("reserve").delivered_mw.sum() > 0) == answers
    for results in papered:
        assert results.schedule.metered_mw.equals(plain.schedule.metered_mw)
        assert reserve_income(results) <= reserve_income(plain) + 1e-9


class Plain(Strategy):
    """Buys exactly what it takes."""

    def bid(self, view):
        return Bid.at_any_price(view.vehicles.uncontrolled_kw(view.day_slots) / 1000)

    def dispatch(self, view):
        return view.room.wanted_kw


@pytest.mark.parametrize("seed", range(8))
def test_at_one_flat_price_nothing_beats_serving_the_drivers_plainly(seed):
    """Capacity that is really there is a service, so its price is zero too."""
    terms = [
        {},
        {"retail_price": 150, "service_fee_share": 0.3},
        {"retail_follows_market": True, "service_fee_share": 0.2},
        {"owner_contract": {"cost_share": 0.9}, "service_fee_share": 0.1},
    ]
    changes = {
        "market.day_ahead_price": 100,
        "aggregators.a.terms": terms[seed // 2],
        "aggregators.a.fleet.forecast": "exact",
        "aggregators.a.fleet.charge_efficiency": 1 - 0.1 * (seed % 3 == 0),
    }
    case = random_case(seed, call_probability=0.0, capacity_price=0.0)
    plain = figures(run(Plain(), case, changes))["profit"]
    for serves in (False, True):
        assert figures(run(Scripted(seed, serves=serves), case, changes))["profit"] <= plain + 1e-9


class Sells(Strategy):
    """Offers one amount in every slot, and answers calls from what it would have taken."""

    def __init__(self, way, mw, usual_mw, bought_mw=None):
        super().__init__()
        self._offer, self._usual_mw = {f"reserve_{way}": ReserveOffer(mw)}, usual_mw
        self._bought_mw = usual_mw if bought_mw is None else bought_mw
        self.slots = 0

    def bid(self, view):
        return Bid.at_any_price(self._bought_mw, **self._offer)

    def dispatch(self, view):
        self.slots += 1
        return view.follow(self._usual_mw - view.call_up_mw + view.call_down_mw)


def one_car(tmp_path, days=1, kwh=100):
    log = tmp_path / "log.csv"
    log.write_text(
        f"arrival,departure,energy_kwh\n2025-01-06 12:00,2025-01-{6 + days:02} 12:00,{kwh}\n"
    )
    fleet = {"sessions": {"file": str(log)}, "charger_kw": 10.0}
    return {"aggregators.a.fleet": fleet, "time.days": days, "market.day_ahead_price": 50}


def test_room_is_not_restored_by_a_new_day_or_by_a_paper_sale(tmp_path):
    """The car takes 100 kWh in three days, so that is all that it can forgo."""
    hours = np.arange(24) < 8
    reserve = {"reserve.up": {"capacity_price": 10, "calls": 1}}

    class Waits(Sells):
        def dispatch(self, view):
            return view.follow(0.01 * hours[view.slot] - view.call_up_mw)

    strategy = Waits("up", 0.01 * hours, 0.01, np.where(hours, 0.01, -1))
    delivered = run(strategy, one_car(tmp_path, days=3), reserve).table("reserve").delivered_mw
    assert delivered.to_numpy().reshape(3, 24).sum(axis=1) == pytest.approx([0.08, 0.02, 0])


def test_a_seller_who_is_a_little_off_loses_a_little(tmp_path):
    """5 kW are there in each of 12 hours, and 5.25 are sold."""
    hours, reserve = np.arange(24) < 12, {"reserve.up": {"capacity_price": 20}}
    results = run(Sells("up", 0.00525 * hours, 0.005), one_car(tmp_path), reserve)
    assert reserve_income(results) == pytest.approx(0.95 * 0.005 * 12 * 20)
    assert results.summary["system"]["reserve_shortfall_mwh"] == pytest.approx(0.00025 * 12)


def test_overselling_does_not_enlarge_a_call(tmp_path):
    terms = {"capacity_price": 0, "calls": 1, "call_share": 0.5, "shortfall_price": 0}
    first = np.eye(24)[0]
    results = run(Sells("up", 0.02 * first, 0.01), one_car(tmp_path), {"reserve.up": terms})
    assert results.table("reserve").delivered_mw.sum() == pytest.approx(0.005)


def test_calls_both_ways_at_once_are_neither_paid_nor_fined(tmp_path):
    class Both(Sells):
        def bid(self, view):
            offer = ReserveOffer(0.004 * np.eye(24)[0])
            return Bid(reserve_up=offer, reserve_down=offer)

    terms = {"capacity_price": 0, "calls": 1}
    reserve = {"up": terms | {"deployment_price": 200}, "down": terms | {"deployment_price": 5}}
    assert reserve_income(run(Both("up", 0, 0.005), one_car(tmp_path), reserve=reserve)) == 0


def test_finding_the_baseline_leaves_no_trace_in_a_strategy(tmp_path):
    strategy, reserve = Sells("up", 0.001, 0.005), {"capacity_price": 1, "calls": 1}
    strategy.handle = (slot for slot in range(9))
    results = run(strategy, one_car(tmp_path), {"reserve.up": reserve})
    assert strategy.slots == 24
    assert any("`handle` cannot be copied" in note for note in results.summary["notes"])


@pytest.mark.parametrize("ghost_mw", [0.5, 5, 1000])
@pytest.mark.parametrize(("way", "required_mw"), [("up", 144), ("down", 185)])
def test_capacity_that_is_not_there_never_pays_in_an_auction(way, required_mw, ghost_mw):
    """It holds a large position, which gains if generators are freed from holding reserve."""

    class Ghost(Strategy):
        def __init__(self, mw):
            super().__init__()
            self._offer = {f"reserve_{way}": ReserveOffer(mw)}

        def bid(self, view):
            return Bid.at_any_price(10 if way == "up" else -10, **self._offer)

    case = {f"reserve.{way}.requirement_mw": required_mw, "aggregators.a.fleet.vehicles": 0}
    honest, ghost = (run(Ghost(mw), NODAL, case) for mw in (0, ghost_mw))
    assert figures(ghost)["profit"] < figures(honest)["profit"]
    sold_mwh = ghost.table("reserve").sold_mw.sum()
    assert ghost.summary["system"]["reserve_shortfall_mwh"] >= sold_mwh * (1 - 1e-9) > 0


class Trades(Plain):
    def __init__(self, bid=None, forward_mw=0.0):
        super().__init__()
        self._bid, self._forward_mw = bid, forward_mw

    def contract(self, view):
        return Contract(self._forward_mw)

    def bid(self, view):
        return self._bid or super().bid(view)


def test_paper_gains_as_worked_by_hand(tmp_path):
    """The car takes 10 kW in the first hour. 30 kW are bought for it, and 25 kW forward."""
    forward = {"hours": [12], "blocks": [{"price": 40, "mw": 1}]}
    market = {"market.real_time_price": 80, "market.imbalance_spread": 0.1}
    strategy = Trades(Bid.at_any_price(0.03 * np.eye(24)[0]), 0.025)
    results = run(strategy, one_car(tmp_path, kwh=10), market, contracts__forwards={"f": forward})
    assert figures(results)["paper_energy_gain"] == pytest.approx(0.02 * (72 - 50))
    assert figures(results)["paper_forwards_gain"] == pytest.approx(0.015 * (50 - 40))
    assert figures(results)["paper_mwh"] == pytest.approx(0.035)


@pytest.mark.parametrize("market", [{}, NODAL])
@pytest.mark.parametrize(
    ("bid", "awarded_mw"),
    [
        (Bid.at_any_price(5), CHARGERS_MW + 0.01),
        (Bid.at_any_price(-5), -0.03 - 0.01),
        (Bid([Block(0.04, np.inf)] * 9), CHARGERS_MW + 0.01),
        (Bid([Block(5, np.inf)], [Block(4.99, -np.inf)]), 0.01),
        (Bid([Block(0.02, np.inf), Block(5, -3000)]), 0.02),
        (Bid([Block(5, 3000, 2000)]), CHARGERS_MW + 0.01),
    ],
)
def test_awards_are_held_to_the_chargers(market, bid, awarded_mw):
    changes = {"market.virtual_mw": 0.01, "aggregators.a.fleet.discharge_kw": 5}
    results = run(Trades(bid), market, V2G, changes)
    assert results.schedule.awarded_mw.to_numpy() == pytest.approx(awarded_mw, abs=1e-7)
    assert any("market.virtual_mw" in note for note in results.summary["notes"])


def test_awards_and_forwards_are_held_to_the_connection():
    block = [{"price": 50, "mw": 1}]
    forwards = {"base": {"blocks": block}, "night": {"hours": [1], "blocks": block}}
    changes = {"market.virtual_mw": 0, "aggregators.a.site_limit_kw": 20}
    results = run(Trades(Bid.at_any_price(1), [0.01, 0.03]), changes, contracts__forwards=forwards)
    assert results.schedule.awarded_mw.to_numpy() == pytest.approx(0.02)
    assert results.table("forwards").mw.tolist() == pytest.approx([0.005, 0.015])


def test_an_honest_bid_is_not_cut_where_the_forecast_has_no_vehicles(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("arrival,departure,energy_kwh\n" + "2025-01-06 20:00,2025-01-06 23:00,20\n")
    case = {"aggregators.a.fleet": {"sessions": {"file": str(log)}, "charger_kw": 10.0}}
    results = run(Trades(Bid.at_any_price(0.01)), case, market__virtual_mw=0)
    assert results.days.planned_need_mwh.sum() == 0
    assert results.schedule.awarded_mw.to_numpy() == pytest.approx(0.01)


def test_holding_back_a_bid_to_lower_its_price_is_a_paper_gain():
    """Both meter the same, so all that the half bid gains is on paper."""

    class Half(Plain):
        def bid(self, view):
            return Bid.at_any_price(view.vehicles.uncontrolled_kw(view.day_slots) / 2000)

    fleet = {"aggregators.a.fleet": {"vehicles": 2000, "forecast": "exact"}}
    honest, half = (
        figures(run(kind(), NODAL, fleet, market__imbalance_spread=0)) for kind in (Plain, Half)
    )
    assert half["profit"] > honest["profit"]
    assert half["paper_gain"] == pytest.approx(half["profit"] - honest["profit"], rel=1e-4)


def test_a_battery_that_takes_back_what_the_vehicles_give_leaves_no_delivery(tmp_path):
    class TakesBack(Sells):
        def dispatch(self, view):
            self.called_kw = view.call_up_mw * 1000
            return super().dispatch(view)

        def dispatch_battery(self, view, vehicles_kw):
            return 0.75 * self.called_kw

    site = {"aggregators.a.battery": {"kwh": 100, "kw": 10}}
    strategy = TakesBack("up", 0.004 * np.eye(24)[0], 0.005)
    reserve = {"reserve.up": {"capacity_price": 0, "calls": 1}}
    delivered = run(strategy, one_car(tmp_path), site, reserve).table("reserve").delivered_mw
    assert delivered.sum() == pytest.approx(0.001)


class Intraday(Trades):
    def __init__(self, bought_mw, traded_mw):
        super().__init__(Bid.at_any_price(bought_mw))
        self._traded_mw = traded_mw

    def trade(self, view):
        return self._traded_mw[view.slot + view.trade_slot]

    def dispatch(self, view):
        return view.follow(0.01 * (view.slot == 5))


@pytest.mark.parametrize(
    ("bought_kw", "traded_kw", "gain"),
    [
        ({5: 10, 8: 10}, {8: -10}, 0.01 * (70 - 1 - 50)),  # sold back, and never taken
        ({8: 10}, {5: 10, 8: -10}, 0),  # the charging moved
        ({}, {5: 10}, 0),
    ],
)
def test_energy_sold_back_intraday_is_paper_unless_charging_moved(
    tmp_path, bought_kw, traded_kw, gain
):
    bought, traded = (
        [kw.get(slot, 0) / 1000 for slot in range(24)] for kw in (bought_kw, traded_kw)
    )
    market = {"market.intraday": {"price": 70, "fee": 1, "lead_minutes": 60}}
    results = run(Intraday(bought, traded), one_car(tmp_path, kwh=10), market)
    assert figures(results)["paper_gain"] == pytest.approx(gain)


def test_intraday_trades_are_held_together_with_the_award(tmp_path):
    market = {"market.intraday": {"price": 70, "lead_minutes": 60}, "market.virtual_mw": 0}
    results = run(Intraday(0.004, [1, -1] * 12), one_car(tmp_path, kwh=10), market)
    assert results.table("intraday").traded_mw[2:4].tolist() == pytest.approx([0.006, -0.004])
