"""The ledger's settlement of forwards and price-quota curves, against hand calculation."""

import numpy as np
import pytest

import evplat
from evplat import Bid, Contract, InputError, Strategy, StrategyError
from support import NODAL, small_case

# The day-ahead prices are 55, 47 and 42 from midnight, and 142 at 18:00.
FORWARDS = {
    "contracts.forwards": {
        "night": {
            "hours": [0, 1, 2],
            "blocks": [{"price": 50, "mw": 2}, {"price": 45, "mw": 1}],
        },
        "peak": {"hours": [18], "blocks": [{"price": 120, "mw": 1}]},
    }
}
# Each car stays from 18:00 to 06:00 and needs 10 kWh, which takes an hour.
CARS = {
    "aggregators.a.fleet": {
        "vehicles": 200,
        "battery_kwh": 40,
        "charger_kw": 10,
        "discharge_kw": 10,
        "arrival_hour": 18,
        "departure_hour": 6,
        "arrival_soc": 0.5,
        "target_soc": 0.75,
    }
}
NO_CARS = {"aggregators.a.fleet.vehicles": 0}
CHARGE_CURVE = [{"price": 200, "share": 0.8}, {"price": 300, "share": 0.25}]
DISCHARGE_CURVE = [{"price": 30, "share": 0.2}, {"price": 60, "share": 0.7}]


class Signs(Strategy):
    """Signs the given contracts in turn, and charges on arrival."""

    def __init__(self, *contracts):
        super().__init__()
        self._contracts = list(contracts)

    def contract(self, view):
        return self._contracts.pop(0)

    def bid(self, view):
        return Bid.at_any_price(view.vehicles.uncontrolled_kw(view.day_slots) / 1000)

    def dispatch(self, view):
        return view.room.wanted_kw


def _run(strategy, *overrides, **keys):
    results = evplat.run(small_case(*overrides, **keys), strategies={"a": strategy})
    return results, results.summary["aggregators"]["a"]


@pytest.mark.parametrize("step_minutes", [60, 15])
def test_a_forward_pays_the_difference_from_the_day_ahead_price(step_minutes):
    contract = Contract([0.5, 1, 0.25])
    keys = {"time.step_minutes": step_minutes, "market.real_time_price": 999}
    results, figures = _run(Signs(contract), FORWARDS, NO_CARS, keys)
    gain = 0.5 * (144 - 3 * 50) + 1 * (144 - 3 * 45) + 0.25 * (142 - 120)
    (entry,) = results.ledger.itertuples()
    assert (entry.payer, entry.payee, entry.account) == ("forward seller", "a", "forwards")
    assert [entry.amount, figures["profit"], -figures["energy_cost"]] == pytest.approx([gain] * 3)
    bought = results.table("forwards")[["price", "mw", "hours"]].values.tolist()
    assert bought == [[50, 0.5, 3], [45, 1, 3], [120, 0.25, 1]]


@pytest.mark.parametrize(("start", "hours_at_two"), [("2025-03-29", 0), ("2025-10-25", 2)])
def test_delivery_hours_follow_the_local_clock(start, hours_at_two):
    time = {"time.start": f"{start} 12:00", "time.timezone": "Europe/Berlin"}
    _, figures = _run(Signs(Contract([1, 0, 0])), FORWARDS, NO_CARS, time)
    assert figures["profit"] == pytest.approx((55 - 50) + (47 - 50) + hours_at_two * (42 - 50))


def test_a_contract_binds_for_its_period_and_the_last_period_is_cut_short():
    strategy = Signs(Contract([0, 0, 1]), Contract([1, 0, 0]))
    results, _ = _run(strategy, FORWARDS, NO_CARS, time__days=3, contracts__period_days=2)
    assert results.days.profit.tolist() == pytest.approx([22, 22, -6])


@pytest.mark.parametrize("price", [-80, 30, 900])
def test_a_matched_forward_fixes_the_cost_of_energy(price):
    keys = {"market.day_ahead_price": price, "aggregators.a.fleet.vehicles": 100}
    _, figures = _run(Signs(Contract([0, 0, 1])), FORWARDS, CARS, keys)
    assert figures["charged_mwh"] == pytest.approx(1)
    assert figures["energy_cost"] == pytest.approx(120)


def test_a_forward_that_wins_at_the_cap_is_kept_apart_and_noted():
    keys = {"aggregators.a.bus": 26, "network.line_ratings_mw": {"25-26": 3.6}}
    cars = {"aggregators.a.fleet.vehicles": 20}
    results, figures = _run(Signs(Contract([0, 0, 1])), FORWARDS, CARS, NODAL, keys, cars)
    assert figures["accounts"]["forwards_at_cap"] == pytest.approx(4000 - 120)
    # The line has room for 0.1 of the 0.2 MW; the rest is bought in real time, with the spread.
    assert figures["paid_at_cap"] == pytest.approx(0.1 * 4000 + 0.1 * 4400 - 3880)
    assert "3,040 of its profit was received at the price cap" in " ".join(results.summary["notes"])


