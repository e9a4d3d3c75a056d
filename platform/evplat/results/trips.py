"""The note that names the trips of a timetable that fail."""

import pandas as pd

from evplat.errors import listing

AFTER_THE_RUN = "after the run"
"""The name of the trip that a vehicle is not ready for, if it ends the run below full."""
_MOST_NAMED = 8


def failed_trips_note(trips: pd.DataFrame) -> str:
    failed = trips[trips.failed]
    on_road, unready = failed[failed.trip != AFTER_THE_RUN], failed[failed.trip == AFTER_THE_RUN]
    count = "1 trip fails" if len(failed) == 1 else f"{len(failed):,} trips fail"
    text = f"{count}, for lack of {failed.missing_kwh.sum():,.1f} kWh (trips.csv)."
    if len(on_road):
        named = (
            f"{one.vehicle} at {one.start:%Y-%m-%d %H:%M} ({one.missing_kwh:,.1f} kWh)"
            for one in on_road.itertuples()
        )
        text += f" Below min_soc on the road: {listing(named, most=_MOST_NAMED)}."
    if len(unready):
        named = (f"{one.vehicle} ({one.missing_kwh:,.1f} kWh)" for one in unready.itertuples())
        text += f" Not full for the first trip after the run: {listing(named, most=_MOST_NAMED)}."
    return text
