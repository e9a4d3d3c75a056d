"""A series in a case: a number, a list or a data file."""

from typing import Annotated, TypeAlias

from pydantic import Tag

from evplat.case.base import BY_SHAPE, Number, Numbers
from evplat.readers.sources import DataFile as DataFile
from evplat.readers.sources import SeriesFile as SeriesFile
from evplat.readers.sources import SessionsFile as SessionsFile

Series: TypeAlias = Annotated[Number | Numbers | Annotated[SeriesFile, Tag("<table>")], BY_SHAPE]
