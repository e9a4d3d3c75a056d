"""Warnings about a log that reads without fault, but may not mean what it seems to."""

import re
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from evplat.arrays import Floats
from evplat.errors import InputError
from evplat.readers.advice import Remedy, choices, format_remedies
from evplat.readers.durations import read_durations
from evplat.readers.names import says, words
from evplat.readers.session_amounts import TOO_LOW
from evplat.readers.session_columns import DECLARED, best_named, meter_pair
from evplat.readers.session_data import FAST_KW, Sessions
from evplat.readers.sources import SessionsFile
from evplat.readers.stamps import DAY_S, Stamps, parse_stamps
from evplat.readers.table import Table
from evplat.readers.zones import zone_in_name

Attempt: TypeAlias = Callable[[Remedy], Sessions | None]
"""Reads the log again with more keys."""

_BOOKKEEPING = (
    r"updat|modif|creat|invoic|bill|pa(id|y)|export|sync|request|plann|expect|estimat|"
    r"^transaction (date|time)"
)
_ZONE_WORDS = r"\b(pacific|mountain|central|eastern|atlantic|local|lokal\w*|server)\b"


def warn(table: Table, source: SessionsFile, log: Sessions, attempt: Attempt) -> None:
    if not (source.departure or source.duration or table.standard):
        _warn_of_longer_stays(table, log, attempt)
    _warn_of_odd_sessions(table, log, attempt)
    _warn_of_repeats(table, log)
    _warn_of_outliers(table, log, attempt)


def _warn_of_odd_sessions(table: Table, log: Sessions, attempt: Attempt) -> None:
    """Warn if the typical power or stay is implausible, which suggests a wrong unit."""
    stay_h = np.median(log.stay_s) / 3600
    absurd = log.mean_kw > FAST_KW or stay_h > 7 * 24
    lost_power = any(TOO_LOW in text for text in table.findings.warnings)
    if not (absurd or lost_power):
        return
    remedies = choices("duration_unit", ("h", "min", "s")) if log.columns.duration else []
    remedies += choices("unit", ("kWh", "Wh"))
    sound = [
        remedy
        for remedy in remedies
        if (other := attempt(remedy))
        and other.defects < other.rows
        and (absurd or (other.mean_kw < log.mean_kw and np.isfinite(other.power_kw).any()))
    ]
    if not (absurd or sound):
        return
    table.findings.warn(
        f"a typical session takes {np.median(log.energy_kwh):.4g} kWh in {stay_h:.3g} hours, so a "
        "column may not hold what its name says."
        + (f" The sessions are ordinary if you set {format_remedies(sound)}." if sound else "")
    )


def _warn_of_repeats(table: Table, log: Sessions) -> None:
    """Warn of identical rows. They are kept, since two vehicles can be logged alike."""
    alike = (np.diff(log.arrival_s) == 0) & (np.diff(log.energy_kwh) == 0)
    suspects = log.row[np.r_[alike, False] | np.r_[False, alike]]
    if count := int(table.frame.iloc[suspects].duplicated().sum()):
        table.findings.warn(
            f"{count:,} rows repeat another in every column, and are counted again."
        )


def _warn_of_outliers(table: Table, log: Sessions, attempt: Attempt) -> None:
    energy_kwh, usual = log.energy_kwh, np.median(log.energy_kwh)
    most_kwh = max(300, 25 * usual)
    if not (large := energy_kwh > most_kwh).any():
        return
    # A session without a first reading may be booked with the meter's whole count.
    pair = meter_pair(table)
    other = attempt({"energy": pair}) if pair and pair != log.columns.energy else None
    advice = ""
    if pair and other and other.energy_kwh.max() <= most_kwh:
        _, ours, theirs = np.intersect1d(log.row[~large], other.row, return_indices=True)
        agree = np.abs(energy_kwh[~large][ours] - other.energy_kwh[theirs]) < 0.02 * usual
        if agree.sum() >= 0.9 * (~large).sum():
            remedy = format_remedies([{"energy": pair}])
            advice = f" The meter's readings do not bear them out: set {remedy}."
    table.findings.warn(
        f"{large.sum():,} sessions far above the usual {usual:.3g} kWh are kept, and hold "
        f"{energy_kwh[large].sum() / energy_kwh.sum():.1%} of the energy. The largest is "
        f"{energy_kwh.max():,.0f} kWh, in row "
        f"{table.frame.index[log.row[energy_kwh.argmax()]] + 1} below the header.{advice}"
    )


def _warn_of_longer_stays(table: Table, log: Sessions, attempt: Attempt) -> None:
    """Warn if an unused column would lengthen the stays, and so may be the time plugged in."""
    stay_s = np.full(log.rows, np.nan)
    stay_s[log.row] = log.stay_s
    for (name, key), extra in _added_stay_s(table, log, table.sampled(stay_s)).items():
        extra = extra[np.isfinite(extra)]
        if not (len(extra) and 900 < np.quantile(extra, 0.75) < 7 * DAY_S):
            continue
        # Plugging in comes before charging, and unplugging after it, in every session.
        if (extra < -300).mean() > 0.1:
            continue
        other = attempt({key: name})
        if other and len(other.row) >= 0.9 * len(log.row) and other.stay_s.sum() > log.stay_s.sum():
            table.findings.warn(
                f"column '{name}' is not used, but would make stays longer, by "
                f"{np.median(extra) / 3600:.1f} hours at the median. If it tells when vehicles "
                f"are plugged in, set {format_remedies([{key: name}])}."
            )


def _added_stay_s(table: Table, log: Sessions, stay_s: Floats) -> dict[tuple[str, str], Floats]:
    """For each unused column and key that could name it, the time it adds to the sampled stays."""
    columns, kinds = log.columns, table.kinds
    others = [name for name in table.frame.columns if name not in columns.stay]
    others = [name for name in others if not says(DECLARED, name)]
    longer = {
        (name, "duration"): _length_s(table, name) - stay_s
        for name in others
        if best_named("duration", [name]) and kinds.get(name, "clock") == "clock"
    }
    if not columns.arrival or kinds.get(columns.arrival[0]) != "stamp":
        return longer
    arrival = parse_stamps(table.text(columns.arrival[0], sample=True), serial=True)
    for name in others:
        if kinds.get(name) != "stamp" or says(_BOOKKEEPING, name):
            continue
        other = parse_stamps(table.text(name, sample=True), serial=True)
        if _same_zone(name, other, columns.arrival[0], arrival):
            since = other.seconds(log.dates) - arrival.seconds(log.dates)
            before, after = -since, since - stay_s
            # A time that is always whole hours from one end is that end, on another clock.
            if not (_is_zone_offset(before) or _is_zone_offset(after)):
                longer[name, "arrival"] = before
                longer[name, "departure"] = after
    return longer


def _is_zone_offset(extra_s: Floats) -> bool:
    hours = extra_s[np.isfinite(extra_s)] / 3600
    whole = (np.abs(hours - hours.round()) < 0.04) & (np.abs(hours) < 9.1)
    return bool(len(hours) >= 3 and whole.mean() > 0.9 and np.ptp(hours[whole].round()) <= 1)


def _length_s(table: Table, name: str) -> Floats | float:
    try:
        return read_durations(table, name, None, sample=True)
    except InputError:
        return np.nan


def _same_zone(name: str, stamps: Stamps, other_name: str, other: Stamps) -> bool:
    def clock(name: str, offset_s: Floats) -> tuple[object, ...]:
        return zone_in_name(name), re.findall(_ZONE_WORDS, words(name)), np.isnan(offset_s).all()

    return clock(name, stamps.offset_s) == clock(other_name, other.offset_s)
