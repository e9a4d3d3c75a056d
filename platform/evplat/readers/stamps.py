"""Dates and times as written, before any decision on their order or their zone."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from evplat.arrays import Bools, Floats
from evplat.errors import InputError
from evplat.readers.names import unaccented
from evplat.readers.patterns import Groups, matches, rewrite
from evplat.readers.sheets import TEXT
from evplat.readers.zones import offset_s

DAY_S = 86400
_MONTHS = (
    "jan ene gen",
    "feb fev",
    "mar mrz mrt maa",
    "apr avr abr",
    "may mai mei maj mag",
    "jun juin giu",
    "jul juil lug",
    "aug aou ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez des dic",
)
_CLOCK = (
    r"(?P<h>\d{1,3})(?:[:.h](?P<m>\d\d)(?:[:.](?P<s>\d\d(?:[.,]\d+)?))?)? ?(?P<half>[ap]\.?m\.?|"
    r"uhr|h)?"
    r" ?\(?(?P<zone>(?:[a-z]{1,4} ?)?(?:[-+]\d\d?(?::?\d\d)?)?)\)?"
)
_WORD = r"[a-z\x{e0}-\x{17f}]{2,}"  # RE2 takes 40 ms to compile each use of \pL
_STAMP = (
    rf"^(?:{_WORD}\.?,? )??(?P<a>\d{{1,4}}|{_WORD})(?P<mark>[-/. ])[ ]?(?P<b>\d\d?|{_WORD})"
    rf"[-/., ]+(?P<c>\d{{1,4}})\.?(?:(?:t|_|,? (?:kl\.? |at |um )?){_CLOCK})?$"
)
_FIXED_WIDTH = r"^(\d{4}[-/.]\d\d[-/.]\d\d|\d\d[-/.]\d\d[-/.]\d{4})[t ]\d|^\D*$"
# Spellings that are rewritten to date, time, zone: Spanish, JavaScript's, C's, and two more.
_TIME_REWRITES = {
    r"(\d) ?([ap])\. m\.?": r"\1 \2m",
    r"(gmt[-+]\d{4}) \(.*\)$": r"\1",
    r"^([a-z]{3} [a-z]{3} \d\d?) (\d\d:\d\d:\d\d(?: \S+)?) (\d{4})$": r"\1 \3 \2",
    r"^(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?),? (\d+[-/.]\d+[-/.]\d+)$": r"\2 \1",
    r"^(\d+[-/.]\d+[-/.]\d+) [-\x{2013}] (\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?)$": r"\1 \2",
}
_RANGE = r"^(.*\d\)?(?: ?\(?[a-z]{1,4}\)?)?)(?: [-\x{2013}] | ?\x{2013} ?| to | bis )(\d.*)$"
_EXCEL_EPOCH_DAYS = 25569


@dataclass(frozen=True)
class Stamps:
    """Parsed dates and times, with NaN for each part that a cell lacks."""

    date: Floats
    """Three rows: the numbers in the order written, a month's name as its number."""
    year_first: Bools
    """Also where a month's name fixes the order; `date` is then year, month, day."""
    marks: set[str]
    clock_s: Floats
    offset_s: Floats
    repeated: Bools
    """Marked as the second of two equal hours: `02:00 DST`, `2B:00`, `02X` or `02*`."""

    def with_clock(self, clock: "Stamps") -> "Stamps":
        offset = np.where(np.isnan(clock.offset_s), self.offset_s, clock.offset_s)
        return replace(self, clock_s=clock.clock_s, offset_s=offset, repeated=clock.repeated)

    def local_s(self, order: str, add_years: int = 0) -> Floats:
        """Seconds since 1970 on the file's own clock."""
        return self.days(order, add_years) * DAY_S + self.clock_s

    def seconds(self, order: str) -> Floats:
        """Seconds since 1970, with UTC for the times that have no offset."""
        return self.local_s(order) - np.nan_to_num(self.offset_s)

    def days(self, order: str, add_years: int = 0) -> Floats:
        """Days since 1970; NaN where the date does not exist in that order."""
        a, b, c = self.date
        year, month, day = {"mdy": (c, a, b), "ymd": (a, b, c), "ydm": (a, c, b)}.get(
            order, (c, b, a)
        )
        if order == "swapped":
            month, day = np.where(b > 12, a, b), np.where(b > 12, b, a)
        first = (a, c, b) if order == "ydm" else (a, b, c)
        year, month, day = np.where(self.year_first, first, (year, month, day))
        if order == "swapped":
            month, day = np.where(day <= 12, (day, month), (month, day))
        year = year + np.where(self.year_first | (year >= 100), add_years, 2000)
        valid = (month >= 1) & (month <= 12) & (day >= 1) & (year < 9999)
        since_1970 = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype("int64")
        months = since_1970.astype("datetime64[M]")
        start, end = (one.astype("datetime64[D]").astype(float) for one in (months, months + 1))
        return np.where(valid & (start + day <= end), start + day - 1, np.nan)


