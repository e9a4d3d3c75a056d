"""What every table of a case shares: strict validation and file references."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, TypeAlias

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationInfo,
)

from evplat.errors import InputError
from evplat.readers.zones import find_zone


class Table(BaseModel):
    """A TOML table. Nothing is coerced, and an unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid",
        strict=True,
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    def changed(self) -> set[str]:
        """The keys whose values are not their defaults."""
        fields = type(self).model_fields
        return {key for key, value in self if value != fields[key].default}


def locate(path: str, info: ValidationInfo) -> str:
    """A path in a case is relative to the case file, and may be written the Windows way."""
    folder = Path((info.context or {}).get("folder", "."))
    found = (folder / Path(path.replace("\\", "/")).expanduser()).resolve()
    if not found.exists():
        raise ValueError(f"there is no file {found}. Paths are relative to the case file")
    return str(found)


def _number_as_text(value: object) -> object:
    return str(value) if type(value) is int else value


def _known_zone(name: str) -> str:
    try:
        return find_zone(name).key
    except InputError as error:
        raise ValueError(str(error)) from None


FilePath: TypeAlias = Annotated[str, AfterValidator(locate)]
Label: TypeAlias = Annotated[str, BeforeValidator(_number_as_text)]
Zone: TypeAlias = Annotated[str, AfterValidator(_known_zone)]
Share: TypeAlias = Annotated[float, Field(ge=0, le=1)]
Positive: TypeAlias = Annotated[float, Field(gt=0)]
NonNegative: TypeAlias = Annotated[float, Field(ge=0)]


def _shape(value: Any) -> str:
    if isinstance(value, list):
        return "<list>"
    return "<table>" if isinstance(value, dict | BaseModel) else "<number>"


# Tags in angle brackets mark a union's branch; error messages leave them out of the key.
BY_SHAPE = Discriminator(_shape)
Number: TypeAlias = Annotated[float, Tag("<number>")]
Numbers: TypeAlias = Annotated[list[float], Field(min_length=1), Tag("<list>")]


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
