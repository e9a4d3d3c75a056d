"""Money stated once: the same charge goes to the planner's cost and to the ledger."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from evplat.arrays import Floats, frozen
from evplat.case.terms import Terms
from evplat.fleet.planning.plans import Site
from evplat.products.base import Horizon


class Quantity(Enum):
    """What a price applies to. All are in MWh but `SESSIONS`."""

    CHARGED = auto()
    DISCHARGED = auto()
    BILLED = auto()
    """Charged towards a driver's need."""
    NET = auto()
    """Taken at the site's meter; negative when the site exports."""
    NET_EXPORT = auto()
    UNSERVED = auto()
    SESSIONS = auto()


@dataclass(frozen=True, kw_only=True)
class Charge:
    account: str
    payer: str
    payee: str
    quantity: Quantity
    price: Floats | float
    """For each slot of the horizon, or one number. `UNSERVED` and `SESSIONS` take one number."""

    def cost_to(self, party: str) -> Floats | float:
        """The price as a cost: negative for the payee, and zero for a bystander."""
        return self.price * ((party == self.payer) - (party == self.payee))


def site_of(name: str, horizon: Horizon, charges: Sequence[Charge], terms: Terms) -> Site:
    """An aggregator's limits, and its charges in the form that plans weigh."""

    def cost(quantity: Quantity) -> Floats:
        own = (charge.cost_to(name) for charge in charges if charge.quantity is quantity)
        return np.asarray(sum(own, np.zeros(len(horizon.price))))

    def nonzero(values: Floats) -> Floats | None:
        return frozen(values) if values.any() else None

    billed = -cost(Quantity.BILLED)
    at_market = horizon.rates.service_fee + terms.retail_follows_market * horizon.price
    return Site(
        import_limit_mw=frozen(horizon.import_limit_mw),
        export_limit_mw=frozen(horizon.export_limit_mw),
        charge_cost=frozen(cost(Quantity.CHARGED) + cost(Quantity.NET)),
        discharge_cost=frozen(cost(Quantity.DISCHARGED) - cost(Quantity.NET)),
        unserved_price=float(cost(Quantity.UNSERVED)[0]),
        session_cost=float(cost(Quantity.SESSIONS)[0]),
        billed_price=frozen(billed) if billed.any() or terms.has_tariff else None,
        billed_at_market=nonzero(at_market),
        excess_price=frozen(horizon.price) if terms.has_tariff else None,
        net_export_cost=nonzero(cost(Quantity.NET_EXPORT)),
    )
