"""A user's files as one table, and its columns by name."""

import copy
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from evplat.arrays import Bools, Floats
from evplat.errors import InputError, blame, listing, suggest
from evplat.readers import ocpi
from evplat.readers.advice import AmbiguityError, Remedy, choices, format_remedies
from evplat.readers.containers import open_sheets
from evplat.readers.findings import Findings
from evplat.readers.headers import HOUR_COLUMN, day_in, has_date
from evplat.readers.names import alphanumeric, says
from evplat.readers.numbers import MISSING, numeric_share, parse_numbers, proven_marks
from evplat.readers.sheets import TEXT, Sheet
from evplat.readers.solar_models import as_pvgis, as_pvwatts
from evplat.readers.sources import DataFile
from evplat.readers.stamps import time_kind

TITLE_DATE = "Date in title"
LENGTH = "Interval minutes"
"""For `where`, in a series whose rows have starts and ends. It is no column of the file."""
_SAMPLE_ROWS = 400
_TIME_WORDS = (
    r"time|date|datum|zeit|stamp|\bday\b|\btag\b|fecha|hora|heure|\bdat[ao]\b|tijd|\btid|aika|czas|"
    r"period|mtu|start|begin|\bend|arriv|depart|connect|\bts\b|\bt\b|unix|epoch|millis|utc|^\d$|index"
)
# A meter's reading or a night's seconds can be near 45,000 too, like a spreadsheet's date.
_AMOUNTS = r"meter|zahler|value|energ|wh\b|dura|dauer|total|(connected|charg\w+) ?time (s|sec\w*)$"
_FLAGS = {"true": "y", "yes": "y", "false": "n", "no": "n"}


