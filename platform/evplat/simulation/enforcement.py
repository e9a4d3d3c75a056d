"""A feeder's enforced limits in each slot: offered before dispatch, and checked after it."""

from collections.abc import Mapping
from dataclasses import astuple
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from evplat.arrays import Floats
from evplat.grid.feeders.places import Limits
from evplat.site.physics import SitePhysics
from evplat.site.premises import after_curtailment
from evplat.site.signals import FeederLimits, SetPoints, SlotLimits

if TYPE_CHECKING:
    from evplat.grid.feeders.study import FeederStudy

# Chargers may answer a cut by taking less still, which changes the flow that was checked.
_MOST_CHECKS = 3


class Draw(NamedTuple):
    """What is taken from the feeder in a slot, at each place, in kW."""

    controlled_kw: Floats
    """All that a limit can cut, consumption positive."""
    vehicles: Floats
    """How many vehicles have a part in that."""
    building_kw: Floats
    """On the meter too, but never cut."""
    lost_drivers_kw: Floats
    on_kw: Floats
    """The least at which one of its chargers runs."""
    urgency_kw: Floats
    """The steady power that would just meet its vehicles' needs."""

    @property
    def weight(self) -> Floats:
        """Each place's claim on spare room: its vehicles, or more if their need is above average.

        Equal shares would go to those who can wait, and who may leave them unused.
        """
        mean_kw = self.urgency_kw.sum() / max(self.vehicles.sum(), 1)
        return np.maximum(self.vehicles, self.urgency_kw / mean_kw) if mean_kw else self.vehicles


class FeederEnforcement:
    """Shares one feeder among its sites. It keeps nothing from one call to the next."""

    def __init__(self, feeder: "FeederStudy", sites: Mapping[str, SitePhysics]) -> None:
        from evplat.grid.feeders.envelopes import Envelopes  # its kernel takes time to load

        self._sites = {name: sites[name] for name in feeder.places}
        count, charge_kw, discharge_kw = np.hstack([*map(_most_drawn, self._sites.values())])
        self._envelopes = Envelopes(feeder, count, Limits(charge_kw, discharge_kw))
        edges = pairwise(accumulate(map(len, feeder.places.values()), initial=0))
        self._places = {name: slice(*own) for name, own in zip(self._sites, edges, strict=True)}

    def firm_limits(self, name: str, first: int, end: int) -> Limits:
        """A site's places by slots: the limits that hold whatever the others do."""
        return Limits(*(kw[self._places[name]] for kw in self._envelopes.firm(first, end)))

    def offer(self, slot: int) -> dict[str, SlotLimits]:
        """The firm limits, raised for those who want more as far as the others leave room."""
        allowed = Limits(*(kw[:, 0].copy() for kw in self._envelopes.firm(slot, slot + 1)))
        for way, limit_kw in zip((1, -1), allowed, strict=True):
            draw = _joined([_largest_draw(site, slot, way) for site in self._sites.values()])
            wanted_kw = np.maximum(way * draw.controlled_kw, 0)
            if self._envelopes.is_shared and (wanted_kw + way * draw.building_kw > limit_kw).any():
                share_kw = self._in_turns_kw(slot, way * wanted_kw, draw)
                np.maximum(limit_kw, share_kw + way * draw.building_kw, out=limit_kw)
        return self._by_site(slot, allowed, draw)

    def check(
        self, slot: int, proposed: Mapping[str, SetPoints], offered: Mapping[str, SlotLimits]
    ) -> dict[str, SlotLimits]:
        """Run the power flow on what was proposed, and lower the limits until it passes."""
        limits = {name: offered[name] for name in self._sites}
        import_kw, export_kw, _ = np.hstack([one.feeder for one in limits.values() if one.feeder])
        for _ in range(_MOST_CHECKS):
            sites = self._sites.items()
            draw = _joined(
                [_draw(site, slot, proposed[name], limits[name]) for name, site in sites]
            )
            kw = draw.controlled_kw
            allowed_kw = self._allowed_kw(slot, kw, draw)
            if not (cut := allowed_kw < np.abs(kw)).any():
                break
            for way, limit_kw in ((1, import_kw), (-1, export_kw)):
                own = cut & (way * kw > 0)
                limit_kw[own] = np.maximum(allowed_kw + way * draw.building_kw, 0)[own]
            limits = self._by_site(slot, Limits(import_kw.copy(), export_kw.copy()), draw)
        return limits

    def _in_turns_kw(self, slot: int, wanted_kw: Floats, draw: Draw) -> Floats:
        """Where shares are too small for chargers to run, the least urgent wait."""
        while True:
            allowed_kw = self._allowed_kw(slot, wanted_kw, draw)
            starved = np.flatnonzero(allowed_kw < np.minimum(draw.on_kw, np.abs(wanted_kw)))
            if not len(starved):
                return allowed_kw
            # Half as many as their shortfall suggests, since each makes room for the others.
            spare = len(starved) - (allowed_kw / draw.on_kw.clip(min=1e-9))[starved].sum()
            waiting = starved[np.argsort(draw.urgency_kw[starved])][: int(np.ceil(spare / 2))]
            wanted_kw = np.where(np.isin(np.arange(len(wanted_kw)), waiting), 0.0, wanted_kw)

    def _allowed_kw(self, slot: int, wanted_kw: Floats, draw: Draw) -> Floats:
        fixed_kw = draw.building_kw + draw.lost_drivers_kw
        weight = np.where(wanted_kw > 0, draw.weight, draw.vehicles)
        return self._envelopes.allowed_kw(slot, wanted_kw, weight, fixed_kw)

    def _by_site(self, slot: int, allowed: Limits, draw: Draw) -> dict[str, SlotLimits]:
        limits = {}
        for name, own in self._places.items():
            topology = self._sites[name].topology
            building_kw = draw.building_kw[own] * topology.is_spread
            feeder = FeederLimits(allowed.import_kw[own], allowed.export_kw[own], building_kw)
            limits[name] = topology.limits(slot, feeder)
        return limits


