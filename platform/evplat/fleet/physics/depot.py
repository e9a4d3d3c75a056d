"""The plugged-in vehicles of one site, and the physics that decides what they get."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from evplat.arrays import KW_PER_MW, Bools, Floats, kernel
from evplat.fleet.odds import DepartureOdds
from evplat.fleet.physics.chargers import ChargerRules
from evplat.fleet.physics.splitting import Room
from evplat.fleet.physics.turns import NONE_KW, shed
from evplat.fleet.vehicles import (
    ARRIVAL,
    ARRIVAL_KWH,
    BATTERY,
    CHARGE_EFFICIENCY,
    CHARGE_KW,
    DEPARTURE,
    DISCHARGE_EFFICIENCY,
    DISCHARGE_KW,
    ENERGY,
    FIELDS,
    LEAST,
    MOST,
    TARGET,
    Vehicles,
)

# Below the vehicles' own rows, the depot's state has each session's running totals.
CHARGED, DISCHARGED, COST, BILLED, EXCHANGED, POLICY, EXCESS_COST, SOLD = range(FIELDS, FIELDS + 8)
# Then come the prices agreed when it plugged in.
AGREED_CHARGING, AGREED_DISCHARGING, _ROWS = range(SOLD + 1, SOLD + 4)

_SWITCHED_OFF_A_ROUND = 0.1


class Connection(NamedTuple):
    """The site's limits in one slot."""

    import_kw: float = np.inf
    export_kw: float = np.inf


class SlotPrices(NamedTuple):
    """What sessions' running totals are priced at in one slot, per MWh."""

    day_ahead: float
    charging: float
    """What charging drivers pay."""
    discharging: float
    """What discharging drivers get."""
    policy: float


class AgreedPrices(NamedTuple):
    """A contract's prices for drivers, per MWh. Zero where the case has no curve."""

    charging: float = 0.0
    discharging: float = 0.0


NO_CURVES = AgreedPrices()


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


class DeclaredSessions(NamedTuple):
    """What a strategy was told of sessions as they plugged in, and what that cost their drivers."""

    departure_slot: Floats
    need_kwh: Floats
    is_predicted: Bools
    unserved_early_kwh: Floats
    """The unserved energy that the charger could have given by the declared departure."""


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
        names = [one.name for one in fields(cls) if one.name not in ("vehicles", "declared")]
        declared = [part.declared for part in parts if part.declared is not None]
        totals = {
            name: np.concatenate([[], *(getattr(one, name) for one in parts)]) for name in names
        }
        return cls(
            vehicles=vehicles,
            declared=DeclaredSessions(*map(np.concatenate, zip(*declared, strict=True)))
            if declared
            else None,
            **totals,
        )

    @property
    def need_kwh(self) -> Floats:
        vehicles = self.vehicles
        return (
            np.maximum(vehicles.target_kwh - vehicles.arrival_kwh, 0) / vehicles.charge_efficiency
        )

    @property
    def unserved_kwh(self) -> Floats:
        short = self.vehicles.need_kwh
        return np.where(short > 1e-6, short, 0.0)