class Table:
    """A file's rows that are not blank and that `where` keeps. The index counts from the header."""

    def __init__(self, source: DataFile) -> None:
        self.source = source
        self.findings = Findings()
        self.name = listing((Path(file).name for file in source.file), most=2)
        sheets = []
        for file in source.file:
            with blame(Path(file).name):
                opened = open_sheets(Path(file), source.encoding)
                opened = [as_pvwatts(as_pvgis(ocpi.recognised(sheet))) for sheet in opened]
                sheets += self._chosen([_dated_by_title(sheet, source) for sheet in opened])
        self.findings.warnings += dict.fromkeys(text for one in sheets for text in one.warnings)
        self._encoding_guessed = bool(re.match("text in (?!utf)", sheets[0].form))
        self.titles = sheets[0].titles
        self._separator = sheets[0].separator
        self.standard = sheets[0].standard
        self._marks: dict[str, set[str]] = {}
        self.titles_by_sheet = [sheet.titles for sheet in sheets]
        self.units = {
            name: {sheet.units[name] for sheet in sheets if name in sheet.units}
            for name in {name for sheet in sheets for name in sheet.units}
        }
        """By column: the units that its files state outside their tables."""
        self._aliases = sheets[0].aliases
        self.selections: dict[str, tuple[list[str], list[str]]] = {}
        """For each column in `where`: the values that were kept, and those that were dropped."""
        self.has_years = True
        self.unfolded_stem = ""
        """The stem, such as `kWh`, of a day's interval columns, if they were unfolded into rows."""
        self.findings.understood["format"] = sheets[0].form + (
            f", {len(sheets)} tables joined" if len(sheets) > 1 else ""
        )
        with blame(self.name):
            self.frame = _data_rows(_joined(sheets, one_file=len(source.file) == 1))
            self._select(source.where.items())
            if self.frame.empty:
                raise InputError("there are no rows below the header")

    def with_keys(self, remedy: Remedy) -> Self:
        """The table as it would be with more keys, without opening its files again."""
        other = copy.copy(self)  # with what is known of its columns
        other.findings = Findings()
        other.source = type(self.source).model_validate(dict(self.source) | dict(remedy))
        other._select(other.source.where.items() - self.source.where.items())
        return other

    def _select(self, where: Iterable[tuple[str, str]]) -> None:
        for name, value in where:
            if name != LENGTH or name in self.frame:
                self.keep(self.find(name, "where"), value)

    def find(self, name: str, key: str) -> str:
        """A column by its name, ignoring case and spacing, or by a part that only it has."""
        names, wanted = list(self.frame.columns), alphanumeric(name)
        for found in (
            [one for one in names if one == name],
            [one for one in names if alphanumeric(one) == wanted],
            [
                one
                for one in names
                if wanted and re.search(rf"(?i)(?<!\w){re.escape(name.strip())}(?!\w)", one)
            ],
        ):
            if len(found) == 1:
                return str(found[0])
        if found:
            raise InputError(f"{key}: '{name}' fits {listing(map(repr, found), most=30)}. Name one")
        for alias, column in self._aliases.items():
            if alphanumeric(alias) == wanted and column in names:
                return column
        raise InputError(f"{key}: there is no column '{name}'. {suggest(name, names, most=30)}")

    @property
    def has_intervals(self) -> bool:
        """Whether its format gives each row a `start` and an `end`."""
        return bool(self.standard and self.standard.has_intervals)

    @cached_property
    def sample(self) -> pd.DataFrame:
        """Rows from all over the table, enough to judge a column by."""
        return self.frame.iloc[:: 1 + len(self.frame) // _SAMPLE_ROWS]

    def sampled(self, values: Floats) -> Floats:
        """Select, from an array with a value for each row, the rows of `sample`."""
        return values[:: 1 + len(self.frame) // _SAMPLE_ROWS]

    @cached_property
    def numeric(self) -> list[str]:
        return [name for name, column in self.sample.items() if numeric_share(column) > 0.5]

    @cached_property
    def kinds(self) -> dict[str, str]:
        """The columns that hold times, each with its `time_kind`."""
        kinds = {}
        for name in self.frame.columns:
            is_named_time = says(_TIME_WORDS, name) and not says(_AMOUNTS, name)
            may_be_time = is_named_time or name not in self.numeric
            if may_be_time and (kind := time_kind(self.text(name, sample=True))):
                kinds[name] = kind
        return kinds

    def replace(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._marks = {}
        for cached in ("sample", "numeric", "kinds"):
            vars(self).pop(cached, None)

    def text(self, name: str, *, sample: bool = False) -> pd.Series:
        return as_text((self.sample if sample else self.frame)[name])

    def is_blank(self, name: str) -> Bools:
        """Which of a column's cells are empty, or say that there is no value."""
        return np.asarray(self.text(name).str.lower().isin(MISSING), bool)

    def numbers(self, name: str, *, sample: bool = False) -> Floats:
        for one in self.numeric:
            if one not in self._marks and self.frame[one].dtype != float:
                self._marks[one] = proven_marks(self.sample[one])
        usual = set().union(*self._marks.values())
        if not usual and (self.standard or self._separator == ","):
            has_commas = self.text(name, sample=sample).str.contains(",", regex=False).any()
            usual = set() if has_commas else {"."}
        return parse_numbers(
            (self.sample if sample else self.frame)[name], self.source.decimal, usual
        )

    def ask_for_rows(
        self, cause: str, column: str, values: Sequence[str], lead: str = "Choose one"
    ) -> AmbiguityError:
        """An error that offers `where` with the first of a column's values, and lists them all."""
        return AmbiguityError(
            cause,
            [{"where": self.source.where | {column: values[0]}}],
            lead=f"{lead}, as in",
            after=f"; that column has {listing(map(repr, values), most=20)}",
        )

    def ask_for_column(
        self, key: str, what: str, remedies: list[Remedy], after: str = ""
    ) -> AmbiguityError:
        """An error for a column that was not found, which offers those that could be it."""
        return AmbiguityError(
            f"no column looks like {what}",
            remedies,
            lead="If one holds it, set",
            after=after,
            otherwise=f"Its columns are {listing(self.frame.columns, most=30)} (key: {key})",
        )

    def rows(self, mask: np.ndarray) -> list[int]:
        return list(self.frame.index[mask].tolist())

    def _chosen(self, sheets: list[Sheet]) -> list[Sheet]:
        if (wanted := self.source.sheet) is not None:
            if named := [
                sheet
                for sheet in sheets
                if wanted.casefold() in (sheet.name.casefold(), Path(sheet.name).name.casefold())
            ]:
                return named
            raise InputError(
                f"sheet: there is no '{wanted}'. "
                f"{suggest(wanted, [sheet.name for sheet in sheets])}"
            )
        filled = [sheet for sheet in sheets if len(sheet.frame)]
        if not filled:
            raise InputError("holds no table with rows")
        dated = [
            sheet
            for sheet in filled
            if sheet.frame.shape[1] > 1
            and (sheet.standard or has_date(_row_as_text(sheet.frame.iloc[len(sheet.frame) // 2])))
        ]
        if skipped := [
            sheet.name for sheet in filled if dated and not any(sheet is one for one in dated)
        ]:
            self.findings.guesses.append(
                f"{listing(skipped)} holds no dates and is skipped (key: sheet)."
            )
        return dated or filled

    def keep(self, name: str, value: str) -> None:
        text, wanted = self.text(name), normalized(value)
        values = text.unique()
        same = [one for one in values if _same(normalized(one), wanted)]
        same = same or [one for one in values if fnmatchcase(normalized(one), wanted)]
        if not same:
            raise InputError(
                f"where: no row has '{value}' in column '{name}'. {suggest(value, values, most=20)}"
                + " Those letters may be in another encoding (key: encoding)."
                * self._encoding_guessed
            )
        dropped = [*self.selections.get(name, ([], []))[1], *values[~values.isin(same)]]
        self.selections = self.selections | {name: (same, dropped)}
        self.replace(self.frame[text.isin(same).to_numpy(bool)])


def _dated_by_title(sheet: Sheet, source: DataFile) -> Sheet:
    """Add a date column to a daily report that gives its date in a title or its sheet's name."""
    if sheet.frame.empty or sheet.standard or has_date(_row_as_text(sheet.frame.iloc[0])):
        return sheet
    day = day_in(sheet.titles, settle_order=not source.date_order)
    if not day and sheet.form == "workbook":
        day = day_in([sheet.name], settle_order=False)
    if not day or any(has_date(_row_as_text(row)) for _, row in sheet.frame[:50].iterrows()):
        return sheet
    frame = sheet.frame.copy()
    frame.insert(0, TITLE_DATE, pd.Series(day, frame.index, TEXT), allow_duplicates=True)
    return replace(sheet, frame=frame)


def of_kind(kinds: dict[str, str], *wanted: str) -> list[str]:
    return [name for name, kind in kinds.items() if kind in wanted]


def normalized(text: str) -> str:
    """Text in normal Unicode form, in lower case and with single spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _same(cell: str, wanted: str) -> bool:
    one, other = (_FLAGS.get(text, text).removesuffix(".0") for text in (cell, wanted))
    return one == other


def as_text(column: pd.Series) -> pd.Series:
    if column.dtype != float:
        return column
    return column.astype(TEXT).fillna("").str.replace(r"\.0$", "", regex=True)


def _row_as_text(row: pd.Series) -> list[str]:
    return [str(cell).removesuffix(".0") for cell in row]


def _joined(sheets: list[Sheet], *, one_file: bool) -> pd.DataFrame:
    first = sheets[0].frame
    if len(sheets) == 1:
        return first
    spelling = {alphanumeric(name): name for name in first.columns}

    def as_in_first(name: str) -> str:
        return name if name in first else spelling.get(alphanumeric(name), name)

    frames = [first, *(sheet.frame.rename(columns=as_in_first) for sheet in sheets[1:])]
    for sheet, frame in zip(sheets, frames, strict=True):
        # Days differ in their number of intervals, and a standard's files in its optional fields.
        differing = [
            name
            for name in sorted(set(frame.columns) ^ set(first.columns))
            if not (HOUR_COLUMN.fullmatch(name) and min(frame.shape[1], first.shape[1]) > 23)
            and _is_real_column(frame if name in frame else first, name)
        ]
        if differing and not (sheet.standard and sheet.standard == sheets[0].standard):
            which = f"'{sheets[0].name}' and '{sheet.name}'" if sheet.name else "the files"
            advice = "List only files that match"
            if one_file:
                advice = f"Set {format_remedies(choices('sheet', (one.name for one in sheets)))}"
            raise InputError(f"{which} differ in their columns ({listing(differing)}). {advice}")
    texts = {name for frame in frames for name in frame if frame[name].dtype != float}
    frames = [
        frame.assign(**{name: as_text(frame[name]) for name in frame if name in texts})
        for frame in frames
    ]
    joined = pd.concat(frames, ignore_index=True)
    return joined.assign(**{name: joined[name].astype(TEXT).fillna("") for name in texts})


def _is_real_column(frame: pd.DataFrame, name: str) -> bool:
    """False for the unnamed, empty column that a separator at each line's end creates."""
    return not re.fullmatch(r"Name \d+", name) or bool((as_text(frame[name]) != "").any())


def _data_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Trim the cells, and drop blank rows and repeats of the header."""
    blank, header = np.ones((2, len(frame)), bool)
    for name in frame.columns:
        if frame[name].dtype == float:
            empty = named = frame[name].isna().to_numpy()
        else:
            frame[name] = frame[name].str.strip()
            empty, named = ((frame[name] == text).to_numpy(bool) for text in ("", name))
        blank &= empty
        header &= named
    return frame[~(blank | header)] if (blank | header).any() else frame
