"""Series laid out in other ways, brought to a row an interval with a column of dates."""

import re

import numpy as np
import pandas as pd

from evplat.readers.headers import HOUR_COLUMN, TEXT
from evplat.readers.names import words
from evplat.readers.patterns import Groups, matches
from evplat.readers.table import TITLE_DATE, Table

UNFOLDED = "Value by interval"
"""The column into which `unfold_hours` gathers the values."""

_DATE_PARTS = (
    r"year|yyyy|jahr|annee|ano|anno|jaar|ar|1",
    r"month|mm|monat|mois|mes|mese|maand|maned|2",
    r"day|dd|tag|jour|dia|giorno|dag|3",
)
_QUARTER = r"(?i)^(?:h|hour)? ?(?P<hour>\d\d?)(?P<mark>[ab]?)[ _]?q(?P<quarter>[1-4])$"


def join_dates(table: Table, time: list[str] | None) -> list[str] | None:
    """Make one column of a year's, a month's and a day's. Without a header, they come first.

    `time` is the key of that name, and is returned with the new column in place of the three.
    """
    frame = table.frame
    parts = [
        name for signs in _DATE_PARTS for name in frame.columns if re.fullmatch(signs, words(name))
    ]
    if time and len(time) >= 3 and time[0] != "Date":
        named = [table.find(name, "time") for name in time[:3]]
        named = parts if set(parts) == set(named) else named
        if (dates := _dates(table, named)) is not None:
            table.replace(frame.assign(**{(name := "-".join(named)): dates}))
            return [name, *time[3:]]
    dated = any(re.search(r"date|datum|stamp", words(name)) for name in frame)
    if len(parts) == 3 and not dated and (dates := _dates(table, parts)) is not None:
        frame = frame.drop(columns=parts).rename(columns={"4": "Period"} if "1" in parts else {})
        table.replace(frame.assign(Date=dates))
    return time


def _dates(table: Table, parts: list[str]) -> pd.Series | None:
    year, month, day = (table.text(name) for name in parts)
    dates = year + "-" + month + "-" + day
    return dates if np.mean(matches(dates, r"^(19|20)\d\d-\d\d?-\d\d?$")) > 0.5 else None


def unfold_hours(table: Table) -> None:
    """Turn a table with a row a day and a column an interval into one with a row an interval."""
    frame = table.frame
    hours = {
        name: re.sub("[hH]", "", found[1]) + found[2]
        for name in frame.columns
        if (found := HOUR_COLUMN.fullmatch(name))
    }
    if len(hours) < 23 or frame.columns[0] in hours:
        return
    frame = frame.assign(**{name: table.text(name) for name in hours})
    others = [name for name in frame if name not in hours]
    long = frame.melt(others, list(hours), "Hour in header", UNFOLDED, ignore_index=False)
    long["Hour in header"] = long["Hour in header"].map(hours).astype(TEXT)
    # A spare column for the repeated hour is empty on all other days.
    filled = long[UNFOLDED] != ""
    if TITLE_DATE in frame and filled.groupby(level=0).sum().max() < 23:
        filled[:] = True  # only the header shows how a day that is not over is divided
    long = long[filled.to_numpy(bool)].sort_index(kind="stable")
    if all(table.frame[name].dtype == float for name in hours):
        long[UNFOLDED] = pd.to_numeric(long[UNFOLDED]).astype(float)
    table.replace(long)


def number_quarters(table: Table) -> None:
    """Rewrite `H1Q1` as the day's period, or as a clock time where `3A` and `3B` are told apart."""
    for name in table.frame.columns:
        sample = table.text(name, sample=True)
        if matches(sample, rf"{_QUARTER}|^\d\d?$").mean() < 0.8:
            continue
        # The days before a market had quarters keep the numbers of their hours.
        if not (in_quarters := matches(table.text(name), _QUARTER)).any():
            continue
        parts = Groups(table.text(name), _QUARTER)
        hour, quarter = parts.number("hour"), parts.number("quarter")
        hour -= min(np.nanmin(hour), 1)
        marks, which = parts.table("mark")
        labels = [
            f"{h:.0f}{marks[at]}:{15 * q - 15:02.0f}" if any(marks) else f"{4 * h + q:.0f}"
            for h, q, at in zip(hour, quarter, which, strict=True)
        ]
        numbered = pd.Series(labels, table.frame.index, TEXT).where(in_quarters, table.text(name))
        table.replace(table.frame.assign(**{name: numbered}))
