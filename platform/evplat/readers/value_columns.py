"""Which columns of a series file give its values, their unit, and the sum of several."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from evplat.arrays import Floats
from evplat.errors import InputError, listing, suggest
from evplat.readers import registers
from evplat.readers.advice import MOST_REMEDIES, AmbiguityError, Remedy, choices
from evplat.readers.findings import Findings
from evplat.readers.layouts import UNFOLDED, has_a_row_a_day
from evplat.readers.names import alphanumeric, saying, says, words
from evplat.readers.patterns import rewrite
from evplat.readers.series_columns import TimeColumns, numbering_columns
from evplat.readers.sources import SeriesFile
from evplat.readers.table import LENGTH, TITLE_DATE, Table, normalized
from evplat.readers.units import KILO, KWH, currency_in, unit_in

_IDENTIFIER = (
    r"\b(id|ptid|geoid|index|nr|no|number|version|sequence|year|month|day|weekday|resolution)\b|^$"
)
_LEGEND_ROWS = 20


def _is_row_index(table: Table, name: str) -> bool:
    """Whether a column is the unnamed row index that R and pandas write."""
    if not re.fullmatch(r"1|X|V1|Unnamed: 0", name) or len(table.frame) < 3:
        return False
    cells = pd.to_numeric(table.text(name), errors="coerce").to_numpy(float, na_value=np.nan)
    return bool((cells % 1 == 0).all() and (np.diff(cells) > 0).mean() > 0.9)


def choose_row(table: Table, column: str | list[str] | None) -> None:
    """In a day's report, where each row is a series, keep the row that `column` names."""
    if not isinstance(column, str) or not {UNFOLDED, TITLE_DATE} <= set(table.frame.columns):
        return
    for name in table.frame.columns.difference([UNFOLDED, TITLE_DATE, *table.numeric]):
        labels = table.text(name).unique()
        fitting = [one for one in labels if normalized(one) == normalized(column)]
        fitting = fitting or [one for one in labels if normalized(column) in normalized(one)]
        if len(fitting) > 1:
            raise AmbiguityError(
                f"column: '{column}' fits several rows", choices("column", fitting)
            )
        if fitting:
            table.keep(name, fitting[0])
            return
    if normalized(column) not in normalized(UNFOLDED):
        names = [name for name in table.frame if name not in (UNFOLDED, TITLE_DATE, *table.numeric)]
        rows = [one for name in names[:1] for one in table.text(name).unique()]
        raise InputError(f"column: no row is named '{column}'. {suggest(column, rows, most=30)}")


def find_value_columns(table: Table, source: SeriesFile, time: TimeColumns) -> list[str]:
    """One column, or several whose sum is the series."""
    _refuse_several_meters(table)
    given = [source.column] if isinstance(source.column, str) else source.column or []
    if UNFOLDED in table.frame and isinstance(source.column, str):
        names_a_stem = alphanumeric(source.column) == alphanumeric(table.unfolded_stem)
        if names_a_stem or TITLE_DATE in table.frame:  # in a day's report, it names a row
            given = []
    if given:
        columns = [table.find(name, "column") for name in given]
        if len(set(columns)) < len(columns):
            raise InputError(f"column: {listing(map(repr, given))} name a column twice")
        return columns
    if UNFOLDED in table.frame:
        return [UNFOLDED]
    found = _candidates(table, source, time)
    if not found:
        raise InputError(
            f"no column holds numbers. Its columns are {listing(table.frame.columns, most=30)}"
        )
    if usual := _default_columns(table, found):
        return usual
    if any(not table.frame[name].equals(table.frame[found[0]]) for name in found):
        raise _several_columns_error(table, found)
    return found[:1]


def _refuse_several_meters(table: Table) -> None:
    name = table.standard.meter_column if table.standard else ""
    if name and len(meters := table.text(name).unique()) > 1:
        raise table.ask_for_rows(f"it holds {len(meters):,} meters", name, meters)


def _candidates(table: Table, source: SeriesFile, time: TimeColumns) -> list[str]:
    """The columns of numbers, other than times and identifiers."""
    if table.has_intervals:
        floats = table.frame.select_dtypes(float)
        return list(floats.columns[floats.notna().any()])
    selected = [table.find(name, "where") for name in source.where if name != LENGTH]
    taken = {*time.names, *table.kinds, *selected}
    found = [name for name in table.numeric if name not in taken]
    if any(words(name) in ("usage", "consumption") for name in found):  # a bill's two columns
        found = [name for name in found if words(name) != "cost"]
    counts = numbering_columns(table) + [name for name in found if _is_row_index(table, name)]
    return [
        name for name in found if unit_in(name) or not (says(_IDENTIFIER, name) or name in counts)
    ] or found


def _default_columns(table: Table, found: list[str]) -> list[str]:
    """The columns that the file's format is read for by default, such as a meter's imports."""
    standard = table.standard
    if not (standard and standard.default_columns):
        return []
    usual = [name for name in found if re.search(standard.default_columns, name)]
    if usual and len(found) > 1 and not standard.is_solar:
        others = [name for name in found if name not in usual]
        unread = f", and not {listing(map(repr, others))}" if others else ""
        table.findings.warn(f"{' + '.join(map(repr, usual))} is read{unread} (key: column).")
    return usual


