"""A day's dispatch views, one for each slot, made as cheaply as they can be."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from evplat.arrays import assembled, frozen, sliced
from evplat.fleet.planning.plans import Site
from evplat.fleet.vehicles import Vehicles
from evplat.market.rates import Rates
from evplat.products.base import Horizon, Product, taking_part
from evplat.products.view_parts import ViewParts
from evplat.strategy.views import DispatchView

_CUT_WHEN_READ = "times", "rates"


class _SlotView(DispatchView):
    """Cutting these two to the slot costs more than the slot's physics, and few read them."""

    _at_start: DispatchView

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        return self._at_start.times[self.slot :]

    @property
    def now(self) -> pd.Timestamp:
        return self.times[0] if "times" in vars(self) else self._at_start.times[self.slot]

    @cached_property
    def rates(self) -> Rates:
        return sliced(self._at_start.rates, slice(self.slot, None))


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
        self._constant["_at_start"] = at_start
        self._site_series = [
            (name, values)
            for name, values in vars(at_start.site).items()
            if type(values) is np.ndarray
        ]

    def at(self, slot: int, vehicles: Vehicles) -> DispatchView:
        start, parts, rest = self._at_start, self._parts, slice(slot, None)
        own = self._constant.copy()
        own["vehicles"] = vehicles
        own["slot"] = slot
        own["day_slots"] = start.day_slots - slot
        own["price"] = start.price[rest]
        own["site"] = self._site(slot)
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
        return assembled(_SlotView, own)

    def _site(self, slot: int) -> Site:
        own = vars(self._at_start.site).copy()
        for name, values in self._site_series:
            own[name] = values[slot:]
        if own["groups"] is not None:
            own["groups"] = own["groups"].between(slot)
        site = assembled(Site, own)
        for product in self._placing:
            site = product.place(site, self._first + slot)
        return site
