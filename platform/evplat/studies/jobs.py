"""One run of a study: what identifies it, how it travels to a worker, and what comes back."""

import hashlib
import json
import tempfile
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from evplat.case.inputs import ReadFiles
from evplat.case.loading import load_case
from evplat.case.references import file_keys, input_files
from evplat.case.schema import Case
from evplat.errors import EvplatError, InputError, describe_full_disk
from evplat.report.figures import thinned
from evplat.results.folder import plain
from evplat.results.results import Results
from evplat.simulation.identity import checksum, code_version, input_checksums
from evplat.simulation.running import run_resuming

Outcome: TypeAlias = dict[str, Any]
"""A run's figures as JSON holds them, or its `error`. One read from disk has `is_reused`."""
Task: TypeAlias = Callable[[Case, tuple[str, ...], Path | None], Outcome]
"""Works on a case, given its subjects and a folder for checkpoints."""

_MOST_TRACE_POINTS = 700
# Networks are cached, and solvers keep state, for each process.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Job:
    variant: str
    case: Case
    subjects: tuple[str, ...]
    """The aggregators whose figures are compared."""
    keys: dict[str, Any] = field(default_factory=dict)
    checkpoints: Path | None = None
    """A folder of its own, in which it saves itself as it goes."""
    task: Task | None = None
    """Default: run it for a comparison. Jobs with different tasks need different variants."""

    def fingerprint(self, checksums: dict[Path, str]) -> str:
        """A hash of the case, its data and the code, by which a finished run is reused."""
        for path in (files := input_files(self.case)):
            checksums[path] = checksums.get(path) or checksum(path)
        case = self.case.model_dump(mode="json")
        for own in case["aggregators"].values():
            if ":" not in own["strategy"]:  # other strategies' options have no effect
                own["options"] = own["options"].get(own["strategy"], {})
        content = [
            self.variant,
            self.subjects,
            case,
            [checksums[path] for path in files],
            code_version(),
        ]
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]

    def parcel(self) -> "Parcel":
        """Everything that a worker on another machine needs."""
        files = {str(path): path.read_bytes() for path in input_files(self.case)}
        places = {key: str(path) for key, path in file_keys(self.case).items()}
        case = self.case.model_dump(exclude_unset=True)
        return Parcel(case, self.subjects, files, places, code_version(), self.task)


@dataclass(frozen=True)
class Parcel:
    case: dict[str, Any]
    subjects: tuple[str, ...]
    files: dict[str, bytes]
    places: dict[tuple[str | int, ...], str]
    code: str
    task: Task | None = None


def simulate(case: Case, checkpoints: Path | None) -> Results:
    files = tuple(input_checksums(case).items())
    return run_resuming(case, checkpoints, _read_files(files, case.time.timezone))


@lru_cache(maxsize=1)
def _read_files(files: tuple[tuple[str, str], ...], timezone: str | None) -> ReadFiles:
    """A process reads its files once, for as long as its jobs have the same ones."""
    return {}


def work(
    case: Case, subjects: tuple[str, ...], checkpoints: Path | None = None, task: Task | None = None
) -> Outcome:
    """Run a case and return its figures, or its error, so that other runs go on."""
    try:
        with _ONE_AT_A_TIME:
            return dict(plain((task or _figures)(case, subjects, checkpoints)))
    except InputError as error:
        return {"error": str(error), "is_bad_input": True}
    except EvplatError as error:
        return {"error": str(error)}
    except Exception as error:
        return {"error": describe_full_disk(error) or traceback.format_exc()}


def work_on_parcel(parcel: Parcel) -> Outcome:
    if parcel.code != code_version():
        return {
            "error": "a worker has other versions of evplat, its plugins or its libraries. "
            "Install the same everywhere"
        }
    with tempfile.TemporaryDirectory(prefix="evplat-") as folder:

        def here(path: str) -> Path:
            return Path(folder, *path.replace("\\", "/").replace(":", "").split("/"))

        for path, content in parcel.files.items():
            here(path).parent.mkdir(parents=True, exist_ok=True)
            here(path).write_bytes(content)
        data = json.loads(json.dumps(parcel.case, default=str))
        for (*tables, key), path in parcel.places.items():
            table = data
            for name in tables:
                table = table[name]
            class_name = ":" + table[key].rpartition(":")[2] if key == "strategy" else ""
            table[key] = f"{here(path)}{class_name}"
        return work(load_case(data), parcel.subjects, task=parcel.task)


def _figures(case: Case, subjects: tuple[str, ...], checkpoints: Path | None) -> Outcome:
    results = simulate(case, checkpoints)
    days, schedule = (
        table[table.aggregator.isin(subjects)] for table in (results.days, results.schedule)
    )
    trace = pd.DataFrame({"price": results.prices.groupby("time").day_ahead.mean()})
    trace["load_mw"] = schedule.groupby("time").metered_mw.sum()
    lowest = (
        results.table("feeders").groupby("time").min_vm_pu.min().reindex(trace.index).to_frame()
    )
    statements = results.table("statements")
    peak_mw = trace.load_mw.max()
    trace = thinned(trace, _MOST_TRACE_POINTS)[0].join(
        thinned(lowest, _MOST_TRACE_POINTS, "min")[0]
    )
    return {
        "summary": results.summary,
        "simulate_s": results.record["simulate_s"],
        "peak_mw": peak_mw,
        "daily_profit": days.groupby("day").profit.sum().tolist(),
        "orders": days.groupby("aggregator").orders.sum().to_dict(),
        "statements": statements[statements.aggregator.isin(subjects)].to_dict("records"),
        "trace": {"time": [time.isoformat() for time in trace.index]} | trace.to_dict("list"),
    }
