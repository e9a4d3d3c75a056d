"""Running the variants of a comparison or a sweep over seeds."""

from contextlib import closing
from dataclasses import replace
from typing import Any

from evplat.case.loading import load_case
from evplat.case.schema import Case
from evplat.errors import InputError, blame
from evplat.results.study import Study, file_names
from evplat.simulation.loop import Simulation
from evplat.strategy.base import Strategy
from evplat.strategy.registry import Registry
from evplat.studies.assembly import REFERENCE, assemble
from evplat.studies.jobs import Job
from evplat.studies.runner import Runner

MOST_RUNS = 100_000


def with_strategy(
    case: Case, subjects: tuple[str, ...], strategy: str, options: dict[str, dict[str, Any]]
) -> Case:
    aggregators = case.model_dump(exclude_unset=True)["aggregators"]
    for name in subjects:
        aggregators[name]["strategy"] = strategy
        for key, values in options.items():
            if values:
                aggregators[name].setdefault("options", {}).setdefault(key, {}).update(values)
    return load_case(case, {"aggregators": aggregators})


def run_study(
    kind: str, variants: list[Job], seeds: int, unserved_margin: float, runner: Runner
) -> Study:
    check_flags(len(variants), seeds, unserved_margin)
    runner.check(file_names(Study))
    registry = Registry()
    for job in variants if kind == "sweep" else variants[:1]:
        # Bad input is refused here, once, and not reported as a failure of every run.
        with blame(job.case.path):
            Simulation(
                job.case,
                registry,
                dict.fromkeys(job.subjects if kind == "compare" else (), Strategy()),
            )
    jobs = over_seeds(variants, seeds)
    references = [
        _reference(job) if job.subjects and REFERENCE in registry.strategies else job
        for job in jobs
    ]
    with closing(runner):
        outcomes = runner.run(jobs + references)
    runs = list(zip(jobs, outcomes, outcomes[len(jobs) :], strict=False))
    study = assemble(kind, runs, seeds, unserved_margin)
    if runner.out:
        study.save(runner.out)
    return study


def check_flags(variants: int, seeds: int, unserved_margin: float) -> None:
    if not 0 <= unserved_margin <= 1:
        raise InputError("--unserved-margin is a share of the need from 0 to 1, such as 0.05")
    if not 0 < seeds * variants <= MOST_RUNS:
        raise InputError(f"--seeds must be at least 1, for at most {MOST_RUNS:,} runs in all")


def over_seeds(variants: list[Job], seeds: int) -> list[Job]:
    """Each variant on the same seeds, from its case's upwards."""
    return [
        replace(job, case=job.case.model_copy(update={"seed": job.case.seed + step}))
        for job in variants
        for step in range(seeds)
    ]


def _reference(job: Job) -> Job:
    """The same run with foresight, against which its gap is measured."""
    case = with_strategy(job.case, job.subjects, REFERENCE, {})
    return Job(REFERENCE, case, job.subjects)
