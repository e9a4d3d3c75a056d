"""A network's generators with the case's changes: their limits, costs and emissions by slot."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from evplat.arrays import Bools, Floats, Ints, summed_by
from evplat.case.inputs import Inputs, Profile
from evplat.case.network import Generator, Network
from evplat.errors import InputError, blame, listing, suggest
from evplat.grid.transmission.offers import Offers
from evplat.grid.transmission.snapshots import Snapshots, repeating_last_day
from evplat.grid.transmission.units import UNLIMITED_MW, absolute_values, no_load_costs, unit_names

KG_PER_TONNE = 1000
_MOST_RENEWABLE_PRICE = 10.0


@dataclass(frozen=True)
class _Override:
    """The case's changes to one unit."""

    pieces: Ints
    keys: Generator
    availability: Profile | None
    actual_availability: Profile | None


class Generators:
    """A unit with a piecewise cost has several entries; `unit` gives each entry's unit."""

    def __init__(
        self,
        network: Any,
        table: pd.DataFrame,
        settings: Network,
        inputs: Inputs,
        snapshots: Snapshots,
    ) -> None:
        self._network = network
        self.table = table
        self._scale = settings.scale
        self._snapshots = snapshots
        self.bus: Ints = network.buses.index.get_indexer(table.bus)
        self.sign: Floats = table.sign.to_numpy(float)
        self.unit, self.units = pd.factorize(unit_names(network, table))
        self.margin = np.zeros(len(table))
        self.reserve_mw = np.full(len(self.units), np.inf)
        self.reserve_price = np.zeros(len(self.units))
        self._no_load = no_load_costs(network, table)
        self._overrides: list[_Override] = []
        for name, keys in settings.generators.items():
            self._change(name, keys, inputs)
        self.no_load_cost = float(self._no_load.sum()) * self._scale
        self._tonnes_per_mwh_of_fuel = carrier_values(network, table, "co2_emissions")
        self.has_carbon = bool(self._tonnes_per_mwh_of_fuel.any()) or any(
            one.keys.carbon_kg_per_mwh is not None for one in self._overrides
        )
        self.renewable = self._renewable()

    def costs(self, first: int, end: int, *, actual: bool = False) -> Offers:
        """Offers at true marginal cost, within the day-ahead limits or the `actual` ones."""
        price = self.series("marginal_cost", first, end)
        slope = 2 * self.series("marginal_cost_quadratic", first, end)
        for one in self._overrides:
            if one.keys.cost:
                _, linear, quadratic = one.keys.cost
                price[:, one.pieces] = linear
                slope[:, one.pieces] = 2 * quadratic
        least, most = self._limits(first, end, actual)
        sound = (least <= most + 1e-9) & (slope >= 0) & np.isfinite(price + least + most)
        if not sound.all():
            raise InputError(
                f"network: generator {listing(self.table.index[~sound.all(axis=0)])} needs "
                "numbers for its limits, a minimum below its maximum, and a convex cost"
            )
        ends = self.sign * least * self._scale, self.sign * most * self._scale
        slope = slope / self.sign**2 / self._scale
        return Offers(self.bus, np.minimum(*ends), np.maximum(*ends), price / self.sign, slope)

    def carbon_kg_per_mwh(self, first: int, end: int) -> Floats:
        kg = KG_PER_TONNE * self.per_mwh(self._tonnes_per_mwh_of_fuel, first, end)
        for one in self._overrides:
            if one.keys.carbon_kg_per_mwh is not None:
                kg[:, one.pieces] = one.keys.carbon_kg_per_mwh
        return kg

    def per_mwh(self, per_mwh_of_fuel: Floats, first: int, end: int) -> Floats:
        """An amount for each MWh of fuel, as one for each MWh of output."""
        output = self.series("efficiency", first, end) * self.sign
        return np.asarray(per_mwh_of_fuel / np.where(output == 0, np.inf, output))

    def series(self, key: str, first: int, end: int) -> Floats:
        return self._snapshots.series("Generator", self.table, key, first, end)

    def by_unit(self, values: Floats) -> Floats:
        """Slots by entries, summed to slots by units."""
        return summed_by(self.unit, values, len(self.units))

    def _limits(self, first: int, end: int, actual: bool) -> tuple[Floats, Floats]:
        """The least and most output, as slots by entries, in the file's own unit and sign."""
        size = self.table.p_nom.to_numpy(float)
        unlimited = UNLIMITED_MW / np.abs(self.sign)
        least = np.maximum(absolute_values(self.series("p_min_pu", first, end), size), -unlimited)
        most = np.minimum(absolute_values(self.series("p_max_pu", first, end), size), unlimited)
        fixed = self.series("p_set", first, end)
        for one in self._overrides:
            pieces = one.pieces
            if one.keys.min_mw is not None:
                least[:, pieces] = one.keys.min_mw
            if one.keys.max_mw is not None:
                most[:, pieces] = one.keys.max_mw
            if share := (actual and one.actual_availability) or one.availability:
                full = most[0, pieces]
                if one.keys.max_mw is None and self._varies("p_max_pu")[pieces[0]]:
                    full = np.minimum(size, unlimited)[pieces]
                # The cheapest pieces are the last to go.
                cheaper = full.cumsum() - full
                left = repeating_last_day(share, first, end)[:, None] * full.sum() - cheaper
                most[:, pieces] = np.minimum(np.maximum(left, 0), full)
                least[:, pieces] = np.minimum(least[:, pieces], most[:, pieces])
                fixed[:, pieces] = np.minimum(fixed[:, pieces], most[:, pieces])
        free = np.isnan(fixed)
        return np.where(free, least, fixed), np.where(free, most, fixed)

    def _varies(self, key: str) -> Bools:
        varying = self._snapshots.varies("Generator", self.table, key)
        return np.asarray(self.table.index.isin(varying))

    def _renewable(self) -> Bools:
        varies = self._varies("p_max_pu")
        for one in self._overrides:
            varies[one.pieces] |= bool(one.availability or one.actual_availability)
        cheap = self.costs(0, 1).price[0] <= _MOST_RENEWABLE_PRICE
        clean = self.carbon_kg_per_mwh(0, 1)[0] == 0
        renewable: Bools = varies & cheap & clean & ~self.table.committable.to_numpy(bool)
        for one in self._overrides:
            if one.keys.renewable is not None:
                renewable[one.pieces] = one.keys.renewable
        return renewable

    def _change(self, name: str, keys: Generator, inputs: Inputs) -> None:
        key = f"network.generators.{name}"
        with blame(key):
            unit = self._find_unit(name)
            pieces = np.flatnonzero(self.unit == unit)
            if len(pieces) > 1 and keys.changed() & {"cost", "min_mw", "max_mw"}:
                raise InputError(
                    "its cost is piecewise. Change its cost and limits in the network file"
                )
        self.margin[pieces] = keys.margin
        self.reserve_price[unit] = keys.reserve_price
        if keys.reserve_mw is not None:
            self.reserve_mw[unit] = keys.reserve_mw * self._scale
        if keys.cost:
            self._no_load[pieces] = keys.cost[0]
        expected, actual = (
            inputs.optional(f"{key}.{series}", getattr(keys, series), least=0, most=1)
            for series in ("availability", "actual_availability")
        )
        self._overrides.append(_Override(pieces, keys, expected, actual))

    def _find_unit(self, name: str) -> int:
        if name in self.units:
            return int(self.units.get_loc(name))
        bus = self._network.meta.get("merged_buses", {}).get(name, name)
        here = np.unique(self.unit[self.table.bus == bus])
        if len(here) != 1:
            remedy = suggest(name, self.units[here] if len(here) else self.units)
            to_add = "" if len(here) else " To add one, give its bus."
            raise InputError(f"this names no single generator. {remedy}{to_add}")
        return int(here[0])


def carrier_values(network: Any, table: pd.DataFrame, attribute: str) -> Floats:
    """An attribute of each element's carrier, such as its emissions."""
    if attribute not in network.carriers:
        return np.zeros(len(table))
    return np.array(table.carrier.map(network.carriers[attribute]).astype(float).fillna(0.0))
