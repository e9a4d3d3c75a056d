"""Each paper's model is the one that runs: a constraint that binds is obeyed, and one that cannot
bind changes nothing, whether it comes through `constrain` or is written into the model itself."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import evplat
from evplat_cvar.model import decide
from evplat_cvar.problem import Problem
from evplat_cvar.strategy import CvarForwardPool
from evplat_igdt.model import JointModel
from evplat_igdt.strategy import IgdtCooperation
from evplat_provisional.strategy import ProvisionalBidding
from evplat_reserve import model as tree_model
from evplat_reserve.strategy import StochasticReserve
from evplat_triple_benefit import model as slot_model
from evplat_triple_benefit.strategy import TripleBenefit
from evplat_triple_benefit.terms import Limit, over_served
from support import CASES, NODAL, PRICES, small_case

FLEET = {"vehicles": 4, "forecast": "exact", "arrival_hour": 18, "departure_hour": 7}
KNOWN = {"aggregators.a.fleet": FLEET, "aggregators.a.price_forecast": PRICES}
EVENING = {"aggregators.a.fleet": FLEET | {"arrival_hour": 18, "departure_hour": 20}}
UP = {"capacity_price": 30, "deployment_price": 150, "call_probability": 0.05, "call_share": 0.5}
UNCALLED = {"reserve.up": UP | {"call_probability": 0}}
ROUNDS = NODAL | {"market.rounds": 2, "network.load_mw": [60 + price for price in PRICES]}


def run(kind, changes, constrain=None, **options):
    if constrain:
        kind = type("Constrained", (kind,), {"constrain": staticmethod(constrain)})
    return evplat.run(small_case(KNOWN, changes), strategies={"a": kind(kind.Options(**options))})


def on_block(kw):
    return lambda model, parts, view: model.add_constraints(parts.net_mw <= kw / 1000)


def on_total(kw):
    return lambda model, parts, view: model.add_constraints(parts.net_kw <= kw)


# The strategy, the case, its options, the cap through `constrain`, and where to write it instead.
JOINT = (JointModel, "_add_position", lambda own: (own._model, own._fleet.sales_mw * -1000))
TREE = (tree_model, "site_limits", None)
SLOT = (slot_model, "v2v_balance", None)
SETTINGS = {
    "bidding, one round": (ProvisionalBidding, {}, {}, on_block, None),
    "bidding, steady": (ProvisionalBidding, ROUNDS, {}, on_block, None),
    "bidding, blocks": (ProvisionalBidding, ROUNDS, {"rule": "paper"}, on_block, None),
    "igdt": (IgdtCooperation, {}, {"attitude": "neutral"}, on_block, JOINT),
    "reserve": (StochasticReserve, UNCALLED, {}, on_total, TREE),
    "reserve, no market": (StochasticReserve, {}, {}, on_total, TREE),
    "triple-benefit": (TripleBenefit, EVENING, {}, on_total, SLOT),
}


@cache
def plain(name):
    kind, changes, options, *_ = SETTINGS[name]
    return run(kind, changes, **options).schedule


def capped(name, kw, edited, monkeypatch):
    kind, changes, options, cap, place = SETTINGS[name]
    if not (edited and place):
        return run(kind, changes, cap(kw), **options).schedule
    owner, method, total = place
    original = getattr(owner, method)

    def with_cap(*arguments):
        returned = original(*arguments)
        if owner is slot_model:
            return [*returned, Limit("cap", over_served(arguments[0].kw), most=kw)]
        if owner is tree_model:
            (own,) = arguments
            net_kw = (own.plan.charge - own.plan.discharge).sum_by(own.stays.period, 48)
            return own.formulation.add_constraints("cap", net_kw <= kw)
        model, net_kw = total(*arguments)
        return model.add_constraints(net_kw <= kw)

    monkeypatch.setattr(owner, method, with_cap)
    return run(kind, changes, **options).schedule


@pytest.mark.parametrize("edited", [False, True])
@pytest.mark.parametrize("name", SETTINGS)
def test_a_binding_cap_is_obeyed(name, edited, monkeypatch):
    cap_kw = 7.0
    assert plain(name).metered_mw.max() * 1000 > cap_kw + 1
    schedule = capped(name, cap_kw, edited, monkeypatch)
    for column in ("awarded_mw", "metered_mw"):
        assert cap_kw / 3 < schedule[column].max() * 1000 <= cap_kw + 1e-3


@pytest.mark.parametrize("edited", [False, True])
@pytest.mark.parametrize("name", SETTINGS)
def test_a_redundant_cap_changes_nothing(name, edited, monkeypatch):
    expected = plain(name)
    schedule = capped(name, 1000.0, edited, monkeypatch)
    pd.testing.assert_frame_equal(schedule, expected, rtol=0, atol=1e-6)


def test_an_edited_cost_steers_igdts_dispatch_without_a_partner(monkeypatch):
    add_position = JointModel._add_position

    def with_dear_nights(own):
        add_position(own)
        fee = own._by_slot(200.0 * (np.arange(len(own.price)) >= 12))
        own.costs["night"] = (own._bought * fee).sum()

    monkeypatch.setattr(JointModel, "_add_position", with_dear_nights)
    unforeseen = {"aggregators.a.fleet": {"vehicles": 20}}
    metered_mw = run(IgdtCooperation, unforeseen, attitude="neutral").schedule.metered_mw
    assert metered_mw[12:].sum() < 0.1 * metered_mw.sum()


def test_an_edited_objective_steers_triple_benefit(monkeypatch):
    monkeypatch.setattr(slot_model, "income", lambda problem: {"loss": over_served(-problem.kw)})
    assert run(TripleBenefit, EVENING, min_satisfaction=0).schedule.metered_mw.max() == 0


def test_an_edited_bound_holds_without_a_reserve_market(monkeypatch):
    def slow(own):
        upper = own.formulation.variables["charge"].upper
        np.minimum(upper, 1.5, out=upper)

    monkeypatch.setattr(tree_model, "site_limits", slow)
    assert run(StochasticReserve, {}).schedule.metered_mw.max() * 1000 == pytest.approx(4 * 1.5)


def test_an_edited_cost_holds_without_a_reserve_market(monkeypatch):
    def dear_nights(own):
        return {"night": own.recourse.charge * own.cells.expected(200.0 * (np.arange(24) >= 12))}

    assert plain("reserve, no market").metered_mw[12:].sum() > 0.03
    monkeypatch.setattr(tree_model, "export_costs", dear_nights)
    assert run(StochasticReserve, {}).schedule.metered_mw[12:].sum() == pytest.approx(0)


def reserve_bid(constrain=None, **options):
    kind = StochasticReserve
    if constrain:
        kind = type("Constrained", (kind,), {"constrain": staticmethod(constrain)})
    strategy = kind(kind.Options(call_days=6, **options))
    evplat.run(small_case(KNOWN, {"reserve.up": UP}), strategies={"a": strategy})
    return strategy.decisions


def test_a_row_of_greater_or_equal_keeps_its_sense():
    free = reserve_bid()
    same = reserve_bid(lambda model, parts, view: model.add_constraints(model["up"] >= 0))
    assert same.value == free.value
    assert np.array_equal(same.up_kw, free.up_kw)

    def steady(model, parts, view):
        model.add_constraints(model["plan_charge"] >= 0.5)

    by_vehicle = reserve_bid(steady, method="pro-rata")
    assert free.base_kw[:, 6:19].min() < 0.5 <= by_vehicle.base_kw[:, 6:19].min() + 1e-6
    assert by_vehicle.base_kw.max() > 1


def test_a_cap_on_the_fleet_is_shared_out_and_priced_to_the_whole_programs_optimum():
    def cap(model, parts, view):
        model.add_constraints(parts.up_kw <= 10)
        model.add_constraints(parts.net_kw.sel(period=8) >= 3)

    shares, whole = reserve_bid(cap, method="pro-rata"), reserve_bid(cap, method="whole")
    priced = reserve_bid(cap, pricing_rounds=100)
    for bid in (shares, priced):
        assert bid.up_kw.sum(axis=0).max() <= 10 + 1e-6 < reserve_bid().up_kw.sum(axis=0).max()
        assert bid.base_kw[:, 8].sum() >= 3 - 1e-6
    assert shares.value < priced.value <= whole.value + 1e-6 <= priced.bound + 2e-6
    assert priced.value == pytest.approx(whole.value, abs=0.01)


def test_capacity_in_whole_lots_stays_whole():
    def in_lots(model, parts, view):
        lots = model.add_variables(0, 10, name="lots", integer=True)
        model.add_constraints(parts.up_kw.sum() == 7 * lots)

    lots = reserve_bid(in_lots).up_kw.sum() / 7
    assert lots == pytest.approx(round(lots))
    assert lots >= 1
    assert reserve_bid().up_kw.sum() / 7 % 1 > 0.01


def test_impossible_constraints_are_reported():
    with pytest.raises(evplat.EvplatError, match="cannot all be met"):
        reserve_bid(lambda model, parts, view: model.add_constraints(parts.up_kw >= 1000))


def test_forward_purchases_obey_a_cap_and_ignore_a_redundant_one():
    case = evplat.load_case(CASES / "forward.toml", {"time.days": 1})
    name = next(key for key, one in case.aggregators.items() if one.strategy.startswith("cvar"))
    case = evplat.load_case(case, {"aggregators.*.fleet.vehicles": 20})

    def bought_mwh(most_mw=None):
        class Capped(CvarForwardPool):
            def constrain(self, model, parts, view):
                model.add_constraints(parts.forward_mw <= most_mw)

        kind = CvarForwardPool if most_mw is None else Capped
        notes = evplat.run(case, strategies={name: kind(kind.Options(beta=5))}).diagnostics
        return notes[(notes.aggregator == name) & (notes.name == "forward_mwh")].value.item()

    assert bought_mwh(1000) == bought_mwh() > 0
    assert bought_mwh(0) == 0


def test_a_barred_pair_of_prices_is_not_taken_for_its_equal():
    problem = Problem(
        prices=[(100.0, 10.0), (100.0, 20.0)],
        probability=np.ones(1),
        pool_profit=np.ones((2, 1)),
        net_mwh=np.ones((2, 1, 1)),
        block_mw=np.ones(1),
        block_hours=np.ones((1, 1)),
        block_gain=np.ones((1, 1)),
    )

    def bar_the_first(parts):
        parts.model.add_constraints(parts.chosen.sel(pair=0) == 0)

    assert decide(problem, alpha=0.9, beta=0).pair == 0
    assert decide(problem, alpha=0.9, beta=0, constrain=bar_the_first).pair == 1
