"""A day cleared again with the aggregators' reserve held at given amounts."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from evplat.arrays import Floats
from evplat.market.clearing import ReserveAuction, SlotResult
from evplat.market.orders import Direction

ClearDay: TypeAlias = Callable[[list[ReserveAuction]], list[SlotResult]]


def clear_with_firm_reserve(
    clear_day: ClearDay,
    auctions: Mapping[Direction, ReserveAuction],
    firm_mw: Mapping[Direction, Floats],
    before: list[SlotResult],
) -> list[SlotResult]:
    """Generators supply the rest of each requirement. `firm_mw` is slots by aggregators.

    It is never more than was sold `before`, so no reserve price falls below what it was.
    """
    rest = [
        replace(
            auction,
            requirement_mw=np.maximum(auction.requirement_mw - firm_mw[way].sum(axis=1), 0),
            offered_mw=auction.offered_mw[:, :0],
            asked=auction.asked[:, :0],
        )
        for way, auction in auctions.items()
    ]
    return [
        replace(
            result,
            reserve_price=np.maximum(result.reserve_price, before[slot].reserve_price).tolist(),
            reserve_mw=[
                np.r_[others_mw, firm_mw[way][slot]]
                for way, others_mw in zip(auctions, result.reserve_mw, strict=True)
            ],
        )
        for slot, result in enumerate(clear_day(rest))
    ]
