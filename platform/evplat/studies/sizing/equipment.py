"""What a site may buy: its sizes, what they cost, and the case keys that install them."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from evplat.arrays import Floats
from evplat.case.inputs import Inputs
from evplat.case.loading import load_case
from evplat.case.schema import Case
from evplat.case.sizing import BatteryOffer, Offer
from evplat.errors import InputError, listing, suggest
from evplat.site.premises import Premises, rated_solar

Sizes: TypeAlias = dict[str, float]
"""By key, such as `battery_kwh`. Each size includes what the site has already."""

DAYS_A_YEAR = 365
LIMITS = ("connection_kw", "chargers")
"""The sizes without which no vehicle charges. The others are devices, which a site may lack."""

_LOSSES = ("charge_efficiency", "discharge_efficiency", "charge_wear", "discharge_wear")
_SAME = 1e-4


def annuity(rate: float, years: float) -> float:
    """The capital recovery factor: the yearly payment that repays 1."""
    return 1 / years if abs(rate) < 1e-9 else float(rate / (1 - (1 + rate) ** -years))


@dataclass(frozen=True)
class Item:
    """One size that can be chosen. A battery has two."""

    kind: str
    offer: Offer
    price: float
    present: float
    limit: float | None
    unit: float | None
    limit_key: str

    @property
    def most(self) -> float:
        """The largest size that can be bought."""
        if self.limit is None:
            return math.inf
        room = self.limit - self.present
        return self.present + ((room + _SAME) // self.unit * self.unit if self.unit else room)


class Equipment:
    """The `sizing` table of one aggregator."""

    def __init__(self, case: Case, name: str | None = None) -> None:
        self.case = case
        self.name = _sized_aggregator(case, name)
        self.site = case.aggregators[self.name]
        assert self.site.sizing is not None
        self.sizing = self.site.sizing
        quote = (
            "" if re.fullmatch(r"[\w-]+", self.name, re.ASCII) else "'" if '"' in self.name else '"'
        )
        self.key = f"aggregators.{quote}{self.name}{quote}"
        self.items = self._items()
        self.present: Sizes = {key: item.present for key, item in self.items.items()}
        self.offers = {item.kind: item.offer for item in self.items.values()}
        self.hours = self.sizing.battery.hours if self.sizing.battery else None
        for item in self.items.values():
            if item.most < item.present:
                raise InputError(
                    f"{self.key}.sizing.{item.kind}.{item.limit_key}: it counts what the site has, "
                    f"which is {item.present:g} already. Raise it"
                )

    def prices(self, sizes: Sizes) -> dict[str, float]:
        """What is paid once, by kind of equipment."""
        paid = dict.fromkeys(self.offers, 0.0)
        for key, item in self.items.items():
            paid[item.kind] += item.price * (sizes[key] - item.present)
        for kind in self.bought(sizes):
            paid[kind] += self.offers[kind].fixed_cost
        return paid

    def bought(self, sizes: Sizes) -> set[str]:
        return {one.kind for key, one in self.items.items() if sizes[key] > one.present + _SAME}

    def yearly_share(self, kind: str) -> float:
        """The part of a price that is due each year: its annuity and its upkeep."""
        offer = self.offers[kind]
        return annuity(self.sizing.discount_rate, offer.years) + offer.upkeep_share

    def yearly_cost(self, sizes: Sizes) -> float:
        return sum(price * self.yearly_share(kind) for kind, price in self.prices(sizes).items())

    def carries_building(self, sizes: Sizes) -> bool:
        """Whether the connection takes the building's load, less the solar, in every slot."""
        if "connection_kw" not in sizes or self.site.building_kw is None:
            return True
        load_kw, per_kw = self.premises
        added_kw = sizes.get("solar_kw", 0.0) - self.present.get("solar_kw", 0.0)
        return bool((load_kw - per_kw * added_kw).max() <= sizes["connection_kw"] + 1e-9)

    @cached_property
    def premises(self) -> tuple[Floats, Floats]:
        """By slot: the building less the present solar, and the output of a further kW of solar."""
        inputs = Inputs(self.case)
        slots = inputs.timeline.slots
        load_kw = Premises(self.name, inputs, np.full(slots, np.inf)).load_kw
        if self.sizing.solar is None:
            return load_kw, np.zeros(slots)
        return load_kw, rated_solar(inputs, self.name).between(0, slots)

    def rounded(self, sizes: Sizes, digits: int = 3) -> Sizes:
        """The next sizes up that can be bought and have no more than so many digits."""
        tidy = {}
        for key, item in self.items.items():
            size = max(sizes[key], item.present, key == "chargers")
            if size < item.present + _SAME:
                size = item.present
            elif item.unit:
                size = (
                    item.present + math.ceil((size - item.present - _SAME) / item.unit) * item.unit
                )
            else:
                step = 10.0 ** (math.floor(math.log10(size)) + 1 - digits)
                size = math.ceil(size / step - _SAME) * step
            tidy[key] = round(min(float(size), item.most), 9)
        if self.hours:
            added_kw = (tidy["battery_kwh"] - self.present["battery_kwh"]) / self.hours
            tidy["battery_kw"] = round(self.present["battery_kw"] + added_kw, 6)
        if "battery_kw" in tidy and not (tidy["battery_kw"] and tidy["battery_kwh"]):
            tidy |= {key: self.present[key] for key in ("battery_kwh", "battery_kw")}
        return tidy

    def settings(self, sizes: Sizes) -> dict[str, Any]:
        """The aggregator's keys that differ at these sizes."""
        bought, keys = self.bought(sizes), dict[str, Any]()
        for kind, size, key in (
            ("connection", "connection_kw", "site_limit_kw"),
            ("chargers", "chargers", "fleet.chargers"),
        ):
            if kind in bought or self.present.get(size) == 0:  # no key would mean no limit
                keys[key] = _plain(sizes[size])
        if "battery" in bought:
            like = self.site.battery or self.sizing.battery
            keys["battery"] = {
                "kwh": _plain(sizes["battery_kwh"]),
                "kw": _plain(sizes["battery_kw"]),
            }
            keys["battery"] |= {key: value for key in _LOSSES if (value := getattr(like, key))}
        if "solar" in bought:
            keys["solar.kw"] = _plain(sizes["solar_kw"])
        return keys

    def overrides(self, keys: dict[str, Any]) -> dict[str, Any]:
        """The aggregator's keys, as `load_case` takes them."""
        return {f"{self.key}.{key}": value for key, value in keys.items()}

    def case_with(self, keys: dict[str, Any], time: dict[str, Any] | None = None) -> Case:
        """The case with some keys of the aggregator, and of `time`, changed."""
        time = {f"time.{key}": value for key, value in (time or {}).items()}
        return load_case(self.case, self.overrides(keys) | time)

    def case_lines(self, sizes: Sizes) -> str:
        """The TOML that installs these sizes, under a comment that says where it goes."""
        keys, lines = self.settings(sizes), []
        chargers = keys.pop("fleet.chargers", None)
        if self.site.solar is None and "solar.kw" in keys:
            keys["solar"] = {"kw": keys.pop("solar.kw")}
        if keys:
            lines.append(f"# Under [{self.key}], in place of any such keys:")
            lines += [f"{key} = {_toml(value)}" for key, value in keys.items()]
        if chargers:
            lines += [f"# Under [{self.key}.fleet]:", f"chargers = {chargers}"]
        return "\n".join(lines)

    def _items(self) -> dict[str, Item]:
        site, sizing, items = self.site, self.sizing, {}
        if offer := sizing.connection:
            if not isinstance(site.site_limit_kw, float | int | None):
                raise InputError(
                    f"{self.key}.site_limit_kw: a connection that is sized has one limit at all "
                    "times. Give one number, or remove sizing.connection"
                )
            limits = site.site_limit_kw or 0.0, offer.max_kw, offer.unit_kw, "max_kw"
            items["connection_kw"] = Item("connection", offer, offer.per_kw, *limits)
        if sizing.battery:
            items |= self._battery_items(sizing.battery)
        if solar := sizing.solar:
            limits = site.solar.kw if site.solar else 0.0, solar.max_kw, solar.unit_kw, "max_kw"
            items["solar_kw"] = Item("solar", solar, solar.per_kw, *limits)
        if chargers := sizing.chargers:
            limits = site.fleet.chargers or 0, chargers.max_count, 1, "max_count"
            items["chargers"] = Item("chargers", chargers, chargers.per_charger, *limits)
        return items

    def _battery_items(self, offer: BatteryOffer) -> dict[str, Item]:
        own = self.site.battery
        kwh, kw = (own.kwh, own.kw) if own else (0.0, 0.0)
        most_kwh = offer.max_kwh
        if offer.hours and offer.max_kw is not None:
            at_most_power = kwh + (offer.max_kw - kw) * offer.hours
            most_kwh = at_most_power if most_kwh is None else min(most_kwh, at_most_power)
        return {
            "battery_kw": Item(
                "battery", offer, offer.per_kw, kw, offer.max_kw, offer.unit_kw, "max_kw"
            ),
            "battery_kwh": Item(
                "battery", offer, offer.per_kwh, kwh, most_kwh, offer.unit_kwh, "max_kwh"
            ),
        }