class Depot:
    def __init__(self, dt_h: float, rules: ChargerRules | None = None) -> None:
        self.dt_h = dt_h
        self.rules = rules
        self._is_ideal = rules is None
        self._state = np.zeros((_ROWS, 0))
        self._first_departure = np.inf
        self._last_departure = -np.inf

    def __len__(self) -> int:
        return self._state.shape[1]

    def plug_in(self, vehicles: Vehicles, agreed: AgreedPrices = NO_CURVES) -> None:
        if len(vehicles):
            state = np.zeros((_ROWS, len(self) + len(vehicles)))
            state[:, : len(self)] = self._state
            state[:FIELDS, len(self) :] = vehicles.data
            state[AGREED_CHARGING, len(self) :] = agreed.charging / KW_PER_MW
            state[AGREED_DISCHARGING, len(self) :] = agreed.discharging / KW_PER_MW
            self._state = state
            self._note_departures()

    @property
    def last_departure(self) -> float:
        """Of the vehicles as views show them."""
        return self._last_departure

    def vehicles(self, slot: int) -> Vehicles:
        """A copy of the plugged-in vehicles, with times counted from a slot."""
        return self._truth(slot)

    def odds(self, slot: int, now: int) -> DepartureOdds | None:
        """When they may leave, as judged at `now` and counted from `slot`. None if it is known."""
        return None

    def flat_out_kw(self, slot: int) -> Floats:
        """The set-points of uncontrolled charging."""
        return Room(self.vehicles(slot), self.rules).wanted_kw

    def possible_kw(self, slot: int, asked_kw: Floats) -> Floats:
        """What each vehicle would take of its set-point, if it had the connection to itself."""
        return Room(self._truth(slot), self.rules).held_kw(asked_kw)

    def held_in_turns(self, slot: int, kw: Floats, hold: Callable[[Floats], Floats]) -> Floats:
        """Possible powers as `hold` cuts them, with some off so that the rest keep their least."""
        held_kw = hold(kw)
        if self.rules is None or not self.rules.min_kw:
            return held_kw
        room, kw = Room(self._truth(slot), self.rules), kw.copy()
        on_kw = np.where(kw > 0, room.on_kw, room.discharge_on_kw)
        had_kwh = np.where(kw > 0, self._state[CHARGED], self._state[DISCHARGED])
        while len(low := np.flatnonzero((kw != 0) & (np.abs(held_kw) < on_kw - NONE_KW))):
            most_first = low[np.argsort(-had_kwh[low], kind="stable")]
            kw[most_first[: 1 + int(len(low) * _SWITCHED_OFF_A_ROUND)]] = 0
            held_kw = hold(kw)
        return held_kw

    def _truth(self, slot: int) -> Vehicles:
        data = self._state[:FIELDS].copy()
        data[ARRIVAL : DEPARTURE + 1] -= slot
        return Vehicles.of(data, self.dt_h)

    def soc_bands(self, most: int) -> list[float]:
        """The state of charge's 10th, 50th and 90th percentile, in a sample of about `most`."""
        bands = np.empty(3)
        _soc_bands(self._state, bands, most)
        return list(bands.tolist())

    def run(
        self,
        slot: int,
        asked_kw: Floats,
        limits: Connection,
        prices: SlotPrices,
        in_force: AgreedPrices = NO_CURVES,
    ) -> SlotPower:
        """Hold set-points to charger, stay, battery and connection, and carry them out."""
        totals = np.zeros(len(SlotPower._fields))
        per_kwh = np.array([*prices, *in_force]) / KW_PER_MW
        kw, cut_kw = asked_kw, 0.0
        if not self._is_ideal:
            held_kw = self.possible_kw(slot, asked_kw)
            kw = self._in_turns(slot, held_kw, limits)
            cut_kw = float((self._refused_kw(slot, asked_kw, held_kw) + abs(held_kw - kw)).sum())
        _run(self._state, kw, per_kwh, totals, slot, self.dt_h, *limits)
        power = SlotPower(*totals.tolist())
        return power._replace(cut_kw=power.cut_kw + cut_kw) if cut_kw > NONE_KW else power

    def _refused_kw(self, slot: int, asked_kw: Floats, held_kw: Floats) -> Floats:
        return np.abs(asked_kw - held_kw)

    def _in_turns(self, slot: int, kw: Floats, limits: Connection) -> Floats:
        """Held to the connection without going below the least power. Who has had most waits."""
        is_within = -limits.export_kw <= kw.sum() <= limits.import_kw
        if is_within or self.rules is None or not self.rules.min_kw:
            return kw
        room = Room(self._truth(slot), self.rules)
        charge, discharge = np.maximum(kw, 0), np.maximum(-kw, 0)
        most_kw = limits.import_kw + discharge.sum()
        charge = shed(charge, most_kw, on_kw=room.on_kw, rank=self._state[CHARGED])
        most_kw = limits.export_kw + charge.sum()
        on_kw = room.discharge_on_kw
        return charge - shed(discharge, most_kw, on_kw=on_kw, rank=self._state[DISCHARGED])

    def unplug(self, slot: int, weight: float, policy_price: float) -> Departures | None:
        """Remove the vehicles that leave by the end of a slot."""
        if self._first_departure > slot + 1:
            return None
        leaving = self._state[DEPARTURE] <= slot + 1
        gone, self._state = self._state.compress(leaving, 1), self._state.compress(~leaving, 1)
        self._note_departures()
        return Departures(
            Vehicles.of(gone[:FIELDS], self.dt_h),
            gone[CHARGED],
            gone[DISCHARGED],
            gone[COST],
            gone[EXCESS_COST],
            _satisfaction(gone, weight, policy_price),
        )

    def _note_departures(self) -> None:
        self._first_departure = float(self._state[DEPARTURE].min(initial=np.inf))
        self._last_departure = float(self._state[DEPARTURE].max(initial=-np.inf))


