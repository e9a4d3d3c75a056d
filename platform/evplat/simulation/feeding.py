"""A feeder's enforced limits in each slot: offered before dispatch, and checked after it."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np

from evplat.arrays import Floats
from evplat.grid.feeders.places import Limits
from evplat.products.premises import Premises
from evplat.simulation.car_park import CarPark
from evplat.simulation.wiring import Wiring

if TYPE_CHECKING:
    from evplat.grid.feeders.study import FeederStudy

# Chargers may answer a cut by taking less still, which changes the flow that was checked.
_MOST_CHECKS = 3


@dataclass(frozen=True)
class Draw:
    """What an aggregator's places take from the feeder in a slot, in kW."""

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
        """Its claim on spare room: its vehicles, or more if they need more than the average.

        Equal shares would go to those who can wait, and who may leave them unused.
        """
        mean_kw = self.urgency_kw.sum() / max(self.vehicles.sum(), 1)
        return np.maximum(self.vehicles, self.urgency_kw / mean_kw) if mean_kw else self.vehicles

    @classmethod
    def join(cls, parts: list["Draw"]) -> "Draw":
        names = (one.name for one in fields(cls))
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


class Connected:
    """One aggregator as its feeder sees it."""

    def __init__(self, wiring: Wiring, car_park: CarPark, premises: Premises) -> None:
        self.wiring = wiring
        self._car_park = car_park
        self._premises = premises
        self.asked_kw = np.zeros(0)
        """The set-points that were last proposed."""
        self.battery_kw = 0.0

    def could_draw(self, slot: int, way: int) -> Draw:
        """But for the feeder's limits: all that is needed (1), or all that could be given (-1)."""
        depot, battery = self._car_park.depot, self._premises.battery
        asked_kw = depot.flat_out_kw(slot) if way > 0 else np.full(len(depot), -np.inf)
        battery_kw = battery.held_kw(way * np.inf, depot.dt_h) if battery else 0.0
        return self._draw(slot, asked_kw, battery_kw)

    def would_draw(self, slot: int) -> Draw:
        return self._draw(slot, self.asked_kw, self.battery_kw)

    def _draw(self, slot: int, asked_kw: Floats, battery_kw: float) -> Draw:
        wiring, depot, premises = self.wiring, self._car_park.depot, self._premises
        meter = wiring.connection_now(slot, wiring.own_connection(slot))
        kw = wiring.taken_kw(slot, depot, asked_kw, premises.left_for_vehicles(meter, battery_kw))
        vehicles = depot.vehicles(slot)
        group, hours = vehicles.group, np.maximum(vehicles.departure_slot, 1) * depot.dt_h
        load_kw = premises.load_kw() if premises.offered else 0.0
        net_kw = min(
            max(load_kw + battery_kw + kw.sum(), -meter.export_kw), max(meter.import_kw, load_kw)
        )
        # A limit on a site reaches its battery and solar. One on a node reaches only vehicles.
        fixed_kw = net_kw - kw.sum() if wiring.is_spread else max(load_kw, 0.0)
        return Draw(
            controlled_kw=wiring.by_place(group, kw)
            if wiring.is_spread
            else np.array([net_kw - fixed_kw]),
            vehicles=wiring.by_place(group, 1.0 * (kw != 0)),
            building_kw=wiring.like_vehicles(fixed_kw),
            lost_drivers_kw=wiring.lost_kw(slot, self._car_park.rivals),
            on_kw=np.full(len(wiring.places), depot.rules.min_kw if depot.rules else 0.0),
            urgency_kw=wiring.by_place(group, vehicles.need_kwh / hours),
        )


class Feeding:
    def __init__(self, feeder: "FeederStudy", connected: list[Connected]) -> None:
        from evplat.grid.feeders.envelopes import Envelopes  # its kernel takes time to load

        self._connected = connected
        chargers = [one.wiring.most_drawn for one in connected]
        self._envelopes = Envelopes(
            feeder,
            np.concatenate([one.count for one in chargers]),
            Limits(
                np.concatenate([one.charge_kw for one in chargers]),
                np.concatenate([one.discharge_kw for one in chargers]),
            ),
        )
        ends = np.cumsum([len(one.count) for one in chargers])
        self._own = [
            slice(end - len(one.count), end) for one, end in zip(chargers, ends, strict=True)
        ]
        for one, own in zip(connected, self._own, strict=True):
            one.wiring.enforce(self._envelopes, own)

    def offer(self, now: int) -> None:
        """Raise the firm limits of those who want more, as far as the others leave room."""
        firm = self._envelopes.firm(now, now + 1)
        self._limits = Limits(firm.import_kw[:, 0].copy(), firm.export_kw[:, 0].copy())
        for way, limit_kw in ((1, self._limits.import_kw), (-1, self._limits.export_kw)):
            draw = Draw.join([one.could_draw(now, way) for one in self._connected])
            wanted_kw = np.maximum(way * draw.controlled_kw, 0)
            if self._envelopes.is_shared and (wanted_kw + way * draw.building_kw > limit_kw).any():
                allowed_kw = self._in_turns_kw(now, way * wanted_kw, draw)
                np.maximum(limit_kw, allowed_kw + way * draw.building_kw, out=limit_kw)
        self._tell(draw)

    def check(self, now: int) -> None:
        """Run the power flow on what was proposed, and lower the limits until it passes."""
        for _ in range(_MOST_CHECKS):
            draw = Draw.join([one.would_draw(now) for one in self._connected])
            kw = draw.controlled_kw
            allowed_kw = self._allowed_kw(now, kw, draw)
            cut = allowed_kw < np.abs(kw)
            if not cut.any():
                return
            for way, limit_kw in ((1, self._limits.import_kw), (-1, self._limits.export_kw)):
                own = cut & (way * kw > 0)
                limit_kw[own] = np.maximum(allowed_kw + way * draw.building_kw, 0)[own]
            self._tell(draw)

    def _in_turns_kw(self, now: int, wanted_kw: Floats, draw: Draw) -> Floats:
        """Where shares are too small for chargers to run, the least urgent wait."""
        while True:
            allowed_kw = self._allowed_kw(now, wanted_kw, draw)
            starved = np.flatnonzero(allowed_kw < np.minimum(draw.on_kw, np.abs(wanted_kw)))
            if not len(starved):
                return allowed_kw
            # Half as many as their shortfall suggests, since each makes room for the others.
            spare = len(starved) - (allowed_kw / draw.on_kw.clip(min=1e-9))[starved].sum()
            waiting = starved[np.argsort(draw.urgency_kw[starved])][: int(np.ceil(spare / 2))]
            wanted_kw = np.where(np.isin(np.arange(len(wanted_kw)), waiting), 0.0, wanted_kw)

    def _allowed_kw(self, now: int, wanted_kw: Floats, draw: Draw) -> Floats:
        fixed_kw = draw.building_kw + draw.lost_drivers_kw
        weight = np.where(wanted_kw > 0, draw.weight, draw.vehicles)
        return self._envelopes.allowed_kw(now, wanted_kw, weight, fixed_kw)

    def _tell(self, draw: Draw) -> None:
        limits = self._limits
        for one, own in zip(self._connected, self._own, strict=True):
            # A spread fleet's limits are on its vehicles, and a site's on its meter.
            beside_kw = draw.building_kw[own] * one.wiring.is_spread
            import_kw = np.maximum(limits.import_kw[own] - beside_kw, 0)
            export_kw = np.maximum(limits.export_kw[own] + beside_kw, 0)
            one.wiring.limit_now(Limits(import_kw, export_kw))
