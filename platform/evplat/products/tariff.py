"""The utility's bill: energy, demand and fixed charges, credits, minimums and tax.

Each month's bill is booked as it rises from day to day.
"""

from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, frozen
from evplat.case.known import Forecaster
from evplat.errors import blame
from evplat.fleet.planning.plans import Site
from evplat.fleet.planning.program import Term
from evplat.fleet.planning.tariff_rows import SolarSoldApart, WholeBill
from evplat.products import tariff_notes
from evplat.products.base import Product
from evplat.products.charges import Charge, Quantity
from evplat.products.context import AggregatorContext, Horizon
from evplat.products.demand_charges import demand_charges, settle_peaks
from evplat.products.network import NETWORK
from evplat.products.settlement import Settlement
from evplat.site.signals import Reading
from evplat.tariffs.account import Account, AccountState
from evplat.tariffs.algebra import as_number
from evplat.tariffs.outlook import Outlook, expected_prices, first_tiers, outlook_end
from evplat.tariffs.peaks import Peak, PeakPrices, PeakRecord
from evplat.tariffs.reading import Tariff, read_tariff
from evplat.tariffs.run_tariff import Readings, RunTariff

_WEEK = 7


@dataclass
class TariffState:
    site: AccountState
    without_vehicles: AccountState
    withheld_kw: list[Floats]
    """By charge and period, the most that one day's withheld energy could have added to a peak."""
    outlook: Outlook
    booked: dict[str, float] = field(default_factory=dict)
    """By account, of the month under way."""
    booked_without_vehicles: dict[str, float] = field(default_factory=dict)


