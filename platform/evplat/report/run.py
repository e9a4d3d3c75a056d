"""A run's folder."""

from pathlib import Path

from evplat.results.folder import publishing
from evplat.results.results import Results


def save_run(results: Results, folder: Path) -> None:
    with publishing(folder, last="summary.json") as stage:
        results.write_data(stage)
