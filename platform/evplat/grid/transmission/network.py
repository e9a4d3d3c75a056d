"""A case's transmission network as arrays by slot: loads, generators and branches."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evplat.arrays import Floats, summed_by
from evplat.case.inputs import Inputs
from evplat.case.network import Network
from evplat.errors import InputError, blame, listing
from evplat.grid.transmission.cache import market_network
from evplat.grid.transmission.caps import Caps
from evplat.grid.transmission.flows import Branches
from evplat.grid.transmission.generators import Generators
from evplat.grid.transmission.offers import Offers
from evplat.grid.transmission.plant import Plant
from evplat.grid.transmission.snapshots import Snapshots, repeating_last_day
from evplat.grid.transmission.units import NewElements, active_elements, no_load_costs

MOST_BUS_SLOTS = 200_000_000


@lru_cache(maxsize=2)
def _cached(source: str, _modified: int) -> Any:
    return market_network(source)


class Grid:
    def __init__(self, settings: Network, inputs: Inputs) -> None:
        self.settings = settings
        self.timeline = inputs.timeline
        path = Path(settings.source)
        with blame("network.source"):
            modified = path.stat().st_mtime_ns if path.is_absolute() else 0
            source = settings.source
            network = market_network(source) if path.is_dir() else _cached(source, modified)
        self.network = network
        inputs.record("network.source", network.meta.get("evplat_notes", []), {})
        self.buses: list[str] = list(network.buses.index)
        self._index = {name: index for index, name in enumerate(self.buses)}
        self._index |= {
            name: self._index[to] for name, to in network.meta.get("merged_buses", {}).items()
        }
        if len(self.buses) * self.timeline.slots > MOST_BUS_SLOTS:
            raise InputError(
                f"time.days: buses times slots is past the limit of {MOST_BUS_SLOTS:,}"
            )
        with blame("network"):
            self.snapshots = Snapshots(network, inputs)
            self.branches = Branches(network, settings, self.snapshots)
            self.caps = Caps(network, settings.source, self.snapshots, inputs)
        generators = active_elements(network, "Generator", self._added_generators())
        self.generators = Generators(network, generators, settings, inputs, self.snapshots)
        storage = active_elements(network, "StorageUnit", self._added_storage())
        self.plant = Plant(network, inputs, self.snapshots, self.generators, self.caps, storage)
        links = active_elements(network, "Link")
        self.no_load_cost = (
            self.generators.no_load_cost + no_load_costs(network, links).sum() * settings.scale
        )
        self._loads = active_elements(network, "Load")
        shunts = active_elements(network, "ShuntImpedance")
        self._shunt_mw = self._by_bus(
            shunts.bus, -shunts.sign.to_numpy(float)[None] * shunts.g_pu.to_numpy(float)
        )[0]
        self._total = inputs.optional("network.load_mw", settings.load_mw, "MW", least=0)
        self._load_scale = inputs.profile("network.load_scale", settings.load_scale, least=0)
        self._actual_load_scale = inputs.profile(
            "network.actual_load_scale", settings.actual_load_scale, least=0
        )

    def bus(self, name: str) -> int:
        if name not in self._index:
            raise InputError(
                f"the network has no bus {name}. Its buses are {listing(self.buses, most=30)}"
            )
        if name in self.network.meta.get("closed_buses", ()):
            raise InputError(f"bus {name} is out of service, or lies inside another element")
        return self._index[name]

    def load_mw(self, first: int, end: int, *, actual: bool = False) -> Floats:
        """Slots by buses, shunts included: as expected day-ahead, or else as it turns out."""
        loads = self._loads
        drawn = -loads.sign.to_numpy() * self.snapshots.series("Load", loads, "p_set", first, end)
        load = self._by_bus(loads.bus, drawn)
        if self._total is not None:
            own = load.sum(axis=1, keepdims=True)
            if (own <= 0).any():
                raise InputError("network.load_mw: the network has no load to spread it over")
            load *= repeating_last_day(self._total, first, end)[:, None] / own
        load *= repeating_last_day(self._load_scale, first, end)[:, None]
        if actual:
            load *= repeating_last_day(self._actual_load_scale, first, end)[:, None]
        return np.asarray((load + self._shunt_mw) * self.settings.scale)

    def offers(self, first: int, end: int, markup: float | None, *, actual: bool = False) -> Offers:
        """`(b + 2*c*P)*(1 + margin)*(1 + markup)`, and the price of any cap.

        Without a markup, the generators offer without their margins too.
        """
        costs = self.generators.costs(first, end, actual=actual)
        factor = 1.0 if markup is None else (1 + self.generators.margin) * (1 + markup)
        price = costs.price * factor + self.caps.on_output(self.generators, first, end)
        return replace(costs, price=price, slope=costs.slope * factor)

    def _added_generators(self) -> NewElements:
        """The case's new generators, as PyPSA's attributes."""
        added: NewElements = {}
        for name, keys in self.settings.generators.items():
            if keys.bus is not None:
                with blame(f"network.generators.{name}.bus"):
                    if name in self.network.generators.index:
                        raise InputError(
                            "the network has a generator of this name. Remove bus to change it, "
                            "or choose another name to add one"
                        )
                    added[name] = {"bus": self.buses[self.bus(keys.bus)], "p_nom": keys.max_mw}
        return added

    def _added_storage(self) -> NewElements:
        """The case's new storage units, as PyPSA's attributes."""
        added: NewElements = {}
        for name, keys in self.settings.storage.items():
            with blame(f"network.storage.{name}"):
                if name in self.network.storage_units.index or name in self.network.stores.index:
                    raise InputError("the network has storage of this name. Choose another")
                added[name] = {
                    "bus": self.buses[self.bus(keys.bus)],
                    "p_nom": keys.mw,
                    "max_hours": keys.mwh / keys.mw,
                    "efficiency_store": keys.charge_efficiency,
                    "efficiency_dispatch": keys.discharge_efficiency,
                    "marginal_cost": keys.wear_price,
                    "state_of_charge_initial": keys.soc * keys.mwh,
                }
        return added

    def _by_bus(self, buses: pd.Series, values: Floats) -> Floats:
        return summed_by([self._index[bus] for bus in buses], values, len(self.buses))
