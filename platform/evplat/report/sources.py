"""What a report reads. Saved results write their own report, so reports do not import them."""

from typing import Any, Protocol

import pandas as pd


class ReportedRun(Protocol):
    summary: dict[str, Any]
    record: dict[str, Any]

    @property
    def aggregators(self) -> pd.DataFrame:
        """The summary's figures, one row an aggregator."""

    def table(self, name: str) -> pd.DataFrame:
        """A result table by its file's name."""


class ReportedStudy(Protocol):
    @property
    def summary(self) -> dict[str, Any]: ...

    @property
    def runs(self) -> pd.DataFrame: ...

    @property
    def comparison(self) -> pd.DataFrame: ...

    @property
    def traces(self) -> pd.DataFrame: ...

    @property
    def failures(self) -> list[dict[str, Any]]: ...

    def means(self) -> pd.DataFrame: ...


class ReportedScores(Protocol):
    @property
    def summary(self) -> dict[str, Any]: ...

    @property
    def scores(self) -> pd.DataFrame: ...

    @property
    def means(self) -> pd.DataFrame: ...
