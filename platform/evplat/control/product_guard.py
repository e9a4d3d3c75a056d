"""The products of one aggregator, with every call to a plugin's guarded."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from evplat.errors import InputError, ProductError
from evplat.products.base import Product
from evplat.products.catalogue import PRODUCTS
from evplat.products.charges import Charge, Quantity
from evplat.products.context import AggregatorContext, Horizon
from evplat.products.settlement import Settlement
from evplat.strategy.registry import own_traceback

_STEPS = (
    "charges",
    "cost_terms",
    "show",
    "place",
    "accept",
    "others_mw",
    "quote",
    "after_slot",
    "metered",
    "settle",
)
_ONE_NUMBER = Quantity.UNSERVED, Quantity.SESSIONS


def products_of(context: AggregatorContext, kinds: Sequence[type[Product]]) -> list[Product]:
    """An instance of each kind that the case offers to this aggregator."""
    products: list[Product] = []
    sellers: dict[str, Product] = {}
    for kind in kinds:
        if kind in PRODUCTS:
            products += [kind(context)] if kind.is_offered(context) else []
        elif product := guarded(kind.name, context.name, "setup", _set_up, kind, context):
            products.append(product)
    for product in products:
        for market in product.markets:
            if (other := sellers.setdefault(market.name, product)) is not product:
                raise ProductError(
                    f"products {other.name} and {product.name} both have a market '{market.name}'"
                )
    return products


def guarded(name: str, owner: str, step: str, call: Callable[..., Any], *arguments: Any) -> Any:
    """Call a product's step, and name the product in whatever goes wrong."""
    place = f"product {name} of {owner}, in {step}"
    try:
        return call(*arguments)
    except InputError:
        raise
    except ProductError as error:
        raise ProductError(f"{place}: {error}") from None
    except (Exception, SystemExit) as error:
        if step == "accept" and isinstance(error, ValueError):
            raise ValueError(f"product {name} refuses it: {error}") from error
        raise ProductError(f"{place}, raised:\n{own_traceback(error)}") from error


def _set_up(kind: type[Product], context: AggregatorContext) -> Product | None:
    if not kind.is_offered(context):
        return None
    product = kind(context)
    for market in product.markets:
        if market.capacity_price is None or not market.calls:
            raise ProductError(f"the market '{market.name}' needs a price, and calls")
        price = market.capacity_price.between(0, product.timeline.slots)
        shares = np.array([one.between(0, len(price)) for one in market.calls.values()])
        if not (np.isfinite(price).all() and ((shares >= 0) & (shares <= 1)).all()):
            raise ProductError(f"'{market.name}' needs finite prices, and calls from 0 to 1")
    steps: dict[str, Any] = {step: getattr(product, step) for step in _STEPS}
    steps["charges"] = partial(_checked_charges, product.charges)
    steps["cost_terms"] = partial(_named_terms, kind.name, product.cost_terms)
    steps["settle"] = partial(_checked_settlement, product.settle)
    for step, call in steps.items():
        setattr(product, step, partial(guarded, kind.name, context.name, step, call))
    return product


def _checked_charges(step: Callable[[Horizon], Sequence[Charge]], horizon: Horizon) -> list[Charge]:
    charges = []
    for charge in step(horizon):
        if not (isinstance(charge, Charge) and isinstance(charge.quantity, Quantity)):
            raise ProductError(f"expected a Charge on a Quantity, not {charge!r:.60}")
        price, slots = np.asarray(charge.price, float), len(horizon.price)
        if not np.isfinite(price).all():
            raise ProductError(f"the price of '{charge.account}' is not finite")
        if price.ndim and (charge.quantity in _ONE_NUMBER or price.shape != (slots,)):
            by_slot = "" if charge.quantity in _ONE_NUMBER else f", or the horizon's {slots} slots"
            raise ProductError(f"the price of '{charge.account}' must be one number{by_slot}")
        charges.append(replace(charge, price=price if price.ndim else float(price)))
    return charges


def _named_terms(
    name: str, step: Callable[[int, int], Mapping[str, Any]], first: int, end: int
) -> dict[str, Any]:
    """Prefix each term with the product's name, so that two products' terms cannot clash."""
    terms = step(first, end)
    for key, term in terms.items():
        if not hasattr(term, "add_to"):
            raise ProductError(f"'{key}' is no Term: it lacks `add_to`")
    return {f"{name}_{key}": term for key, term in terms.items()}


def _checked_settlement(step: Callable[[Settlement], None], settlement: Settlement) -> None:
    step(settlement)
    day = settlement.day.market.date
    if (account := settlement.book.not_finite) is not None:
        raise ProductError(f"it booked a number that is not finite in '{account}' on {day}")
    if not np.isfinite(settlement.instructed_mw).all():
        raise ProductError(f"it settled a power that is not finite on {day}")
