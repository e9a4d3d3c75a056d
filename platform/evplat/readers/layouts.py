"""Reshaping a series, such as one with a row a day, to one dated row for each interval."""

import re
from collections import defaultdict
from typing import TypeAlias

import numpy as np
import pandas as pd

from evplat.errors import InputError
from evplat.readers.advice import AmbiguityError, choices
from evplat.readers.headers import HOUR_COLUMN, HOUR_PREFIX
from evplat.readers.names import alphanumeric, is_bookkeeping, says, words
from evplat.readers.patterns import Groups, matches
from evplat.readers.sheets import TEXT
from evplat.readers.table import TITLE_DATE, Table, normalized
from evplat.readers.units import unit_in

_DATE_PARTS = (
    r"year|yyyy|jahr|annee|ano|anno|jaar|ar",
    r"month|mm|monat|mois|mes|mese|maand|maned",
    r"day|dd|tag|jour|dia|giorno|dag",
)
_QUARTER = r"(?i)^(?:h|hour)? ?(?P<hour>\d\d?)(?P<mark>[ab]?)[ _]?q(?P<quarter>[1-4])$"
UNFOLDED = "Value by interval"
"""The column into which the values are gathered."""
INTERVAL = "Hour in header"

_CLOCK = r"\d\d?[:.h_][0-5]\d(?::\d\d)?(?: ?[ap]m)?|\d\d? ?[ap]m|[0-2]\d[0-5]\d"
_TIMED = re.compile(rf"(?i)(?<![\d.])({_CLOCK})(?: ?(?:-|\u2013|to|bis) ?({_CLOCK}))?(?![\d.])")
_NUMBERED = re.compile(r"(\d{1,4})(?=\D*$)")
_HOURS_AND_STEPS = {hours * steps for hours in (23, 24, 25) for steps in (1, 2, 4, 6, 12)}
_ASSET_WORDS = r"\b(bus|node|zone|site|meter|charger|station|ev|car|house|home|building|gen)\b"
"""Numbered columns with these names are series of their own."""
_NO_VALUES = r"(?i)varh|kva|reacti|blind|qual|status|flag|\bcode|type|estim"

_Family: TypeAlias = dict[str, str]
"""Columns whose names differ only in their interval, each with its time or number."""


def date_part_columns(frame: pd.DataFrame, *, by_place: bool) -> list[list[str]]:
    """The columns named as years, months and days. `by_place` adds those numbered 1, 2 and 3."""
    return [
        [name for name in frame if re.fullmatch(signs + f"|{place}" * by_place, words(name))]
        for place, signs in enumerate(_DATE_PARTS, 1)
    ]


def join_dates(table: Table, time: list[str] | None) -> list[str] | None:
    """Make one column of a year's, a month's and a day's. Without a header, they come first.

    `time` is the key of that name, and is returned with the new column in place of the three.
    """
    frame = table.frame
    parts = [name for names in date_part_columns(frame, by_place=True) for name in names]
    if time and len(time) >= 3 and time[0] != "Date":
        named = [table.find(name, "time") for name in time[:3]]
        named = parts if set(parts) == set(named) else named
        if (dates := _dates(table, named)) is not None:
            table.replace(frame.assign(**{(name := "-".join(named)): dates}))
            return [name, *time[3:]]
    dated = any(says(r"date|datum|stamp", name) for name in frame)
    if len(parts) == 3 and not dated and (dates := _dates(table, parts)) is not None:
        frame = frame.drop(columns=parts).rename(columns={"4": "Period"} if "1" in parts else {})
        table.replace(frame.assign(Date=dates))
    return time


def _dates(table: Table, parts: list[str]) -> pd.Series | None:
    year, month, day = (table.text(name) for name in parts)
    dates = year + "-" + month + "-" + day
    return dates if np.mean(matches(dates, r"^(19|20)\d\d-\d\d?-\d\d?$")) > 0.5 else None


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


def unfold(table: Table, column: str | list[str] | None) -> None:
    """Give each interval a row, if a day's intervals are columns. `column` picks among sets."""
    if isinstance(column, list) or not (families := _families(table, column)):
        return
    stem = _chosen(table, families, column)
    if stem is None:
        return
    frame, intervals = table.frame, _closed_at_midnight(families[stem])
    others = [name for name in frame if not any(name in one for one in families.values())]
    frame = frame.assign(**{name: table.text(name) for name in intervals})
    long = frame.melt(others, list(intervals), INTERVAL, UNFOLDED, ignore_index=False)
    long[INTERVAL] = long[INTERVAL].map(intervals).astype(TEXT)
    long = long[_wanted_cells(long, len(intervals))].sort_index(kind="stable")
    if all(table.frame[name].dtype == float for name in intervals):
        long[UNFOLDED] = pd.to_numeric(long[UNFOLDED]).astype(float)
    table.replace(long)
    table.unfolded_stem = stem


