"""Demand response: the reductions that a partner sells, and the aggregator's share of the pay."""

from dataclasses import dataclass, field, replace

import numpy as np

from evplat.arrays import KW_PER_MW, Bools, Floats, frozen
from evplat.case.products import TimeOfUse
from evplat.errors import InputError, blame
from evplat.market.bids import Bid
from evplat.market.day import MarketDay, TradingDay
from evplat.products.base import Product
from evplat.products.context import AggregatorContext, Horizon, Stage
from evplat.products.portfolio import PortfolioTerms, Reduction, RewardSteps
from evplat.products.settlement import Settlement
from evplat.products.view_parts import ViewParts


@dataclass
class PortfolioState:
    """By open day."""

    terms: dict[int, PortfolioTerms] = field(default_factory=dict)
    sold: dict[int, Reduction] = field(default_factory=dict)


class DemandResponse(Product):
    name = "demand_response"

    def __init__(self, context: AggregatorContext) -> None:
        super().__init__(context)
        portfolio, inputs = context.settings.portfolio, context.inputs
        assert portfolio is not None
        self._settings = portfolio
        key = self._key = f"{context.key}.portfolio"
        self._loads = {
            name: inputs.profile(f"{key}.classes.{name}.load_mw", one.load_mw, "MW", least=0)
            for name, one in portfolio.classes.items()
        }
        self._terms(0, np.zeros(1))  # refuses impossible settings before the run
        self.state: PortfolioState = PortfolioState()

    @staticmethod
    def is_offered(context: AggregatorContext) -> bool:
        return context.settings.portfolio is not None

    def show(self, horizon: Horizon, parts: ViewParts) -> None:
        if horizon.stage is Stage.BID:
            day = horizon.day.market
            fleet_load_mw = horizon.vehicles.uncontrolled_kw(day.slots) / KW_PER_MW
            terms = self.state.terms[day.number] = self._terms(day.first, fleet_load_mw)
            parts.portfolio = replace(terms, steps=dict(terms.steps))

    def accept(self, day: TradingDay, bid: Bid) -> None:
        number = day.market.number
        self.state.sold.pop(number, None)
        if bid.demand_response is not None:
            self.state.sold[number] = self.state.terms[number].reduction(bid.demand_response)

    def others_mw(self, day: MarketDay) -> Floats | float:
        sold = self.state.sold.get(day.number)
        return -sold.customers_mw if sold else 0.0

    def settle(self, settlement: Settlement) -> None:
        """Whoever serves the load buys the reductions at the day-ahead price."""
        number = settlement.day.market.number
        terms, sold = self.state.terms.pop(number), self.state.sold.pop(number, None)
        if sold is None:
            return
        settlement.columns["schedule"]["demand_response_mw"] = sold.customers_mw
        name, book = settlement.name, settlement.book
        partner, per_mw = f"{name} partner", settlement.award.price * settlement.dt_h
        book.pay("load", partner, "demand_response", per_mw * (sold.customers_mw + sold.fleet_mw))
        book.pay(partner, f"{name} customers", "rewards", sold.rewards * settlement.dt_h)
        book.pay(partner, name, "demand_response", terms.fleet_share * per_mw * sold.fleet_mw)

    def _terms(self, first: int, fleet_load_mw: Floats) -> PortfolioTerms:
        """`fleet_load_mw` is what the drivers would draw, by slot, under a flat tariff."""
        settings, end = self._settings, first + len(fleet_load_mw)
        peak = np.isin(self.timeline.hours(first, end), settings.peak_hours)
        hours = len(set(settings.peak_hours))
        tariff_mw, steps = np.zeros(end - first), {}
        for name, customers in settings.classes.items():
            load = self._loads[name].between(first, end)
            with blame(f"{self._key}.classes.{name}.tariff"):
                tariff_mw += load * _tariff_response(customers.tariff, peak, hours)
            shares = [settings.participation * step.share for step in customers.steps]
            steps[name] = RewardSteps(
                frozen(np.outer(load, shares)), frozen([step.reward for step in customers.steps])
            )
        with blame(f"{self._key}.fleet_tariff"):
            fleet_mw = fleet_load_mw * _tariff_response(settings.fleet_tariff, peak, hours)
        least = -np.inf if settings.min_mw is None else settings.min_mw
        most = np.inf if settings.max_mw is None else settings.max_mw
        if least > most:
            raise InputError(f"{self._key}: min_mw is above max_mw")
        return PortfolioTerms(
            frozen(tariff_mw), frozen(fleet_mw), steps, least, most, settings.fleet_share
        )


def _tariff_response(tariff: TimeOfUse | None, peak: Bools, peak_hours: int) -> Floats:
    """The share by which load falls in each slot: `-sum_k elasticity[period, k]*change_k`."""
    if tariff is None:
        return np.zeros(len(peak))
    change = np.array([tariff.peak_price, tariff.off_peak_price]) / tariff.flat_price - 1
    if tariff.sum_over_hours:
        change *= [peak_hours, 24 - peak_hours]
    response = -np.array(tariff.elasticity) @ change
    if response.max() > 1:
        raise InputError(f"these elasticities would remove {response.max():.0%} of the load")
    return np.asarray(np.where(peak, response[0], response[1]))
