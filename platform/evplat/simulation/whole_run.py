"""Every true session of a run at once, so that a benchmark can plan whole billing periods."""

import numpy as np

from evplat.fleet.planning.direct import MOST_CELLS
from evplat.fleet.planning.plans import cells
from evplat.fleet.sessions.sources import SessionSource
from evplat.fleet.vehicles import Vehicles
from evplat.products.base import Party


def whole_run_sessions(party: Party, source: SessionSource) -> Vehicles | None:
    """None where days can be planned one by one at no loss, or the run cannot be planned whole."""
    settings, timeline = party.settings, party.inputs.timeline
    terms = settings.terms
    peaks_or_storage = terms.demand_charges or terms.tariff or settings.battery
    shared = settings.site_limit_kw is not None or settings.solar_kw is not None
    if party.inputs.case.market.kind == "nodal":
        if peaks_or_storage:
            _note(party, "its load moves a nodal market's prices")
        return None
    if not (peaks_or_storage or shared):
        return None
    if settings.fleet.commuters is not None:
        _note(party, "commuters' needs follow from their earlier stays")
        return None
    days, count = [], 0
    for day in range(-1, timeline.days):
        days.append(source.truth(day))
        count += cells(days[-1])
        if count > MOST_CELLS:
            _note(party, f"its stays cover more than {MOST_CELLS:,} slots in all")
            return None
    vehicles = Vehicles.join(days)
    # A discharging fleet is planned more exactly day by day, unless a peak or a battery joins days.
    return None if np.any(vehicles.discharge_kw) and not peaks_or_storage else vehicles


def _note(party: Party, reason: str) -> None:
    party.inputs.note(
        f"{party.name}: foresight reaches one day at a time, since {reason}. So it is no bound on "
        "the bill."
    )
