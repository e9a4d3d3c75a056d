"""Which columns of a series file give the time."""

from dataclasses import dataclass, replace
from difflib import get_close_matches

import numpy as np

from evplat.errors import listing
from evplat.readers.advice import AmbiguityError, Remedy, choices
from evplat.readers.layouts import UNFOLDED
from evplat.readers.names import UPDATE_WORDS, is_bookkeeping, saying, says
from evplat.readers.patterns import matches
from evplat.readers.session_columns import best_named
from evplat.readers.stamps import Stamps, parse_stamps, split_range
from evplat.readers.table import Table, of_kind
from evplat.readers.units import unit_in
from evplat.readers.zones import zone_in_name

ENDING = (
    r"ending|\b(period|interval)?end(e|s|time|date\w*|zeit\w*|datum)?\b|\bhe\b|\bdo$|"
    r"\b(to|bis|tot|till?|until|hasta|fi[mn]|fine|final|stop|koniec|konec)\b|"
    r"\b(eind|slut|loppu|paatty|zakoncz)"
)
_HOUR = (
    r"\b(hours?|hr|he|hb|stunden?|heures?|horas?|ora|uur|time|timme|tunti|godzina|uhrzeit|zeit)\b|"
    r"hourending|\b(hodina|godz|ura|saat|tund|valanda)\b|時刻"
)
_PART = r"interval|quarter|period|viertel|kwartier|cuarto|kvart|\b(isp|ptu|mtu|sp)\b"
_FLAG = r"repeat|\bdst|dst\b"
_COUNT = r"(?i)^((he?)? ?\d{1,4}( dst|[.,]0)?|0[.,]\d+)$"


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
    hour: str | None = None
    """The number of the hour, for days on which `clock` numbers no periods."""
    end: str | None = None
    """Each interval's end, beside its start."""
    resolution: str | None = None
    """Each interval's length, such as `PT15M`."""

    @property
    def names(self) -> list[str]:
        """The columns that give a row's own time."""
        return [name for name in (self.date, self.clock, self.part, self.flag) if name]


def find_time_columns(table: Table, given: list[str] | None) -> TimeColumns:
    if table.has_intervals and not given:
        return TimeColumns("start", end="end")
    columns = _start_time_columns(table, given)
    start = columns.clock or columns.date
    ends = [
        name
        for name in saying(ENDING, of_kind(table.kinds, "stamp", "clock"))
        if name not in columns.names
        and not says(UPDATE_WORDS, name)
        and zone_in_name(name) in (None, zone_in_name(start))
    ]
    resolutions = [
        name
        for name in saying("resolution|granular|duration", table.frame)
        if matches(table.text(name, sample=True), r"(?i)^(pt\d+[hm]|\d+ ?min\w*)$").all()
    ]
    alike = get_close_matches(start, ends, n=1, cutoff=0)
    return replace(columns, end=next(iter(alike), None), resolution=next(iter(resolutions), None))


def other_times(table: Table, used: TimeColumns) -> list[Remedy]:
    """The other columns that could give the time, alone or with the date."""
    kinds = table.kinds
    free = [
        name
        for name in dict.fromkeys([*kinds, *numbering_columns(table)])
        if name not in used.names and not is_bookkeeping(name)
    ]
    date = used.date if used.date in kinds else next(iter(kinds), used.date)
    return [
        {"time": name if kinds.get(name) == "stamp" else [date, name]}
        for name in free
        if kinds.get(name) == "stamp" or (name != date and kinds.get(name) != "date")
    ]


def times_with_offsets(table: Table, used: TimeColumns) -> list[str]:
    """The other columns that give each row's instant, whatever the zone."""
    return [
        name
        for name in of_kind(table.kinds, "stamp")
        if name not in (*used.names, used.end)
        and not is_bookkeeping(name)
        and np.isfinite(_sample_stamps(table, name).offset_s).mean() > 0.9
    ]


def _start_time_columns(table: Table, given: list[str] | None) -> TimeColumns:
    names = list(table.frame.columns)
    flag = next((name for name in saying(_FLAG, names) if table.text(name).nunique() <= 3), None)
    if given:
        date, *rest = (table.find(name, "time") for name in given)
        return TimeColumns(date, rest[0] if rest else None, rest[1] if rest[1:] else None, flag)
    stamps, dates = of_kind(table.kinds, "stamp"), of_kind(table.kinds, "date")
    # The time at which a row was published gives way to any date of its own.
    if stamps and not (all(map(is_bookkeeping, stamps)) and not all(map(is_bookkeeping, dates))):
        return TimeColumns(_start_column(stamps), flag=flag)
    if not dates:
        unitless = (name for name in names if not unit_in(name))
        likely = [name for name in unitless if np.isfinite(_sample_stamps(table, name).date).any()]
        raise AmbiguityError(
            "no column holds dates that can be read, and no title gives one day",
            choices("time", likely),
            otherwise=f"Its columns are {listing(names, most=30)}",
        )

    clocks = of_kind(table.kinds, "clock")
    hours, parts = (
        [name for name in numbering_columns(table, pattern) if name not in (*table.kinds, flag)]
        for pattern in (_HOUR, _PART)
    )
    dated = matches(table.text(dates[0]), r"\d")  # unlike a row of totals
    most = {name: np.nanmax(table.numbers(name)[dated], initial=0) for name in parts}
    through_day = [name for name in parts if most[name] > 25]
    clock = _start_column(clocks) if clocks else next(iter(through_day + hours + parts), None)
    within = [name for name in parts if name != clock and most[name] <= 12]
    within += [
        name for name in numbering_columns(table, r"^min(ut[eio]n?|uut)?s?$") if name != clock
    ]
    return TimeColumns(
        _start_column(dates),
        clock,
        within[0] if within and clock else None,
        flag,
        hour=next((name for name in hours if clock in through_day and name != clock), None),
    )


def _sample_stamps(table: Table, name: str) -> Stamps:
    return parse_stamps(split_range(table.text(name, sample=True))[0], serial=True)


def numbering_columns(table: Table, pattern: str = f"{_HOUR}|{_PART}") -> list[str]:
    """The columns with such a name that number hours or periods."""

    def holds_counts(name: str) -> bool:
        text = split_range(table.text(name, sample=True))[0]
        return bool(matches(text, _COUNT).sum() > 0.8 * matches(text, r"\d").sum() > 0)

    named = saying(pattern, table.frame)
    return [name for name in named if name != UNFOLDED and not unit_in(name) and holds_counts(name)]


def _start_column(names: list[str]) -> str:
    """Choose among columns of times: UTC before local time, and starts before ends."""
    for prefer in (
        lambda name: not is_bookkeeping(name),
        lambda name: zone_in_name(name) == "UTC",
        lambda name: not says(ENDING, name),
        lambda name: best_named("arrival", [name]),
    ):
        names = [name for name in names if prefer(name)] or names
    if len(names) > 1:
        raise AmbiguityError(
            f"the time could be in column {listing(map(repr, names))}",
            choices("time", names),
            best_only=True,
        )
    return names[0]
