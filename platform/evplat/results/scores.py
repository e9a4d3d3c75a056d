"""The results of `evplat score`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from evplat.errors import InputError
from evplat.results.csv import read_named, write_csv
from evplat.results.folder import publishing, write_json
from evplat.results.results import read_summary

FILES = ("score.json", "scores.csv", "means.csv", "runs.csv", "report.html")
_TABLES = ("scores", "means", "runs")
_TEXT = ("strategy", "case")


@dataclass(frozen=True)
class Scores:
    """A score is 0 for `uncontrolled` and 100 for `perfect-foresight`."""

    summary: dict[str, Any]
    """The suite's version, its cases and seeds, `failures` and `notes`."""
    scores: pd.DataFrame
    """One row a strategy and case. Where `score` is missing, `no_score` says why."""
    means: pd.DataFrame
    """One row a strategy, with its mean over the cases. The best is first."""
    runs: pd.DataFrame
    """One row a run that was made: a strategy on one case with one seed."""

    @property
    def failures(self) -> list[dict[str, Any]]:
        return list(self.summary["failures"])

    def save(self, folder: str | Path) -> None:
        """Write the result files and `report.html`. Earlier results there move to `earlier/`."""
        from evplat.report.scores import write_scores_report

        with publishing(Path(folder), last="score.json") as stage:
            for name in _TABLES:
                write_csv([getattr(self, name)], stage / f"{name}.csv")
            write_json(self.summary, stage / "score.json")
            write_scores_report(self, stage / "report.html")


def load_scores(folder: Path) -> Scores:
    try:
        summary = read_summary(folder / "score.json")
        scores, means, runs = (read_named(folder / f"{name}.csv", _TEXT) for name in _TABLES)
        scores["no_score"] = scores.no_score.fillna("")
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder} holds a damaged or missing result file: {error}") from None
    return Scores(summary, scores, means, runs)
