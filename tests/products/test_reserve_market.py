"""The reserve market: co-optimisation, calls and settlement."""

import numpy as np
import pytest

import evplat
from evplat import Bid, FleetTotal, ReserveOffer, Strategy
from support import NODAL, small_case

ONE_BUS = """mpc.baseMVA = 100;
mpc.bus = [7 3 120 0 0 0 1 1 0 135];
mpc.gen = [7 0 0 0 0 1 100 1 100 0; 7 0 0 0 0 1 100 1 100 0];
mpc.branch = [];
mpc.gencost = [2 0 0 2 20 0; 2 0 0 2 50 0];
"""


class Offers(Strategy):
    """Follows its award, or holds `set_point_mw`; or, in a called slot, `called_mw`."""

    def __init__(self, buy_mw=0.0, up=None, down=None, set_point_mw=None, called_mw=None):
        super().__init__()
        self._bid = Bid.at_any_price(buy_mw, reserve_up=up, reserve_down=down)
        self._set_point = set_point_mw
        self._called = called_mw

    def bid(self, view):
        return self._bid

    def dispatch(self, view):
        if self._called is not None and (view.call_up_mw or view.call_down_mw):
            return FleetTotal(self._called)
        return super().dispatch(view) if self._set_point is None else FleetTotal(self._set_point)


def auction(tmp_path, requirement_mw, strategy):
    """The cheap unit runs flat out at 20; the dear one, at 50, can hold only 10 MW of reserve."""
    (tmp_path / "one.m").write_text(ONE_BUS)
    network = {"source": str(tmp_path / "one.m"), "generators": {"7 (2)": {"reserve_mw": 10}}}
    case = small_case(
        NODAL,
        network=network,
        reserve__up__requirement_mw=requirement_mw,
        aggregators__a__fleet__vehicles=0,
    )
    return evplat.run(case, strategies={"a": strategy})


def test_the_reserve_price_is_the_cheap_units_lost_margin(tmp_path):
    results = auction(tmp_path, 25, Offers())
    assert results.table("reserve_auction").price.values == pytest.approx(50 - 20)
    assert results.prices[["day_ahead", "real_time"]].values == pytest.approx(50)
    assert results.summary["system"]["generation_cost"] == pytest.approx(24 * (85 * 20 + 35 * 50))
    assert results.ledger.query("account == 'reserve_capacity'").amount.sum() == pytest.approx(
        24 * 25 * 30
    )


@pytest.mark.parametrize(("asked", "sold", "price"), [(12, 15, 12), (31, 0, 30)])
def test_an_aggregator_competes_with_the_generators(tmp_path, asked, sold, price):
    reserve = auction(tmp_path, 25, Offers(up=ReserveOffer(20, asked))).table("reserve")
    assert reserve[["sold_mw", "price"]].values == pytest.approx(np.tile([sold, price], (24, 1)))


def test_a_requirement_that_cannot_be_met_is_priced_at_the_cap_and_reported(tmp_path):
    results = auction(tmp_path, 90, Offers())
    assert results.table("reserve_auction")[["price", "shortfall_mw"]].values == pytest.approx(
        np.tile([1000, 10], (24, 1))
    )
    assert any("MW-hours short" in note for note in results.summary["notes"])


def given(direction, **keys):
    product = {"capacity_price": 10, "deployment_price": 200, "shortfall_price": 500} | keys
    return {f"reserve.{direction}": product, "market.day_ahead_price": 50}


@pytest.mark.parametrize("calls", [0, 1])
@pytest.mark.parametrize("bought_mw", [0, 1, -1])
def test_capacity_with_no_vehicles_behind_it_is_charged_for(calls, bought_mw):
    case = small_case(given("up", calls=calls), given("down"), aggregators__a__fleet__vehicles=0)
    results = evplat.run(
        case, strategies={"a": Offers(bought_mw, ReserveOffer(1), ReserveOffer(1))}
    )
    assert results.table("reserve")[["backed_mw", "delivered_mw"]].values.max() == 0
    assert results.aggregators.profit["a"] == pytest.approx(-500 * 24 * calls - 2 * 10 * 24)


def one_car(tmp_path):
    (tmp_path / "log.csv").write_text(
        "arrival,departure,energy_kwh\n2025-01-06 12:00,2025-01-07 12:00,100\n"
    )
    return {
        "aggregators.a.fleet": {"sessions": {"file": str(tmp_path / "log.csv")}, "charger_kw": 10.0}
    }


