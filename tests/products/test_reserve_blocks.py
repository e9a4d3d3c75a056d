"""Reserve sold in blocks, and with a least size."""

import numpy as np
import pytest

import evplat
from evplat import Bid, ReserveOffer, Strategy
from support import NODAL, PRICES, small_case

ONE_BUS = """mpc.baseMVA = 100;
mpc.bus = [7 3 120 0 0 0 1 1 0 135];
mpc.gen = [7 0 0 0 0 1 100 1 100 0; 7 0 0 0 0 1 100 1 100 0];
mpc.branch = [];
mpc.gencost = [2 0 0 2 20 0; 2 0 0 2 50 0];
"""
# Four-hour blocks: whole, with a dip, with a gap, below the least size, then nothing.
OFFER_MW = [3, 3, 3, 3, 4, 2, 4, 4, 5, 5, 0, 5, 0.9, 0.9, 0.9, 0.9] + [0] * 8
SOLD_MW = [3] * 4 + [2] * 4 + [0] * 16
BLOCKS = {"block_hours": 4, "min_mw": 1}


@pytest.fixture(autouse=True)
def all_offers_are_backed(monkeypatch):
    """So that the market's own rules are seen alone. `test_backing.py` has the gate's check."""
    monkeypatch.setattr("evplat.control.capacity._needs_backing_check", lambda market: False)


NO_CARS = {"aggregators.a.fleet.vehicles": 0}


class Offers(Strategy):
    def __init__(self, way, mw, price=0.0):
        super().__init__()
        self._way, self._offer = way, ReserveOffer(mw, price)

    def bid(self, view):
        self.terms = getattr(view, f"reserve_{self._way}")
        return Bid(**{f"reserve_{self._way}": self._offer})


def sold_mw(strategy, *changes):
    results = evplat.run(small_case(*changes, NO_CARS), strategies={"a": strategy})
    return results.table("reserve").sold_mw.tolist()


@pytest.mark.parametrize("way", ["up", "down"])
@pytest.mark.parametrize("per_hour", [1, 4])
def test_an_offer_counts_at_its_least_in_each_block(way, per_hour):
    strategy = Offers(way, np.repeat(OFFER_MW, per_hour))
    case = {f"reserve.{way}": BLOCKS | {"capacity_price": 10}, "time.step_minutes": 60 // per_hour}
    assert sold_mw(strategy, case) == np.repeat(SOLD_MW, per_hour).tolist()
    assert (strategy.terms.block_hours, strategy.terms.min_mw) == (4, 1)
    assert strategy.terms.block.tolist() == np.repeat(range(6), 4 * per_hour).tolist()


def test_a_block_is_taken_if_its_mean_price_is_enough():
    case = {"reserve.up": BLOCKS | {"capacity_price": [4, 18] * 3 + [4, 12] * 3}}
    assert sold_mw(Offers("up", 2, 10), case) == [2] * 12 + [0] * 12


@pytest.mark.parametrize(("start", "hours"), [("2025-03-30", 3), ("2025-10-26", 5)])
def test_blocks_follow_the_local_clock(start, hours):
    case = {"time.start": f"{start} 00:00", "time.timezone": "Europe/Berlin"}
    strategy = Offers("up", 1)
    sold_mw(strategy, case, {"reserve.up": BLOCKS | {"capacity_price": 10}})
    assert np.bincount(strategy.terms.block).tolist() == [hours] + [4] * 5


def test_an_auction_takes_whole_blocks_and_generators_supply_the_rest(tmp_path):
    """The dear unit holds 10 MW for nothing; the cheap one asks the 30 that it loses."""
    (tmp_path / "one.m").write_text(ONE_BUS)
    network = {"source": str(tmp_path / "one.m"), "generators": {"7 (2)": {"reserve_mw": 10}}}
    required_mw = [25, 25, 16, 25] + [25, 10.5, 25, 25] + [25] * 16
    reserve = {"network": network, "reserve.up": BLOCKS | {"requirement_mw": required_mw}}
    strategy = Offers("up", np.r_[[8] * 8, OFFER_MW[:16]], 12)
    results = evplat.run(small_case(NODAL, reserve, NO_CARS), strategies={"a": strategy})
    sold, auction = results.table("reserve"), results.table("reserve_auction")
    assert sold.sold_mw.tolist() == pytest.approx([6] * 4 + [0] * 4 + SOLD_MW[:16])
    assert (auction.generators_mw + sold.sold_mw).tolist() == pytest.approx(required_mw)
    assert sold.price[:4].tolist() == pytest.approx([30, 30, 12, 30])


@pytest.mark.parametrize(("key", "value"), [("block_hours", 5), ("min_mw", -1)])
def test_bad_terms_are_named(key, value):
    with pytest.raises(evplat.InputError, match=f"reserve.up.{key}"):
        small_case({"reserve.up": {"capacity_price": 1, key: value}})


@pytest.mark.parametrize(("min_mw", "blocks"), [(0, 3), (0.06, 2), (1, 0)])
def test_stochastic_reserve_offers_only_what_the_market_takes(min_mw, blocks, monkeypatch):
    """The stays cover three blocks. Capacity pays well enough to offer in each."""
    from evplat_reserve.strategy import StochasticReserve

    monkeypatch.undo()
    terms = {"capacity_price": 100, "block_hours": 4, "min_mw": min_mw}
    fleet = {"vehicles": 6, "discharge_kw": 7, "battery_kwh": 60, "forecast": "exact"}
    own = {"fleet": fleet | {"arrival_soc": 0.5, "departure_hour": 8}, "price_forecast": PRICES}
    strategy = StochasticReserve()
    case = small_case({"reserve.up": terms, "aggregators.a": own, "time.step_minutes": 30})
    reserve = evplat.run(case, strategies={"a": strategy}).table("reserve")
    offered_mw = strategy.decisions.offer_kw[1, 0, :48] / 1000
    assert reserve.sold_mw.to_numpy() == pytest.approx(offered_mw, abs=1e-8)
    assert reserve.backed_mw.to_numpy() == pytest.approx(offered_mw, abs=1e-7)
    assert np.count_nonzero(offered_mw > 1e-8) == 8 * blocks
