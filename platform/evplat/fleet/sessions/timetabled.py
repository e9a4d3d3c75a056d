"""The sessions of a fleet that runs to a timetable. Times count slots from the run's start."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from evplat.arrays import Bools, Floats, stream
from evplat.case.fleet import Fleet, Normal
from evplat.case.inputs import Inputs
from evplat.fleet.links import CarriedCharge
from evplat.fleet.physics.bank import Departures
from evplat.fleet.sessions.declarations import Declarations
from evplat.fleet.sessions.homes import Homes
from evplat.fleet.sessions.sampling import draw
from evplat.fleet.timetables.outlook import TimetableOutlook
from evplat.fleet.timetables.stays import FIRST_ID, MOMENT, Stays, stays_between
from evplat.fleet.vehicles import Vehicles

_NONE_KWH = 1e-6


@dataclass
class TimetableState(CarriedCharge):
    is_due: Bools
    """Whether each vehicle is on its way to `next_stop`."""
    until: float = 0.0
    """How far everyone has driven."""


class TimetableSessions:
    """A `SessionSource`. Strategies are told the timetable; the physics follows what happens."""

    declarations: Declarations | None = None

    def __init__(
        self, name: str, fleet: Fleet, inputs: Inputs, homes: Homes | None, *, foresight: bool
    ) -> None:
        from evplat.fleet.timetables.trips import trips_in_run  # only now load the readers

        key, timeline = f"aggregators.{name}.fleet", inputs.timeline
        self._timeline = timeline
        trips = trips_in_run(key, fleet, inputs)
        self.names = np.array(trips.vehicle.unique(), str)
        """Of the vehicles, by number."""
        planned, trips = stays_between(trips, fleet, timeline)
        if homes is not None:
            planned = replace(planned, vehicles=homes.timetabled(planned.vehicles, planned.owner))
        _note_unreachable(key, planned, inputs)
        late_minutes, ratio = (
            _drawn(one, planned, (inputs.case.seed, purpose, name))
            for purpose, one in (("late", fleet.late_minutes), ("use", fleet.consumption_ratio))
        )
        self.stays = _disturbed(planned, late_minutes, ratio)
        """As they turn out."""
        late = np.roll(self.stays.vehicles.arrival_slot - planned.vehicles.arrival_slot, -1)
        ends_stint = ~trips.stay.duplicated(keep="last")
        self.trips = trips.assign(
            kwh=trips.kwh * ratio[trips.stay], end=trips.end + late[trips.stay] * ends_stint
        )
        """As they turn out, each with the `stay` before it."""
        closing_kwh = np.minimum(planned.fullest_kwh, self.stays.fullest_kwh)[planned.is_last]
        self.due_kwh = planned.vehicles.min_kwh + self.stays.trip_kwh
        """What a vehicle lacks of this as it leaves a stay is unserved."""
        self.due_kwh[planned.is_last] = np.maximum(self.due_kwh[planned.is_last], closing_kwh)
        if foresight:
            need_kwh = self.stays.least_kwh(closing_kwh)
            self.outlook = TimetableOutlook(self.stays, need_kwh, need_kwh, timeline)
        else:
            self.outlook = _with_margins(planned, fleet, inputs)
        first = planned.first
        self.state = TimetableState(
            first.copy(), planned.vehicles.max_kwh[first], np.ones(len(first), bool)
        )

    def forecast(self, day: int, now: int) -> Vehicles:
        return self.truth(day)

    def truth(self, day: int) -> Vehicles:
        """The stays that start in a day, as they are expected if each is left at its target."""
        first, end = self._timeline.span(day)
        arrival = self._expected.arrival_slot
        return self._expected[(arrival >= first) & (arrival < end)]

    def published(self, first: int, charging: Floats, discharging: Floats) -> None:
        """Prices change no trip."""

    def arrivals(self, until: float) -> Vehicles:
        state, stays = self.state, self.stays
        state.until = until
        who = np.flatnonzero(state.is_due)
        who = who[stays.vehicles.arrival_slot[state.next_stop[who]] < until]
        at = state.next_stop[who]
        state.is_due[who] = False
        energy_kwh = state.arrive(who, stays.trip_before_kwh[at], stays.vehicles.min_kwh[at])
        return stays.arriving(at, energy_kwh, self.outlook.wanted_kwh[at])

    def departed(self, departures: Departures) -> None:
        at = departures.vehicles.id - FIRST_ID
        who = self.stays.owner[at]
        self.state.leave(who, departures.vehicles.energy_kwh)
        self.state.is_due[who] = ~self.stays.is_last[at]

    def returning(self) -> Vehicles:
        """The next stay of each vehicle on the road, as its operator expects it.

        One that is overdue is expected at any moment.
        """
        state, known = self.state, self.outlook.stays
        at = state.next_stop[state.is_due]
        energy_kwh = known.after_trip_kwh(at, state.energy_kwh[state.is_due])
        due = known.arriving(at, energy_kwh, self.outlook.wanted_kwh[at])
        return due.replace(arrival_slot=np.maximum(due.arrival_slot, state.until))

    @cached_property
    def _expected(self) -> Vehicles:
        known = self.outlook.stays
        heads = known.vehicles[known.first]
        stays = Vehicles.join([heads, self.outlook.following(heads, None)])
        return stays[np.argsort(stays.arrival_slot, kind="stable")]


def _drawn(normal: Normal, stays: Stays, key: tuple[int, str, str]) -> Floats:
    """For the stint after each stay. Each vehicle has its own draws, so a longer run keeps them."""
    counts = np.bincount(stays.owner)
    draws = [draw(normal, count, stream(*key, owner)) for owner, count in enumerate(counts)]
    return np.maximum(np.concatenate(draws), 0)


def _disturbed(stays: Stays, late_minutes: Floats, ratio: Floats | float) -> Stays:
    """With the stint after each stay so much later and thirstier. The next still leaves on time."""
    vehicles = stays.vehicles
    late = np.roll(late_minutes * ~stays.is_last, 1) / 60 / vehicles.dt_h
    most = np.maximum(vehicles.departure_slot - MOMENT, vehicles.arrival_slot)
    later = vehicles.replace(arrival_slot=np.minimum(vehicles.arrival_slot + late, most))
    return replace(stays, vehicles=later, trip_kwh=stays.trip_kwh * ratio)


def _with_margins(planned: Stays, fleet: Fleet, inputs: Inputs) -> TimetableOutlook:
    closing_kwh = planned.fullest_kwh[planned.is_last]
    late_minutes = np.full(len(planned.owner), fleet.margin_minutes)
    wanted_kwh = _disturbed(planned, late_minutes, 1 + fleet.margin_share).least_kwh(closing_kwh)
    # No battery holds a margin above full, so a vehicle's last return is expected emptier instead.
    is_last_trip = np.roll(planned.is_last, -1) & ~planned.is_last
    expected = _disturbed(planned, late_minutes, 1 + fleet.margin_share * is_last_trip)
    return TimetableOutlook(expected, planned.least_kwh(closing_kwh), wanted_kwh, inputs.timeline)


def _note_unreachable(key: str, stays: Stays, inputs: Inputs) -> None:
    short = stays.fullest_kwh < stays.vehicles.min_kwh + stays.trip_kwh - _NONE_KWH
    if short.any():
        inputs.note(
            f"{key}.timetable: {short.sum():,} stays are too short to charge for the trips that "
            "follow, whatever the strategy (keys: charger_kw, battery_kwh)."
        )
    unfilled = (stays.fullest_kwh < stays.vehicles.max_kwh - _NONE_KWH)[stays.is_last]
    if unfilled.any():
        inputs.note(
            f"{key}.timetable: the run ends too soon to fill {unfilled.sum():,} of its "
            f"{len(unfilled):,} vehicles, so they owe all that they can charge by then. That may "
            "set the peak. Start the days just before the first trips (key: time.start)."
        )
