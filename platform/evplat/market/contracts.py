"""Forward contracts and price-quota curves: the offers, and a strategy's validated choice."""

from dataclasses import dataclass

import numpy as np

from evplat.arrays import Bools, Floats, frozen
from evplat.case.inputs import Inputs
from evplat.case.terms import QuotaPoint, Terms
from evplat.errors import listing
from evplat.fleet.vehicles import Vehicles
from evplat.market.bids import Contract


@dataclass(frozen=True)
class ForwardOffers:
    """Every forward block on offer."""

    contract: tuple[str, ...]
    price: Floats
    """Per MWh."""
    mw: Floats
    """The most that may be bought."""
    delivers: Floats
    """Blocks by slots: 1 where the block delivers."""


def forward_offers(inputs: Inputs, first: int, end: int) -> ForwardOffers:
    forwards, hours = inputs.case.contracts.forwards, inputs.timeline.hours(first, end)
    blocks = [(name, one, block) for name, one in forwards.items() for block in one.blocks]
    delivers = [np.isin(hours, one.hours) for _, one, _ in blocks]
    return ForwardOffers(
        contract=tuple(name for name, _, _ in blocks),
        price=frozen([block.price for _, _, block in blocks]),
        mw=frozen([block.mw for _, _, block in blocks]),
        delivers=frozen(np.reshape(delivers, (len(blocks), len(hours)))),
    )


@dataclass(frozen=True)
class Agreement:
    """A contract as it binds. A price is None where the case has no curve for it."""

    forward_mw: Floats
    charge_price: float | None = None
    charge_share: float = 1.0
    discharge_price: float | None = None
    discharge_share: float = 1.0

    def divide(self, vehicles: Vehicles) -> tuple[Vehicles, Vehicles]:
        """The drivers won, and those lost to a rival.

        A session's loyalty depends on its id alone, so a better price only adds to those won.
        """
        if self.discharge_share < 1:
            allows = _in_share(vehicles, self.discharge_share, 0.7548776662466927)
            vehicles = vehicles.replace(discharge_kw=vehicles.discharge_kw * allows)
        if self.charge_share == 1:
            return vehicles, Vehicles.none(vehicles.dt_h)
        won = _in_share(vehicles, self.charge_share, 0.5698402909980532)
        return vehicles[won], vehicles[~won]


def _in_share(vehicles: Vehicles, share: float, stride: float) -> Bools:
    """Select a share of the vehicles by id. An irrational stride spreads the ids evenly."""
    number = np.where(vehicles.id < 0, -1 - vehicles.id, vehicles.id)
    return np.asarray((0.5 + number * stride) % 1 < share)


def agree(contract: Contract, offers: ForwardOffers, terms: Terms) -> Agreement:
    """Raises ValueError if the contract is not among those on offer."""
    if not isinstance(contract, Contract):
        raise ValueError(f"expected a Contract, not {type(contract).__name__}")
    mw = np.asarray(contract.forward_mw, dtype=float)
    if mw.shape not in ((), offers.mw.shape):
        raise ValueError(f"forward_mw has shape {mw.shape}, but there are {len(offers.mw)} blocks")
    mw = np.broadcast_to(mw, offers.mw.shape)
    for block in np.flatnonzero(~((mw >= -1e-6) & (mw <= offers.mw + 1e-6))):
        raise ValueError(
            f"forward_mw buys {mw[block]:g} MW of a block of '{offers.contract[block]}' "
            f"that has {offers.mw[block]:g}"
        )
    charge = _price_and_share(
        "charge", contract.charge_price, terms.charge_curve, terms.retail_price, 1
    )
    discharge = _price_and_share(
        "discharge", contract.discharge_price, terms.discharge_curve, terms.discharge_price, -1
    )
    return Agreement(frozen(np.clip(mw, 0, offers.mw)), *charge, *discharge)


def _price_and_share(
    side: str, chosen: float | None, curve: list[QuotaPoint], given: object, sign: int
) -> tuple[float | None, float]:
    """A price, and the share of drivers won at the curve's nearest point that is worse for them."""
    prices = [point.price for point in curve]
    if chosen is not None:
        near = [price for price in prices if np.isclose(price, chosen, rtol=1e-9)]
        if not near:
            raise ValueError(
                f"{side}_price {chosen:g} is not on the case's {side}_curve "
                f"({listing(prices) or 'none'})"
            )
        given = near[0]
    if not curve:
        return None, 1.0
    price = given if isinstance(given, float) else min(prices)
    return price, max(
        (point.share for point in curve if sign * (point.price - price) >= 0), default=0.0
    )