class UtilityTariff(Product):
    name = "tariff"
    tables = {
        "peaks": "aggregator:s charge:s period:s start:t end:t share time:t interval_minutes:i "
        "interval_kw peak_kw amount without_vehicles_kw billed_kw",
        "statements": "aggregator:s month:s share account:s line:s quantity unit:s price amount",
    }

    def __init__(self, context: AggregatorContext) -> None:
        super().__init__(context)
        inputs, terms, key = context.inputs, context.settings.terms, f"{context.key}.terms"
        slots, premises, fleet = self.timeline.slots, context.premises, context.settings.fleet
        self._import_tariff = inputs.profile(
            f"{key}.import_tariff", terms.import_tariff or 0.0, "per MWh"
        )
        self._import_price = self._import_tariff.between(0, slots)
        discharges = fleet.discharge_kw or any(model.discharge_kw for model in fleet.models)
        self._stores = bool(discharges or fleet.commuters or premises.battery)
        exports = self._stores or premises.load_kw.min() < 0
        with blame(f"{key}.tariff"):
            self._stated = read_tariff(terms.tariff, exports=exports) if terms.tariff else Tariff()
        self._charges = demand_charges(context, self._stated)
        with blame(f"{key}.tariff"):
            self._tariff = RunTariff(self._stated, self.timeline, self._charges)
        self._is_linear = self._tariff.is_linear(exports=exports or bool(context.settings.solar_kw))
        tariff_notes.note_terms(context, self._stated, self._tariff, self._import_price)
        self.state: TariffState = TariffState(
            site=AccountState.at_start(slots, self._charges),
            without_vehicles=AccountState.at_start(slots, self._charges),
            withheld_kw=[np.zeros(len(charge.periods.share)) for charge in self._charges],
            outlook=first_tiers(self._tariff),
        )
        self._site = self._account(self.state.site)

    @staticmethod
    def is_offered(context: AggregatorContext) -> bool:
        terms = context.settings.terms
        return terms.import_tariff is not None or bool(terms.tariff or terms.demand_charges)

    def charges(self, horizon: Horizon) -> list[Charge]:
        """What one more MWh adds to the bill. `settle` books the bill itself."""
        self._review_outlook(horizon)
        if self._is_planned_whole(*horizon.span) and self.state.site.now < horizon.day.market.end:
            return []
        name, tariff, outlook = self.context.name, self._tariff, self.state.outlook
        buy = sell = tariff.by_slot(outlook.import_price, *horizon.span)
        if tariff.metering in ("net_billing", "hourly_net_billing") or self._is_linear:
            sell = tariff.by_slot(outlook.sell_price, *horizon.span)
        weight = outlook.import_tariff_weight[tariff.periods.number[slice(*horizon.span)]]
        buy = buy + weight * horizon.series(self._import_tariff)
        return [
            Charge("import_tariff", name, NETWORK, Quantity.NET_IMPORT, buy, estimate=True),
            Charge("export_credit", NETWORK, name, Quantity.NET_EXPORT, sell, estimate=True),
        ]

    def place(self, site: Site, first: int) -> Site:
        if self._is_linear and not self._charges:
            return site
        end, tariff, outlook = first + len(site.charge_cost), self._tariff, self.state.outlook
        records, terms = self.site.records, dict[str, Term](site.terms)
        if self._is_planned_whole(first, end):
            records = [one for one in records if not one.intervals.terms.is_monthly_price]
            terms["tariff"] = self._whole_bill(end)
        elif tariff.excludes_solar and (self._stores or site.has_devices):
            prices = outlook.import_price, outlook.sell_price
            buy, sell = (frozen(tariff.by_slot(price, first, end)) for price in prices)
            terms["tariff"] = SolarSoldApart(buy, sell)
        peaks = [peak for record in records for peak in self._peaks(record, first, end)]
        return replace(site, peaks=tuple(peaks), terms=terms)

    def after_slot(self, reading: Reading) -> None:
        self.site.add(reading.net_kw, reading.solar_kw)

    def settle(self, settlement: Settlement) -> None:
        state, site, day = self.state, self.site, settlement.day.market
        alone, net_kw = self._account(state.without_vehicles), settlement.without_vehicles_kw
        solar_kw = settlement.meter.building_kw - net_kw
        for reading in zip(net_kw.tolist(), solar_kw.tolist(), strict=True):
            alone.add(*reading)
        for number in self._tariff.periods.between(day.first, day.end):
            is_over = self._tariff.months[number].end <= day.end
            for account, rise in _rises(site.amounts(number), state.booked, is_over).items():
                settlement.book.pay(self.context.name, NETWORK, account, rise)
            booked = state.booked_without_vehicles
            for account, rise in _rises(alone.amounts(number), booked, is_over).items():
                settlement.without_vehicles[account] += rise
            if is_over:
                self._record_statement(settlement, number)
        settle_peaks(settlement, site.records, alone.records, state.withheld_kw)
        if day.end == self.timeline.slots:
            tariff_notes.note_outcome(self.context, self._stated, site)

    @property
    def site(self) -> Account:
        if self._site.state is not self.state.site:  # a saved state has been restored
            self._site = self._account(self.state.site)
        return self._site

    def _account(self, state: AccountState) -> Account:
        return Account(self._tariff, self._charges, self._import_price, state)

    def _is_planned_whole(self, first: int, end: int) -> bool:
        """Whether a view knows all that is left of the run, and so can weigh the bill itself."""
        context, now = self.context, self.state.site.now
        sees_all = context.foresight and first <= now and end == self.timeline.slots
        return sees_all and not (self._is_linear or context.is_nodal)

    def _whole_bill(self, end: int) -> WholeBill:
        """The rest of the bill as a cost term. It holds copies, which a strategy may change."""
        ahead = self.site.ahead(end)
        readings = Readings(*map(frozen, ahead.readings))
        carried = deepcopy(ahead.carried)
        return WholeBill(replace(ahead, tariff=self._shown, readings=readings, carried=carried))

    @cached_property
    def _shown(self) -> RunTariff:
        return deepcopy(self._tariff)

    def _peaks(self, record: PeakRecord, first: int, end: int) -> list[Peak]:
        charge, expected = record.intervals, dict[int, PeakPrices]()
        if self.state.outlook.peak_prices and charge.terms.is_monthly_price:
            expected = self.state.outlook.peak_prices[self._tariff.charges.index(charge)]
        periods = record.periods.between(first, end)
        return [record.standing(at, first, end, expected.get(at)) for at in periods]

    def _review_outlook(self, horizon: Horizon) -> None:
        """Work out the bill's marginal prices anew, once before each market day's first slot."""
        state, day, now = self.state, horizon.day.market, self.state.site.now
        if self._is_linear or state.outlook.slot == now or now not in (0, day.first):
            return
        ahead = self.site.ahead(outlook_end(self._tariff, now))
        latest = self._first_day(horizon) if not now else self._latest_days(now)
        state.outlook = expected_prices(ahead, latest)

    def _latest_days(self, now: int) -> Readings:
        day = self.timeline.slots_per_day
        first = max(now - _WEEK * day, 0)
        return Readings(*(values[first:now] for values in self.site.readings))

    def _first_day(self, horizon: Horizon) -> Readings:
        """Before anything is metered: the day's forecast, with its vehicles charging at once."""
        premises, slots = self.context.premises, horizon.day.market.slots
        building_kw = Forecaster(premises.building, by_weekday=True).at(0, 0, slots)
        solar_kw = Forecaster(premises.solar, by_weekday=False).at(0, 0, slots)
        net_kw = building_kw - solar_kw + horizon.day.forecast.uncontrolled_kw(slots)
        price = horizon.series(self._import_tariff)[:slots]
        return Readings(net_kw / KW_PER_MW, solar_kw / KW_PER_MW, price)

    def _record_statement(self, settlement: Settlement, number: int) -> None:
        month = self._tariff.months[number]
        for line in self.site.bill(number).lines:
            amount, quantity = as_number(line.amount), as_number(line.quantity)
            if abs(amount) > 1e-9 or abs(quantity) > 1e-6:
                settlement.rows.add(
                    "statements",
                    aggregator=self.context.name,
                    month=month.label,
                    share=month.share,
                    account=line.account,
                    line=line.name[:1].upper() + line.name[1:],
                    quantity=quantity,
                    unit=line.unit,
                    price=line.price,
                    amount=amount,
                )


def _rises(amounts: dict[str, float], booked: dict[str, float], is_over: bool) -> dict[str, float]:
    """Each account's rise since it was last booked. Updates `booked`."""
    rises = {account: amount - booked.get(account, 0.0) for account, amount in amounts.items()}
    booked.clear()
    booked.update({} if is_over else amounts)
    return rises
