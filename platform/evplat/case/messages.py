"""Pydantic's findings, worded for the person who wrote the file."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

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
        text = f"unknown key. {suggest(path[-1], _keys_at(model, path[:-1]), most=30)}"
    elif kind == "missing":
        text = "this key is required"
    elif kind == "value_error":
        text = str(problem["ctx"]["error"])
    elif kind in _EXPECTED:
        text = f"expected {_EXPECTED[kind]}, not {problem['input']!r:.60}"
        if "<number>" in problem["loc"] and re.search(r"\.[A-Za-z]\w+$", str(problem["input"])):
            text += f'. A file is given as {{ file = "{problem["input"]}" }}'
    else:
        text = f"{problem['msg'].replace('Input should', 'must')}, not {problem['input']!r:.60}"
    key = ".".join(filter(None, [prefix, *path]))
    return f"{key}: {text}" if key else text


def _is_branch(part: str) -> bool:
    return part.startswith(("<", "literal[")) or part == "float"


def _keys_at(model: type[BaseModel], path: list[str]) -> list[str]:
    parts = iter(path)
    for part in parts:
        if field := model.model_fields.get(part):
            model = next(tables_in(field.annotation), model)
            if getattr(field.annotation, "__origin__", None) is dict:
                next(parts, None)
    return list(model.model_fields)
