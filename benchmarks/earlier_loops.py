"""The loop on the peers' site, in this checkout and an earlier one.

A run is so short that the machine's drift decides its ratio to a peer. Here the two checkouts take
many turns, so that both meet the same drift.
"""

import os
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import evplat
from measuring import CASES, Row, loop_cpu_s, python_path_of
from peers import OPTIMAL_SITE, SITE

_WORK = {"A site of 1,000 vehicles, uncontrolled": {}, "The same, optimal": OPTIMAL_SITE}
_TURNS, _RUNS_A_TURN = 100, 5


def rows() -> Iterator[Row]:
    for work in _WORK:
        if not (SITE.exists() and "EVPLAT_EARLIER" in os.environ):
            yield Row(work, "not measured: it needs its case, and --earlier")
            continue
        with (
            _started(Path(os.environ["EVPLAT_EARLIER"]), work) as earlier,
            _started(CASES.parent, work) as own,
        ):
            turns = [(_turn_s(earlier), _turn_s(own)) for _ in range(_TURNS)]
        then_s, now_s = map(statistics.median, zip(*turns, strict=True))
        ratio = statistics.median(then / now for then, now in turns)
        measured = f"{1000 * now_s:.1f} ms against {1000 * then_s:.1f} ms: **{ratio:.2f} times**"
        yield Row(work, measured, "no slower", ratio >= 1)


def _started(checkout: Path, work: str) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, __file__, work],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONPATH": python_path_of(checkout)},
    )


def _turn_s(side: subprocess.Popen[str]) -> float:
    print(file=side.stdin, flush=True)
    return float(side.stdout.readline())


if __name__ == "__main__":
    case = evplat.load_case(SITE, _WORK[sys.argv[1]])
    for _ in sys.stdin:
        print(loop_cpu_s(case, _RUNS_A_TURN)[0], flush=True)
