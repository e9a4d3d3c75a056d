"""How far trips' energy strays from the timetable, and the margin that is worth keeping for it."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy  # it loads `special` at first use

from evplat import DispatchView, Site

_SAME_SHARE = 1e-6
_LEAST_RISK = 1e-4


@dataclass
class TripErrors:
    """Errors are shares of a trip's planned energy. Exact trips lead to no margin."""

    trips: int = 0
    sum_of_squares: float = 0.0
    trip_kwh: dict[int, float] = field(default_factory=dict)
    """The plan for the trip before each coming stay, by its id."""
    expected_kwh: dict[int, float] = field(default_factory=dict)
    """The level with which each coming stay was expected, unless the one before was under way."""

    def observe(self, view: DispatchView) -> None:
        """Call it in every slot. A second call in a slot changes nothing."""
        links, here, coming = view.site.links, view.vehicles, view.expected
        if links is None:
            return
        self.trip_kwh.update(zip((links.id + 1).tolist(), links.trip_kwh.tolist(), strict=True))
        for stay, arrival_kwh in zip(here.id.tolist(), here.arrival_kwh.tolist(), strict=True):
            trip_kwh = self.trip_kwh.pop(stay, 0.0)
            if stay in self.expected_kwh and trip_kwh > 0:
                self.trips += 1
                self.sum_of_squares += ((self.expected_kwh[stay] - arrival_kwh) / trip_kwh) ** 2
        away = coming[~np.isin(coming.id - 1, np.append(here.id, coming.id))]
        self.expected_kwh = dict(zip(away.id.tolist(), away.energy_kwh.tolist(), strict=True))

    def with_margins(self, site: Site, risk: float) -> Site:
        """Each stay wants enough for its next trip, but for the chance `risk` of a normal error."""
        links, sd = site.links, (self.sum_of_squares / max(self.trips, 1)) ** 0.5
        if links is None or sd < _SAME_SHARE:
            return site
        share = sd * scipy.special.ndtri(1 - np.clip(risk, _LEAST_RISK, 0.5))
        safe_kwh = np.minimum(links.need_kwh + share * links.trip_kwh, links.battery_kwh)
        wanted_kwh = np.maximum(links.wanted_kwh, safe_kwh)
        return replace(site, links=replace(links, wanted_kwh=wanted_kwh))
