"""What every table of a case shares: the kinds of value, and a walk through them."""

from collections.abc import Iterator
from typing import Annotated, TypeAlias

from pydantic import BaseModel, Field

from evplat.keys import FilePath as FilePath
from evplat.keys import Label as Label
from evplat.keys import Positive as Positive
from evplat.keys import Table as Table
from evplat.keys import locate as locate
from evplat.readers.sources import Zone as Zone
from evplat.readers.sources import as_list as as_list

Share: TypeAlias = Annotated[float, Field(ge=0, le=1)]
Efficiency: TypeAlias = Annotated[float, Field(gt=0, le=1)]
NonNegative: TypeAlias = Annotated[float, Field(ge=0)]

Key: TypeAlias = tuple[str | int, ...]


def walk(value: object, key: Key = ()) -> Iterator[tuple[Key, object]]:
    """Every value inside a table, with the path to it."""
    yield key, value
    if isinstance(value, BaseModel):
        value = dict(value)
    elif isinstance(value, list):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from walk(inner, (*key, name))
