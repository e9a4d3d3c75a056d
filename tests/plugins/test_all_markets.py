"""The five papers' strategies in one market."""

import pytest

import evplat
from support import CASES


def test_each_serves_its_drivers_and_trades_its_own_product():
    results = evplat.run(evplat.load_case(CASES / "all-markets.toml", {"time.days": 2}))
    figures, ledger = results.aggregators, results.ledger
    assert figures.strategy.nunique() == 5
    assert (figures.unserved_mwh < 0.05 * figures.needed_mwh).all()
    paid = ledger.groupby("payee").account.agg(set)
    assert "reserve_capacity" in paid["reserver"] & paid["generators"]
    assert "demand_response" in paid["cooperative partner"]
    assert figures.forward_mwh["hedger"] > 0
    intake_mw = 2 * results.table("feeders").groupby("time").intake_kw.sum() / 1000
    reduced_mw = results.schedule.groupby("time").demand_response_mw.sum()
    own_mw = results.table("system").set_index("time").generation_mw - intake_mw + reduced_mw
    day = [205, 218, 224, 215, 203, 180, 152, 140, 138, 156, 183, 198]
    assert own_mw.iloc[::2].tolist() == pytest.approx(2 * day)
