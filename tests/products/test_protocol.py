"""A product of the test's own reaches plans, the ledger and the report, with no other change."""

import re

import linopy
import pytest

import evplat
from evplat.products import catalogue
from evplat.products.base import Product
from evplat.products.charges import Charge, Quantity
from support import ROOT, small_case


class SessionFee(Product):
    name = "session_fee"

    def charges(self, horizon):
        fee = Charge(
            account="session_fee",
            payer=self.party.name,
            payee="roaming hub",
            quantity=Quantity.SESSIONS,
            price=0.5,
        )
        return [fee]


class NightLevy(Product):
    name = "night_levy"

    def charges(self, horizon):
        levy = Charge(
            account="night_levy",
            payer=self.party.name,
            payee="town",
            quantity=Quantity.CHARGED,
            price=1000.0 * (horizon.times.hour == 3),
        )
        return [levy]


class Planner(evplat.Strategy):
    def bid(self, view):
        fleet = view.fleet(linopy.Model())
        fleet.model.add_objective(fleet.cost(view.price))
        self.sessions = len(view.vehicles)
        self.costs = [view.cheapest_plan().objective, fleet.solve().objective]
        fleet.update(view.vehicles[:3])
        self.three = [view.cheapest_plan(vehicles=view.vehicles[:3]), fleet.solve()]
        return super().bid(view)


@pytest.fixture
def add_product():
    before = list(catalogue.PRODUCTS)
    yield lambda product: catalogue.PRODUCTS.insert(0, product)
    catalogue.PRODUCTS[:] = before


def test_a_fee_a_session_is_planned_booked_and_reported(add_product, tmp_path):
    plain, charged = Planner(), Planner()
    before = evplat.run(small_case(), strategies={"a": plain})
    add_product(SessionFee)
    after = evplat.run(small_case(), tmp_path / "out", strategies={"a": charged})

    assert charged.costs == pytest.approx([cost + 0.5 * plain.sessions for cost in plain.costs])
    assert charged.three[1].objective == pytest.approx(charged.three[0].objective)
    (entry,) = after.ledger.query("account == 'session_fee'").itertuples()
    assert (entry.payer, entry.payee) == ("a", "roaming hub")
    assert entry.amount == 0.5 * len(after.sessions)
    lost = before.aggregators.profit["a"] - after.aggregators.profit["a"]
    assert lost == pytest.approx(entry.amount)
    assert re.search("session.fee", (tmp_path / "out" / "report.html").read_text("utf-8"))


def test_a_price_by_slot_moves_a_released_strategys_charging(add_product):
    def at_three_mw():
        schedule = evplat.run(small_case()).schedule
        return schedule.metered_mw[schedule.time.dt.hour == 3].item()

    before = at_three_mw()
    add_product(NightLevy)
    assert at_three_mw() < before / 2


def test_the_loop_names_no_product():
    for path in (ROOT / "platform" / "evplat" / "simulation").glob("*.py"):
        named = re.findall(r"(?i)reserve|forward|demand.response|owner", path.read_text("utf-8"))
        assert named == [], path.name
