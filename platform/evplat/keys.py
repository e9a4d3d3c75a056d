"""Tables of keys as a user writes them: strictly validated, with paths resolved."""

from pathlib import Path
from typing import Annotated, TypeAlias

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo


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


FilePath: TypeAlias = Annotated[str, AfterValidator(locate)]
Label: TypeAlias = Annotated[str, BeforeValidator(_number_as_text)]
Positive: TypeAlias = Annotated[float, Field(gt=0)]
