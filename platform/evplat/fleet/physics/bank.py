"""The plugged-in vehicles of one site, and the physics that decides what they get."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, fields
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from evplat.arrays import Bools, Floats
from evplat.fleet.odds import DepartureOdds
from evplat.fleet.physics import kernels
from evplat.fleet.physics.chargers import ChargerRules
from evplat.fleet.physics.kernels import CHARGED, COST, DISCHARGED, EXCESS_COST, ROWS
from evplat.fleet.physics.recycling import recycled_copy
from evplat.fleet.physics.splitting import PowerBounds
from evplat.fleet.physics.turns import NONE_KW, shed
from evplat.fleet.vehicles import ARRIVAL, DEPARTURE, FIELDS, Vehicles

_SWITCHED_OFF_A_ROUND = 0.1
_FEW_PLACES = 5_000


class Connection(NamedTuple):
    """The site's limits in one slot."""

    import_kw: float = np.inf
    export_kw: float = np.inf


class SlotPrices(NamedTuple):
    """What sessions' running totals are priced at in one slot, per MWh."""

    day_ahead: float = 0.0
    charging: float = 0.0
    """What charging drivers pay."""
    discharging: float = 0.0
    """What discharging drivers get."""
    policy: float = 0.0
    agreed_charging: float = 0.0
    """This and the next are the contract's in force. Zero where the case has no price curve."""
    agreed_discharging: float = 0.0


class SlotPower(NamedTuple):
    """The vehicles' totals in one slot."""

    charge_kw: float
    discharge_kw: float
    billed_kw: float
    """Charging that took batteries higher than they had been, and not past their target."""
    cut_kw: float
    """What was asked and refused."""
    sold_kw: float
    """Discharging that took batteries lower than they had been, towards an order to sell."""
    retail_difference: float
    """What drivers owe beyond the contract in force, having plugged in under an earlier one."""
    buy_back_difference: float
    """What they are owed for discharging, likewise."""

    @property
    def net_kw(self) -> float:
        return self.charge_kw - self.discharge_kw


class DeclaredSessions(NamedTuple):
    """What a strategy was told of sessions as they plugged in, and what that cost their drivers."""

    departure_slot: Floats
    need_kwh: Floats
    is_predicted: Bools
    unserved_early_kwh: Floats
    """The unserved energy that the charger could have given by the declared departure."""
    believed_kwh: Floats
    """The need as the operator last saw it, which is the true one only if it was met."""


@dataclass(frozen=True)
class Departures:
    """Sessions that have ended. Energies are at the meter; `vehicles` is their final state."""

    vehicles: Vehicles
    charged_kwh: Floats
    discharged_kwh: Floats
    cost: Floats
    """Net energy at the day-ahead price."""
    excess_cost: Floats
    """What the energy that leaves above the target cost, at the day-ahead price."""
    satisfaction: Floats
    """From 0 to 1; NaN for a session that ordered nothing."""
    declared: DeclaredSessions | None = None
    """None where declarations are exact."""

    @classmethod
    def join(cls, parts: list["Departures"], dt_h: float) -> "Departures":
        vehicles = Vehicles.join([Vehicles.none(dt_h), *(part.vehicles for part in parts)])
        totals = {
            one.name: np.concatenate([getattr(part, one.name) for part in parts] or [[]])
            for one in fields(cls)
            if one.type is Floats
        }
        declared = None
        if told := [part.declared for part in parts if part.declared is not None]:
            declared = DeclaredSessions(*map(np.concatenate, zip(*told, strict=True)))
        return cls(vehicles=vehicles, declared=declared, **totals)

    @property
    def need_kwh(self) -> Floats:
        ordered_kwh = self.vehicles.target_kwh - self.vehicles.arrival_kwh
        return np.maximum(ordered_kwh, 0) / self.vehicles.charge_efficiency

    @property
    def unserved_kwh(self) -> Floats:
        short = self.vehicles.need_kwh
        return np.where(short > 1e-6, short, 0.0)


