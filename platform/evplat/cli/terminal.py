"""Printing. Users' text is never read as markup, and cannot send control codes."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich.console import Console
from rich.text import Text

if TYPE_CHECKING:
    import pandas as pd

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_PIPED_WIDTH = 200


def _console(*, stderr: bool = False) -> Console:
    console = Console(stderr=stderr)
    return console if console.is_terminal else Console(stderr=stderr, width=_PIPED_WIDTH)


def literal(text: object, style: str = "") -> Text:
    return Text(_CONTROL.sub(lambda code: repr(code[0])[1:-1], str(text)), style)


def say(text: object = "", style: str = "") -> None:
    _console().print(literal(text, style), soft_wrap=True)


def complain(text: object, style: str = "red") -> None:
    _console(stderr=True).print(literal(text, style), soft_wrap=True)


def show(table: "pd.DataFrame", title: str = "") -> None:
    from rich import box
    from rich.table import Table

    from evplat.report.numbers import as_text, is_numeric

    if title:
        say(title, "bold")
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name, column in table.items():
        grid.add_column(
            literal(name), justify="right" if is_numeric(column) else "left", overflow="fold"
        )
    for row in as_text(table):
        grid.add_row(*map(literal, row))
    _console().print(grid)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on the error stream, if that is a terminal. It pulses until it is told a total."""
    from rich import progress

    console = _console(stderr=True)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(literal(label).plain, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
