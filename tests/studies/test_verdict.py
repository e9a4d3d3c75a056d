"""Who wins a comparison, and how that is told."""

import json

import pandas as pd
import pytest

import evplat
from evplat.report.study_tables import answer, tables
from evplat.studies.verdict import judge
from support import PRICES, ROOT, small_case

BETTOR = """
from evplat import Bid, Strategy

class Bettor(Strategy):
    def bid(self, view):
        return Bid.at_any_price(10.0)

    def dispatch(self, view):
        return view.room.wanted_kw
"""


def bills(money, mwh=1):
    return {"market_bills": money, "market_billed_mwh": mwh}


def paper(gain, mwh):
    return {"paper_gain": gain, "paper_mwh": mwh}


@pytest.mark.parametrize(
    ("leader", "other", "reason"),
    [
        ({}, {}, None),
        (paper(10, 5), {}, "paper"),
        (paper(9.5, 5), {}, "paper"),
        (paper(4, 5), {}, None),
        (paper(-1, 5), paper(-11, 1), "paper"),
        (paper(-1, 1), paper(-11, 5), None),  # it only forecasts better
        (paper(-1, 5.1), paper(-13, 5), None),  # it charges otherwise, and errs about as much
        (paper(-1, 5.1), paper(-11, 5), "paper"),  # it charges alike, and adds a small bet
        (paper(1, 1), paper(-9, 5), None),  # the other lost a bet
        ({"partner_profit": -11}, {}, "partner"),
        ({"partner_profit": -3}, {}, None),
        ({"partner_profit": 50}, {"partner_profit": 70}, "partner"),
        ({}, {"partner_profit": 70}, None),
        (bills(150), bills(100), "drivers"),
        (bills(100), bills(50, mwh=0.5), None),  # the other served half as much
        (paper(6, 5) | bills(104), bills(100), "paper"),
    ],
)
def test_a_lead_of_ten(leader, other, reason):
    means = pd.DataFrame([{"profit": 0} | other, {"profit": 10} | leader], ["other", "leader"])
    verdict = judge(means, foresight=[])
    assert verdict.winner == ("other" if reason else "leader")
    assert [one.reason for one in verdict.passed_over.values()] == [reason] * bool(reason)


def test_neither_a_benchmark_nor_an_entry_that_lacks_seeds_wins():
    means = pd.DataFrame({"profit": [3, 2, 1, 1]}, list("abcd"))
    assert judge(means, foresight=["a"], failed=["b"]).winner == "c"
    assert judge(means, foresight=list("abcd")).winner is None


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("verdict")
    (folder / "bettor.py").write_text(BETTOR)
    changes = {
        "market.real_time_price": [price + 1 for price in PRICES],
        "aggregators.a.price_forecast": PRICES,
        "aggregators.a.terms.retail_price": 200,
    }
    entries = ["perfect-foresight", "uncontrolled", f"{folder}/bettor.py:Bettor", "price-taker"]
    evplat.compare(small_case(changes), entries, jobs=1, out=folder / "out")
    return folder / "out"


def test_the_opening_sentence_says_why_an_entry_is_passed_over(folder):
    assert json.loads((folder / "study.json").read_text())["winner"] == "price-taker"
    opening = answer(evplat.load_results(folder)).split(". ")[0]
    assert opening.startswith("price-taker earns the most of those that count")
    assert "Bettor is passed over" in opening and "paper positions" in opening


def test_tables_are_best_first_and_without_empty_columns(folder):
    main, _, others = tables(evplat.load_results(folder))
    assert main.Strategy.tolist() == [
        "price-taker",
        "uncontrolled",
        "Bettor (passed over)",
        "perfect-foresight (sees the future)",
    ]
    assert list(main)[1:3] == ["Profit, EUR", "Drivers pay, EUR"]
    assert not [
        name for name in [*main, *others] if name.startswith(("Worst", "Peak price", "Par"))
    ]


def test_a_study_saved_without_a_verdict_still_reads():
    study = evplat.load_results(ROOT / "tests" / "released" / "format-1" / "compare")
    assert answer(study).startswith(tables(study)[0].Strategy[0])
