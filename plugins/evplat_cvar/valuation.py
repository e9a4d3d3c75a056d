"""A contract view as the model's problem: what the ledger would pay for each choice."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from evplat import ContractView, Floats, Ints
from evplat_cvar.drivers import (
    BILLED,
    CHARGE,
    DISCHARGE,
    EXCESS,
    FLOWS,
    SESSIONS,
    UNSERVED,
    Drivers,
    Schedules,
)
from evplat_cvar.options import CvarOptions
from evplat_cvar.period import Calendar, outlook
from evplat_cvar.pool import without_export
from evplat_cvar.problem import Problem

_Point = tuple[float | None, float]
"""A price on a curve and the share that it wins. Without a curve, no price and everybody."""


class Valuation:
    """Scenarios are demand by price, and arrays by slot run over the period's regular days."""

    def __init__(
        self, view: ContractView, drivers: Drivers, need_mwh: Floats, options: CvarOptions
    ) -> None:
        self._view = view
        self._drivers = drivers
        self._options = options
        self._calendar = Calendar.of(view)
        self._outlook = outlook(view, self._calendar, need_mwh, options)
        self._price = self._outlook.price.values.reshape(-1, self._calendar.slots)

    def problem(self) -> Problem:
        view, calendar, demand = self._view, self._calendar, self._outlook.need_mwh
        hours = np.zeros((len(view.forwards.mw), calendar.slots))
        np.add.at(hours.T, calendar.period, view.forwards.delivers.T * view.dt_h)
        gain = hours @ self._price.T - (view.forwards.price * hours.sum(axis=1))[:, None]
        periods = self._netting_periods(hours)
        prices, profits, nets = [], [], []
        for (discharge_price, schedules), (charge_price, share) in product(
            self._schedules(), _points(view, "charge_curve")
        ):
            flows = self._flows(schedules, share)
            prices.append((charge_price, discharge_price))
            profits.append(self._profit(flows, charge_price, discharge_price).ravel())
            net_mwh = (flows[CHARGE] - flows[DISCHARGE]).reshape(-1, calendar.slots)
            nets.append(_summed(net_mwh, periods))
        return Problem(
            prices=prices,
            probability=np.outer(demand.probability, self._outlook.price.probability).ravel(),
            pool_profit=np.array(profits),
            # A period of net export leaves no room for forwards, but rules out no prices.
            net_mwh=np.maximum(nets, 0),
            block_mw=view.forwards.mw,
            block_hours=_summed(hours, periods),
            block_gain=np.tile(gain, len(demand)),
        )

    def _netting_periods(self, hours: Floats) -> Ints:
        """For each slot, the period in which forward energy must not exceed the fleet's."""
        slots = np.arange(self._calendar.slots)
        if self._options.netting == "slot":
            return slots
        keys = np.vstack([slots // self._calendar.day_slots, hours > 0])
        return np.asarray(np.unique(keys, axis=1, return_inverse=True)[1])

    def _schedules(self) -> Iterator[tuple[float | None, Schedules]]:
        view, points = self._view, _points(self._view, "discharge_curve")
        site = view.site if self._options.exports else without_export(view.site)
        for price, share in points if self._drivers.vehicles.discharge_kw.any() else points[:1]:
            change = 0.0 if price is None else price - view.rates.discharge_price
            priced = replace(view, site=replace(site, discharge_cost=site.discharge_cost + change))
            drivers = self._drivers.allowing_discharge(share)
            yield price, Schedules(priced, drivers, self._outlook.forecasts)

    def _flows(self, schedules: Schedules, share: float) -> Floats:
        """Flows by demand scenarios, by price scenarios, by slots. Stays run on into later days."""
        calendar, forecast_of = self._calendar, self._outlook.forecast_of
        sizes = share * self._outlook.need_mwh.values / self._drivers.need_mwh
        horizon = calendar.horizon.max() + 1
        flows = np.zeros((len(FLOWS), len(sizes), len(forecast_of), calendar.slots + horizon))
        for forecast in np.unique(forecast_of):
            days = np.flatnonzero((forecast_of == forecast).any(axis=0))
            planned = schedules.flows(forecast, sizes[:, days].ravel())
            by_clock = _summed(planned, calendar.horizon).reshape(
                len(sizes), len(days), 2, len(FLOWS), horizon
            )
            for day, (earlier, daily) in zip(days, by_clock.transpose(1, 2, 3, 0, 4), strict=True):
                span = slice(day * calendar.day_slots, day * calendar.day_slots + horizon)
                day_flows = daily if day else daily + earlier
                flows[:, :, forecast_of[:, day] == forecast, span] += day_flows[:, :, None]
        return flows[..., : calendar.slots]

    def _profit(
        self, flows: Floats, charge_price: float | None, discharge_price: float | None
    ) -> Floats:
        """The ledger's accounts, but for forwards, imbalance and flattening."""
        view, price = self._view, self._price
        terms, rates = view.terms, view.rates
        charge, discharge, billed = flows[CHARGE], flows[DISCHARGE], flows[BILLED]
        follows = terms.retail_follows_market
        retail = self._daily(rates.retail_price - follows * view.price, charge_price)
        energy_cost = (price + self._daily(rates.network_tariff)) * charge
        energy_cost -= (price + self._daily(rates.export_premium)) * discharge
        profit = (retail + follows * price) * billed - energy_cost
        profit += terms.service_fee_share * np.abs(price) * billed
        profit -= self._daily(rates.discharge_price, discharge_price) * discharge
        profit -= terms.unserved_price * flows[UNSERVED]
        if terms.has_tariff:
            profit += price * flows[EXCESS]
        if terms.export_price is not None:
            profit += (self._daily(rates.export_price) - price) * np.maximum(discharge - charge, 0)
        if owners := terms.owner_contract:
            # Owners are taken to schedule as the fleet does, so their bills return the wear.
            profit += owners.cost_share * energy_cost - owners.rebate * flows[SESSIONS]
        else:
            profit -= terms.charge_wear * charge + terms.discharge_wear * discharge
        return np.asarray(profit.sum(axis=-1))

    def _daily(self, rate: Floats, chosen: float | None = None) -> Floats:
        """The first day's rate on every day, unless a price is chosen in its place."""
        rate = rate if chosen is None else np.full(len(rate), chosen)
        return np.tile(self._calendar.first_day(rate), self._calendar.days)


def _points(view: ContractView, curve: str) -> list[_Point]:
    points: list[_Point] = sorted((one.price, one.share) for one in getattr(view.terms, curve))
    return points or [(None, 1.0)]


def _summed(values: Floats, groups: Ints) -> Floats:
    """Sums along the last axis, by group."""
    sums = np.zeros((*values.shape[:-1], groups.max() + 1))
    np.add.at(sums.T, groups, values.T)
    return sums
