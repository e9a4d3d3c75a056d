"""The error for a time that has several values, with the keys that may select one."""

import re

import numpy as np
import pandas as pd

from evplat.arrays import Floats, Ints
from evplat.errors import listing
from evplat.readers import entsoe, registers
from evplat.readers.advice import AmbiguityError, Remedy, choices
from evplat.readers.labels import BLOCK, LocalSpans, TimeLabels
from evplat.readers.layouts import INTERVAL
from evplat.readers.names import says
from evplat.readers.patterns import matches
from evplat.readers.series_columns import other_times
from evplat.readers.stamps import DAY_S, format_time
from evplat.readers.table import LENGTH, Table
from evplat.readers.zones import changing_near

_MOST_SERIES = 20_000
_SERIES_WORDS = r"\bid\b|zon[ea]|area|region|node|bus|sequence|version|scenario|meter|site"


class RepeatedTime(AmbiguityError):
    """A few times repeat, as where a clock goes back."""


def duplicate_time_error(
    labels: TimeLabels, spans: LocalSpans, start: Floats, clashing: Ints
) -> AmbiguityError:
    """The error for a time with several values. `start` is each row's instant."""
    table, source, local = labels.table, labels.source, spans.start_s
    rows = np.flatnonzero(start == start[clashing[0]])
    cause = f"{format_time(local[rows[0]])} has several values"
    column = table.findings.understood["column"]
    taken = {column, *column.split(" + "), *labels.columns.names, *table.kinds, INTERVAL}
    differing = table.frame.iloc[rows].nunique(dropna=False) > 1
    untaken = (name for name in table.frame.columns[differing] if name not in taken)
    label_columns = [name for name in untaken if _may_label(table, name)]
    for name in label_columns:
        own = table.text(name).iloc[rows]
        if not source.block and name not in table.numeric and matches(own, BLOCK).all():
            return _block_code_error(table, cause, name)
    auctions = [name for name in entsoe.AUCTION_COLUMNS if name in label_columns]
    found = auctions[0] if auctions else _series_column(table, label_columns, rows, start)
    values = list(table.text(found).iloc[rows].unique()) if found else []
    if found and labels.columns.clock and _divides_the_hour(found, values):
        return AmbiguityError(cause, [{"time": [labels.columns.date, labels.columns.clock, found]}])
    minutes = np.unique(spans.minutes[rows])
    if not found and len(minutes) > 1 and len(clashing) > 4 and np.isfinite(minutes).all():
        found, values = LENGTH, [f"{one:g}" for one in minutes]
    if found:
        values = sorted(values) if auctions else sorted(values, key=registers.is_export)
        patterns = [] if table.standard else _register_patterns(table, found, values[0], start)
        shown = list(table.text(found).unique()) if patterns else values
        return AmbiguityError(
            cause,
            [{"where": source.where | {found: one}} for one in [*patterns, values[0]]],
            lead="Choose one series, as in",
            after=f"; that column has {listing(map(repr, shown), most=20)}",
            best_only=bool(patterns),
        )
    otherwise = (
        f"Nothing tells rows {listing(table.frame.index[rows] + 1)} below the header apart. "
        "Remove those that are wrong"
    )
    years = 1 + np.ptp(local[np.isfinite(local)]) / (365 * DAY_S)
    times = other_times(table, labels.columns)
    if len(clashing) > 12 * years:
        return AmbiguityError(cause, times, otherwise=otherwise, best_only=True)
    zones = choices("timezone", changing_near(local[rows[0]]))
    return RepeatedTime(
        f"{cause} when read as {labels.localizer.zone}",
        zones or times,
        lead="If a clock change repeats that hour, set" if zones else "Set",
        otherwise=otherwise,
        best_only=True,
    )


def _register_patterns(table: Table, column: str, label: str, start: Floats) -> list[str]:
    """A wildcard for the registers of one meter, if a column's labels seem to name some."""
    if column not in table.frame or column in table.numeric:
        return []
    text = table.text(column)
    labels = list(text.unique())
    group = registers.group_of(label, labels)
    if not group:  # words that are not known, for labels that never share a time
        group = [one for one in labels if one.split()[:1] == label.split()[:1]]
        if pd.Series(start[text.isin(group).to_numpy(bool)]).duplicated().mean() > 0.05:
            return []
    return [registers.wildcard(group)] if 1 < len(group) < len(labels) else []


def _divides_the_hour(name: str, values: list[str]) -> bool:
    quarters = ({"0", "1", "2", "3"}, {"1", "2", "3", "4"}, {"0", "15", "30", "45"})
    return set(values) in quarters and not says(_SERIES_WORDS, name)


def _may_label(table: Table, name: str) -> bool:
    if table.has_intervals:
        return bool(table.frame[name].dtype != float)
    return name not in table.numeric or bool(matches(table.text(name, sample=True), r"^\d*$").all())


def _block_code_error(table: Table, cause: str, name: str) -> AmbiguityError:
    codes = table.text(name).unique()
    products = list(dict.fromkeys(re.sub(r"[0-9].*", "*", code) for code in codes))
    remedy: Remedy = {"block": name}
    if len(products) > 1:
        remedy = {"block": name, "where": table.source.where | {name: products[0]}}
    return AmbiguityError(
        f"{cause}, since column '{name}' codes the hours, as in '{codes[0]}'",
        [remedy],
        after=f"; its products are {listing(products)}" if len(products) > 1 else "",
    )


def _series_column(table: Table, names: list[str], rows: Ints, start: Floats) -> str | None:
    """The column that best tells series apart: one of its values covers most days and many rows."""
    days = start // DAY_S
    scores = {}
    for name in names:
        codes, distinct = pd.factorize(table.frame[name])
        own = codes == codes[rows[0]]
        kept = len(np.unique(days[own])) / len(np.unique(days))
        # A numeric column counts as an id only if one value covers many of the times.
        if name in table.numeric and len(np.unique(start[own])) < 0.2 * len(np.unique(start)):
            continue
        if len(distinct) <= _MOST_SERIES and (own.sum() > 1 or len(np.unique(start)) == 1):
            is_registers = registers.are_one_group(list(map(str, distinct)))
            scores[name] = (
                not is_registers,
                round(kept, 1),
                name not in table.numeric or bool(table.standard),
            )
    return max(scores, key=lambda name: scores[name], default=None)
