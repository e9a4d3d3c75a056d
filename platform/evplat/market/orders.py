"""A bid checked and laid out as arrays, ready for either kind of market."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from evplat.arrays import Floats
from evplat.fleet.planning.reserve_rows import DIRECTIONS as DIRECTIONS
from evplat.fleet.planning.reserve_rows import Direction as Direction
from evplat.grid.transmission.offers import Offers
from evplat.market.bids import Bid, Block, ReserveOffer
from evplat.market.central import CentralFleet

MOST_MW = 1e7


@dataclass(frozen=True)
class Capacity:
    """Reserve by slot, as offered or as sold, and its price per MW and hour."""

    mw: Floats
    price: Floats

    @classmethod
    def none(cls, slots: int) -> "Capacity":
        return cls(np.zeros(slots), np.zeros(slots))


@dataclass(frozen=True)
class Order:
    bus: int
    energy: Offers
    reserve: dict[Direction, Capacity]
    central: CentralFleet | None = None
    """Vehicles for the market to dispatch, in place of energy offers."""


def to_order(bid: Bid, slots: int, bus: int = 0) -> Order:
    """Raises ValueError, naming the field, if the bid is impossible."""
    if not isinstance(bid, Bid):
        raise ValueError(f"expected a Bid, not {type(bid).__name__}")
    blocks = [
        _block(block, slots, side, bus)
        for side, own in (("buy", bid.buy), ("sell", bid.sell))
        for block in ([own] if isinstance(own, Block) else own)
    ]
    sized = [block for block in blocks if np.count_nonzero(block.most_mw - block.least_mw)]
    reserve = {way: offered(bid, f"reserve_{way}", slots) for way in DIRECTIONS}
    return Order(bus, Offers.join([Offers.none(slots), *sized]), reserve)


def by_slot(values: ArrayLike, slots: int, what: str) -> Floats:
    array = np.asarray(values, dtype=float)
    if array.ndim > 1 or (array.ndim == 1 and len(array) < slots):
        raise ValueError(
            f"{what} has shape {array.shape}; give a number, or the day's {slots} slots"
        )
    array = np.full(slots, array) if array.ndim == 0 else array[:slots].copy()
    if np.isnan(array).any():
        raise ValueError(f"{what} is NaN in slot {np.isnan(array).argmax()}")
    return array


def _quantity(values: ArrayLike, slots: int, what: str) -> Floats:
    mw = by_slot(values, slots, what)
    if (wrong := (mw < -1e-6) | (mw > MOST_MW)).any():
        slot = wrong.argmax()
        raise ValueError(f"{what} is {mw[slot]:g} MW in slot {slot}; it must be 0 to {MOST_MW:g}")
    return np.where(mw > 1e-12, mw, 0.0)


def _block(block: Block, slots: int, side: str, bus: int) -> Offers:
    if not isinstance(block, Block):
        raise ValueError(f"{side} must hold Blocks, not {type(block).__name__}")
    mw = _quantity(block.mw, slots, f"a {side} block's mw")
    price = by_slot(block.price, slots, f"a {side} block's price")
    slope = np.zeros(slots)
    if block.end_price is not None:
        end = by_slot(block.end_price, slots, f"a {side} block's end_price")
        if not np.isfinite([price, end]).all():
            raise ValueError(f"a sloped {side} block needs finite prices")
        rise = np.where(mw > 0, end - price if side == "sell" else price - end, 0)
        if (rise < -1e-9).any():
            raise ValueError(
                f"a {side} block's price must not {'fall' if side == 'sell' else 'rise'}"
            )
        slope = np.maximum(rise, 0) / np.maximum(mw, 1e-9)
    least_mw, most_mw = (-mw, 0 * mw) if side == "buy" else (0 * mw, mw)
    return Offers(
        np.array([bus]), least_mw[:, None], most_mw[:, None], price[:, None], slope[:, None]
    )


def offered(bid: Bid, market: str, slots: int) -> Capacity:
    """What a bid offers in one market for capacity. Raises ValueError if that is impossible."""
    if (offer := bid.offers.get(market)) is None:
        return Capacity.none(slots)
    if not isinstance(offer, ReserveOffer):
        raise ValueError(f"{market} must be a ReserveOffer, not {type(offer).__name__}")
    mw = _quantity(offer.mw, slots, f"{market}'s mw")
    return Capacity(mw, by_slot(offer.price, slots, f"{market}'s price"))


def filled_at(offers: Offers, price: Floats) -> Floats:
    """The net MW bought in each slot at given prices. A block at exactly the price is filled."""
    return np.asarray(0.0 - offers.injected_mw(price).sum(axis=1))
