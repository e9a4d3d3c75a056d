"""How long intervals are, where a file gives only one end of each or their numbers.

A row takes the step of those around it. Irregular times each hold until the next, unless that is
more than an hour and three usual steps away. Numbered periods divide each day by its highest
number, and a day that is cut short takes its neighbour's step.
"""

import numpy as np
import pandas as pd

from evplat.arrays import Bools, Floats
from evplat.readers.stamps import DAY_S

HOUR_S = 3600
_MARKET_STEPS_S = (300, 600, 900, 1800, 3600)
_PERIODS_A_DAY = (24, 48, 96, 288)
_STEADY_RUN = 12


def most_common(values: Floats) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()]) if len(distinct) else HOUR_S


def modal_step(times: Floats) -> float:
    return most_common(np.diff(np.unique(times[np.isfinite(times)].round())))


def is_irregular(times: Floats) -> bool:
    return len(times) > 1 and bool((np.diff(times) % 60 != 0).mean() > 0.2)


def _runs(gaps: Floats) -> tuple[np.ndarray, np.ndarray]:
    """The run of equal gaps that each gap is in, and that run's length."""
    run = np.cumsum(np.diff(gaps, prepend=np.nan) != 0)
    return run, np.bincount(run)[run]


def lengths_from_starts(start: Floats) -> Floats:
    """Each interval's length, given their distinct starts in order."""
    step, gaps = modal_step(start), np.diff(start)
    if not len(gaps):
        return np.full(len(start), step)
    if is_irregular(start):
        longest = max(HOUR_S, 3 * np.median(gaps))
        return np.append(np.where(gaps <= longest, gaps, step), step)
    # Markets change their resolution, so a run of another usual step is no run of gaps. A file's
    # edge may cut such a run short.
    run, count = _runs(gaps)
    at_edge = (run == run[0]) | (run == run[-1])
    steady = (count >= _STEADY_RUN) | ((count >= 2) & (at_edge | (gaps == gaps.min())))
    steady[-1] |= gaps[-1] == gaps.min()
    steady &= np.isin(gaps, _MARKET_STEPS_S)
    own = pd.Series(np.r_[np.where(steady, gaps, np.nan), np.nan]).ffill().fillna(step).to_numpy()
    # Blocks of several hours are an hour longer or shorter on the day of a clock change.
    whole = gaps <= own[:-1] + HOUR_S * (own[:-1] >= 3 * HOUR_S)
    return np.append(np.where(whole, gaps, own[:-1]), own[-1])


def lengths_from_ends(end: Floats) -> Floats:
    """Each interval's length, given its end. Ends may be in any order, repeat or be NaN."""
    distinct = np.unique(end[np.isfinite(end)])
    lengths = lengths_from_starts(-distinct[::-1])[::-1]
    return np.asarray(np.r_[lengths, np.nan][np.searchsorted(distinct, end)])


def coarser_steps(start: Floats, valued: Bools) -> Floats:
    """Each value's step where it is coarser than the rows, as hours among quarters; else 0."""
    own = np.zeros(len(start))
    rows = np.flatnonzero(valued)
    gaps = np.diff(start[rows])
    if len(gaps) >= _STEADY_RUN:
        coarse = (_runs(gaps)[1] >= _STEADY_RUN) & (gaps <= HOUR_S) & (np.diff(rows) > 1)
        step = np.r_[np.where(coarse, gaps, 0), 0]
        # The value after such a run is one of it, unless the next row has a value too.
        alone = ~np.r_[valued[1:], False][rows]
        own[rows] = np.where((step == 0) & alone, np.roll(step, 1), step)
    return own


def period_lengths(day: Floats, count: Floats, fewest: int) -> tuple[Floats, Floats]:
    """Each row's period length in seconds, and the days with too few periods to show theirs.

    `count` is the number of a row's period, from 1.
    """
    highest = pd.Series(count).groupby(day).max().dropna()
    if highest.empty:
        return np.full(len(day), np.nan), np.zeros(0)
    options = np.array([periods for periods in _PERIODS_A_DAY if periods >= fewest])
    hours = highest.to_numpy()[:, None] * 24 / options
    sunday = (highest.index.to_numpy()[:, None] + 4) % 7 == 0  # when clocks change
    is_whole = (hours == 24) | (sunday & np.isin(hours, (23, 25)))
    whole = pd.Series(np.where(is_whole.any(axis=1), options[is_whole.argmax(axis=1)], np.nan))
    assumed = np.zeros(len(whole), bool)
    if len(whole) > 1 and whole.iloc[-1] < whole.iloc[-2]:
        whole.iloc[-1] = np.nan  # more likely a download that stops early
        assumed[-1] = True
    periods = whole
    for neighbour in (whole.ffill(), whole.bfill()):
        periods = periods.fillna(neighbour.where(highest.to_numpy() * 24 <= neighbour * 25))
    if whole.isna().all():
        periods[:] = options[np.abs(np.log(options / max(highest.max(), 1))).argmin()]
    assumed |= periods.isna().to_numpy()
    periods = periods.fillna(pd.Series(np.where(highest <= 100, 96, 288)))
    by_day = pd.Series(DAY_S / periods.to_numpy(), highest.index)
    return by_day.reindex(day).to_numpy(), highest.index.to_numpy()[assumed]
