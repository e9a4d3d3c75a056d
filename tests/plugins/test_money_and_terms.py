"""Strategies that optimise weigh every charge and added cost, and drop a plan that is stale."""

from contextlib import contextmanager
from dataclasses import replace

import linopy
import numpy as np
import pytest
from pytest import approx

import evplat
from evplat.products import catalogue
from evplat.products.base import Product
from evplat.products.charges import Charge, Quantity
from evplat_baselines.perfect_foresight import PerfectForesight
from evplat_baselines.price_taker import PriceTaker
from evplat_cvar.strategy import CvarForwardPool
from evplat_igdt.strategy import IgdtCooperation
from evplat_mpc.strategy import Mpc
from evplat_provisional.strategy import ProvisionalBidding
from evplat_reserve.strategy import StochasticReserve
from evplat_triple_benefit.strategy import TripleBenefit
from support import CASES, PRICES, small_case

FLEET = {"vehicles": 2, "forecast": "exact", "arrival_hour": 18, "departure_hour": 7}
FLEET |= {"battery_kwh": 40, "arrival_soc": 0.5, "target_soc": 0.8}
KNOWN = {"aggregators.a.fleet": FLEET, "aggregators.a.price_forecast": PRICES}
UP = {"capacity_price": 3, "deployment_price": 150, "call_probability": 0.02, "call_share": 0.5}
# Satisfaction comes before profit, so triple-benefit weighs money only above its minimum.
SETTINGS = {
    StochasticReserve: ({"reserve.up": UP}, {"call_days": 20}),
    TripleBenefit: ({"aggregators.a.terms.unserved_price": 500}, {"min_satisfaction": 0}),
    CvarForwardPool: ({}, {}),
    IgdtCooperation: ({}, {"attitude": "neutral"}),
}
EACH = pytest.mark.parametrize("kind", list(SETTINGS))
SETTINGS |= dict.fromkeys([PriceTaker, Mpc, ProvisionalBidding, PerfectForesight], ({}, {}))
EVERY_OPTIMISER = pytest.mark.parametrize("kind", SETTINGS)
NIGHT = slice(12, 16)


def run(kind, *changes, options=None, **steps):
    keys, usual = SETTINGS[kind]
    own = type("Changed", (kind,), {name: staticmethod(step) for name, step in steps.items()})
    strategy = own(kind.Options(**usual | (options or {})))
    return evplat.run(small_case(KNOWN, keys, *changes), strategies={"a": strategy})


V2G = {"aggregators.a.fleet.discharge_kw": 7}
BATTERY = {"aggregators.a.battery": {"kwh": 10, "kw": 5}}
SELLERS = {
    "time.start": "2025-01-06 00:00",
    "aggregators.a.price_forecast": 100,
    "market.day_ahead_price": 100,
    "commuters.town": {"vehicles": 6, "work": {"first_margin": 2900}},
    "aggregators.a.fleet": {"commuters": "town", "site": "work", "forecast": "exact"},
    "aggregators.a.terms": {"policy_price": 3000, "retail_price": 100},
    "aggregators.a.base_load_kw": PRICES,
    "aggregators.b": {"strategy": "uncontrolled", "fleet": {"commuters": "town", "site": "home"}},
}
# A case in which the quantity is not zero, and a charge on it by the hour. A schedule cannot change
# the number of sessions.
CHARGES = {
    Quantity.CHARGED: ({}, lambda hour: 600.0 * (hour < 4)),
    Quantity.BILLED: ({}, lambda hour: 600.0 * (hour < 4)),
    Quantity.NET: ({}, lambda hour: 600.0 * (hour < 4)),
    Quantity.NET_IMPORT: ({}, lambda hour: 600.0 * (hour < 4)),
    Quantity.DISCHARGED: (SELLERS, lambda hour: 2000.0),
    Quantity.SOLD: (SELLERS, lambda hour: 2000.0),
    Quantity.NET_EXPORT: (SELLERS, lambda hour: 2000.0),
    Quantity.BATTERY_CHARGED: (BATTERY, lambda hour: 600.0),
    Quantity.BATTERY_DISCHARGED: (BATTERY, lambda hour: 600.0),
    Quantity.UNSERVED: ({"aggregators.a.terms.unserved_price": 1}, lambda hour: 600.0),
}


@contextmanager
def extra_product(product):
    catalogue.PRODUCTS.insert(0, product)
    try:
        yield
    finally:
        catalogue.PRODUCTS.remove(product)


def test_every_quantity_is_tried():
    assert set(Quantity) - set(CHARGES) == {Quantity.SESSIONS}


