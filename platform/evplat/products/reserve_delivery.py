"""How much reserve a fleet backed and delivered, judged by its meter and not by its award."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.fleet.physics.bank import Connection
from evplat.fleet.physics.chargers import ChargerRules
from evplat.fleet.physics.splitting import PowerBounds
from evplat.fleet.vehicles import Vehicles
from evplat.market.orders import Capacity, Direction
from evplat.site.signals import Reading

# An hour's later slots count for at most this many times what its first called slot delivered.
_MOST_GROWTH = 10.0
# A strict market pays in full for capacity only if the seller delivers this share of a day's calls.
_LEAST_ANSWERED = 0.5
# It pays nothing in a slot in which less than this share of its least size is backed.
_LEAST_SIZE_SHARE = 0.9
_ROUNDING_MW = 1e-7


class Storage(NamedTuple):
    """Energy at the meter, as the MW that would move it in one slot."""

    room_mw: float = 0.0
    stock_mw: float = 0.0

    @classmethod
    def of(cls, vehicles: Vehicles) -> "Storage":
        room_kwh = (vehicles.max_kwh - vehicles.energy_kwh) / vehicles.charge_efficiency
        stock_kwh = (vehicles.energy_kwh - vehicles.min_kwh) * vehicles.discharge_efficiency
        per_kwh = 1 / (vehicles.dt_h * KW_PER_MW)
        return cls(
            room_mw=float(room_kwh.sum() * per_kwh),
            stock_mw=float(stock_kwh[vehicles.discharge_kw > 0].sum() * per_kwh),
        )


class Flexibility(NamedTuple):
    """The least and the most that the plugged-in vehicles could take, and keep up."""

    least_mw: float
    most_mw: float

    @classmethod
    def of(
        cls, vehicles: Vehicles, limits: Connection, endurance_h: float, rules: ChargerRules | None
    ) -> "Flexibility":
        bounds = PowerBounds(vehicles, rules)
        least_kw, most_kw = bounds.least_kw, bounds.most_kw
        if (slots := endurance_h / vehicles.dt_h) > 1:
            arrival, departure = vehicles.arrival_slot / slots, vehicles.departure_slot / slots
            stretched = vehicles.replace(arrival_slot=arrival, departure_slot=departure)
            lasting = PowerBounds(Vehicles.of(stretched.data, endurance_h), rules)
            least_kw = np.maximum(least_kw, lasting.least_kw)
            most_kw = np.minimum(most_kw, lasting.most_kw)
        kw = np.clip([least_kw.sum(), most_kw.sum()], -limits.export_kw, limits.import_kw)
        return cls(kw[0] / KW_PER_MW, kw[1] / KW_PER_MW)


class Standby(NamedTuple):
    """What the vehicles could have done in a slot for which capacity was sold."""

    flexibility: Mapping[float, Flexibility] = {}
    """By endurance in hours."""
    storage: Storage = Storage()
    uncalled: Reading | None = None
    """If the slot was called: what would have been metered without the call."""


class Delivery:
    """One direction's day, in MW by slot."""

    def __init__(self, sold_mw: Floats, call_share: Floats) -> None:
        self.sold_mw = sold_mw
        self.call_share = call_share
        self.backed_mw = np.zeros(len(sold_mw))
        """Capacity that the plugged-in vehicles could have delivered."""
        self.delivered_mw = np.zeros(len(sold_mw))
        self.cancelled_mw = np.zeros(len(sold_mw))
        """Called both ways at once, which asks for nothing."""
        self._first_called: int | None = None

    def open_hour(self) -> None:
        self._first_called = None

    def deliver(self, slot: int, moved_mw: float) -> float:
        """Count a move towards a call, and return what counts.

        A seller that is called knows that the call lasts the hour, and could overstate its later
        baselines at no risk. So those slots count as far as the first was answered.

        A seller that delivers half of the first call is credited with at most half of each later
        one, and never with more than ten times its first answer.
        """
        delivered_mw = max(min(moved_mw, self._due_mw(slot)), 0.0)
        if (first := self._first_called) is not None:
            asked_mw = self.backed_mw[first] * self.call_share[first]
            answered_mw = self.delivered_mw[first] + self.cancelled_mw[first]
            growth = min(self._due_mw(slot) / asked_mw, _MOST_GROWTH) if asked_mw else 0.0
            delivered_mw = min(delivered_mw, answered_mw * growth)
        elif self.sold_mw[slot] and self.call_share[slot]:
            self._first_called = slot
        self.delivered_mw[slot] = delivered_mw
        return delivered_mw

    def _due_mw(self, slot: int) -> float:
        return float(self.backed_mw[slot] * self.call_share[slot] - self.cancelled_mw[slot])

    @property
    def shortfall_mw(self) -> Floats:
        called_mw = self.sold_mw * self.call_share
        return _beyond_rounding(called_mw - self.delivered_mw - self.cancelled_mw)

    @property
    def unbacked_mw(self) -> Floats:
        return _beyond_rounding(self.sold_mw - self.backed_mw)