def _sized_aggregator(case: Case, name: str | None) -> str:
    if case.market.kind == "nodal":
        raise InputError(
            "market.kind: a site in a nodal market cannot be sized. Its equipment moves the prices "
            "that would pay for it, so no one program gives its least cost. Run the case once, and "
            'size against its prices.csv with kind = "historical"; or sweep the sizes'
        )
    if name is not None and name not in case.aggregators:
        raise InputError(f"there is no aggregator '{name}'. {suggest(name, case.aggregators)}")
    names = [key for key, one in case.aggregators.items() if one.sizing and name in (None, key)]
    if not names:
        raise InputError(
            f"nothing has a price. Add [aggregators.{name or next(iter(case.aggregators), 'NAME')}"
            ".sizing], with discount_rate = 0.06 and, for example, "
            "battery = { per_kwh = 380, per_kw = 60, years = 12 }"
        )
    if len(names) > 1:
        raise InputError(f"{listing(names)} all have a sizing table. Choose one with --aggregator")
    if case.aggregators[names[0]].fleet.commuters:
        raise InputError(
            f"aggregators.{names[0]}.fleet.commuters: their needs follow from their stays at the "
            "other site, so this one cannot be sized alone. Sweep the sizes instead"
        )
    return names[0]


def _plain(size: float) -> float:
    return int(size) if size == int(size) else size


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {inner}" for key, inner in value.items()) + " }"
    return str(value)
