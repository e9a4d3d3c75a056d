"""The speed of `stochastic-reserve`'s bid, and what its short cuts cost.

Run `python benchmarks/reserve.py`. Each bid is for the first day of `cases/reserve.toml`, with the
true vehicles known.
"""

import resource
import sys
import time

import numpy as np

from evplat_reserve.solving import Decisions
from evplat_reserve.study import Study

SETTLED_DAYS = 40


def timed(label: str, study: Study, **options: object) -> Decisions:
    started = time.process_time()
    solved = study.solve(**options)
    cpu_s, gap = time.process_time() - started, solved.bound - solved.value
    bound = f", at most {gap:,.2f} ({gap / abs(solved.value):.2%}) below the pooled optimum"
    print(
        f"{label}: {len(solved.problem.vehicles)} solved, {len(solved.tree.weight)} scenarios, "
        f"{cpu_s:.1f} s of CPU, V = {solved.value:,.2f}{bound if np.isfinite(gap) else ''}"
    )
    return solved


def merging_error(study: Study, solved: Decisions) -> None:
    """Settle a bid made for representatives with the true vehicles, on days from its own tree."""
    tree = solved.tree
    days = np.random.default_rng(1).choice(len(tree.weight), SETTLED_DAYS, p=tree.weight)
    ledger = study.settled(solved, tree.calls[days])
    modelled = study.modelled(solved).sum(axis=1).to_numpy()[days]
    error = ledger.drop(columns="short").sum(axis=1).to_numpy() - modelled
    print(
        f"  ledger less model over {SETTLED_DAYS} days: {error.mean():+,.2f} a day (standard error "
        f"{error.std(ddof=1) / SETTLED_DAYS**0.5:,.2f}) on a profit of {modelled.mean():,.2f}; "
        f"{ledger.short.sum():.0f} drivers short"
    )


def main() -> None:
    paper = Study(0.5)
    paper.solve(representatives=1, call_days=1)  # loads the libraries
    timed("100 vehicles", paper)
    timed("100 vehicles, pro rata", paper, method="pro-rata")
    merging_error(paper, timed("100 vehicles, merged", paper, representatives=25))
    large = Study(0.5, {"aggregators.fleet.fleet.vehicles": 5000})
    merging_error(large, timed("5,000 vehicles", large))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"Peak memory: {peak / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB")


if __name__ == "__main__":
    main()
