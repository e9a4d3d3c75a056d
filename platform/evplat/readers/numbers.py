"""Numbers as people write them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from evplat.arrays import Floats
from evplat.readers.advice import AmbiguityError, choices
from evplat.readers.patterns import matches, rewrite

MISSING = {
    "",
    "-",
    "--",
    "\u2013",
    "na",
    "n/a",
    "n/e",
    "n.a.",
    "nan",
    "nat",
    "null",
    "none",
    "#n/a",
    "#nv",
}

_NOISE = (
    r"(?i)[\s\x{a0}\x{202f}\x{2009}'\x{2019}€$£]|(?:eur|usd|gbp|ct)?/?[km]?wh?$|^(?:eur|usd|gbp)|"
    r"(?:eur|usd|gbp)$"
)
_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def _cleaned(column: pd.Series) -> pd.Series:
    if not matches(column, r"[^-\d.,]|.-").any():
        return column
    if matches(column, r"[\x{ff0b}-\x{ff19}]").any():
        column = column.str.normalize("NFKC")
    text = rewrite(column, _NOISE, "")
    return rewrite(text, r"^[\x{2212}\x{2013}]|^\((.*)\)$|^([\d.,]+)-$", r"-\1\2")


def _values_by_mark(column: pd.Series) -> dict[str, Floats]:
    """The values under each decimal mark; NaN where the text does not fit that mark."""
    text, readings = _cleaned(column), {}
    for decimal, group in (".,", ",."):
        own = text
        if own.str.contains(group, regex=False).any():
            grouped = rf"^[-+]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{decimal}\d*)?$"
            own = own.where(~matches(own, grouped), own.str.replace(group, "", regex=False))
            own = own.where(~own.str.contains(group, regex=False), "")
        own = pa.array(own.str.replace(",", ".", regex=False))
        valid = pc.if_else(pc.match_substring_regex(own, _PLAIN), own, None)
        values = pc.cast(valid, pa.float64()).to_numpy(zero_copy_only=False)
        readings[decimal] = np.where(np.isfinite(values), values, np.nan)
    return readings


def numeric_share(column: pd.Series) -> float:
    """The share of a column's filled cells that are numbers."""
    if column.dtype == float:
        return float(column.notna().any())
    if len(column) and matches(column, r"^-?\d+(\.\d+)?$").all():
        return 1.0
    filled = column[~column.str.lower().isin(MISSING)]
    if not len(filled):
        return 0.0
    return float(np.isfinite(list(_values_by_mark(filled).values())).any(axis=0).mean())


def proven_marks(column: pd.Series) -> set[str]:
    """The decimal marks for which some cell is a number under that mark only."""
    point, comma = (np.isfinite(values) for values in _values_by_mark(column).values())
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def parse_numbers(column: pd.Series, decimal: str | None, usual: set[str]) -> Floats:
    """Parse a column, with NaN for non-numbers. `usual` holds the other columns' decimal marks."""
    if column.dtype == float:
        return np.where(np.isfinite(column), column, np.nan)
    which, distinct = pd.factorize(column)
    return np.asarray(_parse(pd.Series(distinct, name=column.name), decimal, usual)[which])


def _parse(column: pd.Series, decimal: str | None, usual: set[str]) -> Floats:
    readings = _values_by_mark(column)
    if decimal:
        return readings[decimal]
    point, comma = readings.values()
    doubtful = np.abs(point - comma) > 0
    if not doubtful.any():
        return np.where(np.isnan(point), comma, point)
    marks = proven_marks(column) or usual
    if len(marks) != 1:
        at = int(doubtful.argmax())
        raise AmbiguityError(
            f"'{column.iloc[at]}' in column '{column.name}' could be {point[at]:g} or "
            f"{comma[at]:g}",
            choices("decimal", ".,"),
            best_only=True,
        )
    return readings[marks.pop()]
