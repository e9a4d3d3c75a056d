"""A table's header among title rows, and the day that those titles give."""

import re
from collections import Counter
from itertools import pairwise, takewhile, zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd

from evplat.readers.names import distinct_names, unaccented
from evplat.readers.stamps import parse_texts

HEAD_ROWS = 200
_CLOCK = r"\d{1,3}(?::\d\d){0,2}"
HOUR_PREFIX = r"(?:he?|hr|hour(?: ending)?|stunde|heure|h?ora|hh|s?p|period)?"
HOUR_COLUMN = re.compile(
    rf"(?i){HOUR_PREFIX}[ _]?"
    rf"({_CLOCK}h?(?: ?- ?{_CLOCK}h?)?) ?([abx*]?(?:[ _]?q[1-4])?)(?: \(2\))?"
)

_DATE = re.compile(
    r"(?i)\s*([^\W\d]{2,10}\.?,? )?(\d{1,4}[-/. ]+(\d{1,2}|[^\W\d]{3,10})[-/., ]+\d{2,4}"
    r"|\d{4}[-/.]\d\d?[-/.]\d|[^\W\d]{3,10}\.? \d\d?,? \d{4}|(19|20)\d{6}|1\d{9}(\d{3})?\s*$)"
)
_DATE_IN_PARTS = re.compile(r"(19|20)\d\d\|[01]?\d\|[0-3]?\d$")
_YEAR = re.compile(r"(?<![\d.,])20\d\d(?!\d)|\d[./]\d\d?[./]\d\d")
_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d\s*")
_UNIT = re.compile(r"(?i)\s*([\[(].*[\])]|(\S{1,5} ?/ ?)?[km]?wh?|utc|cet)\s*")
_ENERGY_UNIT = re.compile(r"(?i)(?<![a-z])([km]wh?|wh)(?![a-z])")
_DAY = re.compile(
    r"(?<![\d/.-])(?P<date>\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    r"|\d\d?\.?[- ][a-z]{3,10}\.?[- ]\d{4}|[a-z]{3,10}\.? \d\d?,? \d{4}|20\d{6})(?![\d/])"
    r"(?P<clock>(?:t|\W{1,3}|\W+(?:at|um) )(?!00:00)\d\d?:\d\d)?"
)
_ISSUE_WORDS = (
    r"(emis+|creat|generat|genere|publi|issue|print|export|erstell|updat|download|retriev|"
    r"\bstand\b|\bas of\b|\brun\b)[a-z]*( [a-z]+){0,2}\W*$"
)


class Header(NamedTuple):
    titles: list[str]
    names: list[str]
    first_row: int
    """The row at which the data starts."""
    aliases: dict[str, str]
    """The names in a preamble's own header, which keys may use for the columns below them."""


def has_date(row: list[str]) -> bool:
    return any(_DATE.match(cell) for cell in row) or bool(_DATE_IN_PARTS.match("|".join(row[:3])))


def _is_interval_header(row: list[str]) -> bool:
    """Whether a row names the intervals of a day, from its first."""
    hours = [found[1] for cell in row if (found := HOUR_COLUMN.fullmatch(cell.strip()))]
    if len(hours) < max(23, _width(row) - 8):
        return False
    if not _are_numbers(row[-len(hours) :]):
        return True
    numbers = [int(hour) for hour in hours if hour.isdigit()]
    return numbers[:1] in ([0], [1]) and all(0 <= b - a <= 2 for a, b in pairwise(numbers))


def find_header(rows: list[list[str]]) -> Header:
    filled = [(at, row) for at, row in enumerate(rows) if any(cell.strip() for cell in row)]
    dated = [has_date(row) for _, row in filled]
    # A title may hold a date too, but data goes on holding them.
    start = next((at for at in range(len(filled)) if all(dated[at : at + 4])), len(filled))
    undated = (one for one, is_dated in zip(filled[:start], dated, strict=False) if not is_dated)
    named = [(at, row) for at, row in undated if not (_is_units(row) or _are_numbers(row))]
    across = next(((at, row) for at, row in filled[:start] if _is_interval_header(row)), None)
    if across and start == len(filled):  # a day's report, whose rows have no dates
        at, row = across
        names = [name.strip() or f"Name {place}" for place, name in enumerate(row, 1)]
        return Header(
            _titles(rows[:at]), _unique([row[0].strip() or "Name", *names[1:]]), at + 1, {}
        )
    first = filled[min(start, len(filled) - 1)][1] if filled else []
    if start < len(filled):
        named = [(at, row) for at, row in named if 2 * _width(row) >= _width(first)]
    else:  # the date may be in a title
        titled = takewhile(lambda one: _YEAR.search(" ".join(one[1])), named[:-1])
        named = named[len(list(titled)) :]
    if not named:
        at = filled[start][0] if start < len(filled) else 0
        return Header(_titles(rows[:at]), [str(place + 1) for place in range(len(first))], at, {})

    def score(candidate: tuple[int, list[str]]) -> tuple[int, int]:
        labels = {cell for cell in candidate[1] if cell.strip() and not _NUMBER.fullmatch(cell)}
        return len(labels), candidate[0] if start < len(filled) else -candidate[0]

    at = max(named, key=score)[0]
    if start < len(filled) and _is_preamble(rows[at : named[-1][0]], named[-1][1], first):
        return _below_preamble(rows, at, named[-1][0])
    return _header_at(rows, at)


