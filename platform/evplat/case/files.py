"""A series in a case: a number, a list, a data file or a calendar."""

from difflib import get_close_matches
from typing import Annotated, TypeAlias

from pydantic import Discriminator, Field, Tag

from evplat.case.calendars import Calendar
from evplat.readers import sources
from evplat.readers.sources import DataFile as DataFile
from evplat.readers.sources import SessionsFile as SessionsFile
from evplat.readers.sources import TimetableFile as TimetableFile


class SeriesFile(sources.SeriesFile):
    known_in_advance: bool = False
    """Strategies see all of it from the start, as with a fixed tariff. Default: each day's values
    come out at their own time, and until then strategies get a forecast."""


def _series_tag(series: object) -> str:
    if isinstance(series, Calendar) or (isinstance(series, dict) and _means_calendar([*series])):
        return "<calendar>"
    if isinstance(series, SeriesFile | dict):
        return "<table>"
    return "<list>" if isinstance(series, list) else "<number>"


def _means_calendar(keys: list[str]) -> bool:
    """Whether keys are a calendar's. Misspelt ones count, so that the error can name them."""
    own = [*Calendar.model_fields, "value"]
    return "file" not in keys and any(get_close_matches(str(key), own, cutoff=0.8) for key in keys)


# Tags in angle brackets mark a union's branch; error messages leave them out of the key.
Series: TypeAlias = Annotated[
    Annotated[float, Tag("<number>")]
    | Annotated[list[float], Field(min_length=1), Tag("<list>")]
    | Annotated[SeriesFile, Tag("<table>")]
    | Annotated[Calendar, Tag("<calendar>")],
    Discriminator(_series_tag),
]
