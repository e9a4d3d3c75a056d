"""Reading a large charging log, as a whole process."""

import multiprocessing
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from measuring import Row, whole_process

ROWS = 1_000_000


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for label, european in (("ISO 8601", False), ("`dd.mm.yyyy` and decimal commas", True)):
            # Linux counts a parent's peak memory into its child's, so this one must stay small.
            writer = multiprocessing.Process(target=_write_log, args=(path, ROWS, european))
            writer.start()
            writer.join()
            run = whole_process("inspect", path, "--timezone=Europe/Berlin")
            met = run.cpu_s <= 10 and run.peak_gb <= 1
            yield Row(f"`inspect` a log of {ROWS:,} rows, {label}", str(run), "10 s, 1 GB", met)


def _write_log(path: Path, rows: int, european: bool) -> None:
    """A year of sessions: ISO 8601 to the second, or `dd.mm.yyyy HH:MM` with decimal commas."""
    rng = np.random.default_rng(1)
    arrival = np.datetime64("2024-01-01", "s") + rng.integers(366 * 86400, size=rows)
    departure = arrival + rng.integers(2 * 3600, 16 * 3600, size=rows)

    def written(times: np.ndarray) -> pd.Series:
        iso = pd.Series(times.astype(str), dtype="string[pyarrow]")
        if not european:
            return iso
        return iso.str.replace(r"(\d+)-(\d+)-(\d+)T(\d+:\d+).*", r"\3.\2.\1 \4", regex=True)

    table = {
        "Session": np.arange(rows),
        "Station": np.char.add("CP-", rng.integers(5000, size=rows).astype(str)),
        "Arrival": written(arrival),
        "Departure": written(departure),
        "Energy (kWh)": rng.uniform(1, 60, rows).round(3),
        "Max power (kW)": rng.choice([3.7, 7.4, 11.0, 22.0], rows),
    }
    dialect = {"sep": ";", "decimal": ","} if european else {}
    pd.DataFrame(table).to_csv(path, index=False, **dialect)
