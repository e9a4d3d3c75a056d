"""Warnings about a log that reads without fault, but may not mean what it seems to."""

import re

import numpy as np

from evplat.arrays import Floats, Ints
from evplat.errors import InputError
from evplat.readers.durations import read_durations
from evplat.readers.headers import words
from evplat.readers.session_columns import Columns, named
from evplat.readers.stamps import DAY_S, Stamps, parse_stamps
from evplat.readers.table import Table
from evplat.readers.zones import zone_in_name

_BOOKKEEPING = r"updat|modif|creat|invoic|bill|pa(id|y)|export|sync|request|plann|expect|estimat"


def warn_of_repeats(table: Table, rows: Ints, arrival_s: Floats, energy_kwh: Floats) -> None:
    """Overlapping downloads repeat rows, but so do two cars that are logged alike."""
    alike = (np.diff(arrival_s) == 0) & (np.diff(energy_kwh) == 0)
    suspects = rows[np.r_[alike, False] | np.r_[False, alike]]
    if count := int(table.frame.iloc[suspects].duplicated().sum()):
        table.findings.warn(
            f"{count:,} rows repeat another in every column, and are counted again."
        )


def warn_of_outliers(table: Table, rows: Ints, energy_kwh: Floats) -> None:
    usual = np.median(energy_kwh)
    if (large := energy_kwh > max(300, 25 * usual)).any():
        table.findings.warn(
            f"{large.sum():,} sessions far above the usual {usual:.3g} kWh are kept, and hold "
            f"{energy_kwh[large].sum() / energy_kwh.sum():.1%} of the energy. The largest is "
            f"{energy_kwh.max():,.0f} kWh, in row "
            f"{table.frame.index[rows[energy_kwh.argmax()]] + 1} below the header."
        )


def warn_of_longer_stays(
    table: Table, columns: Columns, kinds: dict[str, str], order: str, stay_s: Floats
) -> None:
    """The columns in use may time the charging, while one of unknown name times the stay."""
    stay_s = table.sampled(stay_s)
    used = [*columns.arrival, *columns.departure, columns.duration]
    others = [name for name in table.frame.columns if name not in used]
    longer = {
        (name, "duration"): _length_s(table, name) - stay_s
        for name in others
        if named("duration", [name]) and kinds.get(name, "clock") == "clock"
    }
    if columns.arrival and kinds.get(columns.arrival[0]) == "stamp":
        arrival = parse_stamps(table.text(columns.arrival[0], sample=True), serial=True)
        for name in others:
            if kinds.get(name) == "stamp" and not re.search(_BOOKKEEPING, words(name)):
                other = parse_stamps(table.text(name, sample=True), serial=True)
                if _on_one_clock(name, other, columns.arrival[0], arrival):
                    since = _local_s(other, order) - _local_s(arrival, order)
                    longer[name, "arrival"], longer[name, "departure"] = -since, since - stay_s
    for (name, key), extra in longer.items():
        extra = extra[np.isfinite(extra) & (stay_s > 0)]
        if len(extra) and 900 < np.quantile(extra, 0.75) < 7 * DAY_S:
            table.findings.warn(
                f"column '{name}' is not used, but would make stays longer, by "
                f"{np.median(extra) / 3600:.1f} hours at the median. If it tells when vehicles "
                f'are plugged in, set {key} = "{name}".'
            )


def _length_s(table: Table, name: str) -> Floats | float:
    try:
        return read_durations(table, name, None, sample=True)
    except InputError:
        return np.nan


def _local_s(stamps: Stamps, order: str) -> Floats:
    return stamps.days(order) * DAY_S + stamps.clock_s - np.nan_to_num(stamps.offset_s)


def _on_one_clock(name: str, stamps: Stamps, other_name: str, other: Stamps) -> bool:
    return zone_in_name(name, words(name)) == zone_in_name(other_name, words(other_name)) and bool(
        np.isnan(stamps.offset_s).all() == np.isnan(other.offset_s).all()
    )
