"""Carbon: the tonnes behind the site's net import, and a price on them."""

from evplat.arrays import Floats
from evplat.case.forecasts import Forecaster
from evplat.errors import InputError
from evplat.market.day import AggregatorDay
from evplat.products.base import Horizon, Party, Product
from evplat.products.charges import Charge, Quantity
from evplat.products.settlement import Settlement

_KG_PER_T = 1000.0


class Carbon(Product):
    name = "carbon"
    tables = {"carbon": "day:s aggregator:s carbon_t"}

    def __init__(self, party: Party) -> None:
        super().__init__(party)
        series = party.inputs.case.market.carbon_kg_per_mwh
        self._intensity = party.inputs.optional("market.carbon_kg_per_mwh", series, least=0)
        self._price_per_t = party.settings.terms.carbon_price
        self._now = 0
        if self._price_per_t and not self.offered:
            raise InputError(
                f"{party.key}.terms.carbon_price: there is no intensity to price. "
                "Give market.carbon_kg_per_mwh, or a network's generators their carbon_kg_per_mwh"
            )
        if self._intensity and 0 < self._intensity.between(0, self.timeline.slots).max() < 1.5:
            party.inputs.note("market.carbon_kg_per_mwh: these look like kg per kWh, not per MWh.")

    @property
    def offered(self) -> bool:
        return bool(self._intensity or self.party.exchange.intensity)

    def charges(self, horizon: Horizon) -> list[Charge]:
        if not (self._price_per_t and self.offered):
            return []
        return [self._charge(self._expected(horizon), estimate=True)]

    def after_slot(self, day: AggregatorDay, slot: int) -> None:
        self._now = day.market.first + slot + 1

    def settle(self, settlement: Settlement) -> None:
        if not self.offered:
            return
        kg_per_mwh = self._actual(settlement)
        kg = (kg_per_mwh * settlement.measured(Quantity.NET_IMPORT)).sum()
        date = settlement.day.market.date
        settlement.rows.add("carbon", day=date, aggregator=self.party.name, carbon_t=kg / _KG_PER_T)
        settlement.book_charge(self._charge(kg_per_mwh, estimate=False))

    def _expected(self, horizon: Horizon) -> Floats:
        """The intensity in kg per MWh that plans count on."""
        if self._intensity is None:
            assert self.party.exchange.intensity is not None
            return self.party.exchange.intensity.expected(*horizon.span)
        if self.party.foresight:
            return self._intensity.between(*horizon.span)
        first, end = horizon.span
        # A day that is under way keeps the forecast that it started with.
        return Forecaster(self._intensity, by_weekday=False).at(min(self._now, first), first, end)

    def _actual(self, settlement: Settlement) -> Floats:
        """The settled day's intensity in kg per MWh."""
        if self._intensity is None:
            assert self.party.exchange.intensity is not None
            return self.party.exchange.intensity.actual(settlement.day.market.number)
        return self._intensity.between(settlement.day.market.first, settlement.day.market.end)

    def _charge(self, kg_per_mwh: Floats, *, estimate: bool) -> Charge:
        return Charge(
            account="carbon",
            payer=self.party.name,
            payee="carbon authority",
            quantity=Quantity.NET_IMPORT,
            price=self._price_per_t * kg_per_mwh / _KG_PER_T,
            estimate=estimate,
        )
