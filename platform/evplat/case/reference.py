"""A table's keys in words, for `evplat strategies` and the generated references."""

import json
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

_WORDS = {float: "number", int: "integer", str: "text", bool: "true or false"}


def describe_keys(model: type[BaseModel]) -> list[tuple[str, str, str, str]]:
    """Each key's name, type, default and meaning."""
    return [
        (
            field.alias or name,
            _kind(field.annotation),
            _default(field),
            " ".join((field.description or "").split()),
        )
        for name, field in model.model_fields.items()
    ]


def _kind(annotation: Any) -> str:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _kind(parts[0])
    if origin is Literal:
        return " or ".join(json.dumps(part) for part in parts)
    if origin in (Union, UnionType):
        kinds = [_kind(part) for part in parts if part is not NoneType]
        return "series" if "SeriesFile" in kinds else " or ".join(kinds)
    if origin in (list, dict):
        return f"{'list' if origin is list else 'table'} of {_kind(parts[-1])}"
    return _WORDS.get(annotation, getattr(annotation, "__name__", "anything"))


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if isinstance(value, list) and value and isinstance(value[0], BaseModel):
        value = value[0]
    if isinstance(value, BaseModel):
        return ", ".join(
            f"{key} {one}" for key, one in value.model_dump(exclude_unset=True).items()
        )
    if (
        isinstance(value, list)
        and len(value) > 8
        and value == list(range(int(value[0]), int(value[-1]) + 1))
    ):
        return f"{value[0]} to {value[-1]}"
    return "" if value in (None, [], {}) else json.dumps(value, default=str)
