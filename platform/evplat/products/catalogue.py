"""Every product, in the order in which they settle."""

from evplat.products.base import Product
from evplat.products.demand_response import DemandResponse
from evplat.products.drivers import DriversBills
from evplat.products.energy import Energy
from evplat.products.forwards import Forwards
from evplat.products.intraday import Intraday
from evplat.products.network import NetworkCharges
from evplat.products.owners import OwnersBills
from evplat.products.reserve import Reserve

PRODUCTS: list[type[Product]] = [
    Reserve,
    Forwards,
    Intraday,
    DemandResponse,
    NetworkCharges,
    DriversBills,
    OwnersBills,
    Energy,  # last, since imbalance is what no other product has settled
]
