"""Suite 2's ranking on its synthetic drivers, and on two real logs in their place.

    python benchmarks/real_drivers.py TRONDHEIM.csv BRITAIN.csv

The files are Sørensen et al.'s "Dataset 1_EV charging reports", and the Department for Transport's
"Electric Chargepoint Analysis 2017: Domestics". Prices, fines and chargers stay as they are drawn.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd

import evplat
from evplat.strategy.registry import Registry
from evplat.studies.runner import Runner
from evplat.studies.scoring.assembly import assemble
from evplat.studies.scoring.instances import write_files
from evplat.studies.scoring.running import case_jobs
from evplat.studies.scoring.suite import HUNDRED, RIVALS, SECOND
from evplat.studies.scoring.templates import Draw

CASES = "habits", "clock"
SEEDS = 2001, 2002, 2003, 2004
# Mondays that follow eight weeks of the log, one for each seed.
TRONDHEIM = "2019-10-28", "2019-11-11", "2019-11-25", "2020-01-06"
BRITAIN = "2017-05-08", "2017-07-10", "2017-09-11", "2017-11-13"


class Cautious(evplat.Strategy):
    """The defaults, but ready by the time at which one driver in twenty has left."""

    def dispatch(self, view: evplat.DispatchView) -> evplat.Floats:
        return super().dispatch(replace(view, vehicles=view.with_early_departures(0.05)))


class RealDraw(Draw):
    def __init__(self, case: str, seed: int, file: Path, monday: str) -> None:
        super().__init__(case, seed)
        self._file = file.resolve()
        self._weeks = (pd.Timestamp(self.start) - pd.Timestamp(monday)).days // 7

    def homes(self, drivers: int) -> str:
        return f"{{ file = {json.dumps(str(self._file))}, shift_weeks = {self._weeks} }}"


def scored(draws: list[Draw], out: Path) -> evplat.Scores:
    entries = {name: name for name in (*RIVALS, HUNDRED, "mpc", "triple-benefit")}
    entries["Cautious"] = f"{__file__}:Cautious"
    jobs, registry = [], Registry()
    for draw in draws:
        folder = out / "instances" / str(draw.seed)
        write_files(folder, draw.render())
        jobs += case_jobs(folder / f"{draw.case}.toml", SECOND.cases[draw.case], entries, registry)
    runner = Runner(out, processes=1)
    return assemble(SECOND, jobs, runner.run(jobs), 2, runner.reused)


def main(trondheim: Path, britain: Path) -> None:
    drivers = {"synthetic": [Draw(case, seed) for case in CASES for seed in SEEDS]}
    for name, file, mondays in (("trondheim", trondheim, TRONDHEIM), ("britain", britain, BRITAIN)):
        weeks = list(zip(SEEDS, mondays, strict=True))
        drivers[name] = [RealDraw(case, seed, file, day) for case in CASES for seed, day in weeks]
    for name, draws in drivers.items():
        scores = scored(draws, Path("results", "real-drivers", name))
        by_case = scores.scores.pivot(index="strategy", columns="case", values="score")
        print(name, scores.means.join(by_case, on="strategy").round(3).to_string(), sep="\n")
        print(*scores.failures, sep="\n", flush=True)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
