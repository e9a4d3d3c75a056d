"""Detecting time columns, their date order and their zone, and converting them to instants."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evplat.arrays import Bools, Floats
from evplat.errors import blame
from evplat.readers.advice import AmbiguityError, Remedy, choices
from evplat.readers.findings import ALERT
from evplat.readers.names import saying
from evplat.readers.stamps import DAY_S, Stamps, parse_clocks, parse_stamps
from evplat.readers.table import Table
from evplat.readers.zones import (
    find_zone,
    offset_s,
    offsets,
    winter_zone,
    zone_in_name,
    zone_mentioned,
)

ORDER_WORDS = {
    "dmy": "day first",
    "mdy": "month first",
    "ymd": "year first",
    "ydm": "year, day, month",
    "swapped": "day and month exchanged",
}


def read_stamps(table: Table, names: list[str]) -> Stamps:
    """The times in one column, or in a column of dates and a column of times of day."""
    stamps = parse_stamps(table.text(names[0]), serial=True)
    return stamps.with_clock(parse_clocks(table.text(names[1]))) if names[1:] else stamps


def date_orders(table: Table, columns: list[Stamps]) -> list[str]:
    """The orders of day, month and year that the dates allow and that would read differently."""
    years = table.source.add_years
    open_ended = [one for one in columns if (~one.year_first & np.isfinite(one.date[0])).any()]
    orders = ["dmy", "mdy"] if open_ended else ["ymd"]
    if any("-" in one.marks and not (one.date[2] >= 100).any() for one in open_ended):
        orders.append("ymd")
    if not open_ended and any((one.date[1] > 12).mean() > 0.1 for one in columns):
        orders.append("ydm")
    if table.source.date_order:
        orders = [table.source.date_order]
    days = {order: np.concatenate([one.days(order, years) for one in columns]) for order in orders}
    valid = {order: np.isfinite(values) for order, values in days.items()}
    best = max(valid, key=lambda order: valid[order].sum())
    if valid[best].any() and np.nanmedian(days[best]) < -70 * 365:
        year = 1970 + int(np.nanmedian(days[best]) // 365.2425)
        raise AmbiguityError(
            f"the dates are in the year {year:04}",
            [{"add_years": 2000}],
            lead=f"If that means {year + 2000}, set",
        )
    if strays := max((other & ~valid[best]).sum() for other in valid.values()):
        # In a true mixture, either order would misread the dates that fit both.
        raise AmbiguityError(
            "some dates can only be day first and others only month first",
            [{"date_order": best}] if strays <= max(1, 0.01 * valid[best].sum()) else [],
            lead=f"Correct the file, or leave out {strays:,} of them with",
            otherwise="Correct the file",
        )
    as_valid = [order for order in days if valid[order].sum() == valid[best].sum()]
    other = {one for one in as_valid if not np.array_equal(days[one], days[best], equal_nan=True)}
    allowed = [order for order in days if order == best or order in other]
    is_dotted = all(one.marks == {"."} for one in open_ended)  # nobody writes the month first so
    return ["dmy"] if "dmy" in allowed and is_dotted else allowed


def date_order_error(table: Table, column: str, orders: list[str]) -> AmbiguityError:
    example = table.text(column).iloc[0]
    return AmbiguityError(
        f"dates like '{example}' do not show which is the day and which the month",
        choices("date_order", orders),
        after=" (d is the day, m the month)",
    )


def date_order_remedies() -> list[Remedy]:
    return choices("date_order", ("dmy", "mdy"))


def swapped_dates_error() -> AmbiguityError:
    return AmbiguityError(
        "day and month seem to be swapped wherever the day is 12 or less, as a spreadsheet leaves "
        "them",
        [{"date_order": "swapped"}],
        after=" to undo that",
        otherwise="Correct the file, or give the order as written (key: date_order)",
    )


@dataclass(frozen=True)
class Localizer:
    """Converts a column's local times to instants. `zone` applies where `offset_s` is NaN."""

    zone: str
    offset_s: Floats

    def instants(self, local_s: Floats, second: Bools | bool = False) -> tuple[Floats, Bools]:
        """Seconds since 1970, and which times a clock change skips.

        A repeated time is its first pass unless `second`. A skipped one takes the earlier offset.
        """
        fixed = np.isfinite(self.offset_s)
        local = np.where(fixed, np.nan, local_s)
        instant = _localise(local, self.zone, second)
        skipped = np.isnan(instant) & np.isfinite(local)
        instant[skipped] = _localise(local[skipped] - 3 * 3600, self.zone, False) + 3 * 3600
        return np.where(fixed, local_s - self.offset_s, instant), skipped & np.isfinite(instant)