def _families(table: Table, column: str | None) -> dict[str, _Family]:
    """Group a day's interval columns by their names' stem: `kWh` for `kWh_1` to `kWh_48`."""
    found: dict[str, _Family] = defaultdict(dict)
    for name in table.frame.columns if table.frame.shape[1] > 23 else ():
        if parts := _split(name):
            found[parts[0]][name] = parts[1]
    families = {stem: one for stem, one in found.items() if len(one) >= 23}
    first = table.frame.columns[0]
    if families.keys() <= {""} and first not in families.get("", ()):
        return families
    if not has_a_row_a_day(table):
        return {stem: one for stem, one in families.items() if not stem and first not in one}
    if len(families.get("", ())) == table.frame.shape[1]:
        return _without_header(table, column)
    return {stem: one for stem, one in families.items() if not stem or _covers_a_day(one)}


def _without_header(table: Table, column: str | None) -> dict[str, _Family]:
    """The columns after the date, if there are just enough for a day."""
    names = list(table.frame.columns)
    after = names[names.index(next(iter(table.kinds))) + 1 :]
    if len(after) not in (24, 48, 96, 288) or column in after:
        return {}
    table.findings.warn(
        f"the {len(after)} columns after the date are read as each day's intervals."
    )
    return {"": {name: str(number) for number, name in enumerate(after, 1)}}


def _split(name: str) -> tuple[str, str] | None:
    """A column's stem and its interval."""
    if found := HOUR_COLUMN.fullmatch(name):
        return "", re.sub("[hH]", "", found[1]) + found[2]
    name = name.removesuffix(" (2)")
    if (found := _TIMED.search(name)) and not _NUMBERED.search(name[found.end() :]):
        stem = re.sub(r"\d", "", _TIMED.sub("", name))
    elif found := _NUMBERED.search(name):
        stem = name[: found.start()] + name[found.end() :]
    else:
        return None
    stem = re.sub(r"\(\W*\)", "", stem).strip(" _-.:#")
    ends = [re.sub(r"(?<=\d)[.hH_](?=\d)", ":", end) for end in found.groups() if end]
    if len(ends) > 1:
        ends = [re.sub(r"^(\d\d)(\d\d)$", r"\1:\2", end) for end in ends]
    interval = " - ".join(ends)
    return "" if re.fullmatch(f"(?i){HOUR_PREFIX}", stem) else stem, interval


def has_a_row_a_day(table: Table) -> bool:
    kinds = {kind for name, kind in table.kinds.items() if not is_bookkeeping(name)}
    is_numbered = any(re.fullmatch("hour|period|interval", words(name)) for name in table.frame)
    return kinds == {"date"} and not is_numbered


def _covers_a_day(family: _Family) -> bool:
    intervals = list(family.values())
    if len(intervals) not in _HOURS_AND_STEPS:
        return False
    if not all(one.isdigit() for one in intervals) or max(map(int, intervals)) >= 2300:
        return True
    return min(map(int, intervals)) <= 1 and max(map(int, intervals)) <= len(intervals) + 1


def _chosen(table: Table, families: dict[str, _Family], column: str | None) -> str | None:
    """The stem of the family to read; None if the columns are series of their own."""
    stems = [stem for stem, family in families.items() if family.keys() & set(table.numeric)]
    stems = stems or [stem for stem in families if not stem]
    if column and TITLE_DATE not in table.frame:
        if named := [stem for stem in stems if stem and alphanumeric(stem) == alphanumeric(column)]:
            return named[0]
        for stem in filter(None, stems):
            if normalized(column) in map(normalized, families[stem]):
                if not unit_in(stem):
                    return None
                raise InputError(
                    f"column: '{column}' is one interval of each day. Remove the key to read all"
                )
        if "" not in stems and normalized(column) not in normalized(UNFOLDED):
            return None
    stems = [stem for stem in stems if unit_in(stem) or not says(_ASSET_WORDS, stem)]
    stems = [stem for stem in stems if not re.search(_NO_VALUES, stem)] or stems
    if len(stems) > 1 and "" not in stems:
        raise AmbiguityError(
            "several sets of columns hold a day's intervals", choices("column", stems)
        )
    return min(stems, default=None)


def _closed_at_midnight(family: _Family) -> _Family:
    """A last column `23:59`, after ends such as `23:30`, stands for `24:00`."""
    *_, before, last = family
    if family[last] in ("23:59", "23:59:59", "2359") and not family[before].endswith("9"):
        return family | {last: "24:00" if ":" in family[last] else "2400"}
    return family


def _wanted_cells(long: pd.DataFrame, columns: int) -> np.ndarray:
    """Blank cells are dropped, since a spare column for the repeated hour is blank on other days.

    They stay in a day that is cut short, whose few values would otherwise pass for longer ones.
    """
    filled = long[UNFOLDED] != ""
    counts = filled.groupby(level=0).sum()
    if TITLE_DATE in long:
        return np.asarray(filled | (counts.max() < 23), bool)
    is_short = (1.5 * counts < counts.cummax()) & (counts > 0)
    is_short.iloc[-1] = False
    place = long.groupby(level=0).cumcount().to_numpy()
    padded = is_short.reindex(long.index).to_numpy(bool) & (place < columns // 24 * 24)
    return np.asarray(filled.to_numpy(bool) | padded)
