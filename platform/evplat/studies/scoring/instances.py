"""One instance of suite 1: its cases beside data files drawn from a seed."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from evplat.arrays import stream
from evplat.bundled_files import bundled
from evplat.results.folder import staging
from evplat.studies.scoring.series import draw_series
from evplat.studies.scoring.sessions import DEPOT, HOMES, WORKPLACE, draw_log

# Two weeks give the forecasts their history. The cases run in the next two, and look a day further.
_FIRST_DAY = pd.Timestamp("2025-04-21", tz="Europe/Berlin")
_DAYS = 29
_LOGS = {"homes": HOMES, "workplace": WORKPLACE, "depot": DEPOT}
_LABEL = "Synthetic data. They are made up and describe no real site or market.\n\n"


def write_instance(folder: Path, seed: int) -> None:
    """The bundled cases under this seed, which also draws their calls and declarations."""
    files = data_files(seed)
    for case in (bundled("cases") / "score").glob("*.toml"):
        text = case.read_text(encoding="utf-8")
        files[case.name] = re.sub(r"(?m)^seed = \d+", f"seed = {seed}", text)
    write_files(folder, files)


def write_files(folder: Path, files: dict[str, str]) -> None:
    with staging(folder) as stage:
        for name, text in files.items():
            (stage / name).write_bytes(text.encode())
            (stage / name).replace(folder / name)


def data_files(seed: int) -> dict[str, str]:
    """Each file's name and text."""
    series = draw_series(_DAYS, stream(seed, "score", "series"))
    series = series.round(dict.fromkeys(series.loc[:, :"Reserve up"], 1)).round(3) + 0.0
    series.insert(0, "Time", _stamps(np.arange(len(series))))
    tables = {"synthetic-series.csv": series}
    for name, habits in _LOGS.items():
        log = draw_log(habits, _DAYS, stream(seed, "score", name))
        tables[f"synthetic-{name}.csv"] = log_table(log, _stamps)
    return {name: csv_text(table) for name, table in tables.items()}


def log_table(log: pd.DataFrame, stamps: Callable[[ArrayLike], list[str]]) -> pd.DataFrame:
    """Drawn sessions as an operator's log. `stamps` turns hours into times."""
    table = {
        "Plugged in": stamps(log.arrival_h),
        "Unplugged": stamps(log.departure_h),
        "Energy (kWh)": log.kwh.round(2),
    }
    if "driver" in log:
        table["Driver"] = "driver " + log.driver.astype(str)
    return pd.DataFrame(table)


def csv_text(table: pd.DataFrame) -> str:
    return _LABEL + str(table.to_csv(index=False, lineterminator="\n"))


def _stamps(hours: ArrayLike) -> list[str]:
    minutes = pd.to_timedelta(np.round(60 * np.asarray(hours)), unit="min")
    return list((_FIRST_DAY + minutes).strftime("%Y-%m-%dT%H:%M%z"))
