"""A day's dispatch views, one for each slot, made as cheaply as they can be."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from evplat.arrays import frozen, sliced
from evplat.fleet.planning.plans import Site
from evplat.fleet.vehicles import Vehicles
from evplat.market.rates import Rates
from evplat.products.base import Horizon, Product, taking_part
from evplat.products.view_parts import ViewParts
from evplat.strategy.views import DispatchView

_CUT_WHEN_READ = "times", "rates", "site"


class _SlotView(DispatchView):
    """Cutting these three to the slot costs more than the slot's physics, and few read them all."""

    _at_start: DispatchView

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        return self._at_start.times[self.slot :]

    @cached_property
    def rates(self) -> Rates:
        return sliced(self._at_start.rates, slice(self.slot, None))

    @cached_property
    def site(self) -> Site:
        site = sliced(self._at_start.site, slice(self.slot, None))
        if site.groups is None:
            return site
        return replace(site, groups=site.groups.between(self.slot))


class DispatchViews:
    def __init__(
        self,
        at_start: DispatchView,
        parts: ViewParts,
        horizon: Horizon,
        products: Sequence[Product],
    ) -> None:
        self._placing = taking_part(products, "place")
        self._first = horizon.day.market.first
        self._days = [day for day in (horizon.day, horizon.tomorrow) if day is not None]
        self._at_start = at_start
        self._parts = parts
        self._constant = {
            name: value for name, value in vars(at_start).items() if name not in _CUT_WHEN_READ
        }

    def at(self, slot: int, vehicles: Vehicles) -> DispatchView:
        start, parts, rest = self._at_start, self._parts, slice(slot, None)
        view = object.__new__(_SlotView)
        own = vars(view)
        own.update(
            self._constant,
            _at_start=start,
            vehicles=vehicles,
            slot=slot,
            day_slots=start.day_slots - slot,
            price=start.price[rest],
        )
        if start.short_price is not None and start.long_price is not None:
            own.update(short_price=start.short_price[rest], long_price=start.long_price[rest])
        if start.intraday is not None:
            traded_mw = np.concatenate([day.traded_mw for day in self._days])[rest]
            own.update(traded_mw=frozen(traded_mw) if traded_mw.any() else None)
        if parts.call_up_mw is not None and parts.call_down_mw is not None:
            own.update(
                reserve_up=start.reserve_up and sliced(start.reserve_up, rest),
                reserve_down=start.reserve_down and sliced(start.reserve_down, rest),
                call_up_mw=float(parts.call_up_mw[slot]),
                call_down_mw=float(parts.call_down_mw[slot]),
            )
        for product in self._placing:
            own.update(site=product.place(view.site, self._first + slot))
        return view
