"""Logs that split a stay: over several rows, or into time spent charging and time spent idle.

Several rows' energy is their sum, unless the column is a running meter count, or a total that each
row repeats. Idle time is added to an end or a duration that cannot include it, because the idle
time is often longer or the charging time alone fills it.
"""

import numpy as np
import pandas as pd

from evplat.arrays import Bools, Floats
from evplat.errors import InputError
from evplat.readers.durations import parse_durations, read_durations, stated_units
from evplat.readers.names import saying, says
from evplat.readers.patterns import matches
from evplat.readers.session_columns import CHARGING, IDLE, ROLES, Columns, best_named
from evplat.readers.sources import SessionsFile
from evplat.readers.table import Table

_ID = r"\b(id|nr|no|number|session|transaction|event)\b"
_DURATION_WORDS = r"time|zeit|tijd|tid\b|temp[so]|aika|czas|" + ROLES["duration"][1]
_NOT_DURATION_WORDS = (
    r"fee|cost|pri[cjx]|preis|kosten|gebuhr|tarif|\b(rate|per|start|end|since)\b|bill|paid|"
    r"grace|limit"
)
_PARKED = r"park|stand"
"""The whole stay in some logs, and its idle part in others."""
_ROUNDING_S = 120


def merge_session_rows(table: Table, columns: Columns) -> None:
    """Merge each session's rows into one, if its arrival and departure are in different rows."""
    if not (columns.arrival and columns.departure and len(columns.energy) == 1):
        return
    ends = (columns.arrival[-1], columns.departure[-1])
    arrives, departs = (matches(table.text(name), r"\d") for name in ends)
    if not departs.any() or (arrives & departs).sum() > 0.5 * arrives.sum():
        return
    if (key := _session_column(table, arrives, departs)) is None:
        return
    frame, session = table.frame, pd.factorize(table.text(key))[0]
    blanked = pd.DataFrame({name: frame[name].mask(table.is_blank(name)) for name in frame})
    gathered = blanked.groupby(session).first()
    gathered = gathered.fillna({name: "" for name in frame if frame[name].dtype != float})
    energy = pd.Series(table.numbers(columns.energy[0]))
    parts = energy.groupby(session)
    # A total that every row repeats counts once.
    repeated = (parts.count() == parts.size()) & (parts.nunique() == 1)
    is_total = repeated[parts.size() > 1].mean() > 0.9
    # A count that rises through each session ends at its total.
    rises = parts.diff().dropna()
    is_count = len(rises) > 10 and (rises >= 0).all() and (rises > 0).mean() > 0.5
    gathered[columns.energy[0]] = parts.max() if is_total or is_count else parts.sum(min_count=1)
    if columns.power:
        gathered[columns.power] = pd.Series(table.numbers(columns.power)).groupby(session).max()
    table.replace(gathered.set_axis(frame.index[np.unique(session, return_index=True)[1]]))
    table.findings.guesses.append(
        f"The {len(frame):,} rows are gathered into {len(gathered):,} sessions by '{key}', since "
        "arrival and departure stand in different rows."
    )


def _session_column(table: Table, arrives: Bools, departs: Bools) -> str | None:
    """The id under which each arrival has one departure."""
    for name in table.frame.columns:
        if says(_ID, name) and not table.is_blank(name)[arrives | departs].any():
            session = pd.factorize(table.text(name))[0]
            arrivals, departures = (np.bincount(session, rows) for rows in (arrives, departs))
            paired = (arrivals * departures).sum() > 0.5 * arrivals.sum()
            if paired and max(arrivals.max(), departures.max()) == 1:
                return str(name)
    return None


def whole_stays(
    table: Table, source: SessionsFile, columns: Columns, arrival_s: Floats, departure_s: Floats
) -> tuple[Floats, Floats]:
    """Extend stays by the idle or charging time that the columns in use leave out."""
    if source.duration or (source.departure and columns.arrival) or table.standard:
        return arrival_s, departure_s
    name = _omitted_part_column(table, source, columns, departure_s - arrival_s)
    if name is None:
        if columns.duration and says(CHARGING, columns.duration):
            table.findings.warn(
                f"'{columns.duration}' is taken for the whole stay. If it counts only the time "
                "spent charging, the fleet looks less flexible than it is (key: duration)."
            )
        return arrival_s, departure_s
    role, used = ("duration", columns.duration) if columns.duration else ("departure", None)
    table.findings.understood[role] += f" + {name}"
    table.findings.guesses.append(
        f"A stay is the time spent charging plus the time spent idle, so '{name}' is added to "
        f"'{used or columns.departure[-1]}' (key: {role})."
    )
    added_s = np.nan_to_num(_length_s(table, source, name)).clip(min=0)
    if columns.arrival or says(CHARGING, columns.departure[-1]):
        return arrival_s, departure_s + added_s
    return arrival_s - added_s, departure_s


def _omitted_part_column(
    table: Table, source: SessionsFile, columns: Columns, stay_s: Floats
) -> str | None:
    lengths = _duration_columns(table, columns)
    idle = saying(IDLE, lengths)
    charging = [name for name in best_named("duration", lengths) if _is_charging_time(name)]
    if columns.duration and idle and _is_charging_time(columns.duration):
        return idle[0]
    if says(_PARKED, columns.duration or ""):
        parts = charging
    elif columns.duration or not says(ROLES["departure"][0], columns.departure[-1]):
        parts = idle
    else:
        return None
    try:
        part_s = _length_s(table, source, parts[0]) if parts else np.zeros(len(stay_s))
        some = (part_s > _ROUNDING_S) & (stay_s >= 0)
        # A part that lies within the stay is never longer, and leaves less for charging.
        is_outside = part_s > stay_s + _ROUNDING_S
        if charging and parts is idle:
            is_outside |= np.abs(_length_s(table, source, charging[0]) - stay_s) < _ROUNDING_S / 2
    except InputError:
        return None
    return parts[0] if is_outside[some].sum() > 0.2 * some.sum() else None


def _is_charging_time(name: str) -> bool:
    return says(CHARGING, name) and not says(r"session|connect|plug|park", name)


def _duration_columns(table: Table, columns: Columns) -> list[str]:
    """The unused columns that hold durations, the shortest name first."""

    def holds_lengths(name: str) -> bool:
        if name in table.numeric:
            return bool(stated_units(name) or says(_DURATION_WORDS, name))
        return bool(np.isfinite(parse_durations(table.text(name, sample=True))).any())

    names = [
        name
        for name in table.frame.columns
        if name not in columns.stay + columns.energy
        and table.kinds.get(name, "clock") == "clock"
        and (says(IDLE, name) or best_named("duration", [name]))
        and not says(_NOT_DURATION_WORDS, name)
        and holds_lengths(name)
    ]
    return sorted(names, key=len)


def _length_s(table: Table, source: SessionsFile, name: str) -> Floats:
    return read_durations(table, name, None if stated_units(name) else source.duration_unit)