def format_time(seconds: float) -> str:
    return str(np.datetime64(int(seconds), "s")).replace("T", " ")[:16]


def iso_texts(seconds: Floats) -> pd.Series:
    times = pd.Series(seconds.astype("datetime64[s]"))
    return times.astype("timestamp[s][pyarrow]").astype(TEXT)


def split_range(text: pd.Series) -> tuple[pd.Series, pd.Series | None]:
    """Split ranges such as `00:00 - 01:00` into starts and ends. The ends are None if absent."""
    text = normalize_times(text)
    patterns = [_RANGE, r"^(\d\d?(?::\d\d)?)-(\d\d?(?::\d\d)?)$", r"^(\d{4}-.*t.*)/(\d{4}-.*)$"]
    # Without spaces a range looks like an offset, but no file has many different offsets.
    if matches(text, r" \d\d:\d\d-\d\d:\d\d$").any() and text.str[-6:].nunique() > 4:
        patterns.append(r"^(.* \d\d:\d\d)-(\d\d:\d\d)$")
    for pattern in patterns:
        is_range = matches(text, pattern)
        if is_range.sum() > len(text) / 2:
            return rewrite(text, pattern, r"\1"), rewrite(text.where(is_range, ""), pattern, r"\2")
    return text, None


def normalize_times(text: pd.Series) -> pd.Series:
    """Rewrite times in lower case with single spaces, in the order date, time, zone."""
    text = text.str.lower()
    if matches(text, r"[\x{a0}\x{202f}\t]|  ").any():
        text = rewrite(text, r"[\s\x{a0}\x{202f}]+", " ")
    sample = text.iloc[:: 1 + len(text) // 1000]
    for pattern, usual in _TIME_REWRITES.items():
        if matches(sample, pattern).any():
            text = rewrite(text, pattern, usual)
    if matches(text, r"\d[abx*](:|$)").any():
        text = rewrite(text, r"(^| )(\d\d?)[bx*]((?::\d\d)*)$", r"\1\2\3 dst")
        text = rewrite(text, r"(^| )(\d\d?)a((?::\d\d)*)$", r"\1\2\3")
    return text


def parse_clocks(text: pd.Series) -> Stamps:
    """Times of day without a date, such as `7:30 pm`, or the numbers of hours or periods."""
    parts = Groups(normalize_times(text), f"^{_CLOCK}$")
    count = len(text)
    return Stamps(np.full((3, count), np.nan), np.zeros(count, bool), set(), *_clock(parts))


def parse_stamps(text: pd.Series, *, serial: bool = False) -> Stamps:
    """Parse dates with optional times. With `serial`, also spreadsheets' day numbers."""
    text = _numbers_to_iso(normalize_times(text), serial)
    # Dates and times of day repeat far more often than whole stamps, so match them apart.
    if apart := bool(matches(text, _FIXED_WIDTH).all()):
        parts = Groups(text.str.slice(0, 10), _STAMP)
        times = Groups(text.str.slice(11), f"^{_CLOCK}$")
    else:
        parts = times = Groups(text, _STAMP)
    (a, a_name), (b, b_name) = _number_or_month(parts, "a"), _number_or_month(parts, "b")
    c = parts.number("c")
    year_first = parts.length("a") >= 3
    year_first &= ~a_name
    named = (a_name | b_name) & ~year_first
    year = np.where(c < 100, c + 2000, c)
    date = np.where(named, (year, np.where(a_name, a, b), np.where(a_name, b, a)), (a, b, c))
    clock_s, offset, repeated = _clock(times)
    clock_s[clock_s > DAY_S] = np.nan
    date[:, np.isnan(clock_s) & (apart | (times.length("h") > 0))] = np.nan
    return Stamps(date, year_first | named, parts.distinct("mark"), clock_s, offset, repeated)


def time_kind(text: pd.Series) -> str | None:
    """Whether most cells hold a `stamp` (date and time), a `date` alone or a `clock` time alone."""
    if not (has_digits := matches(text, r"\d")).any():
        return None
    text = split_range(text[has_digits])[0]
    stamps = parse_stamps(text, serial=True)
    is_date = [np.isfinite(stamps.days(order)) for order in ("dmy", "mdy", "ymd", "ydm")]
    if np.any(is_date, axis=0).mean() > 0.6:
        return "stamp" if np.nan_to_num(stamps.clock_s).any() else "date"
    is_clock = matches(text, r"^\d+([:h]\d\d| ?[ap]m$)").mean() > 0.6
    return "clock" if is_clock and np.isfinite(parse_clocks(text).clock_s).mean() > 0.6 else None


def parse_texts(texts: list[str]) -> Stamps:
    return parse_stamps(pd.Series(texts, dtype=TEXT))


def _numbers_to_iso(text: pd.Series, serial: bool) -> pd.Series:
    """Rewrite compact dates, Unix times and spreadsheets' serial numbers as ISO 8601."""
    if not matches(text, r"^\d{5}").any():
        return text
    compact = r"^((?:19|20)\d\d)(\d\d)(\d\d)"
    text = rewrite(text, compact + r"[t ]?(\d\d):?(\d\d):?(\d\d)", r"\1-\2-\3 \4:\5:\6")
    text = rewrite(text, compact + r"[t :]?(\d\d):?(\d\d)(\D|$)", r"\1-\2-\3 \4:\5\6")
    text = rewrite(text, compact + "$", r"\1-\2-\3")
    number = pd.to_numeric(
        text.where(text.str.fullmatch(r"\d+([.,]\d+)?")).str.replace(",", "."), errors="coerce"
    ).to_numpy(float, na_value=np.nan)
    unix = np.where(number > 1e11, number / 1000, number)
    is_unix = (unix > 9e8) & (unix < 1.99e9)
    is_serial = serial & (number > 30000) & (number < 70000)
    seconds = np.where(
        is_serial, (number - _EXCEL_EPOCH_DAYS) * DAY_S, np.where(is_unix, unix, 0)
    ).round()
    iso = np.char.add(
        np.char.lower(seconds.astype("datetime64[s]").astype(str)), np.where(is_unix, "z", "")
    )
    return text.where(~(is_unix | is_serial), pd.Series(iso, text.index, text.dtype))


def _number_or_month(parts: Groups, group: str) -> tuple[Floats, Bools]:
    texts, which = parts.table(group)
    values = [float(text) if text.isdigit() else _month(text) for text in texts]
    return np.array(values)[which], np.array([text.isalpha() for text in texts], bool)[which]


def _month(name: str) -> float:
    name = unaccented(name)
    return next(
        (number for number, own in enumerate(_MONTHS, 1) if name.startswith(tuple(own.split()))),
        np.nan,
    )


def _clock(parts: Groups) -> tuple[Floats, Floats, Bools]:
    hour = parts.number("h")
    minute, second = np.nan_to_num(parts.number("m")), np.nan_to_num(parts.number("s"))
    halves, which = parts.table("half")
    half = np.array([{"a": 0, "p": 12}.get(text[:1], np.nan) for text in halves])[which]
    hour = np.where(np.isnan(half) | (hour > 12), hour, hour % 12 + half)
    clock_s = np.where((minute < 60) & (second < 61), hour * 3600 + minute * 60 + second, np.nan)
    zones, which = parts.table("zone")
    offsets = np.array([offset_s(zone) for zone in zones])
    repeated = np.array([zone.strip() == "dst" for zone in zones], bool)
    # IST is Irish, Indian or Israeli, so `timezone` must decide.
    unknown = np.isnan(offsets) & ~np.isin(np.char.strip(zones), ("", "dst", "ist"))
    if (
        unknown.any()
        and unknown[which].mean() > 0.2
        and np.isfinite(clock_s).any()
        and parts.distinct("m")
    ):
        raise InputError(
            f"the zone '{zones[int(unknown.argmax())].upper()}' is not known. "
            "Remove it from the file and set timezone"
        )
    return np.where(unknown[which], np.nan, clock_s), offsets[which], repeated[which]