def _localise(local_s: Floats, zone: str, second: Bools | bool) -> Floats:
    known = (local_s > -70 * 365 * DAY_S) & (local_s < 230 * 365 * DAY_S)
    if zone == "UTC":
        return np.where(known, local_s, np.nan)
    whole = np.floor(np.where(known, local_s, 0))
    index = pd.DatetimeIndex(whole.astype("datetime64[s]")).as_unit("ns")
    index = index.tz_localize(
        zone, ambiguous=~np.broadcast_to(second, len(whole)), nonexistent="NaT"
    )
    return np.where(known & index.notna(), index.asi8 // 10**9 + local_s - whole, np.nan)


def instants_in(zone: str, local_s: Floats) -> Floats:
    """Convert local times without offsets to instants."""
    return Localizer(zone, np.full(len(local_s), np.nan)).instants(local_s)[0]


def local_times(instant_s: Floats, zone: str) -> Floats:
    """What a zone's clock shows at some instants, in whole seconds since 1970."""
    local = pd.to_datetime(instant_s.round(), unit="s", utc=True).tz_convert(zone).tz_localize(None)
    return np.asarray(local.as_unit("s").asi8, float)


def day_lengths_s(midnight_s: Floats, zone: str) -> Floats:
    """The length of the days that start at these local times."""
    days, which = np.unique(midnight_s, return_inverse=True)
    return np.asarray((instants_in(zone, days + DAY_S) - instants_in(zone, days))[which])


def shift_by_weeks(instant_s: Floats, zone: str, weeks: int) -> Floats:
    """Move instants by whole weeks, keeping the weekday and the local clock time."""
    if not weeks:
        return instant_s
    return instants_in(zone, local_times(instant_s, zone) + 7.0 * DAY_S * weeks)


def find_localizer(table: Table, columns: list[str], stamps: Stamps, default: str) -> Localizer:
    """Find the zone or offsets of some time columns, and record them in the findings."""
    found, findings = _detect_zone(table, columns, stamps, default), table.findings
    own_s = found.offset_s[np.isfinite(found.offset_s) & (found.offset_s != 0)]
    if len(own_s):
        findings.local_zone = f"UTC{own_s[0] / 3600:+g}"
    elif not findings.default_zone and offsets(found.zone) != offsets("UTC"):
        findings.local_zone = found.zone
    # Times without a year stay local until they are laid on one.
    return found if table.has_years else Localizer(found.zone, np.zeros(len(found.offset_s)))


def _detect_zone(table: Table, columns: list[str], stamps: Stamps, default: str) -> Localizer:
    """Take the zone from the times, else a column's name, else a zone column, else the keys."""
    own, findings, given = stamps.offset_s, table.findings, table.source.timezone
    dated = np.isfinite(stamps.date[0])
    if np.isfinite(own[dated]).all():
        findings.understood["time zone"] = "given with each time"
        return Localizer("UTC", own)
    stated = next(filter(None, (zone_in_name(name) for name in columns)), None)
    if table.standard and table.standard.zone:
        stated = stated or table.standard.zone(given)
    elif stated and given and given.startswith("Etc/") and offsets(given)[0] == offsets(stated)[0]:
        stated = None  # CET may mean UTC+1 all year
    elif stated is None and (column := _zone_column(table, columns[0])):
        codes, values = pd.factorize(table.text(column))
        beside = np.array([offset_s(value) for value in values])[codes]
        if len(values) == 1 and values[0].upper() in ("CET", "MEZ", "EET", "WET"):
            columns = [*columns, f"{column} {values[0]}"]  # it may stand for summer time too
        elif np.isfinite(beside[dated]).any():
            own = np.where(np.isnan(own), beside, own)
        elif len(named := [value for value in values if value]) == 1:
            if "/" in named[0] or not given:
                with blame(f"column '{column}' (key: timezone)"):
                    stated = find_zone(named[0]).key
        elif named and (not given or all("/" in name for name in named)):
            cause = f"column '{column}' names several zones"
            raise table.ask_for_rows(cause, column, named, "Read one at a time")
        if np.isfinite(own[dated]).all():
            findings.understood["time zone"] = f"from column '{column}'"
            return Localizer("UTC", own)
    if stated and given and offsets(stated) not in (offsets(given), offsets("UTC")):
        findings.warn(f"its times are read as {stated}, as the file says, and not as {given}.")
    zone = stated or _fallback_zone(table, columns, default)
    findings.understood["time zone"] = f"{zone}, as the file says" if stated else zone
    return Localizer(zone, own)


def _fallback_zone(table: Table, columns: list[str], default: str) -> str:
    """The key, else a zone that the file mentions in passing, else the default."""
    given = table.source.timezone
    about_time = saying(r"\b(times?|hours?|zeit\w*|time ?zone)\b", table.titles)
    notes = [title for title in about_time if not re.search(r"\d:\d\d:|\d{4}", title)]
    mentions = ((text, zone_mentioned(text)) for text in columns + notes)
    text, mentioned = next((pair for pair in mentions if pair[1]), ("", None))
    zone = given or mentioned or default
    if not (given or mentioned):
        table.findings.default_zone = default
    if table.standard and table.standard.keeps_standard_time:
        zone = winter_zone(zone)
        if table.findings.default_zone == "UTC":
            table.findings.warn(
                f"{ALERT}{table.standard.name} gives the site's standard time, which is read as "
                "UTC. Set timezone to the file's own zone."
            )
            return zone
    if mentioned and not (given and offsets(given) == offsets(mentioned)):
        table.findings.warn(f"it says '{text}', and its times are read as {zone} (key: timezone).")
    elif not given:
        table.findings.warn(f"its times name no zone and are read as {zone} (key: timezone).")
    return zone


def _zone_column(table: Table, time_column: str) -> str | None:
    """The first column of time zones at or after the time column."""
    names = list(table.frame.columns)
    at = names.index(time_column)
    signs = r"time ?zone|zeitzone|\btz\b|fuseau|tijdzone|tidssone|utc offset"
    return next(iter(saying(signs, names[at:] + names[:at])), None)