def test_a_nodal_forward_settles_at_the_aggregators_own_bus():
    keys = {"aggregators.a.bus": 26, "aggregators.a.fleet.vehicles": 1600}
    results, figures = _run(Signs(Contract([0, 0, 0.5])), FORWARDS, CARS, NODAL, keys)
    prices = results.prices[results.prices.time.dt.hour == 18].set_index("bus").day_ahead
    assert prices["26"] > 2 * prices["1"]
    assert figures["accounts"]["forwards_at_cap"] == pytest.approx(0.5 * (prices["26"] - 120))


@pytest.mark.parametrize(
    ("chosen", "retail_price", "price", "share"),
    [
        (300, None, 300, 0.25),
        (200, 300, 200, 0.8),
        (None, None, 200, 0.8),
        (None, 250, 250, 0.25),
        (None, 301, 301, 0.0),
    ],
)
def test_the_charge_price_decides_the_drivers_won_and_their_bill(
    chosen, retail_price, price, share
):
    terms = {"charge_curve": CHARGE_CURVE, "retail_price": retail_price}
    strategy = Signs(Contract(charge_price=chosen))
    results, figures = _run(strategy, CARS, aggregators__a__terms=terms)
    won = figures["sessions"]
    assert won == pytest.approx(200 * share, abs=2)
    assert figures["sessions_lost"] == 200 - won
    assert figures["needed_mwh"] == pytest.approx(won * 0.01)
    assert figures["profit"] == pytest.approx(won * 0.01 * (price - 142))
    lost_mw = np.where(np.arange(24) == 6, (200 - won) * 0.01, 0)
    assert results.schedule.lost_drivers_mw.to_numpy() == pytest.approx(lost_mw)


def test_a_lower_price_keeps_every_driver_that_a_higher_one_won():
    terms = {"aggregators.a.terms.charge_curve": CHARGE_CURVE}
    many, few = (
        set(_run(Signs(Contract(charge_price=price)), CARS, terms)[0].sessions.session)
        for price in (200, 300)
    )
    assert few < many


class SellsAtSix(Signs):
    def dispatch(self, view):
        return -view.vehicles.discharge_kw if view.times[0].hour == 18 else view.room.wanted_kw


@pytest.mark.parametrize(("price", "share"), [(30, 0.2), (60, 0.7)])
def test_the_discharge_price_decides_who_is_discharged_and_is_paid_to_them(price, share):
    terms = {"discharge_curve": DISCHARGE_CURVE, "retail_price": 200}
    strategy = SellsAtSix(Contract(discharge_price=price))
    results, figures = _run(strategy, CARS, aggregators__a__terms=terms)
    sellers = np.count_nonzero(results.sessions.discharged_kwh)
    assert sellers == pytest.approx(200 * share, abs=2)
    assert figures["accounts"]["owners"] == pytest.approx(-price * sellers * 0.01)
    # What is put back after a sale is the aggregator's cost, not the driver's.
    assert figures["accounts"]["retail"] == pytest.approx(200 * 2)
    assert figures["energy_cost"] == pytest.approx(150 * 2 + sellers * 0.01 * (128 - 142))


@pytest.mark.parametrize(
    ("contract", "message"),
    [
        (Contract([0, 1.5, 0]), "buys 1.5 MW of a block of 'night' that has 1"),
        (Contract([0, 0, -1]), "buys -1 MW of a block of 'peak'"),
        (Contract([1, 1]), "there are 3 blocks"),
        (Contract(charge_price=250), r"250 is not on the case's charge_curve \(200.*300"),
        (Contract(discharge_price=30), r"30 is not on the case's discharge_curve \(none\)"),
    ],
)
def test_a_contract_that_is_not_on_offer_is_refused(contract, message):
    with pytest.raises(StrategyError, match=f"in contract at 2025-01-06T12:00.*{message}"):
        _run(Signs(contract), FORWARDS, aggregators__a__terms__charge_curve=CHARGE_CURVE)


@pytest.mark.parametrize(
    ("key", "curve"), [("charge_curve", DISCHARGE_CURVE), ("discharge_curve", CHARGE_CURVE)]
)
def test_a_curve_that_is_not_monotone_is_explained(key, curve):
    with pytest.raises(InputError, match=f"{key} is not monotone: .* wins .*% of drivers but"):
        small_case({f"aggregators.a.terms.{key}": curve})