def _most_drawn(site: SitePhysics) -> Floats:
    """By place: the most vehicles, their charging power, and their discharging power.

    Other load behind the meter counts as one vehicle at least, and may be of any size.
    """
    count, *ratings_kw = astuple(site.topology.chargers)
    if site.premises.exist:
        count = count if count.any() else np.ones(len(count))
        ratings_kw = [np.full(len(count), np.inf)] * 2
    return np.array([count, *ratings_kw])


def _largest_draw(site: SitePhysics, slot: int, way: int) -> Draw:
    """Without the feeder's limits: all that is needed (1), or all that could be given (-1)."""
    bank, battery = site.state.bank, site.state.battery
    vehicles_kw = bank.flat_out_kw(slot) if way > 0 else np.full(len(bank), -np.inf)
    battery_kw = battery.held_kw(way * np.inf, bank.dt_h) if battery else 0.0
    floor_kw = np.inf if way > 0 and site.premises.curtails_solar else -np.inf
    set_points = SetPoints(vehicles_kw, battery_kw, floor_kw)
    return _draw(site, slot, set_points, site.topology.limits(slot))


def _draw(site: SitePhysics, slot: int, set_points: SetPoints, limits: SlotLimits) -> Draw:
    topology, bank, (import_kw, export_kw) = site.topology, site.state.bank, limits.connection
    left = site.left_for_vehicles(slot, limits, set_points.battery_kw)
    kw = site.vehicles_kw(slot, set_points.vehicles_kw, left)
    vehicles = bank.vehicles(slot)
    group, hours = vehicles.group, np.maximum(vehicles.departure_slot, 1) * bank.dt_h
    load_kw, solar_kw = site.premises.load_kw[slot], site.premises.solar_kw[slot]
    net_kw = min(load_kw + set_points.battery_kw + kw.sum(), max(import_kw, load_kw))
    net_kw = float(after_curtailment(net_kw, solar_kw, set_points.floor_kw, import_kw, export_kw))
    # A limit on a meter reaches its battery and solar. One on a node reaches only vehicles.
    if topology.is_spread:
        fixed_kw, controlled_kw = net_kw - kw.sum(), topology.by_place(group, kw)
    else:
        fixed_kw = max(load_kw, 0.0)
        controlled_kw = np.array([net_kw - fixed_kw])
    return Draw(
        controlled_kw=controlled_kw,
        vehicles=topology.by_place(group, 1.0 * (kw != 0)),
        building_kw=topology.like_vehicles(fixed_kw),
        lost_drivers_kw=site.lost_drivers_kw(slot),
        on_kw=np.full(len(topology.places), bank.rules.min_kw if bank.rules else 0.0),
        urgency_kw=topology.by_place(group, vehicles.need_kwh / hours),
    )


def _joined(draws: list[Draw]) -> Draw:
    return Draw(*map(np.concatenate, zip(*draws, strict=True)))
