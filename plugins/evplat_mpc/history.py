"""What the strategy remembers: each day's site, and its sessions as they turned out."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from evplat import DispatchView, Floats, StayOdds, Vehicles

MOST_VEHICLES = 2_000
"""A larger fleet's days differ too little for its memory to be worth the time."""
_KEPT_DAYS = 28


@dataclass
class Day:
    """Times count slots from the day's start."""

    first_view: DispatchView
    declared: Vehicles
    """Its arrivals, as each was first seen."""
    target_kwh: Floats = field(default_factory=lambda: np.zeros(0))
    """As last shown. A vehicle that stops drawing has shown its true need."""
    odds: StayOdds | None = None
    """Each one's, as judged at plug-in, with a kind to itself. None where departures are exact."""

    @property
    def start(self) -> pd.Timestamp:
        return self.first_view.times[0]

    @property
    def slots(self) -> int:
        return self.first_view.day_slots

    @property
    def sessions(self) -> Vehicles:
        """With the needs that have come to light."""
        declared = self.declared
        takes_no_more = declared.max_kwh <= declared.target_kwh
        most_kwh = np.where(takes_no_more, 0, declared.max_kwh).clip(min=self.target_kwh)
        return declared.replace(target_kwh=self.target_kwh, max_kwh=most_kwh)

    def add(self, new: Vehicles, view: DispatchView) -> None:
        self.declared = Vehicles.join([self.declared, new.shifted(-view.slot)])
        self.target_kwh = np.append(self.target_kwh, new.target_kwh)
        if view.departure_odds is not None and (stays := view.departure_odds.stays) is not None:
            own = [stays[np.array([place])].shifted(-view.slot) for place in stays.place_of(new)]
            self.odds = StayOdds.join([self.odds, *own] if self.odds else own)


class ArrivalHistory:
    def __init__(self) -> None:
        self.days: list[Day] = []
        """Oldest first. The last one is under way."""
        self._plugged = np.zeros(0, np.int64)
        self._too_large = False

    def observe(self, view: DispatchView) -> bool:
        """Call it in every slot. Returns whether a day starts. A second call changes nothing."""
        vehicles = view.vehicles
        self._too_large |= len(vehicles) > MOST_VEHICLES
        if self._too_large:
            self.days = []
            return False
        starts_day = view.slot == 0 and not (self.days and self.days[-1].start == view.times[0])
        if starts_day:
            if not self.days:  # the run's start has cut these stays
                self._plugged = vehicles.id[vehicles.arrival_slot <= 0]
            none = Vehicles.none(view.dt_h)
            bare = replace(view, vehicles=none, forecast=none, next_award=None, departure_odds=None)
            self.days = [*self.days[-_KEPT_DAYS:], Day(bare, none)]
        if not self.days:
            return False
        new = ~np.isin(vehicles.id, self._plugged) & (vehicles.id >= 0)
        self._plugged = vehicles.id
        if new.any():
            self.days[-1].add(vehicles[new], view)
        if view.departure_odds is not None:
            for day in self.days[-3:]:
                _, theirs, here = np.intersect1d(day.declared.id, vehicles.id, return_indices=True)
                day.target_kwh[theirs] = vehicles.target_kwh[here]
        return starts_day

    @property
    def whole_days(self) -> list[Day]:
        return self.days[:-1]
