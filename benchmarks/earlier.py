"""Whole processes of this checkout beside an earlier one. The targets are against 003084d."""

import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

from measuring import CASES, Process, Row, python_path_of, whole_process

_HERE = CASES.parent
_SHARED = _HERE.parent / "shared"
_SAME_PROFIT = 1e-6


@dataclass(frozen=True)
class Work:
    name: str
    case: Path
    """A relative path is each checkout's own, since the earlier one refuses later keys."""
    target: float
    """How many times as fast it should be, by the clock."""
    turns: int = 2
    settings: dict[str, object] = field(default_factory=dict)
    is_first_run: bool = False
    in_no_more_memory: bool = False


def rows() -> Iterator[Row]:
    ieee30 = Path("cases/ieee30.toml")
    reserve = _SHARED / "faults" / "dispatch" / "slow-reserve-both-ways.toml"
    drivers = Path(os.environ.get("EVPLAT_DRIVERS", _SHARED / "cases" / "real-drivers.toml"))
    autumn = {"time.start": '"2024-09-02 00:00"', "time.days": 91, "aggregators.*.strategy": "mpc"}
    for work in (
        Work("`ieee30.toml`, first run", ieee30, 2, turns=3, is_first_run=True),
        Work("`ieee30.toml`, later runs", ieee30, 1.7, turns=5),
        Work("`million.toml`", Path("cases/million.toml"), 2, in_no_more_memory=True),
        Work("`slow-reserve-both-ways.toml`", reserve, 4),
        Work(f"`{drivers.name}`, 91 days, `mpc`", drivers, 3, settings=autumn),
    ):
        if (_HERE / work.case).exists() and "EVPLAT_EARLIER" in os.environ:
            yield compared(work, Path(os.environ["EVPLAT_EARLIER"]))
        else:
            yield Row(work.name, "not measured: it needs its case, and --earlier")


def compared(work: Work, earlier: Path) -> Row:
    """The sides take turns, and each one's quickest counts, since noise only ever adds time."""
    turns = [[_run(work, checkout) for checkout in (earlier, _HERE)] for _ in range(work.turns)]
    then, now = (min(side, key=lambda run: run.wall_s) for side in zip(*turns, strict=True))
    ratio = then.wall_s / now.wall_s
    measured = (
        f"{now.wall_s:.1f} s against {then.wall_s:.1f} s: **{ratio:.2f} times**; "
        f"CPU {now.cpu_s:.1f} s against {then.cpu_s:.1f} s; "
        f"{now.peak_gb:.2f} GB against {then.peak_gb:.2f} GB"
    )
    if abs(_profit(now) - _profit(then)) > _SAME_PROFIT * abs(_profit(then)):
        measured += f"; profit {_profit(now):,.2f} against {_profit(then):,.2f}"
    fits = now.peak_gb <= then.peak_gb or not work.in_no_more_memory
    target = f"{work.target:g} times" + ", in no more memory" * work.in_no_more_memory
    return Row(work.name, measured, target, ratio >= work.target and fits)


def _run(work: Work, checkout: Path) -> Process:
    with tempfile.TemporaryDirectory() as empty:
        caches = {"NUMBA_CACHE_DIR": empty, "EVPLAT_CACHE": empty} if work.is_first_run else {}
        with mock.patch.dict(os.environ, {"PYTHONPATH": python_path_of(checkout), **caches}):
            return whole_process("run", checkout / work.case, settings=work.settings)


def _profit(run: Process) -> float:
    return float(sum(one["profit"] for one in run.files["summary"]["aggregators"].values()))
