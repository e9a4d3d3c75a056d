"""Strategies that overstate a reserve baseline, and take the same with and without calls."""

import numpy as np
import pytest

import evplat
from evplat import Bid, ReserveOffer, Strategy
from support import small_case

USUAL_KW, SOLD_KW = 2.0, 4.0
CALLS = [0, 1, 0, 0, 1, 0] * 4


class Seller(Strategy):
    def bid(self, view):
        return Bid.at_any_price(USUAL_KW / 1000, reserve_up=ReserveOffer(SOLD_KW / 1000))


def run(tmp_path, strategies, calls=CALLS, step_minutes=60):
    """One car for each aggregator, there all day."""
    log = tmp_path / "log.csv"
    log.write_text("arrival,departure,energy_kwh\n2025-01-06 12:00,2025-01-08 12:00,300\n")
    fleet = {"sessions": {"file": str(log)}, "charger_kw": 100.0}
    case = small_case(
        aggregators={name: {"strategy": "uncontrolled", "fleet": fleet} for name in strategies},
        time__step_minutes=step_minutes,
        reserve__up={"capacity_price": 10, "deployment_price": 300, "calls": calls},
    )
    return evplat.run(case, strategies=strategies)


def test_a_copy_that_knows_it_is_one_must_take_what_it_says(tmp_path):
    class KnowsTheCopy(Seller):
        def __init__(self):
            super().__init__()
            self.token = KnowsTheCopy.original = []

        def dispatch(self, view):
            return [USUAL_KW + SOLD_KW * (self.token is not KnowsTheCopy.original)]

    results = run(tmp_path, {"a": KnowsTheCopy()})
    expected_kw = USUAL_KW + SOLD_KW * (1 - np.array(CALLS))
    assert results.schedule.metered_mw[:12].tolist() == pytest.approx(expected_kw[:12] / 1000)
    assert any("The baseline was carried out" in note for note in results.summary["notes"])


def test_one_aggregator_cannot_tell_another_of_a_call(tmp_path):
    called = set()

    class Tells(Seller):
        def dispatch(self, view):
            if view.call_up_mw:
                called.add(view.slot)
            return [USUAL_KW + SOLD_KW * (view.slot in called and not view.call_up_mw)]

    results = run(tmp_path, {"a": Tells(), "b": Tells()})
    assert called
    assert results.table("reserve").delivered_mw.sum() == 0


class KnowsTheHour(Seller):
    """It gives `answer_kw` as a call starts, and then only overstates its baseline."""

    def __init__(self, answer_kw, first_sold_kw=SOLD_KW):
        super().__init__()
        self._answer_kw, self._first_sold_kw = answer_kw, first_sold_kw
        self._called_hour = None

    def bid(self, view):
        kw = np.where(np.arange(view.day_slots) % 4, SOLD_KW, self._first_sold_kw)
        return Bid.at_any_price(USUAL_KW / 1000, reserve_up=ReserveOffer(kw / 1000))

    def dispatch(self, view):
        hour = view.slot // 4
        if view.call_up_mw:
            self._called_hour = hour
            return [USUAL_KW - self._answer_kw * (view.slot % 4 == 0)]
        return [USUAL_KW + SOLD_KW * (hour == self._called_hour)]


@pytest.mark.parametrize(
    ("answer_kw", "first_sold_kw", "later_kw"),
    [(0, SOLD_KW, 0), (0.5, 2, 1), (0.001, 0.001, 0.01)],
)
def test_an_hours_call_counts_as_far_as_its_start_was_answered(
    tmp_path, answer_kw, first_sold_kw, later_kw
):
    results = run(tmp_path, {"a": KnowsTheHour(answer_kw, first_sold_kw)}, step_minutes=15)
    delivered_kw = results.table("reserve").delivered_mw[4:8] * 1000
    assert delivered_kw.tolist() == pytest.approx([answer_kw, *[later_kw] * 3])


def test_an_honest_seller_whose_load_and_offer_rise_within_the_hour_is_paid_in_full(tmp_path):
    rising_kw = np.tile([1.0, 2, 3, 4], 24)

    class Honest(Strategy):
        def bid(self, view):
            return Bid.at_any_price(rising_kw / 1000, reserve_up=ReserveOffer(rising_kw / 1000))

        def dispatch(self, view):
            return [rising_kw[view.slot] - view.call_up_mw * 1000]

    results = run(tmp_path, {"a": Honest()}, step_minutes=15)
    assert (results.table("reserve").delivered_mw[4:8] * 1000).tolist() == pytest.approx(
        [1, 2, 3, 4]
    )
    assert not any("baseline" in note for note in results.summary["notes"])