@EVERY_OPTIMISER
@pytest.mark.parametrize("quantity", CHARGES, ids=lambda one: one.name)
def test_a_charge_on_any_metered_quantity_moves_the_plan(kind, quantity):
    changes, price = CHARGES[quantity]

    hour = (np.arange(48) + (0 if changes is SELLERS else 12)) % 24

    def levied(is_charged):
        """What the levy comes to on the metered quantity, whether or not it is charged."""
        amounts = []

        class Levy(Product):
            name = "levy"

            def charges(self, horizon):
                parties = {"account": "levy", "payer": "a", "payee": "town"}
                by_slot = price(hour[: len(horizon.price)])
                return [Charge(**parties, quantity=quantity, price=by_slot)] * is_charged

            def settle(self, settlement):
                if settlement.name == "a":
                    amounts.append(np.sum(price(hour[:24]) * settlement.measured(quantity)))

        with extra_product(Levy):
            run(kind, changes)
        return sum(amounts)

    assert levied(True) < 0.7 * levied(False)


def test_the_reserve_bid_sees_the_cases_tariff_and_imbalance_prices():
    terms = {"aggregators.a.terms.import_tariff": 200, "market.short_price": 500}
    strategy = StochasticReserve(StochasticReserve.Options(call_days=20))
    case = small_case(KNOWN, V2G, terms, {"reserve.up": UP | {"call_probability": 0}})
    results = evplat.run(case, strategies={"a": strategy})
    prices = strategy.decisions.problem.prices
    assert (prices.charge_cost, prices.short) == (approx(200), approx(500))
    expected = results.diagnostics.set_index("name").value["expected_other_charges"]
    assert expected == approx(results.summary["aggregators"]["a"]["accounts"]["import_tariff"])


@pytest.mark.parametrize("kind", [CvarForwardPool, IgdtCooperation])
def test_the_planned_profit_holds_every_charge(kind):
    """Discharging pays in the evening, and is exported without earning the tariff back."""
    terms = {"import_tariff": 20, "retail_price": 300, "service_fee_share": 0.1}
    results = run(kind, V2G, {"aggregators.a.terms": terms})
    assert results.schedule.metered_mw.min() < 0
    planned = results.diagnostics.set_index("name").value["planned_profit"]
    assert planned == approx(results.aggregators.profit.item())


def night_cost(model, parts, view):
    """200 per MWh from 00:00 to 04:00."""
    price = 200.0 * (view.times.hour < 4)
    if hasattr(parts, "served"):
        return parts.net_kw * (200 * (parts.time.hour < 4) * view.dt_h / 1000)
    if hasattr(parts, "metered_kw"):
        return parts.metered_kw * parts.cost_per_kw(price)
    return parts.charge_mw * parts.by_slot(price * view.dt_h)


def in_objective(model, parts, view):
    model.objective = model.objective.expression + night_cost(model, parts, view).sum()


def maximised(model, parts, view):
    profit = -model.objective.expression - night_cost(model, parts, view).sum()
    model.add_objective(profit, sense="max", overwrite=True)


SHORT_NIGHT = {"aggregators.a.fleet.departure_hour": 6}
SHORT_NIGHT |= {"aggregators.a.fleet.arrival_hour": 3, "aggregators.a.fleet.target_soc": 0.57}
MODELS = {
    "reserve": (StochasticReserve, {}, {}),
    "reserve, whole": (StochasticReserve, {}, {"method": "whole"}),
    "reserve, no market": (StochasticReserve, {"reserve": {}}, {}),
    "triple-benefit": (TripleBenefit, SHORT_NIGHT, {}),
    "igdt, robust": (IgdtCooperation, {}, {"attitude": "robust"}),
    "igdt, opportunistic": (IgdtCooperation, {}, {"attitude": "opportunistic"}),
}
ROUTES = [{"extra_cost": night_cost}, {"constrain": in_objective}, {"constrain": maximised}]


@pytest.mark.parametrize("name", MODELS)
def test_an_added_cost_steers_as_the_same_tariff_does(name):
    kind, changes, options = MODELS[name]
    tariff = {"aggregators.a.terms.network_tariff": [0] * 12 + [200] * 4 + [0] * 8}
    plain, taxed = (run(kind, changes, one, options=options).schedule for one in ({}, tariff))
    assert taxed.metered_mw[NIGHT].sum() == approx(0) != plain.metered_mw[NIGHT].sum()
    for steps in ROUTES[: 1 if "," in name else None]:
        schedule = run(kind, changes, options=options, **steps).schedule
        for column in ("awarded_mw", "metered_mw"):
            assert schedule[column].tolist() == approx(taxed[column].tolist(), abs=1e-8)


