"""Which columns of a series file give the time, the value and its unit."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evplat.errors import InputError, listing
from evplat.readers.clocks import column_kinds
from evplat.readers.headers import words
from evplat.readers.layouts import UNFOLDED
from evplat.readers.patterns import matches
from evplat.readers.session_columns import named
from evplat.readers.sources import SeriesFile
from evplat.readers.stamps import split_range
from evplat.readers.table import Table
from evplat.readers.units import unit_in
from evplat.readers.zones import zone_in_name

ENDING = (
    r"ending|\b(period|interval)?end(e|s|time|date\w*|zeit\w*|datum)?\b|\bhe\b|\bdo$|"
    r"\b(to|bis|tot|till?|until|hasta|fi[mn]|fine|final|stop|koniec|konec)\b|"
    r"\b(eind|slut|loppu|paatty|zakoncz)"
)
ABOUT_THE_ROW = r"updat|publi|modif|issue|chang"
_HOUR = (
    r"\b(hours?|hr|he|hb|stunden?|heures?|horas?|ora|uur|time|timme|tunti|godzina|uhrzeit|zeit)\b|"
    r"hourending|\b(hodina|godz|ura|saat|tund|valanda)\b|時刻"
)
_PART = r"interval|quarter|period|viertel|\b(isp|ptu|mtu|sp)\b"
_FLAG = r"repeat|\bdst|dst\b"
_IDENTIFIER = (
    r"\b(id|ptid|geoid|index|nr|no|number|version|sequence|year|month|day|weekday|resolution)\b|^$"
)
_COUNT = r"(?i)^((he?)? ?\d{1,4}( dst)?|0[.,]\d+)$"


@dataclass(frozen=True)
class TimeColumns:
    date: str
    """With or without the time of day."""
    clock: str | None = None
    """A time of day, a range of them, or the number of an hour or a period."""
    part: str | None = None
    """The number of an interval within the hour."""
    flag: str | None = None
    """Tells the two passes of the repeated hour apart."""

    @property
    def names(self) -> list[str]:
        return [name for name in vars(self).values() if name]


def find_time_columns(table: Table, source: SeriesFile) -> TimeColumns:
    names = list(table.frame.columns)
    flag = next(
        (
            name
            for name in names
            if re.search(_FLAG, words(name)) and table.text(name).nunique() <= 3
        ),
        None,
    )
    if source.time:
        date, *rest = (table.find(name, "time") for name in source.time)
        return TimeColumns(date, rest[0] if rest else None, rest[1] if rest[1:] else None, flag)
    kinds = column_kinds(table)
    if stamps := [name for name, kind in kinds.items() if kind == "stamp"]:
        return TimeColumns(_start_column(table, stamps), flag=flag)
    dates = [name for name, kind in kinds.items() if kind == "date"]
    if not dates:
        raise InputError(
            f"no column holds dates that can be read. Set time to one of: {listing(names, most=30)}"
        )

    clocks = [name for name, kind in kinds.items() if kind == "clock"]
    hours, parts = (
        [name for name in _counters(table, pattern) if name not in kinds and name != flag]
        for pattern in (_HOUR, _PART)
    )
    most = {name: np.nanmax(table.numbers(name), initial=0) for name in parts}
    through_day = [name for name in parts if most[name] > 25]
    clock = (
        _start_column(table, clocks) if clocks else next(iter(through_day + hours + parts), None)
    )
    within = [name for name in parts if name != clock and most[name] <= 12]
    return TimeColumns(
        _start_column(table, dates), clock, within[0] if within and clock else None, flag
    )


def _counters(table: Table, pattern: str) -> list[str]:
    """The columns with such a name that number hours or periods."""
    return [
        name
        for name in table.frame.columns
        if re.search(pattern, words(name))
        and name != UNFOLDED
        and not unit_in(name)
        and _mostly_counts(split_range(table.text(name, sample=True))[0])
    ]


def _mostly_counts(text: pd.Series) -> bool:
    return bool(matches(text, _COUNT).sum() > 0.8 * matches(text, r"\d").sum() > 0)


def _start_column(table: Table, names: list[str]) -> str:
    """Of several columns of times: UTC before local time, and starts before ends."""
    for prefer in (
        lambda name: not re.search(f"creat|{ABOUT_THE_ROW}", words(name)),
        lambda name: zone_in_name(name, words(name)) == "UTC",
        lambda name: not re.search(ENDING, words(name)),
        lambda name: named("arrival", [name]),
    ):
        names = [name for name in names if prefer(name)] or names
    if len(names) > 1:
        raise InputError(f"the time could be in column {listing(map(repr, names))}. Set time")
    return names[0]


def find_value_column(table: Table, source: SeriesFile, time: TimeColumns) -> str:
    if source.column is not None:
        return table.find(source.column, "column")
    if UNFOLDED in table.frame:
        return UNFOLDED
    taken = {
        *time.names,
        *column_kinds(table),
        *(table.find(name, "where") for name in source.where),
    }
    found = [name for name in table.numeric if name not in taken]
    counters = _counters(table, f"{_HOUR}|{_PART}")
    found = [
        name
        for name in found
        if unit_in(name) or not (re.search(_IDENTIFIER, words(name)) or name in counters)
    ] or found
    if not found:
        raise InputError(
            f"no column holds numbers. Its columns are {listing(table.frame.columns, most=30)}"
        )
    if any(not table.frame[name].equals(table.frame[found[0]]) for name in found):
        raise InputError(
            "several columns hold numbers. Set column to one of: "
            f"{listing(map(repr, found), most=30)}"
        )
    return found[0]
