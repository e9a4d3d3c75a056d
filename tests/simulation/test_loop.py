"""Seeded properties of the loop and the ledger."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import evplat
from evplat import Bid, Block, FleetTotal, Strategy
from evplat.strategy.registry import Registry
from support import NODAL, PRICES, small_case

FLEET, TERMS = "aggregators.a.fleet", "aggregators.a.terms"
V2G = {
    f"{FLEET}.discharge_kw": 5.0,
    f"{FLEET}.charge_efficiency": 0.9,
    f"{FLEET}.discharge_efficiency": 0.8,
}
STRATEGIES = ["uncontrolled", "price-taker", "perfect-foresight", "provisional-bidding"]


class Reckless(Strategy):
    """Bids at random and asks for far too much, either way. It keeps what it saw."""

    def __init__(self):
        super().__init__()
        self.views = []

    def bid(self, view):
        mw, price = view.rng().uniform(0, [[6], [8]], (2, view.slots))
        return Bid([Block(mw, price, price / 2)], [Block(mw / 9, 4.0)])

    def dispatch(self, view):
        self.views.append(view)
        return view.rng().normal(2, 20, len(view.vehicles))


def log(tmp_path, *rows, name="log.csv"):
    path = tmp_path / name
    path.write_text("\n".join(["arrival,departure,energy_kwh", *rows]))
    return {FLEET: {"sessions": {"file": str(path)}, "charger_kw": 10.0}}


@pytest.mark.parametrize(
    ("limit_kw", "bid_mw"), [([12] * 8 + [0] * 4 + [12] * 12, 0), (3, -1)], ids=["gap", "export"]
)
def test_the_default_dispatch_meets_a_departure_that_the_site_allows(tmp_path, limit_kw, bid_mw):
    class Unhelpful(Strategy):
        def bid(self, view):
            return evplat.Bid.at_any_price(bid_mw)

    stay = log(tmp_path, f"2025-01-06 13:00,2025-01-07 04:00,{30 if bid_mw else 70}")
    battery = {f"{FLEET}.battery_kwh": 200, f"{FLEET}.discharge_kw": 10}
    case = small_case(stay, battery, aggregators__a__site_limit_kw=limit_kw)
    assert evplat.run(case, strategies={"a": Unhelpful()}).aggregators.unserved_mwh["a"] == 0


@pytest.mark.parametrize("seed", range(4))
def test_no_vehicle_leaves_its_limits_whatever_is_asked(seed):
    strategy = Reckless()
    case = small_case(V2G, seed=seed, time__step_minutes=30, aggregators__a__site_limit_kw=25)
    results = evplat.run(case, strategies={"a": strategy})
    assert results.schedule.metered_mw.abs().max() == pytest.approx(0.025)
    assert results.aggregators.cut_mwh["a"] > 0
    for before, after in zip(strategy.views, strategy.views[1:], strict=False):
        _, old, new = np.intersect1d(before.vehicles.id, after.vehicles.id, return_indices=True)
        was, now = before.vehicles[old], after.vehicles[new]
        hours = was.presence(1)[:, 0] * 0.5
        change = now.energy_kwh - was.energy_kwh
        assert (change <= 7.4 * 0.9 * hours + 1e-9).all() and (
            change >= -5 / 0.8 * hours - 1e-9
        ).all()
        assert (now.energy_kwh >= now.min_kwh - 1e-9).all() and (now.energy_kwh <= 28 + 1e-9).all()
    sessions, figures = results.sessions, results.aggregators.iloc[0]
    assert sessions.charged_kwh.sum() / 1000 == pytest.approx(figures.charged_mwh)
    reached = sessions.charged_kwh - sessions.discharged_kwh / 0.8 / 0.9
    assert sessions.unserved_kwh.values == pytest.approx(
        np.maximum(sessions.need_kwh - reached, 0), abs=1e-6
    )


@pytest.mark.parametrize("seed", range(4))
def test_energy_balances_and_the_operator_keeps_the_congestion_rent(seed):
    scale = np.random.default_rng(seed).uniform(1.0, 1.45, 24).tolist()
    case = small_case(NODAL, V2G, seed=seed, network__load_scale=scale, aggregators__a__bus=8)
    results = evplat.run(case, strategies={"a": Reckless()})
    system, shed = results.table("system"), results.table("shedding").query("market == 'real_time'")
    served = (
        189.2 * np.array(scale)
        + results.schedule.metered_mw
        - shed.groupby("time").shed_mw.sum().reindex(system.time, fill_value=0).values
    )
    assert system.generation_mw.values == pytest.approx(served.values)
    ledger = results.ledger[results.ledger.account.str.startswith("energy")]
    surplus = (
        ledger.amount[ledger.payee == "operator"].sum()
        - ledger.amount[ledger.payer == "operator"].sum()
    )
    lines = results.table("congestion").query("market == 'day_ahead'")
    assert surplus == pytest.approx((lines.shadow_price * lines.flow_mw.abs()).sum(), rel=1e-6)
    assert surplus > 0
    assert (results.ledger.amount > 0).all()


@pytest.mark.parametrize(
    "market", [{"market.real_time_price": PRICES[::-1], "market.imbalance_spread": 0.2}, NODAL]
)
def test_money_is_the_same_at_15_and_60_minutes(tmp_path, market):
    terms = {
        TERMS: {
            "retail_price": 200,
            "network_tariff": 30,
            "charge_wear": 5,
            "service_fee_share": 0.1,
        }
    }
    sessions = log(
        tmp_path, "2025-01-06 14:00,2025-01-06 22:00,30", "2025-01-06 20:00,2025-01-07 06:00,50"
    )

    class HalfRight(Strategy):
        def bid(self, view):
            return Bid.at_any_price(0.004)

        def dispatch(self, view):
            return view.room.wanted_kw

    hourly, quarterly = (
        evplat.run(
            small_case(market, sessions, terms, time__step_minutes=step),
            strategies={"a": HalfRight()},
        ).ledger
        for step in (60, 15)
    )
    assert {"energy", "imbalance", "retail", "network_tariff", "wear"} < set(hourly.account)
    pd.testing.assert_frame_equal(hourly, quarterly, rtol=1e-6)


def test_a_day_settles_as_worked_by_hand(tmp_path):
    """20 kWh are needed; 10 are bought at 60, then 10 at 60 and 10 at 70 are taken."""

    class Short(Strategy):
        def bid(self, view):
            return Bid([Block(np.eye(24)[2] * 0.01, 60.0), Block(1.0, 39.0)])

        def dispatch(self, view):
            return FleetTotal(1.0)

    changes = {
        "market.real_time_price": 100,
        "market.imbalance_spread": 0.1,
        TERMS: {"retail_price": 300, "network_tariff": 20},
    }
    case = small_case(log(tmp_path, "2025-01-06 14:00,2025-01-06 18:00,20"), changes)
    results = evplat.run(case, strategies={"a": Short()})
    accounts = {"energy": -0.6, "imbalance": -1.1, "retail": 6, "network_tariff": -0.4}
    assert results.summary["aggregators"]["a"]["accounts"] == pytest.approx(accounts)
    assert results.aggregators.energy_cost["a"] == pytest.approx(1.7)
    assert results.sessions.cost[0] == pytest.approx(0.6 + 0.7)


def test_energy_past_the_need_or_cycled_earns_no_retail():
    class Churns(Strategy):
        def dispatch(self, view):
            return FleetTotal(-1.0 if view.slot in (9, 10) else 1.0)

    case = small_case(V2G, {f"{TERMS}.retail_price": 1000, "market.day_ahead_price": 50})
    figures = evplat.run(case, strategies={"a": Churns()}).summary["aggregators"]["a"]
    excess_mwh = 20 * 28 * 0.2 / 0.9 / 1000
    assert figures["discharged_mwh"] > 0.1
    assert figures["accounts"]["retail"] - 1000 * figures["needed_mwh"] == pytest.approx(
        50 * excess_mwh, rel=0.1
    )


def test_the_order_of_aggregators_changes_nothing():
    own = {
        name: {"bus": bus, "strategy": strategy, "fleet": {"vehicles": 900}}
        for name, bus, strategy in (
            ("x", 26, "uncontrolled"),
            ("y", 26, "provisional-bidding"),
            ("z", 7, "uncontrolled"),
        )
    }
    forward, backward = (
        evplat.run(small_case(NODAL, market__rounds=2, aggregators=dict(order)))
        for order in (own.items(), reversed(own.items()))
    )
    assert forward.summary == backward.summary
    assert forward.ledger.equals(backward.ledger)
    alone = evplat.run(small_case(aggregators={"z": own["z"] | {"strategy": "price-taker"}}))
    drawn = ["arrival", "departure", "need_kwh"]
    assert (
        alone.sessions[drawn].values == forward.sessions.query("aggregator == 'z'")[drawn].values
    ).all()


@pytest.mark.parametrize("strategy", list(Registry().strategies))
def test_tomorrow_changes_nothing_today(tmp_path, strategy):
    def today(price, energy):
        hours = pd.date_range("2025-01-05", periods=96, freq="h")
        pd.DataFrame({"time": hours, "EUR/MWh": PRICES * 3 + [price] * 24}).to_csv(
            tmp_path / "p.csv", index=False
        )
        stays = [f"2025-01-0{day} 20:00,2025-01-0{day + 1} 07:00,{20 + day}" for day in (5, 6, 7)]
        changes = {
            "time": {"start": "2025-01-06", "days": 3},
            "market.day_ahead_price": {"file": str(tmp_path / "p.csv")},
        }
        sessions = log(tmp_path, *stays, f"2025-01-08 01:00,2025-01-08 09:00,{energy}")
        case = small_case(
            sessions, changes, aggregators__a__strategy=strategy, aggregators__a__site_limit_kw=12
        )
        return evplat.run(case).schedule[:48]

    assert today(1, 5).equals(today(900, 60)) == (strategy != "perfect-foresight")


@pytest.mark.parametrize(
    "market",
    [{}, NODAL, NODAL | {"network.line_ratings_mw": {"25-26": 3.5}, "aggregators.a.bus": 26}],
)
def test_leaving_drivers_short_never_pays_on_the_default_terms(market):
    class Stingy(Strategy):
        def __init__(self, share):
            super().__init__()
            self.share = share

        def bid(self, view):
            return Bid()

        def dispatch(self, view):
            fleet = view.vehicles
            spared = (1 - self.share) * (fleet.target_kwh - fleet.arrival_kwh)
            return np.maximum(fleet.need_kwh - spared, 0)

    profits = [
        evplat.run(small_case(market), strategies={"a": Stingy(share)}).aggregators.profit["a"]
        for share in (0, 0.5, 0.9, 1)
    ]
    assert profits == sorted(set(profits))


@pytest.mark.parametrize(("start", "hours"), [("2025-03-29 12:00", 47), ("2025-10-25 12:00", 49)])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_days_of_23_and_25_hours_settle(start, hours, strategy):
    time = {"start": start, "timezone": "Europe/Berlin", "days": 2}
    results = evplat.run(
        small_case(NODAL, time=time, market__rounds=2, aggregators__a__strategy=strategy)
    )
    figures, schedule = results.aggregators.iloc[0], results.schedule
    assert len(schedule) == hours
    assert figures.charged_mwh == pytest.approx(figures.needed_mwh)
    paid = results.ledger.query("payer == 'a' and account == 'energy'").amount.sum()
    assert paid == pytest.approx((schedule.awarded_mw * schedule.price).sum())


def test_the_price_taker_weighs_the_spread(tmp_path):
    """It bought hour 15 on its forecast. Hour 14 is 5 cheaper, which a 10% spread outweighs."""
    stay = log(tmp_path, "2025-01-06 14:00,2025-01-06 16:00,10")
    prices = {
        "market.day_ahead_price": [100.0] * 2 + [95.0] + [100.0] * 21,
        "aggregators.a.price_forecast": [100.0] * 3 + [90.0] * 21,
        f"{FLEET}.forecast": "exact",
    }
    for spread, slot in ((0.0, 2), (0.01, 2), (0.1, 3)):
        schedule = evplat.run(small_case(stay, prices, market__imbalance_spread=spread)).schedule
        assert (schedule.awarded_mw.argmax(), schedule.metered_mw.argmax()) == (3, slot)


def test_a_view_cannot_be_changed():
    strategy = Reckless()
    evplat.run(small_case(), strategies={"a": strategy})
    view = strategy.views[10]
    for array in (
        view.price,
        view.vehicles.energy_kwh,
        view.award.mw,
        view.site.import_limit_mw,
        view.rates.retail_price,
    ):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        view.price = None


@pytest.mark.parametrize(
    ("step", "answer", "message"),
    [
        (
            "bid",
            lambda view: 1 / 0,
            r"in bid at 2025-01-06T12:00\+00:00 raised:(.|\n)*ZeroDivisionError",
        ),
        ("bid", lambda view: None, "expected a Bid, not NoneType"),
        ("bid", lambda view: Bid([Block(np.nan, 1)]), "mw is NaN"),
        ("bid", lambda view: Bid([Block([1, 2], 1)]), r"shape \(2,\)"),
        ("bid", lambda view: Bid([Block(-1, 1)]), "-1 MW"),
        ("bid", lambda view: Bid([Block(1, 10, 20)]), "must not rise"),
        ("bid", lambda view: Bid(central=True), "needs foresight"),
        ("dispatch", lambda view: np.zeros(len(view.vehicles) + 1), "expected kW for each of 0"),
        ("dispatch", lambda view: np.full(len(view.vehicles), np.nan), "in dispatch at .* NaN"),
        (
            "contract",
            lambda view: evplat.Contract(charge_price=9),
            "not on the case's charge_curve",
        ),
        ("settled", lambda statement: {"x": "many"}, "in settled"),
    ],
)
def test_a_faulty_strategy_stops_its_run_with_its_name_step_and_time(step, answer, message):
    faulty = type("Faulty", (Strategy,), {step: staticmethod(answer)})
    with pytest.raises(evplat.StrategyError, match=f"strategy Faulty of a(?=(.|\n)*{message})"):
        evplat.run(small_case(), strategies={"a": faulty()})
