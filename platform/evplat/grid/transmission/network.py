"""A case's transmission network as arrays by slot: loads, generators and branches."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evplat.arrays import Floats, Ints
from evplat.case.inputs import Inputs
from evplat.case.network import Generator, Network
from evplat.errors import InputError, blame, listing, suggest
from evplat.grid.transmission.flows import Branches
from evplat.grid.transmission.loading import load_network
from evplat.grid.transmission.snapshots import Snapshots
from evplat.grid.transmission.units import UNLIMITED_MW, no_load_costs, times_size, unit_names

MOST_BUS_SLOTS = 200_000_000


@dataclass(frozen=True)
class Offers:
    """Injections at buses, as slots by offers. The marginal price of x MW is `price + slope*x`.

    Buying is a negative injection, so the same form holds generators and both sides of a bid.
    """

    bus: Ints
    least_mw: Floats
    most_mw: Floats
    price: Floats
    slope: Floats

    @classmethod
    def join(cls, parts: list["Offers"]) -> "Offers":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(column, axis=-1) for column in columns))


@lru_cache(maxsize=2)
def _cached_network(source: str, _modified: int) -> Any:
    return load_network(source)


class Grid:
    def __init__(self, settings: Network, inputs: Inputs) -> None:
        self._settings, self._timeline = settings, inputs.timeline
        path = Path(settings.source)
        with blame("network.source"):
            if path.is_dir():
                network = load_network(path)
            else:
                network = _cached_network(
                    settings.source, path.stat().st_mtime_ns if path.is_absolute() else 0
                )
        self._network = network
        inputs.record("network.source", network.meta.get("evplat_notes", []), {})
        self.buses: list[str] = list(network.buses.index)
        self._index = {name: index for index, name in enumerate(self.buses)}
        self._index |= {
            name: self._index[to] for name, to in network.meta.get("merged_buses", {}).items()
        }
        if len(self.buses) * self._timeline.slots > MOST_BUS_SLOTS:
            raise InputError(
                f"time.days: buses times slots is past the limit of {MOST_BUS_SLOTS:,}"
            )
        with blame("network"):
            self._snapshots = Snapshots(network, inputs)
            self.branches = Branches(network, settings, self._snapshots)
            self._loads = network.loads[network.loads.active]
            self._read_generators(network.generators[network.generators.active])
        shunts = network.shunt_impedances[network.shunt_impedances.active]
        self._shunt_mw = self._by_bus(
            shunts.bus, -shunts.sign.to_numpy(float)[None] * shunts.g_pu.to_numpy(float)
        )[0]
        self._total = inputs.optional("network.load_mw", settings.load_mw, "MW", least=0)
        self._load_scale = inputs.profile("network.load_scale", settings.load_scale, least=0)

    def bus(self, name: str) -> int:
        if name not in self._index:
            raise InputError(
                f"the network has no bus {name}. Its buses are {listing(self.buses, most=30)}"
            )
        if name in self._network.meta.get("closed_buses", ()):
            raise InputError(f"bus {name} is out of service, or lies inside another element")
        return self._index[name]

    def load_mw(self, first: int, end: int) -> Floats:
        """Slots by buses, shunts included."""
        loads = self._loads
        load = self._by_bus(
            loads.bus,
            -loads.sign.to_numpy() * self._snapshots.series("Load", loads, "p_set", first, end),
        )
        if self._total is not None:
            own = load.sum(axis=1, keepdims=True)
            if (own <= 0).any():
                raise InputError("network.load_mw: the network has no load to spread it over")
            load *= self._total.between(first, end)[:, None] / own
        load *= self._load_scale.between(first, end)[:, None]
        return np.asarray((load + self._shunt_mw) * self._settings.scale)

    def costs(self, first: int, end: int) -> Offers:
        """The generators at true marginal cost; one with a piecewise cost has several entries."""
        table, scale = self._generators, self._settings.scale

        def values(key: str) -> Floats:
            own = self._snapshots.series("Generator", table, key, first, end)
            for piece, value in self._changes.get(key, {}).items():
                own[:, piece] = value
            return own

        def limit(key: str) -> Floats:
            mw = times_size(self._snapshots.series("Generator", table, key, first, end), size)
            for piece, value in self._changes.get(key, {}).items():
                mw[:, piece] = value
            return np.where(np.isnan(fixed), np.clip(mw, -unlimited, unlimited), fixed)

        fixed, size = values("p_set"), table.p_nom.to_numpy()
        unlimited = UNLIMITED_MW / np.abs(table.sign.to_numpy())
        least, most = limit("p_min_pu"), limit("p_max_pu")
        price, slope = values("marginal_cost"), 2 * values("marginal_cost_quadratic")
        wrong = ~((least <= most + 1e-9) & (slope >= 0) & np.isfinite(price + least + most)).all(
            axis=0
        )
        if wrong.any():
            raise InputError(
                f"network: generator {listing(table.index[wrong])} needs finite limits, a minimum "
                "below its maximum, and a convex cost"
            )
        sign = table.sign.to_numpy()
        least, most = np.minimum(sign * least, sign * most), np.maximum(sign * least, sign * most)
        return Offers(
            self._generator_bus, least * scale, most * scale, price / sign, slope / sign**2 / scale
        )

    def _read_generators(self, table: pd.DataFrame) -> None:
        self._generators = table
        self._generator_bus = np.array([self._index[bus] for bus in table.bus], np.int64)
        self.unit, units = pd.factorize(unit_names(self._network, table))
        self.margin, no_load = (
            np.zeros(len(table)),
            no_load_costs(self._network, table),
        )
        self.reserve_mw, self.reserve_price = np.full(len(units), np.inf), np.zeros(len(units))
        self._changes: dict[str, dict[int, float]] = {}
        for name, change in self._settings.generators.items():
            with blame(f"generators.{name}"):
                unit = self._find_unit(name, units)
                pieces = np.flatnonzero(self.unit == unit)
                self.margin[pieces], self.reserve_price[unit] = change.margin, change.reserve_price
                if change.reserve_mw is not None:
                    self.reserve_mw[unit] = change.reserve_mw * self._settings.scale
                self._change(pieces, change)
                if change.cost:
                    no_load[pieces] = change.cost[0]
        self.no_load_cost = float(no_load.sum()) * self._settings.scale

    def _find_unit(self, name: str, units: pd.Index) -> int:
        if name in units:
            return int(units.get_loc(name))
        here = np.unique(self.unit[self._generator_bus == self._index.get(name, -1)])
        if len(here) != 1:
            raise InputError(
                "this names no single generator. "
                f"{suggest(name, units[here] if len(here) else units)}"
            )
        return int(here[0])

    def _change(self, pieces: Ints, change: Generator) -> None:
        _, linear, quadratic = change.cost or (None,) * 3
        values = {"marginal_cost": linear, "marginal_cost_quadratic": quadratic}
        values |= {"p_min_pu": change.min_mw, "p_max_pu": change.max_mw}
        for key, value in values.items():
            if value is not None:
                if len(pieces) > 1:
                    raise InputError(
                        "its cost is piecewise. Change its cost and limits in the network file"
                    )
                self._changes.setdefault(key, {})[int(pieces[0])] = value

    def _by_bus(self, buses: pd.Series, values: Floats) -> Floats:
        total = np.zeros((len(values), len(self.buses)))
        np.add.at(total.T, [self._index[bus] for bus in buses], values.T)
        return total
