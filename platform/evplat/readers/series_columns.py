"""Which columns of a series file give the time, the value and its unit."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from evplat.errors import InputError, listing
from evplat.readers.clocks import column_kinds
from evplat.readers.containers import TEXT
from evplat.readers.headers import words
from evplat.readers.patterns import matches
from evplat.readers.session_columns import named
from evplat.readers.stamps import split_range
from evplat.readers.table import Table, as_text
from evplat.readers.zones import zone_in_name

if TYPE_CHECKING:
    from evplat.case.files import SeriesFile

ENDING = (
    r"ending|\bend(e|s)?\b|\bhe\b|\b(to|bis|tot|til|until|fin|fine|eind\w*|slutt?)\b|settlementdate"
)
_HOUR = r"\b(hours?|hr|he|hb|stunden?|heures?|horas?|ora|uur|time|timme|tunti|godzina)\b|hourending"
_PART = r"interval|quarter|period|viertel|\b(isp|ptu|mtu|sp)\b"
_FLAG = r"repeat|\bdst|dst\b"
_IDENTIFIER = (
    r"\b(id|ptid|index|nr|no|number|version|sequence|year|month|day|weekday|resolution)\b|^$"
)
_HOUR_COLUMN = r"(?:he|h|hour|stunde|ora|hora)? ?(\d\d?)(?: 00)?(?: ?[ab])?"
_UNITS = {
    "cents per kWh": r"(?i)(\b(ct?|cents?|p|pence|snt|[øö]re|rp)|¢)\W{0,3}(per\W|"
    r"_)?kwh|_(ct|cents?)_(per_)?kwh",
    "per kWh": r"(?i)(/|per|pro|eur|usd|gbp|[nsd][oek]k)[ _]?kwh",
    "per MWh": r"(?i)(/|per|pro|eur|usd|gbp|[nsd][oek]k)[ _]?mw",
    "MWh": r"(?i)(?<![a-z])mwh|MWh",
    "kWh": r"(?i)kwh",
    "MW": r"(?i)(?<![a-z])mw(?![a-z])|(?-i:MW)",
    "kW": r"(?i)(?<![a-z])kw(?![a-z])|(?-i:kW)",
}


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


def unfold_hours(table: Table) -> None:
    """Turn a table with a row a day and a column an hour into one with a row an hour."""
    hours = {
        name: found[1]
        for name in table.frame.columns
        if (found := re.fullmatch(_HOUR_COLUMN, words(name)))
    }
    if len(hours) < 23 or table.frame.columns[0] in hours:
        return
    frame = table.frame.assign(**{name: as_text(table.frame[name]) for name in hours})
    long = frame.melt(
        [name for name in frame if name not in hours],
        list(hours),
        "Hour",
        "Value",
        ignore_index=False,
    )
    long["Hour"] = long["Hour"].map(hours).astype(TEXT)
    # A spare column for the repeated hour is empty on all other days.
    table.replace(long[long["Value"] != ""].sort_index(kind="stable"))


def find_time_columns(table: Table, source: "SeriesFile") -> TimeColumns:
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
        date, clock, part, *_ = [*(table.find(name, "time") for name in source.time), None, None]
        return TimeColumns(str(date), clock, part, flag)
    kinds = column_kinds(table)
    if stamps := [name for name, kind in kinds.items() if kind == "stamp"]:
        return TimeColumns(_start_column(table, stamps), flag=flag)
    dates = [name for name, kind in kinds.items() if kind == "date"]
    if not dates:
        raise InputError(
            f"no column holds dates that can be read. Set time to one of: {listing(names, most=30)}"
        )

    def counts(pattern: str) -> list[str]:
        fitting = [
            name
            for name in names
            if re.search(pattern, words(name)) and name not in kinds and name != flag
        ]
        return [
            name
            for name in fitting
            if matches(
                split_range(table.text(name, sample=True))[0], r"(?i)^(he?)? ?\d{1,3}[ab]?$"
            ).mean()
            > 0.9
        ]

    clocks = [name for name, kind in kinds.items() if kind == "clock"]
    hours, parts = counts(_HOUR), counts(_PART)
    clock = _start_column(table, clocks) if clocks else next(iter(hours + parts), None)
    within = [
        name
        for name in parts
        if name != clock and table.numbers(name)[np.isfinite(table.numbers(name))].max() <= 12
    ]
    return TimeColumns(
        _start_column(table, dates), clock, within[0] if within and clock else None, flag
    )


def _start_column(table: Table, names: list[str]) -> str:
    """Of several columns of times: starts before ends, and UTC before local time."""
    for prefer in (
        lambda name: not re.search(r"creat|updat|publi|modif|issue", words(name)),
        lambda name: not re.search(ENDING, words(name)),
        lambda name: zone_in_name(name, words(name)) == "UTC",
        lambda name: named("arrival", [name]),
    ):
        names = [name for name in names if prefer(name)] or names
    if len(names) > 1:
        raise InputError(f"the time could be in column {listing(map(repr, names))}. Set time")
    return names[0]


def find_value_column(table: Table, source: "SeriesFile", time: TimeColumns) -> str:
    if source.column is not None:
        return table.find(source.column, "column")
    taken = {
        *time.names,
        *column_kinds(table),
        *(table.find(name, "where") for name in source.where),
    }
    found = [name for name in table.numeric if name not in taken]
    found = [
        name for name in found if not re.search(_IDENTIFIER, words(name)) or _unit_in(name)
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


def stated_unit(table: Table, column: str) -> tuple[str | None, str]:
    """The unit that the file gives, and the text that gives it."""
    cells: list[str] = []
    for name in table.frame.columns:
        values: pd.Series = table.text(name, sample=True)
        if re.search(r"unit|einheit|unidad|eenheid|enhet", words(name)) and values.nunique() == 1:
            cells.append(values.iloc[0])
    for text in [column, *cells, table.text(column).iloc[0], *table.titles]:
        if unit := _unit_in(text):
            return unit, text
    return None, ""


def _unit_in(text: str) -> str | None:
    return next((unit for unit, pattern in _UNITS.items() if re.search(pattern, text)), None)