def _several_columns_error(table: Table, found: list[str]) -> AmbiguityError:
    """The error for several value columns. Registers are offered only together, as a list."""
    if len(found) >= 23 and has_a_row_a_day(table):
        return AmbiguityError(
            f"it has a row for each day and {len(found):,} columns of numbers, whose names give no "
            "times of day. Name them like 00:00, 00:30 or 1, 2, unless each is a daily series "
            "(key: column)"
        )
    groups = [group for group in registers.groups(found) if are_registers(table, group)]
    alone = [name for name in found if not any(name in group for group in groups)]
    remedies: list[Remedy] = [*({"column": group} for group in groups), *choices("column", alone)]
    # Under names that are not known, these may be registers, or else an import and an export.
    energies = [name for name in alone if unit_in(name) in KILO and not registers.is_export(name)]
    if 1 < len(energies) <= 4 and not groups and are_registers(table, energies):
        groups = [energies]
        remedies.insert(0, {"column": energies})
    after = f", or another of its {len(found):,}" if len(found) > MOST_REMEDIES else ""
    after = after or (". A list is summed, as a meter's registers must be" if groups else "")
    return AmbiguityError("several columns hold numbers", remedies, after=after)


def are_registers(table: Table, columns: list[str]) -> bool:
    try:
        return registers.are_exclusive(np.column_stack([table.numbers(name) for name in columns]))
    except AmbiguityError:  # only the key `decimal` could make them numbers
        return True


def read_values(table: Table, source: SeriesFile, columns: list[str], time: TimeColumns) -> Floats:
    """Each row's value. Rows that only other series fill are dropped, and registers' are merged."""
    if table.standard and table.standard.meter_column:
        own = np.isfinite([table.numbers(name) for name in columns]).any(axis=0)
        table.replace(table.frame[own] if own.any() else table.frame)
    if len(columns) > 1:
        return _sum(table, source, columns)
    _merge_register_rows(table, columns[0], time)
    return table.numbers(columns[0])


def _sum(table: Table, source: SeriesFile, columns: list[str]) -> Floats:
    """The sum, in the first column's unit."""
    units = [source.unit or stated_unit(table, name, strict=True)[0] for name in columns]
    pairs = list(zip(columns, units, strict=True))
    parts = np.column_stack(
        [mask_missing_codes(table.findings, one, table.numbers(one), unit) for one, unit in pairs]
    )
    if len(set(units)) > 1:
        if not (set(units) <= KWH.keys() or set(units) <= KILO.keys() - KWH.keys()):
            mixed = listing(f"'{name}' in {unit or 'no unit'}" for name, unit in pairs)
            raise InputError(f"column: {mixed} cannot be summed (key: unit)")
        parts *= [KILO[str(unit)] / KILO[str(units[0])] for unit in units]
    blank = np.column_stack([table.is_blank(name) for name in columns])
    # Some meters leave a register blank while another counts.
    may_idle = not (str(source.unit).startswith("cumulative") or table.standard)
    take_turns = blank.any(axis=1).mean() > 0.5 and not blank.all(axis=0).any()
    if may_idle and take_turns and registers.are_exclusive(parts):
        parts[blank & ~blank.all(axis=1, keepdims=True)] = 0
    total = parts.sum(axis=1)
    if np.isnan(total).all():
        raise InputError(f"column: no row has a number in each of {listing(map(repr, columns))}")
    return np.asarray(total)


def _merge_register_rows(table: Table, column: str, time: TimeColumns) -> None:
    """Sum the rows of each time, where every register has one and the idle ones hold zero."""
    frame = table.frame
    labelled = [
        name
        for name in frame.columns.difference([*table.numeric, *table.kinds])
        if 1 < table.sample[name].nunique() <= 6 or name in table.selections
        if registers.are_one_group(list(frame[name].unique()))
    ]
    if not labelled or frame.duplicated(time.names).mean() < 0.3:
        return
    # The repeated hour has each time and register twice.
    turn = frame.groupby([*time.names, labelled[0]], dropna=False).cumcount().to_numpy()
    keys = [*(frame[name].to_numpy() for name in time.names), turn]
    row = frame.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
    register = frame[labelled[0]].factorize()[0]
    values = np.full((row.max() + 1, register.max() + 1), np.nan)
    values[row, register] = table.numbers(column)
    if (turn > 0).mean() > 0.1 or not registers.are_exclusive(values):
        return
    table.units = table.units | {column: {stated_unit(table, column, strict=False)[1]}}
    total = pd.DataFrame(values).sum(axis=1, min_count=1).to_numpy()
    is_whole = np.isfinite(values).all(axis=1)
    if is_whole.mean() > 0.5:  # so a blank is a gap
        total = np.where(is_whole, total, np.nan)
    table.replace(frame.iloc[np.unique(row, return_index=True)[1]].assign(**{column: total}))
    table.findings.guesses.append(f"The registers in '{labelled[0]}' are summed (key: where).")


