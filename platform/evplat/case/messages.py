"""Pydantic's findings, worded for the person who wrote the file."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, Tag, ValidationError

from evplat.errors import InputError, suggest

_Model = TypeVar("_Model", bound=BaseModel)

_EXPECTED = {
    "float_type": "a number",
    "int_type": "a whole number",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "list_type": "a list",
    "dict_type": "a table",
    "model_type": "a table",
    "datetime_type": 'a time like "2025-01-06 12:00"',
}


def validate(model: type[_Model], data: Mapping[str, Any], key: str = "", **context: Any) -> _Model:
    """A table as its model, or an input error that names each wrong key and its remedy."""
    try:
        return model.model_validate(data, context=context)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the cause.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        lines = dict.fromkeys(_describe(model, problem, key) for problem in problems)
        raise InputError("\n  ".join(list(lines)[:8])) from None


def tables_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """The models that a field's type can hold."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from tables_in(inner)


def _describe(model: type[BaseModel], problem: Mapping[str, Any], prefix: str) -> str:
    path = [str(part) for part in problem["loc"] if not _is_branch(str(part))]
    kind = problem["type"]
    if kind == "extra_forbidden":
        text = f"unknown key. {suggest(path[-1], _keys_at(model, problem['loc'][:-1]), most=30)}"
    elif kind == "missing":
        text = "this key is required"
    elif kind == "value_error":
        text = str(problem["ctx"]["error"])
    elif kind in _EXPECTED:
        text = f"expected {_EXPECTED[kind]}, not {problem['input']!r:.60}"
        if "<number>" in problem["loc"] and re.search(r"\.[A-Za-z]\w+$", str(problem["input"])):
            text += f'. A file is given as {{ file = "{problem["input"]}" }}'
        if "<list>" in problem["loc"] and isinstance(problem["input"], dict):
            text += ". A calendar is given as { default = ..., periods = [...] }"
    else:
        text = f"{problem['msg'].replace('Input should', 'must')}, not {problem['input']!r:.60}"
    key = ".".join(filter(None, [prefix, *path]))
    return f"{key}: {text}" if key else text


def _is_branch(part: str) -> bool:
    return part.startswith(("<", "literal[")) or part == "float"


def _keys_at(model: type[BaseModel], location: Sequence[str | int]) -> list[str]:
    parts = map(str, location)
    annotation = None
    for part in parts:
        if _is_branch(part):
            model = next(tables_in(_branch(annotation, part)), model)
        elif field := model.model_fields.get(part):
            annotation = field.annotation
            model = next(tables_in(annotation), model)
            if getattr(annotation, "__origin__", None) is dict:
                next(parts, None)
    return [field.alias or name for name, field in model.model_fields.items()]


def _branch(annotation: Any, tag: str) -> Any:
    """The member of a union that has this tag, or None."""
    parts = get_args(annotation)
    if Tag(tag) in parts:
        return annotation
    return next(filter(None, (_branch(part, tag) for part in parts)), None)
