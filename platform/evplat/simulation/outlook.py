"""What one aggregator may know of prices, terms and limits, as the fields of a view."""

from collections import deque
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, frozen
from evplat.case.inputs import Inputs
from evplat.case.timeline import HISTORY_DAYS
from evplat.fleet.planning.plans import Site
from evplat.market.contracts import Agreement
from evplat.market.exchange import Exchange, HistoricalExchange
from evplat.market.rates import RateBook
from evplat.market.reserve import ReserveMarket
from evplat.strategy.views import History

if TYPE_CHECKING:
    from evplat.grid.feeders.study import FeederStudy

_BySlot = TypeVar("_BySlot")


class Outlook:
    def __init__(
        self, name: str, inputs: Inputs, exchange: Exchange, reserve: ReserveMarket,
        bus: int, feeder: "FeederStudy | None", foresight: bool,
    ) -> None:  # fmt: skip
        settings, key = inputs.case.aggregators[name], f"aggregators.{name}"
        self._name, self._case, self._timeline, self._terms = (
            name,
            inputs.case,
            inputs.timeline,
            settings.terms,
        )
        self._exchange, self._reserve, self._bus, self._feeder = exchange, reserve, bus, feeder
        self._rate_book = RateBook(f"{key}.terms", settings.terms, inputs)
        self._limit = inputs.optional(f"{key}.site_limit_kw", settings.site_limit_kw, "kW", least=0)
        self._base_load = inputs.optional(f"{key}.base_load_kw", settings.base_load_kw, "kW")
        self._own_forecast = inputs.optional(
            f"{key}.price_forecast", settings.price_forecast, "per MWh"
        )
        self._true_price = (
            exchange.day_ahead if foresight and isinstance(exchange, HistoricalExchange) else None
        )
        self._own_days: deque[tuple[Floats, float, float]] = deque(maxlen=HISTORY_DAYS)

    def open_day(self, day: int, extra_load_mw: dict[int, Floats]) -> None:
        self._day, (self._first, self._end) = day, self._timeline.span(day)
        day_ahead, real_time = self._exchange.past_prices(day, self._bus)
        metered, need, profit = (
            zip(*self._own_days, strict=True) if self._own_days else ((), (), ())
        )
        metered_mw = np.reshape(metered, (len(need), self._timeline.slots_per_day))
        self.history = History(
            frozen(day_ahead), frozen(real_time), frozen(metered_mw), frozen(need), frozen(profit)
        )
        self._latest = day_ahead[-1] if len(day_ahead) else None
        if self._latest is None and self._own_forecast is None:
            self._latest = self._exchange.first_forecast(self._bus, extra_load_mw)
        self._published: Floats | None = None

    def publish(self, price: Floats) -> None:
        self._published, self._latest = price, self._timeline.by_clock(self._day, price)

    def close_day(self, metered_mw: Floats, need_mwh: float, profit: float) -> None:
        self._own_days.append((self._timeline.by_clock(self._day, metered_mw), need_mwh, profit))

    def price(self, slots: int) -> Floats:
        """From the day's start: the published prices if there are any yet, then the forecast."""
        span = self._first, self._first + slots
        if known := self._true_price or self._own_forecast:
            price = known.between(*span)
        else:
            assert self._latest is not None
            price = self._latest[self._timeline.clock(*span)]
        if self._published is not None:
            price[: len(self._published)] = self._published
        return price

    def fields(self, slots: int, agreement: Agreement) -> dict[str, Any]:
        """What all views share, from the day's start, for at least the day."""
        first, day_slots = self._first, self._end - self._first
        slots = max(slots, day_slots)
        price, terms, market = self.price(slots), self._terms, self._case.market
        rates = self._rate_book.rates(
            first, price, self._base_load_kw(first, first + slots), day_slots, agreement
        )
        import_mw, export_mw = self._limits_kw(first, first + slots) / KW_PER_MW
        site = Site(
            import_limit_mw=frozen(import_mw),
            export_limit_mw=frozen(export_mw),
            charge_cost=frozen(rates.network_tariff + terms.charge_wear),
            discharge_cost=frozen(
                rates.discharge_price
                + terms.discharge_wear
                - rates.export_premium
                - rates.service_fee
            ),
            unserved_price=terms.unserved_price,
        )
        return {
            "name": self._name,
            "times": self._timeline.times(first, first + slots).copy(deep=True),
            "day_slots": day_slots,
            "price": frozen(price),
            "site": site,
            "rates": rates,
            "terms": terms.model_copy(deep=True),
            "imbalance_spread": market.spread,
            "nodal": market.kind == "nodal",
            "solver": self._case.solver,
            "seed": self._case.seed,
        } | {
            f"reserve_{way}": one.terms(self._day, first, price)
            for way, one in self._reserve.products.items()
        }

    def _limits_kw(self, first: int, end: int) -> Floats:
        limits = np.full((2, end - first), np.inf)
        if self._limit is not None:
            limits[:] = self._limit.between(first, end)
        return (
            limits
            if self._feeder is None
            else np.minimum(limits, self._feeder.limits_kw(self._name, first, end))
        )

    def _base_load_kw(self, first: int, end: int) -> Floats:
        if self._base_load is not None:
            return self._base_load.between(first, end)
        if self._feeder is not None:
            return self._feeder.base_intake_kw(first, end)
        return self._exchange.system_load_kw(first, end)


def from_slot(fields: dict[str, Any], slot: int) -> dict[str, Any]:
    """The day's fields as seen from a later slot."""
    later = fields | {
        "times": fields["times"][slot:],
        "price": fields["price"][slot:],
        "day_slots": fields["day_slots"] - slot,
    }
    for key in ("site", "rates", "reserve_up", "reserve_down"):
        if key in fields:
            later[key] = _rest(fields[key], slot)
    return later


def _rest(table: _BySlot, slot: int) -> _BySlot:
    values = [
        value[slot:] if isinstance(value, np.ndarray) else value for value in vars(table).values()
    ]
    return type(table)(*values)
