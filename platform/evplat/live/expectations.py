"""What is expected of open sessions, and all sessions as the log that the controller reads."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from evplat.arrays import Floats, Ints
from evplat.case.fleet import Fleet
from evplat.case.timeline import Timeline
from evplat.fleet.sessions.log_records import Remarks
from evplat.fleet.sessions.prediction import FIRST_NEED_KWH
from evplat.live.moments import Now
from evplat.live.sessions import SessionTable
from evplat.readers.findings import Findings
from evplat.readers.session_columns import Columns
from evplat.readers.session_data import Sessions
from evplat.readers.stamps import DAY_S
from evplat.readers.table import normalized

LONGEST_AHEAD_S = 14 * DAY_S
_TOP_UP_H = 1.0
_LEAST_KWH = 1e-3


class Stays(NamedTuple):
    """For each session: as it was, or as it is expected to be if it is open."""

    departure_s: Floats
    need_kwh: Floats
    """In all, from its arrival."""
    rating_kw: Floats


def expected_stays(sessions: SessionTable, fleet: Fleet, now: Now, step_s: int) -> Stays:
    """Take declarations as true. Without a departure, or past it, the need is due at once."""
    is_open, is_over = sessions.is_open(now.seconds), np.isfinite(sessions.departure_s)
    rating_kw = np.where(np.isnan(sessions.power_kw), fleet.charger_kw, sessions.power_kw)
    had_kwh = np.where(is_over, 0.0, sessions.charged_kwh)
    ended_kwh = sessions.charged_kwh[~is_open]
    usual_kwh = np.median(ended_kwh) if len(ended_kwh) else FIRST_NEED_KWH
    guess_kwh = np.maximum(usual_kwh, had_kwh + rating_kw * _TOP_UP_H)
    guess_kwh = np.where(is_over, sessions.charged_kwh, guess_kwh)
    need_kwh = np.where(np.isnan(sessions.declared_kwh), guess_kwh, sessions.declared_kwh)
    has_shown_need = sessions.is_full & ~(is_open & is_over)
    need_kwh = np.where(has_shown_need, sessions.charged_kwh, np.maximum(need_kwh, had_kwh))

    start_s = np.maximum(sessions.arrival_s, now.seconds)
    soonest_s = start_s + np.maximum((need_kwh - had_kwh) / rating_kw * 3600, 1)
    soonest_s = now.slot_start_s + np.ceil((soonest_s - now.slot_start_s) / step_s) * step_s
    departure_s = np.where(is_over, sessions.departure_s, soonest_s)
    is_believed = is_open & (sessions.declared_s > start_s)
    departure_s = np.where(is_believed, sessions.declared_s, departure_s)
    departure_s = np.minimum(departure_s, now.slot_start_s + LONGEST_AHEAD_S)
    return Stays(departure_s, need_kwh, rating_kw)


def as_log(
    sessions: SessionTable, stays: Stays, fleet: Fleet, now: Now, timeline: Timeline
) -> tuple[Remarks, Sessions]:
    """The sessions as a log. Unless declarations are exact, open ones stay and keep drawing."""
    departure_s, need_kwh, rating_kw = stays
    arrival_s, is_open = sessions.shown_from_s, np.isnan(sessions.departure_s)
    if fleet.declarations != "exact":
        later_s = np.maximum(arrival_s, now.seconds) + 2 * timeline.step_s
        departure_s = np.where(is_open, np.maximum(departure_s, later_s), sessions.departure_s)
        is_stated = is_open if fleet.declarations == "ready_by" else np.zeros_like(is_open)
        need_kwh = np.where(is_open & ~is_stated, np.inf, need_kwh)
        need_kwh = np.where(sessions.is_full, sessions.charged_kwh, need_kwh)
        has_left_short = ~is_open & ~sessions.is_full
        need_kwh[has_left_short] = np.maximum(need_kwh, sessions.charged_kwh + 0.01)[has_left_short]
    departure_s = np.maximum(departure_s, arrival_s + 1)
    # A need beyond the rating raises a logged session's rating, and must not an open one's.
    most_kwh = np.where(is_open, rating_kw * (departure_s - arrival_s) / 3600, np.inf)
    log = Sessions(
        arrival_s=arrival_s,
        departure_s=departure_s,
        energy_kwh=np.maximum(np.minimum(need_kwh, most_kwh), _LEAST_KWH),
        power_kw=rating_kw,
        rows=sessions.size,
        stations=None,
        findings=Findings(),
        columns=Columns([], [], None, [], None, None),
        row=np.arange(sessions.size),
        dates="ymd",
        place_cells=pd.Series(sessions.place),
    )
    is_heard = fleet.declarations != "predicted"
    declared_s = np.where(is_heard & (sessions.declared_s > arrival_s), sessions.declared_s, np.nan)
    remarks = Remarks(
        driver=_numbered(sessions.driver),
        station=_numbered(sessions.station),
        declared_slot=(declared_s - timeline.origin_s) / timeline.step_s,
        declared_kwh=np.where(
            is_heard & (sessions.declared_kwh > 0), sessions.declared_kwh, np.nan
        ),
    )
    return remarks, log


def _numbered(names: np.ndarray) -> Ints:
    """A number for each distinct name, and -1 for a blank."""
    distinct, codes = np.unique(names, return_inverse=True)
    plain = pd.Series([normalized(name) or None for name in distinct.tolist()], dtype=object)
    return np.asarray(pd.factorize(plain)[0][codes], np.int64)
