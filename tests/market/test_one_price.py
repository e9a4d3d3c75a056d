"""Slots that are cleared without a solver, against the solver."""

import numpy as np
import pytest

import evplat
from evplat import Bid, Block, Strategy
from evplat.market import clearing
from support import CASES


class Curves(Strategy):
    """Flat and sloped blocks on both sides, some large enough to fill a line."""

    def bid(self, view):
        rng, slots = view.rng(), view.day_slots
        mw, price = rng.uniform(0, 9, (3, slots)), rng.uniform(450, 800, (3, slots))
        return Bid(
            buy=[Block(mw[0], price[0]), Block(mw[1], price[1], price[1] - 100)],
            sell=[Block(mw[2], price[2], price[2] + 50)],
        )


@pytest.mark.parametrize("seed", [1, 2])
def test_prices_and_awards_are_the_solvers(seed, monkeypatch):
    changes = {"seed": seed, "market.rounds": 1, "market.virtual_mw": 100, "time.days": 2}
    case = evplat.load_case(CASES / "ieee30.toml", changes | {"aggregators.*.fleet.vehicles": 5})
    at_one_price, counts = clearing.clear_at_one_price, []

    def counted(*arguments):
        counts.append(len(cleared := at_one_price(*arguments)))
        return cleared

    def run(method):
        monkeypatch.setattr(clearing, "clear_at_one_price", method)
        return evplat.run(case, strategies={name: Curves() for name in case.aggregators})

    quick, solved = run(counted), run(lambda *arguments: {})
    assert 0 < sum(counts) < 24 * len(counts)
    for table, column in (
        ("prices", "day_ahead"),
        ("prices", "real_time"),
        ("schedule", "awarded_mw"),
        ("generators", "output_mw"),
    ):
        np.testing.assert_allclose(quick.table(table)[column], solved.table(table)[column], 0, 1e-6)