@dataclass
class ChargerBank:
    """The vehicles that are plugged in at one site. Its fields are all of its state."""

    is_known: ClassVar[bool] = True
    """Whether its operator knows the true departures and needs."""
    dt_h: float
    rules: ChargerRules | None = None
    places: Floats = field(default_factory=lambda: np.zeros((ROWS, 0)))
    """The rows of `kernels` by sessions, with spare columns so that an arrival seldom moves any."""
    count: int = 0
    """How many of the places are taken."""
    first_departure: float = np.inf

    def __len__(self) -> int:
        return self.count

    @property
    def _sessions(self) -> Floats:
        return self.places[:, : self.count]

    def plug_in(self, vehicles: Vehicles, agreed: tuple[float, float] = (0.0, 0.0)) -> None:
        """`agreed` are the contract's charging and discharging prices, which they keep."""
        before, count = self.count, self.count + len(vehicles)
        if count > before:
            self.make_room(count)
            kernels.admit(self.places, np.ascontiguousarray(vehicles.data), before, *agreed)
            self._keep_first(count)

    def make_room(self, count: int) -> None:
        """Have places for so many vehicles. Saying so early spares a large fleet many moves."""
        if count > self.places.shape[1]:
            sessions, spare = self._sessions, max(count // 10, min(count + 8, _FEW_PLACES))
            self.places = np.zeros((ROWS, count + spare))
            self.places[:, : self.count] = sessions

    def copy(self) -> Self:
        """A bank in which a slot can be tried out."""
        other = copy(self)
        other.places = self._sessions.copy()
        return other

    def vehicles(self, slot: int) -> Vehicles:
        """The plugged-in vehicles as their operator knows them, with times counted from a slot."""
        return self._truth(slot)

    def odds(self, slot: int) -> DepartureOdds | None:
        """When they may leave, as judged at the start of a slot. None if that is known."""
        return None

    def flat_out_kw(self, slot: int) -> Floats:
        """The set-points of uncontrolled charging."""
        return PowerBounds(self.vehicles(slot), self.rules).wanted_kw

    def possible_kw(self, slot: int, asked_kw: Floats) -> Floats:
        """What each vehicle would take of its set-point, if it had the connection to itself."""
        return PowerBounds(self._truth(slot), self.rules).held_kw(asked_kw)

    def held_in_turns(self, slot: int, kw: Floats, hold: Callable[[Floats], Floats]) -> Floats:
        """Cut powers by `hold`, and switch chargers off until the rest are at `min_kw` or above."""
        held_kw = hold(kw)
        if self.rules is None or not self.rules.min_kw:
            return held_kw
        bounds, kw = PowerBounds(self._truth(slot), self.rules), kw.copy()
        on_kw = np.where(kw > 0, bounds.on_kw, bounds.discharge_on_kw)
        had_kwh = np.where(kw > 0, self._sessions[CHARGED], self._sessions[DISCHARGED])
        while len(low := np.flatnonzero((kw != 0) & (np.abs(held_kw) < on_kw - NONE_KW))):
            most_first = low[np.argsort(-had_kwh[low], kind="stable")]
            kw[most_first[: 1 + int(len(low) * _SWITCHED_OFF_A_ROUND)]] = 0
            held_kw = hold(kw)
        return held_kw

    @property
    def truth(self) -> Vehicles:
        """The vehicles as the physics has them, with times counted from the run's start."""
        return Vehicles.of(self._sessions[:FIELDS].copy(), self.dt_h)

    @property
    def metered_kwh(self) -> Floats:
        """What each has had, less any discharge."""
        return np.asarray(self._sessions[CHARGED] - self._sessions[DISCHARGED])

    def revise(self, vehicles: Vehicles) -> None:
        """Replace `truth` by the same vehicles, as a real site has shown them to be."""
        self._sessions[:FIELDS] = vehicles.data
        self._keep_first(self.count)

    def correct_meters(self, more_kwh: Floats) -> None:
        self._sessions[CHARGED] += more_kwh

    def _truth(self, slot: int) -> Vehicles:
        data = recycled_copy(self.places[:FIELDS, : self.count])
        times = data[ARRIVAL : DEPARTURE + 1]
        times -= float(slot)
        return Vehicles.of(data, self.dt_h)

    def soc_bands(self, most: int) -> tuple[float, float, float]:
        """The state of charge's 10th, 50th and 90th percentile, in a sample of about `most`."""
        stride = 1 + self.count // most
        size = (self.count + stride - 1) // stride
        soc = np.empty(size)
        kernels.sample_soc(self.places, soc, stride)
        soc.sort()
        return soc.item(int(0.1 * size)), soc.item(int(0.5 * size)), soc.item(int(0.9 * size))

    def run(self, slot: int, asked_kw: Floats, limits: Connection, prices: ArrayLike) -> SlotPower:
        """Hold set-points to charger, stay, battery and connection, and run at `SlotPrices`."""
        kw, cut_kw = asked_kw, 0.0
        if self.rules is not None or not self.is_known:
            held_kw = self.possible_kw(slot, asked_kw)
            kw = self._in_turns(slot, held_kw, limits)
            cut_kw = float((self._refused_kw(slot, asked_kw, held_kw) + abs(held_kw - kw)).sum())
        kw, prices = np.ascontiguousarray(kw), np.ascontiguousarray(prices, float)
        power = SlotPower._make(kernels.run(self.places, kw, prices, slot, self.dt_h, *limits))
        return power._replace(cut_kw=power.cut_kw + cut_kw) if cut_kw > NONE_KW else power

    def _refused_kw(self, slot: int, asked_kw: Floats, held_kw: Floats) -> Floats:
        return np.abs(asked_kw - held_kw)

    def _in_turns(self, slot: int, kw: Floats, limits: Connection) -> Floats:
        """Cut powers to the connection, but none below `min_kw`: those who have had most wait."""
        is_within = -limits.export_kw <= kw.sum() <= limits.import_kw
        if is_within or self.rules is None or not self.rules.min_kw:
            return kw
        bounds = PowerBounds(self._truth(slot), self.rules)
        charge, discharge = np.maximum(kw, 0), np.maximum(-kw, 0)
        most_kw = limits.import_kw + discharge.sum()
        charge = shed(charge, most_kw, on_kw=bounds.on_kw, rank=self._sessions[CHARGED])
        most_kw = limits.export_kw + charge.sum()
        on_kw = bounds.discharge_on_kw
        return charge - shed(discharge, most_kw, on_kw=on_kw, rank=self._sessions[DISCHARGED])

    def unplug(self, slot: int, weight: float, policy_price: float) -> Departures | None:
        """Remove the vehicles that leave by the end of a slot."""
        if self.first_departure > slot + 1:
            return None
        gone = kernels.remove(self.places, self.count, slot + 1)
        self._keep_first(self.count - gone.shape[1])
        if self.places.shape[1] > 4 * self.count + 2 * _FEW_PLACES:
            self.places = self._sessions.copy()
        return Departures(
            Vehicles.of(gone[:FIELDS], self.dt_h),
            gone[CHARGED],
            gone[DISCHARGED],
            gone[COST],
            gone[EXCESS_COST],
            kernels.satisfaction(gone, weight, policy_price),
        )

    def _keep_first(self, count: int) -> None:
        self.count = count
        departure = self.places[DEPARTURE, :count]
        self.first_departure = departure.item(departure.argmin()) if count else np.inf