def all_registers(table: Table, columns: list[str], idle_share: float) -> Remedy | None:
    """The keys that read a whole meter, if those given leave out some of its registers."""
    group = registers.group_of(columns[0], table.numeric)
    unread = [name for name in group if name not in columns and table.text(name).nunique() > 1]
    if unread and are_registers(table, group):
        return {"column": group}
    for key in table.source.where if idle_share > 0.15 else ():
        name = key if key == LENGTH else table.find(key, "where")
        kept, dropped = table.selections.get(name, ([""], []))
        group = registers.group_of(kept[0], kept + dropped)
        if set(group) & set(dropped):
            return {"where": table.source.where | {key: registers.wildcard(group)}}
    return None


def mask_missing_codes(findings: Findings, column: str, values: Floats, unit: str | None) -> Floats:
    """Turn codes such as -99999 into NaN. Only warn of -999 and 9999, which may be real prices."""
    size = np.abs(values)
    nines = np.isin(np.floor(size), [10.0**digits - 1 for digits in range(3, 11)])
    rest = size[~nines & np.isfinite(size)]
    if not len(rest):
        return values
    # A solar plant's median is zero, so a code must also lie beyond its highest values.
    is_extreme = (values < 0) | (size > 2 * np.quantile(rest, 0.99))
    odd = nines & (size > 20 * np.median(rest)) & is_extreme
    if unit and unit.removeprefix("cumulative ") in ("W", "Wh"):
        odd &= (values < 0) | (size >= 99999)
    codes = odd & (size >= 99999)
    for rows, verdict in ((codes, "count as gaps"), (odd & ~codes, "are read as values")):
        if rows.any():
            findings.warn(
                f"column '{column}' has {rows.sum():,} cells such as {values[rows][0]:.12g}, which "
                f"look like a code for no value and {verdict}."
            )
    return np.where(codes, np.nan, values)


def series_name(table: Table, column: str) -> str:
    """A column's name. For unfolded day rows, their columns' stem or the rows' common labels."""
    if column != UNFOLDED:
        return column
    cells = (table.text(name) for name in table.frame if name not in table.numeric)
    shared = (own.iloc[0] for own in cells if own.nunique() == 1)
    labels = [text for text in shared if re.search(r"[^\W\d]{2}", text)]
    return table.unfolded_stem if unit_in(table.unfolded_stem) else " ".join(labels) or column


def unit_columns(table: Table) -> list[str]:
    named = saying(r"unit|einheit|unidad|eenheid|enhet|\buom\b", table.frame)
    return [name for name in named if name not in table.numeric]


def stated_unit(table: Table, column: str, *, strict: bool) -> tuple[str | None, str]:
    """The unit that the file gives, and the text that gives it. `strict` refuses a mixture."""
    for texts, place, chooser in _mentions(table, column):
        found = {unit: text for text in reversed(texts) if (unit := unit_in(text))}
        if len(found) > 1 and strict:
            # Rows in another unit may be another series, or else the only rows for their times.
            first = next(text for text in texts if unit_in(text))
            apart = chooser and _repeats_times(table)
            raise AmbiguityError(
                f"{place} give several units: {listing(sorted(found))}",
                [{"where": table.source.where | {chooser: first}}] if apart else [],
                lead="Choose one, as in",
                otherwise="Convert them to one",
            )
        if found:
            return found.popitem()
    return None, ""


def _repeats_times(table: Table) -> bool:
    times = list(table.kinds)
    return bool(times) and table.frame.duplicated(times).mean() > 0.3


def stated_currency(table: Table, column: str, unit_text: str) -> str | None:
    named = saying(r"currency|wahrung|valuta", table.frame)
    texts = [column, unit_text, *(table.text(name).iloc[0] for name in [column, *named])]
    return next(filter(None, map(currency_in, texts)), None)


def _mentions(table: Table, column: str) -> Iterator[tuple[list[str], str, str]]:
    """Yield texts that may state a unit, their place and their column; most reliable first."""
    yield [series_name(table, column)], "", ""
    for name in unit_columns(table):
        yield list(table.text(name).unique()), f"the rows of '{name}'", name
    yield list(table.units.get(column, ())), "its tables", ""
    if table.frame[column].dtype != float:
        suffixes = rewrite(table.text(column), r"[-+\d.,]+", "").unique()
        yield list(suffixes), f"the cells of '{column}'", ""
    last_lines = table.text(table.frame.columns[0]).iloc[-_LEGEND_ROWS:]
    yield [line for line in last_lines if line.startswith(f"{column}:")], "its last lines", ""
    firsts = [next(filter(_title_states_unit, titles), "") for titles in table.titles_by_sheet]
    yield firsts, "the titles of its tables", ""


def _title_states_unit(title: str) -> bool:
    """Whether a title states the values' unit, and not a plant's size."""
    is_size = re.search(r"(?i)system size|(nominal|peak|rated|installed) (power|capacity)", title)
    return not is_size and bool(unit_in(re.sub(r"(?i)[km]Wp", "", title)))
