"""One table of a file, and the standard format, such as NEM12, that it may follow."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import pandas as pd

TEXT = pd.StringDtype("pyarrow")


def always_utc(_given: str | None) -> str:
    return "UTC"


@dataclass(frozen=True)
class Standard:
    """A format that fixes what its columns mean. Each format's module defines its own."""

    name: str
    has_intervals: bool = False
    """The table has the columns `start` and `end`, values as floats, and labels as text."""
    zone: Callable[[str | None], str] | None = None
    """The zone of its times, given the key `timezone`."""
    keeps_standard_time: bool = False
    default_columns: str = ""
    """A pattern for the columns that are read, and summed, if the key `column` is not given."""
    meter_column: str = ""
    """The column that names the meter, where a file may hold several."""
    is_solar: bool = False


@dataclass(frozen=True)
class Sheet:
    """One table of a file. A column is text, or floats where the file types it as numbers."""

    name: str
    frame: pd.DataFrame
    titles: list[str]
    form: str
    separator: str = ""
    warnings: tuple[str, ...] = ()
    standard: Standard | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    """By column: the unit that the file states outside the table."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Other names by which keys may refer to columns."""
