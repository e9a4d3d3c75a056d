"""The ways in which publishers label the intervals of a day on which the clocks change."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evplat.arrays import Bools, Floats
from evplat.readers import clocks
from evplat.readers.labels import Labels, Spans
from evplat.readers.stamps import DAY_S, label
from evplat.readers.steps import HOUR_S, usual_step


@dataclass(frozen=True)
class Placement:
    """Each row starts `elapsed_s` after the clock shows `on_clock_s`."""

    on_clock_s: Floats
    elapsed_s: Floats
    beyond_day: Bools
    """Rows for a 24th or 25th hour that their day does not have."""
    guess: str = ""


def placements(labels: Labels, spans: Spans, values: Floats) -> Iterator[Placement]:
    """The likeliest first."""
    start, midnight = spans.start_s, spans.midnight_s
    day_s = clocks.day_lengths_s(midnight, labels.zoning.zone)
    day_s[np.isfinite(labels.zoning.offset_s)] = DAY_S
    into_day = start - midnight
    spare = (into_day >= DAY_S) & (into_day < DAY_S + HOUR_S) & (day_s <= DAY_S)
    yield Placement(start, np.zeros(len(start)), spare)
    if labels.ends:  # the end itself is on the clock
        length = np.where(labels.columns.part is None, spans.end_s - start, HOUR_S)
        length = np.nan_to_num(length, nan=HOUR_S)
        yield Placement(start + length, -length, spare)
    if (np.abs(day_s - DAY_S) > 0).any():
        yield from _extra_hour(labels, spans, day_s, spare)
        yield from _counted(labels, spans, values, day_s, spare)


def _extra_hour(labels: Labels, spans: Spans, day_s: Floats, spare: Bools) -> Iterator[Placement]:
    """Hours 1, 2, 25, 3: the repeated hour has a number of its own, in its place among the rows."""
    into_day = spans.start_s - spans.midnight_s
    extra = (into_day >= DAY_S) & (day_s > DAY_S)
    others = pd.Series(np.where(extra, np.nan, spans.start_s))
    before, after = others.ffill().to_numpy(), others.bfill().to_numpy()
    hour = before // HOUR_S * HOUR_S
    repeats = labels.zoning.instants(hour, True)[0] > labels.zoning.instants(hour)[0]
    if extra.any() and (repeats & (after == hour + HOUR_S))[extra].all():
        on_clock = np.where(extra, hour + into_day - DAY_S, spans.start_s)
        yield Placement(on_clock, np.zeros(len(extra)), spare, "Hour 25 is the repeated hour.")


def _counted(
    labels: Labels, spans: Spans, values: Floats, day_s: Floats, spare: Bools
) -> Iterator[Placement]:
    """Hours counted from midnight, up to 23 or 25. Each day must show that it is counted."""
    start = spans.start_s
    # A stamp made by adding the 25th hour to its date falls on the next day, before that day's own.
    yesterday_s = clocks.day_lengths_s(spans.midnight_s - DAY_S, labels.zoning.zone)
    carried = (yesterday_s > DAY_S) & (start - spans.midnight_s < HOUR_S) & (not labels.numbered)
    carried &= pd.Series(start).duplicated(keep="last").to_numpy()
    if carried.any() and (np.diff(start[np.isfinite(start)]) < 0).mean() > 0.1:
        return  # only the order of the rows could tell the two apart
    midnight = spans.midnight_s - DAY_S * carried
    day_s = np.where(carried, yesterday_s, day_s)
    into_day = start - midnight
    end = np.where(np.isnan(spans.end_s), start + usual_step(start), spans.end_s)
    padding = (into_day >= day_s) & ~(np.abs(values) > 0)
    reach_s = (
        pd.Series(np.where(padding, np.nan, end - midnight)).groupby(midnight).transform("max")
    )
    changes = np.abs(day_s - DAY_S) > 0
    counted = changes & (reach_s == day_s).to_numpy()
    if labels.numbered:
        cut_short = (reach_s < day_s) & ((reach_s != DAY_S) | counted.any())
        counted |= changes & cut_short.to_numpy()
    if counted.any():
        days = " and ".join(label(day)[:10] for day in np.unique(midnight[counted])[:2])
        yield Placement(
            np.where(counted, midnight, start),
            np.where(counted, into_day, 0),
            spare | (counted & padding),
            f"Hours are counted from midnight through a clock change, as on {days}.",
        )
