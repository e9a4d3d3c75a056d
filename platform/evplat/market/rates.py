"""An aggregator's terms as values by slot."""

from dataclasses import dataclass

import numpy as np

from evplat.arrays import Floats, frozen, sliced
from evplat.case.inputs import Inputs
from evplat.case.known import Known, Release
from evplat.case.terms import Terms
from evplat.market.contracts import Agreement
from evplat.market.day import TradingDay

_SERIES = "retail_price", "discharge_price", "network_tariff", "export_premium", "export_price"


@dataclass(frozen=True)
class Rates:
    """Per MWh at the meter. Those that follow the market use its published or forecast price."""

    retail_price: Floats
    """Paid by a charging driver, before the fee and the policy price."""
    discharge_price: Floats
    """Paid to a discharging driver, before the fee and the policy price."""
    service_fee: Floats
    policy_price: Floats
    network_tariff: Floats
    export_premium: Floats
    export_price: Floats
    """Received for the site's net export."""
    base_load_kw: Floats
    """The load that flattening is measured against; NaN if the case has none."""


class RateBook:
    def __init__(self, key: str, terms: Terms, inputs: Inputs) -> None:
        self._terms = terms
        self._series = {
            name: inputs.profile(f"{key}.{name}", getattr(terms, name) or 0.0, "per MWh")
            for name in _SERIES
        }

    def rates(self, day: TradingDay, known: Known, price: Floats, base_load_kw: Floats) -> Rates:
        """From the day's start. A file's rates may follow the market, so they come out with it."""
        terms, agreement = self._terms, day.agreement
        first, end = day.market.first, day.market.first + len(price)
        values = {
            name: known.series(
                series, Release.PUBLICATION, first, end, price if name == "export_price" else 0.0
            )
            for name, series in self._series.items()
        }
        if terms.retail_follows_market:
            values["retail_price"] += price
        if agreement.charge_price is not None:
            values["retail_price"][:] = agreement.charge_price
        if agreement.discharge_price is not None:
            values["discharge_price"][:] = agreement.discharge_price
        if terms.export_price is None:
            values["export_price"] = price
        high = base_load_kw > terms.policy_threshold * base_load_kw[: day.market.slots].max()
        values |= {
            "service_fee": terms.service_fee_share * np.abs(price),
            "policy_price": terms.policy_price * high,
            "base_load_kw": base_load_kw,
        }
        return Rates(**{name: frozen(value) for name, value in values.items()})


def agreed_prices(agreement: Agreement) -> tuple[float, float]:
    return agreement.charge_price or 0.0, agreement.discharge_price or 0.0


def session_prices(day: TradingDay, rates: Rates, terms: Terms) -> Floats:
    """For a published day, slots by the fields of `SlotPrices`."""
    price, rates = day.award.price, sliced(rates, slice(day.market.slots))
    # Without a tariff, satisfaction weighs the policy price against the market's.
    retail = rates.retail_price if terms.has_tariff else np.maximum(price, 0)
    drivers = retail + rates.service_fee, rates.discharge_price - rates.service_fee
    agreed = np.outer(agreed_prices(day.agreement), np.ones(len(price)))
    return np.array([price, *drivers, rates.policy_price, *agreed]).T.copy()


def flattening(base_load: Floats, site_load: Floats) -> float:
    """`M_day = 1 - cv(base + site)/cv(base)`; NaN for a flat base, or a mean of zero or less."""
    total = base_load + site_load
    if not (
        base_load.mean() > 0 and total.mean() > 0 and base_load.std() > 1e-9 * base_load.mean()
    ):
        return float("nan")
    return float(1 - (total.std() / total.mean()) / (base_load.std() / base_load.mean()))
