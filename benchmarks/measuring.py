"""Clocks, and the form in which every benchmark reports."""

import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

CASES = Path(__file__).parents[1] / "cases"

_Answer = TypeVar("_Answer")
_MAXRSS_PER_GB = 1e9 if sys.platform == "darwin" else 1e9 / 1024


@dataclass(frozen=True)
class Row:
    work: str
    measured: str
    target: str = ""
    met: bool | None = None
    """None where there is no target, or it could not be measured."""


@dataclass(frozen=True)
class Process:
    cpu_s: float
    wall_s: float
    peak_gb: float
    files: dict[str, Any]
    """The JSON files that it wrote, by stem."""

    def __str__(self) -> str:
        return f"{self.cpu_s:.1f} s, {self.peak_gb:.2f} GB"


def cpu_s(work: Callable[[], _Answer], repeats: int = 1) -> tuple[float, _Answer]:
    """The median CPU time of a call, and its answer."""
    times = []
    for _ in range(repeats):
        started = time.process_time()
        answer = work()
        times.append(time.process_time() - started)
    return statistics.median(times), answer


def loop_cpu_s(case: Any, repeats: int = 1) -> tuple[float, Any]:
    """The median CPU time of a case's loop, after its files are read; and its results."""
    from evplat.simulation.loop import Simulation
    from evplat.simulation.running import collect
    from evplat.strategy.registry import Registry

    registry = Registry()
    waiting = [Simulation(case, registry, {}) for _ in range(repeats)]

    def loop() -> Simulation:
        simulation = waiting.pop()
        for _ in simulation.steps():
            pass
        return simulation

    seconds, simulation = cpu_s(loop, repeats)
    return seconds, collect(simulation, registry, seconds)


def python_path_of(checkout: Path) -> str:
    """The PYTHONPATH under which a process runs that checkout's code."""
    return os.pathsep.join(str(checkout / one) for one in ("platform", "plugins"))


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _MAXRSS_PER_GB


def whole_process(*arguments: object, settings: dict[str, object] | None = None) -> Process:
    """Run `evplat ARGUMENTS --set ...` as a user would, in an empty folder."""
    line = [sys.executable, "-m", "evplat", *map(str, arguments)]
    line += [f"--set={key}={value}" for key, value in (settings or {}).items()]
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        child = subprocess.Popen(line, cwd=folder, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
        wall_s, child.returncode = time.perf_counter() - started, os.waitstatus_to_exitcode(status)
        if child.returncode:
            raise subprocess.CalledProcessError(child.returncode, line)
        written = Path(folder).glob("results/*/*.json")
        files = {path.stem: json.loads(path.read_bytes()) for path in written}
    return Process(usage.ru_utime + usage.ru_stime, wall_s, usage.ru_maxrss / _MAXRSS_PER_GB, files)
