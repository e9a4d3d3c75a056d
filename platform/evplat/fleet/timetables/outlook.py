"""What an operator expects of its timetable: the coming stays, and how they are linked."""

import numpy as np

from evplat.arrays import Floats, Ints, frozen, total_by
from evplat.case.timeline import Timeline
from evplat.fleet.links import LinkedStays
from evplat.fleet.timetables.stays import FIRST_ID, Stays
from evplat.fleet.vehicles import Vehicles


class TimetableOutlook:
    """It does not change during a run. Times count slots from the run's start.

    A day's plans run until each vehicle's longest stay of the next day, usually its night, and
    must leave it full there. So no plan uses up charge that later days will need.
    """

    def __init__(
        self, stays: Stays, need_kwh: Floats, wanted_kwh: Floats, timeline: Timeline
    ) -> None:
        self.stays = stays
        self.wanted_kwh = wanted_kwh
        """Each stay's target: its need, with the margins."""
        self._need_kwh = need_kwh
        self._timeline = timeline
        day = np.searchsorted(
            [timeline.first_slot(one) for one in range(1, timeline.days)],
            stays.vehicles.departure_slot,
        )
        self._daily_kwh = frozen(total_by(day, stays.trip_kwh, timeline.days))
        self._final_stays: dict[int, Ints] = {}

    def links(self, day: int | None) -> LinkedStays:
        """The linked stays that a day's views show, or with None those of the whole run."""
        stays, vehicles = self.stays, self.stays.vehicles
        shown, wanted_kwh = np.ones(len(vehicles), bool), self.wanted_kwh.copy()
        if day is not None:
            final = self._final(day)
            shown = np.arange(len(vehicles)) <= final[stays.owner]
            shown &= vehicles.departure_slot > self._timeline.first_slot(day)
            shown[final] = True
            wanted_kwh[final] = np.maximum(wanted_kwh[final], stays.fullest_kwh[final])
        trip_kwh = np.minimum(stays.trip_kwh, vehicles.max_kwh - vehicles.min_kwh)
        return LinkedStays(
            id=vehicles.id[shown],
            battery_kwh=frozen(vehicles.battery_kwh[shown]),
            is_last=stays.is_last[shown],
            trip_kwh=frozen(trip_kwh[shown]),
            need_kwh=frozen(self._need_kwh[shown]),
            wanted_kwh=frozen(wanted_kwh[shown]),
            daily_kwh=self._daily_kwh[day:],
        )

    def following(self, heads: Vehicles, day: int | None) -> Vehicles:
        """The stays that follow `heads` (one a vehicle), if each stay ends at its target."""
        stays, parts = self.stays, [heads[:0]]
        final = np.flatnonzero(stays.is_last) if day is None else self._final(day)
        while True:
            at = heads.id - FIRST_ID
            goes_on = at < final[stays.owner[at]]
            if not goes_on.any():
                return Vehicles.join(parts)
            at = at[goes_on] + 1
            left_kwh = np.maximum(heads.energy_kwh, heads.target_kwh)[goes_on]
            heads = stays.arriving(at, stays.after_trip_kwh(at, left_kwh), self.wanted_kwh[at])
            parts.append(heads)

    def shown(
        self, plugged: Vehicles, returning: Vehicles, day: int, now: int
    ) -> tuple[Vehicles, Vehicles]:
        """A view's plugged-in vehicles, and all the coming ones. These times count from `now`.

        A stay of several days is cut short, or one spare bus would stretch every plan.
        """
        later = self.following(Vehicles.join([plugged, returning]), day).shifted(now)
        end = self._timeline.first_slot(day + 3) - now
        a_day = self._timeline.slots_per_day
        plugged, coming = (
            one.replace(
                departure_slot=np.minimum(
                    one.departure_slot, np.maximum(one.arrival_slot + a_day, end)
                )
            )
            for one in (plugged, Vehicles.join([returning, later]))
        )
        return plugged, coming[np.argsort(coming.arrival_slot, kind="stable")]

    def heads(self, vehicles: Vehicles) -> Vehicles:
        """The earliest stay of each vehicle."""
        order = np.argsort(vehicles.id)
        owner = self.stays.owner[vehicles.id[order] - FIRST_ID]
        return vehicles[order[np.unique(owner, return_index=True)[1]]]

    def _final(self, day: int) -> Ints:
        """Each vehicle's last stay in a day's views."""
        if day not in self._final_stays:
            stays, vehicles = self.stays, self.stays.vehicles
            first, end = self._timeline.span(day + 1)
            final = np.flatnonzero(stays.is_last)
            if end < self._timeline.slots:
                # Without a stay that starts tomorrow, take the first that outlasts tomorrow.
                lasts = np.flatnonzero(vehicles.departure_slot >= end)
                np.minimum.at(final, stays.owner[lasts], lasts)
                starts = np.flatnonzero(
                    (vehicles.arrival_slot >= first) & (vehicles.arrival_slot < end)
                )
                length = (vehicles.departure_slot - vehicles.arrival_slot)[starts]
                longest_first = starts[np.argsort(-length, kind="stable")]
                owner, at = np.unique(stays.owner[longest_first], return_index=True)
                final[owner] = longest_first[at]
            self._final_stays[day] = final
        return self._final_stays[day]
