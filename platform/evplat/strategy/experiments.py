"""What a plugin hands to `evplat reproduce`."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import pandas as pd


@dataclass(frozen=True)
class Chart:
    """Lines or bars of column `y` against column `x`, one for each value of column `by`.

    Column names become the axes' labels, so put the unit in them.
    """

    title: str
    data: pd.DataFrame
    x: str
    y: str
    by: str | None = None
    kind: Literal["line", "step", "bar", "points"] = "line"


@dataclass(frozen=True)
class Finding:
    """One table of an experiment, with published and obtained values side by side."""

    title: str
    table: pd.DataFrame
    notes: Sequence[str] = ()
    """Where and why the values differ, and which inputs were assumed or fitted."""
    charts: Sequence[Chart] = ()


@dataclass(frozen=True)
class Paper:
    """A strategy's paper, and the function that runs its experiments."""

    strategy: str
    citation: str
    experiments: Callable[[bool], Iterable[Finding]]
    """Called with True under `--full`, which asks for the paper's whole size."""
