"""The arguments that most commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def flag(metavar: str, text: str) -> Any:
    """An option that takes a value, with its placeholder and its help."""
    return typer.Option(metavar=metavar, help=text)


CasePath = Annotated[Path, typer.Argument(metavar="CASE", help="A case file.")]
Out = Annotated[Path | None, flag("DIR", "Where to write. Default: under results/.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a case key. Repeatable."),
]