@dataclass(frozen=True)
class Holding:
    """One day's capacity in one market, and how it was delivered in each direction."""

    sold: Capacity
    ways: Mapping[Direction, Delivery]
    endurance_h: float
    is_strict: bool

    def undersized_mw(self, min_mw: float) -> Floats:
        """Backed capacity that is too small for the market, and was padded to reach `min_mw`."""
        backed_mw = next(iter(self.ways.values())).backed_mw
        is_too_small = backed_mw < _LEAST_SIZE_SHARE * min_mw
        return np.where(self.is_strict & is_too_small, backed_mw, 0.0)

    @property
    def forfeited_share(self) -> float:
        """The share of the day's pay that unanswered calls forfeit, since fines may be small."""
        ways = self.ways.values()
        due_mw = sum((one.backed_mw * one.call_share - one.cancelled_mw).sum() for one in ways)
        if not self.is_strict or due_mw <= _ROUNDING_MW:
            return 0.0
        answered = sum(one.delivered_mw.sum() for one in ways) / due_mw
        return float(max(1 - answered / _LEAST_ANSWERED, 0.0))


@dataclass
class Verifier:
    """Measures delivery slot after slot, and remembers across days the energy that calls put off.

    Charging that a call put off counts as if it had used the batteries' room. That room backs no
    more reserve until the charging is metered or the vehicles leave. Discharging is treated alike.
    """

    forgone_charge_mw: float = 0.0
    forgone_discharge_mw: float = 0.0

    @property
    def has_forgone(self) -> bool:
        return self.forgone_charge_mw > 0 or self.forgone_discharge_mw > 0

    def measure(
        self, slot: int, standby: Standby, metered: Reading, holdings: Sequence[Holding]
    ) -> None:
        """Fill in one slot of each holding. They get the headroom in their order.

        What a battery or curtailed solar takes back never reaches the grid, so no more counts than
        the site's meter moved.
        """
        uncalled, storage = standby.uncalled or metered, standby.storage
        baseline_mw, metered_mw = uncalled.vehicles_kw / KW_PER_MW, metered.vehicles_kw / KW_PER_MW
        site_moved_mw = (metered.net_kw - uncalled.net_kw) / KW_PER_MW
        up = [one.ways["up"] for one in holdings if "up" in one.ways]
        down = [one.ways["down"] for one in holdings if "down" in one.ways]
        overshoot_mw = 0.0
        if any(one.is_strict and one.sold.mw[slot] for one in holdings):
            # Where nearly every slot is called, only this ties the baseline to the meter.
            called_mw = _called_mw(down, slot) - _called_mw(up, slot)
            stated_mw, low_mw = baseline_mw, metered_mw - max(called_mw, 0)
            baseline_mw = min(max(baseline_mw, low_mw), low_mw + abs(called_mw))
            overshoot_mw = abs(stated_mw - baseline_mw)
        up_from = min(baseline_mw, max(storage.room_mw - self.forgone_charge_mw, 0))
        down_from = max(baseline_mw, -max(storage.stock_mw - self.forgone_discharge_mw, 0))
        for one in holdings:
            could = standby.flexibility.get(one.endurance_h, Flexibility(0.0, 0.0))
            left_mw = {
                "up": up_from - could.least_mw - _backed_mw(up, slot),
                "down": could.most_mw - down_from - _backed_mw(down, slot),
            }
            backed_mw = min(max(min(left_mw[way] for way in one.ways), 0), one.sold.mw[slot])
            for delivery in one.ways.values():
                delivery.backed_mw[slot] = backed_mw
        # A call reaches only backed capacity, or selling twice as much would double it.
        cancelled_mw = min(_due_mw(up, slot), _due_mw(down, slot))
        less_mw = min(up_from - metered_mw, -site_moved_mw) - overshoot_mw
        more_mw = min(metered_mw - down_from, site_moved_mw) - overshoot_mw
        less = _share_out(up, slot, less_mw, cancelled_mw)
        more = _share_out(down, slot, more_mw, cancelled_mw)
        if less > 0:
            self.forgone_charge_mw += min(less, max(metered_mw + less, 0))
        elif more > 0:
            self.forgone_discharge_mw += min(more, max(more - metered_mw, 0))
        room_mw = 0.0 if less > 0 else max(metered_mw, 0)
        stock_mw = 0.0 if more > 0 else max(-metered_mw, 0)
        self.release(Storage(room_mw, stock_mw))

    def release(self, storage: Storage) -> None:
        """Reduce the energy that calls put off, by what has been metered or has left."""
        self.forgone_charge_mw = max(self.forgone_charge_mw - storage.room_mw, 0)
        self.forgone_discharge_mw = max(self.forgone_discharge_mw - storage.stock_mw, 0)


def _called_mw(deliveries: Sequence[Delivery], slot: int) -> float:
    return float(sum(one.sold_mw[slot] * one.call_share[slot] for one in deliveries))


def _backed_mw(deliveries: Sequence[Delivery], slot: int) -> float:
    return float(sum(one.backed_mw[slot] for one in deliveries))


def _due_mw(deliveries: Sequence[Delivery], slot: int) -> float:
    return float(sum(one.backed_mw[slot] * one.call_share[slot] for one in deliveries))


def _share_out(
    deliveries: Sequence[Delivery], slot: int, moved_mw: float, cancelled_mw: float
) -> float:
    """Count a move towards one direction's calls, each in proportion. Returns what counts."""
    due_mw, delivered_mw = _due_mw(deliveries, slot), 0.0
    for one in deliveries:
        share = _due_mw([one], slot) / due_mw if due_mw else 0.0
        one.cancelled_mw[slot] = cancelled_mw * share
        delivered_mw += one.deliver(slot, moved_mw * share)
    return delivered_mw


def _beyond_rounding(mw: Floats) -> Floats:
    return np.where(mw > _ROUNDING_MW, mw, 0.0)