def _is_preamble(above: list[list[str]], names: list[str], data: list[str]) -> bool:
    """Whether the rows above a header are a wider table of one record, such as a meter's."""
    widths = [_width(row) for row in above if _width(row)]
    is_header = not any(_NUMBER.fullmatch(cell) for cell in names)
    return len(widths) >= 2 and is_header and min(widths[:2]) > _width(names) >= _width(data)


def _below_preamble(rows: list[list[str]], preamble_at: int, at: int) -> Header:
    keys, record = [row for row in rows[preamble_at:at] if _width(row)][:2]
    header = _header_at(rows, at)
    titles = [f"{key}: {cell}" for key, cell in zip(keys, record, strict=False)]
    aliases = dict(zip(_unique(keys), header.names, strict=False))
    return header._replace(titles=_titles(rows[:preamble_at]) + titles, aliases=aliases)


def _header_at(rows: list[list[str]], at: int) -> Header:
    """The header in a row, joined with a row of groups above it and a row of units below."""
    titles, names = _titles(rows[:at]), rows[at]
    if at and len({name for name in names if name.strip()}) < _width(names):
        names = _with_group_names(names, rows[at - 1])
    below = rows[at + 1] if at + 1 < len(rows) else []
    if not _is_units(below):
        is_data = any(re.match(r"\W*\d", cell) for cell in below)
        below = [] if is_data else [cell if _ENERGY_UNIT.search(cell) else "" for cell in below]
    if _width(below):
        at += 1
        names = [f"{name} {unit}" for name, unit in zip_longest(names, below, fillvalue="")]
    return Header(titles, _unique(names), at + 1, {})


def _unique(names: list[str]) -> list[str]:
    filled = (" ".join(name.split()) or str(place) for place, name in enumerate(names, 1))
    return list(distinct_names(filled))


def _with_group_names(names: list[str], above: list[str]) -> list[str]:
    """Prefix repeated names with their groups from the row above, which span following blanks."""
    if _width(above) < 2 or len(above) != len(names):
        return names
    groups = pd.Series([cell.strip() or None for cell in above]).ffill().fillna("")
    counts = Counter(names)
    return [
        f"{group} {name}" if name.strip() and counts[name] > 1 else name
        for group, name in zip(groups, names, strict=True)
    ]


def _width(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _titles(rows: list[list[str]]) -> list[str]:
    return [" ".join(row).strip() for row in rows]


def _are_numbers(row: list[str]) -> bool:
    return all(_NUMBER.fullmatch(cell) for cell in row if cell.strip())


def _is_units(row: list[str]) -> bool:
    cells = [cell for cell in row if cell.strip()]
    return bool(cells) and all(_UNIT.fullmatch(cell) for cell in cells)


def day_in(titles: list[str], *, settle_order: bool) -> str | None:
    """The report's day in its titles, ignoring a date of issue; None unless there is just one."""
    days, others = [], []
    for title in titles:
        plain = re.sub(r"(?<=\d)(st|nd|rd|th)\b| del?(?= )", "", unaccented(title[:500].lower()))
        for found in _DAY.finditer(plain):
            if found["clock"] or re.search(_ISSUE_WORDS, plain[: found.start()]):
                others.append(found["date"])
            elif np.isfinite(parse_texts([found["date"]]).date).all():
                days.append(found["date"])
    if len(set(days)) != 1:
        return None
    if settle_order and others:
        both = parse_texts([days[0], others[0]])
        # A report is issued within days of the day that it covers.
        near = {
            day
            for day, issued in (both.days(order) for order in ("dmy", "mdy"))
            if abs(day - issued) <= 7
        }
        if len(near) == 1:
            return str(np.datetime64(int(near.pop()), "D"))
    return str(days[0])
