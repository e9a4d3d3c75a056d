"""`market.virtual_mw`: awards and forwards held to what a site could carry, plus that much."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, frozen
from evplat.fleet.physics.turns import filled_in_order
from evplat.fleet.sessions.sources import SessionForecast
from evplat.fleet.vehicles import Vehicles
from evplat.grid.transmission.offers import Offers
from evplat.market.contracts import Agreement
from evplat.market.orders import Order
from evplat.products.context import AggregatorContext
from evplat.strategy.views import BidView, ContractView, View

_ROUNDING_MW = 1e-6


class Rating(NamedTuple):
    """Power taken and given, summed over chargers or a whole site."""

    charge_kw: float
    discharge_kw: float

    @classmethod
    def at_busiest(cls, vehicles: Vehicles) -> "Rating":
        """The most that is ever plugged in at once."""
        order = np.argsort(np.r_[vehicles.departure_slot, vehicles.arrival_slot], kind="stable")

        def peak_kw(kw: Floats) -> float:
            return float(np.cumsum(np.r_[-kw, kw][order]).max(initial=0))

        return cls(peak_kw(vehicles.charge_kw), peak_kw(vehicles.discharge_kw))


class PositionLimits:
    """Every installed charger counts, also where no vehicle is expected, since forecasts err."""

    def __init__(self, context: AggregatorContext, sessions: SessionForecast) -> None:
        self._context = context
        self._sessions = sessions
        self._virtual_mw = context.inputs.case.market.virtual_mw

    def held_order(self, order: Order, view: BidView) -> Order:
        if self._virtual_mw is None:
            return order
        energy, day = order.energy, slice(view.day_slots)
        buys_mw, sells_mw = -energy.least_mw.sum(axis=1), energy.most_mw.sum(axis=1)
        chargers = self._chargers(view, buys_mw.max(), sells_mw.max())
        import_mw = np.minimum(chargers.charge_kw / KW_PER_MW, view.site.import_limit_mw[day])
        export_mw = np.minimum(chargers.discharge_kw / KW_PER_MW, view.site.export_limit_mw[day])
        over_buy_mw = buys_mw - np.maximum(import_mw, 0) - self._virtual_mw
        over_sell_mw = sells_mw - np.maximum(export_mw, 0) - self._virtual_mw
        if max(over_buy_mw.max(), over_sell_mw.max()) <= _ROUNDING_MW:
            return order
        self._note("bids")
        return replace(order, energy=_trimmed(energy, over_buy_mw, over_sell_mw))

    def held_agreement(self, agreement: Agreement, view: ContractView) -> Agreement:
        """Each block is cut in proportion, as far as its fullest hour needs."""
        if self._virtual_mw is None or not agreement.forward_mw.any():
            return agreement
        delivers = view.forwards.delivers
        bought_mw = agreement.forward_mw @ delivers
        most_mw = self._at_meter(view).charge_kw / KW_PER_MW + self._virtual_mw
        if bought_mw.max() <= most_mw + _ROUNDING_MW:
            return agreement
        self._note("forwards")
        fullest_mw = (delivers * bought_mw).max(axis=1)
        kept = np.minimum(most_mw / np.maximum(fullest_mw, _ROUNDING_MW), 1)
        return replace(agreement, forward_mw=frozen(agreement.forward_mw * kept))

    def held_trade(self, mw: float, position_mw: float, view: View) -> float:
        """An intraday trade may always make a position smaller."""
        if self._virtual_mw is None or not mw:
            return mw
        site = self._at_meter(view)
        most_mw = max(site.charge_kw / KW_PER_MW + self._virtual_mw - position_mw, 0.0)
        least_mw = min(-site.discharge_kw / KW_PER_MW - self._virtual_mw - position_mw, 0.0)
        if least_mw - _ROUNDING_MW <= mw <= most_mw + _ROUNDING_MW:
            return mw
        self._note("intraday trades")
        return min(max(mw, least_mw), most_mw)

    def _at_meter(self, view: View) -> Rating:
        """The most that the whole site could take and give in any slot of a view."""
        chargers, site = self._chargers(view, np.inf, np.inf), view.site
        battery_kw = site.battery.kw if site.battery else 0.0
        import_kw = min(chargers.charge_kw + battery_kw, site.import_limit_mw.max() * KW_PER_MW)
        export_kw = min(chargers.discharge_kw + battery_kw, site.export_limit_mw.max() * KW_PER_MW)
        building_kw, solar_kw = (
            0.0 if mw is None else float(np.max(mw)) * KW_PER_MW
            for mw in (site.building_mw, site.solar_mw)
        )
        return Rating(import_kw + building_kw, export_kw + solar_kw)

    def _chargers(self, view: View, buys_mw: float, sells_mw: float) -> Rating:
        """The installed chargers; or the view's vehicles, if a bid needs more and they are more."""
        installed = self._installed
        enough = installed.charge_kw >= (buys_mw - _ROUNDING_MW) * KW_PER_MW
        if enough and installed.discharge_kw >= (sells_mw - _ROUNDING_MW) * KW_PER_MW:
            return installed
        return Rating(*np.maximum(installed, Rating.at_busiest(view.vehicles)))

    @cached_property
    def _installed(self) -> Rating:
        """One charger for each vehicle of a day. A log has as many as its busiest moment shows."""
        fleet, inputs = self._context.settings.fleet, self._context.inputs
        if fleet.commuters is not None:
            commuters = inputs.case.commuters[fleet.commuters]
            kwh = commuters.vehicles * max(model.battery_kwh for model in commuters.models)
            return Rating(kwh * commuters.charge_c_rate, kwh * commuters.discharge_c_rate)
        if fleet.vehicles is None:
            days = [self._sessions.truth(day) for day in range(-1, inputs.timeline.days)]
            return Rating.at_busiest(Vehicles.join(days))
        charge_kw = sum(model.share * model.charger_kw for model in fleet.models)
        discharge_kw = sum(model.share * model.discharge_kw for model in fleet.models)
        return Rating(
            fleet.vehicles * (charge_kw if fleet.models else fleet.charger_kw),
            fleet.vehicles * (discharge_kw if fleet.models else fleet.discharge_kw),
        )

    def _note(self, what: str) -> None:
        self._context.inputs.note(
            f"{self._context.name}: {what} were cut to what its chargers and connection could "
            "carry, plus market.virtual_mw."
        )


def _trimmed(offers: Offers, over_buy_mw: Floats, over_sell_mw: Floats) -> Offers:
    """Cut a bid curve by so many MW at each end.

    It buys most at its lowest prices and sells most at its highest, so those parts go.
    """
    width_mw = offers.most_mw - offers.least_mw
    lowest_price = offers.price + offers.slope * offers.least_mw
    highest_price = offers.price + offers.slope * offers.most_mw
    least_mw = offers.least_mw + filled_in_order(width_mw, lowest_price, over_buy_mw[:, None])
    width_mw = offers.most_mw - least_mw
    most_mw = offers.most_mw - filled_in_order(width_mw, -highest_price, over_sell_mw[:, None])
    return replace(offers, least_mw=least_mw, most_mw=np.maximum(most_mw, least_mw))