@pytest.mark.parametrize("name", ["reserve", "reserve, no market", "igdt, robust"])
def test_dispatch_keeps_to_a_plan_that_a_cost_shaped_though_other_vehicles_come(name):
    kind, changes, options = MODELS[name]
    fleet = {"aggregators.a.fleet": {"vehicles": 8}}
    results = run(kind, changes, fleet, options=options, extra_cost=night_cost)
    metered_mw = results.schedule.metered_mw
    assert metered_mw[NIGHT].sum() < 0.01 * metered_mw.sum()  # for one who would leave short
    assert results.aggregators.sessions_short.item() == 0


@pytest.mark.parametrize("kind", [StochasticReserve, TripleBenefit])
def test_a_cost_on_a_variable_of_ones_own_is_obeyed(kind):
    def over_a_threshold(model, parts, view):
        over = model.add_variables(0, name="over")
        model.add_constraints(parts.net_kw - over <= 2)
        return 50 * over

    assert run(kind, SHORT_NIGHT).schedule.awarded_mw.max() > 0.0021
    assert (
        run(kind, SHORT_NIGHT, extra_cost=over_a_threshold).schedule.awarded_mw.max()
        <= 0.002 + 1e-9
    )


def test_a_cost_on_a_forward_block_moves_the_purchase():
    case = evplat.load_case(
        CASES / "forward.toml", {"time.days": 1, "aggregators.*.fleet.vehicles": 20}
    )

    class Averse(CvarForwardPool):
        def extra_cost(self, model, parts, view):
            hours = parts.problem.block_hours.sum(axis=1)
            return parts.forward_mw * (200 * hours)

    strategies = {"park": CvarForwardPool, "homes": Averse}
    for kinds in (strategies, dict.fromkeys(strategies, CvarForwardPool)):
        results = evplat.run(
            case, strategies={name: one(one.Options(beta=5)) for name, one in kinds.items()}
        )
        bought = results.diagnostics.query("name == 'forward_mwh'").set_index("aggregator").value
        assert (bought["homes"] > 0) == (kinds["homes"] is CvarForwardPool)


@EACH
@pytest.mark.parametrize(
    ("cost", "cause"),
    [
        (lambda model, parts, view: linopy.Model().add_variables(name="x"), "another model"),
        (lambda model, parts, view: -model.add_variables(0, name="gift"), "unbounded"),
    ],
    ids=["foreign", "unbounded"],
)
def test_an_unusable_cost_stops_the_run_with_its_cause(kind, cost, cause):
    with pytest.raises(evplat.StrategyError, match=f"strategy .* of a, .*{cause}"):
        run(kind, extra_cost=cost)


def at_night(view, value, otherwise):
    return np.where(view.times.hour < 4, value, otherwise)


def closed_circuit(view):
    groups = view.site.groups
    return {"groups": replace(groups, import_limit_kw=at_night(view, 0, groups.import_limit_kw))}


NEW_TERMS = {
    "limit": lambda view: {"import_limit_mw": at_night(view, 0, view.site.import_limit_mw)},
    "circuit": closed_circuit,
    "price": lambda view: {"charge_cost": at_night(view, 600, view.site.charge_cost)},
}


# Nothing can surprise perfect foresight.
@pytest.mark.parametrize("kind", [one for one in SETTINGS if not one.foresight])
@pytest.mark.parametrize("change", NEW_TERMS)
def test_a_limit_or_price_that_changes_during_the_day_ends_the_plan(kind, change):
    """Only the views change, so it is the strategy and not the platform that keeps to the limit."""
    keys, options = SETTINGS[kind]
    if change == "price" and kind is StochasticReserve:
        keys = {"reserve.up": UP | {"min_mw": 1}}  # deviating is free only if nothing is sold

    class Surprised(kind):
        def dispatch(self, view):
            if view.slot >= 10:
                view = replace(view, site=replace(view.site, **NEW_TERMS[change](view)))
            return super().dispatch(view)

    circuit = {"aggregators.a.circuits": {"all": {"limit_kw": 50, "share": 1}}}
    case = small_case(
        KNOWN,
        keys,
        circuit if change == "circuit" else {},
        {"aggregators.a.fleet.arrival_hour": 21},
    )
    results = evplat.run(case, strategies={"a": Surprised(kind.Options(**options))})
    assert results.schedule.awarded_mw[NIGHT].sum() > 0.005
    assert results.schedule.metered_mw[NIGHT].sum() == approx(0, abs=1e-9)
    assert results.aggregators.sessions_short.item() == 0