def _satisfaction(state: Floats, weight: float, policy_price: float) -> Floats:
    """`w1*G1 + (1 - w1)*G2` of Ren et al. (2021), at departure.

    G1 is the share of the order completed. With E the money exchanged and R the policy penalty or
    award, G2 is `E/(E + R)` when charging and `(E + R)/(E + the largest award)` when discharging.
    """
    order = state[TARGET] - state[ARRIVAL_KWH]
    ordered = np.abs(order) > 1e-9
    done = np.clip((state[ENERGY] - state[ARRIVAL_KWH]) / np.where(ordered, order, 1), 0, 1)
    money, policy = np.abs(state[EXCHANGED]), state[POLICY]
    got = np.where(order > 0, money, money + np.maximum(-policy, 0))
    most = policy_price * state[DISCHARGED] / KW_PER_MW
    best = money + np.where(order > 0, np.maximum(policy, 0), most)
    fair = np.divide(got, best, out=np.ones(len(order)), where=best > 0) * (done > 0)
    return np.where(ordered, weight * done + (1 - weight) * np.minimum(fair, 1), np.nan)


@kernel("F2 W1 f")
def _soc_bands(state: Floats, bands: Floats, most: float) -> None:
    stride = 1 + state.shape[1] // int(most)
    soc = np.sort(state[ENERGY, ::stride] / np.maximum(state[BATTERY, ::stride], 1e-9))
    for at, share in enumerate((0.1, 0.5, 0.9)):
        bands[at] = soc[int(share * len(soc))]


@kernel("W2 F1 F1 W1 f f f f")
def _run(
    state: Floats, asked: Floats, prices: Floats, totals: Floats,
    slot: float, dt_h: float, import_kw: float, export_kw: float,
) -> None:  # fmt: skip
    power = np.empty(len(asked))
    for v in range(len(asked)):
        share = min(state[DEPARTURE, v], slot + 1) - max(state[ARRIVAL, v], slot)
        room = (state[MOST, v] - state[ENERGY, v]) / (state[CHARGE_EFFICIENCY, v] * dt_h)
        stock = (state[ENERGY, v] - state[LEAST, v]) * state[DISCHARGE_EFFICIENCY, v] / dt_h
        most = max(min(state[CHARGE_KW, v] * share, room), 0.0)
        least = -max(min(state[DISCHARGE_KW, v] * share, stock), 0.0)
        power[v] = min(max(asked[v], least), most)
        totals[0 if power[v] > 0 else 1] += abs(power[v])
    charging = min(1.0, (import_kw + totals[1]) / totals[0]) if totals[0] else 1.0
    discharging = min(1.0, (export_kw + totals[0]) / totals[1]) if totals[1] else 1.0
    totals[0] *= charging
    totals[1] *= discharging
    market, retail, buy_back, policy = prices[0], prices[1], prices[2], prices[3]
    charging_in_force, discharging_in_force = prices[4], prices[5]
    for v in range(len(asked)):
        kw = power[v] * (charging if power[v] > 0 else discharging)
        if abs(asked[v] - kw) > 1e-6:
            totals[3] += abs(asked[v] - kw)
        kwh, efficiency = kw * dt_h, state[CHARGE_EFFICIENCY, v]
        full = max(state[TARGET, v], state[ARRIVAL_KWH, v])
        excess = max(state[ENERGY, v] - full, 0.0)
        if kw > 0:
            state[ENERGY, v] += kwh * efficiency
            state[CHARGED, v] += kwh
            reached = (min(state[ENERGY, v], full) - state[ARRIVAL_KWH, v]) / efficiency
            billed = max(reached - state[BILLED, v], 0.0)
            state[BILLED, v] += billed
            totals[2] += billed / dt_h
            difference = (state[AGREED_CHARGING, v] - charging_in_force) * billed
            totals[5] += difference
            state[EXCHANGED, v] += retail * billed + difference
            state[EXCESS_COST, v] += (
                market * (max(state[ENERGY, v] - full, 0.0) - excess) / efficiency
            )
        elif kw < 0:
            state[ENERGY, v] += kwh / state[DISCHARGE_EFFICIENCY, v]
            state[DISCHARGED, v] -= kwh
            fallen = state[ARRIVAL_KWH, v] - max(state[ENERGY, v], state[TARGET, v])
            sold = max(fallen * state[DISCHARGE_EFFICIENCY, v] - state[SOLD, v], 0.0)
            state[SOLD, v] += sold
            totals[4] += sold / dt_h
            difference = (state[AGREED_DISCHARGING, v] - discharging_in_force) * -kwh
            totals[6] += difference
            state[EXCHANGED, v] += buy_back * kwh - difference
            if excess > 0:
                state[EXCESS_COST, v] *= max(state[ENERGY, v] - full, 0.0) / excess
        state[COST, v] += market * kwh
        state[POLICY, v] += policy * kwh