FIRST = np.eye(24)[0]


@pytest.mark.parametrize(
    ("set_point", "expected"),
    [
        (None, {"reserve_energy": 0.003 * 200}),
        (0.007, {"reserve_energy": 0.001 * 200, "reserve_shortfall": -0.002 * 500}),
    ],
)
def test_called_energy_is_paid_once_and_a_shortfall_is_fined(tmp_path, set_point, expected):
    """8 kW are bought, 6 kW sold as reserve, and half of that called."""
    case = small_case(one_car(tmp_path), given("up", calls=FIRST.tolist(), call_share=0.5))
    strategy = Offers(0.008 * FIRST, ReserveOffer(0.006 * FIRST), called_mw=set_point)
    results = evplat.run(case, strategies={"a": strategy})
    later_mwh = 0.1 - results.schedule.metered_mw[0]
    expected |= {
        "energy": -0.008 * 50,
        "reserve_capacity": 0.006 * 10,
        "imbalance": -later_mwh * 50,
    }
    assert results.summary["aggregators"]["a"]["accounts"] == pytest.approx(expected)


def test_down_reserve_is_backed_only_by_room_to_charge(tmp_path):
    case = small_case(one_car(tmp_path), given("down", calls=FIRST.tolist(), deployment_price=5))
    results = evplat.run(
        case, strategies={"a": Offers(0.006 * FIRST, down=ReserveOffer(0.007 * FIRST))}
    )
    accounts = results.summary["aggregators"]["a"]["accounts"]
    assert [
        accounts[f"reserve_{part}"] for part in ("capacity", "energy", "shortfall")
    ] == pytest.approx([0.04, -0.02, -1.5])


def test_calls_follow_their_probabilities_whatever_the_step():
    def calls(step):
        case = small_case(
            given("up", call_probability=[0.5, 0.0]),
            given("down", call_probability=0.25),
            time__days=30,
            time__step_minutes=step,
            aggregators__a__fleet__vehicles=0,
        )
        return (
            evplat.run(case)
            .table("reserve")
            .pivot(index="time", columns="direction", values="call_share")
        )

    hourly = calls(60)
    assert hourly.equals(calls(30).iloc[::2])
    assert hourly.up.values.reshape(30, 2, 12).mean(axis=(0, 2)) == pytest.approx(
        [0.5, 0], abs=0.08
    )
    assert hourly.down.mean() == pytest.approx(0.25, abs=0.05)
    assert (hourly.sum(axis=1) <= 1).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (given("up", call_probability=[0.1, 1.2]), "call_probability: values must be from 0 to 1"),
        (
            given("up", call_probability=0.6) | given("down", call_probability=0.6),
            "must not sum past 1",
        ),
        ({"reserve.up.requirement_mw": 5}, "only a nodal market"),
    ],
)
def test_bad_reserve_input(changes, message):
    with pytest.raises(evplat.InputError, match=message):
        evplat.run(small_case(changes))


@pytest.mark.parametrize("step_minutes", [60, 15])
def test_a_batterys_room_is_not_sold_twice(tmp_path, step_minutes):
    """The car takes 100 kWh in all, so it cannot forgo 10 kW for longer than ten hours."""
    case = small_case(given("up", calls=1), one_car(tmp_path), time__step_minutes=step_minutes)
    results = evplat.run(case, strategies={"a": Offers(0.01, ReserveOffer(0.01), called_mw=0)})
    delivered = results.table("reserve").delivered_mw.to_numpy()
    assert delivered.sum() * step_minutes / 60 == pytest.approx(0.1)


def test_a_batterys_stock_is_not_sold_twice(tmp_path):
    """It arrives with 30 kWh to spare, so an award to export 10 kW holds for three hours."""
    keys = {"battery_kwh": 1000, "min_soc": 0.67, "discharge_kw": 10}
    case = small_case(
        given("down", calls=1),
        one_car(tmp_path),
        {f"aggregators.a.fleet.{key}": value for key, value in keys.items()},
    )
    offers = Offers(-0.01, down=ReserveOffer(0.01), called_mw=0)
    delivered = evplat.run(case, strategies={"a": offers}).table("reserve").delivered_mw
    assert delivered[:14].tolist() == pytest.approx([0.01] * 3 + [0] * 11)
