"""The fields of a view that products fill in."""

from dataclasses import dataclass

from evplat.arrays import Floats
from evplat.market.contracts import ForwardOffers
from evplat.products.demand_response import PortfolioTerms
from evplat.products.intraday import IntradayTerms
from evplat.products.reserve import ReserveTerms


@dataclass
class ViewParts:
    """Arrays start with the day. A field stays None where the case or the stage lacks it."""

    short_price: Floats | None = None
    long_price: Floats | None = None
    intraday: IntradayTerms | None = None
    reserve_up: ReserveTerms | None = None
    reserve_down: ReserveTerms | None = None
    call_up_mw: Floats | None = None
    """The whole day's calls. A view shows only those of its own slot."""
    call_down_mw: Floats | None = None
    forwards: ForwardOffers | None = None
    forward_mw: Floats | None = None
    portfolio: PortfolioTerms | None = None
