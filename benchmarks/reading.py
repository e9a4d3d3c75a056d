"""CPU time and peak memory of reading a large log. Run it as `python benchmarks/reading.py`."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

ROWS = 1_000_000
TARGET_S, TARGET_GB = 10.0, 1.0

# The peak comes from /proc because getrusage would count the parent's memory at the fork.
_READ = """
import pathlib, resource, sys
import evplat
valid = evplat.inspect(sys.argv[1], timezone="Europe/Berlin")["valid"]
status = pathlib.Path("/proc/self/status")
if status.exists():
    peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(valid, peak)
"""


def write_log(path: Path, rows: int, *, european: bool = False) -> None:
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


def measure(path: Path) -> tuple[int, float, float]:
    """The valid sessions, and the CPU seconds and peak GB of a fresh process, imports included."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    output = subprocess.check_output([sys.executable, "-c", _READ, str(path)], text=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    valid, peak = map(int, output.split())
    return valid, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, peak / 1e9


def main() -> None:
    print(f"A log of {ROWS:,} rows (target: {TARGET_S:g} s of CPU and {TARGET_GB:g} GB)")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for label, european in (("ISO 8601", False), ("dd.mm.yyyy, decimal commas", True)):
            write_log(path, ROWS, european=european)
            valid, seconds, peak_gb = measure(path)
            print(f"  {label}: {seconds:.1f} s, {peak_gb:.2f} GB ({valid:,} valid)")


if __name__ == "__main__":
    main()
