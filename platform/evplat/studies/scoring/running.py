"""`score`: running strategies on the suite's instances."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

from evplat.bundled_files import bundled
from evplat.case.loading import load_case
from evplat.errors import InputError, blame, suggest
from evplat.results.study import Scores, file_names
from evplat.simulation.running import Progress
from evplat.strategy.registry import Registry
from evplat.studies.jobs import Job
from evplat.studies.runner import Runner
from evplat.studies.scoring.assembly import assemble
from evplat.studies.scoring.instances import write_files, write_instance
from evplat.studies.scoring.suite import FIRST, HUNDRED, RIVALS, SUITES, Suite, SuiteCase
from evplat.studies.scoring.templates import Draw
from evplat.studies.variants import enter, free_label, listed, split_list

# Each `--seed` owns this many instances, so two of them share none.
_INSTANCES_A_SEED = 1000


def score(
    strategies: Sequence[str] | str | None = None,
    *,
    suite: int = 1,
    cases: Sequence[str] | str | None = None,
    seed: int = 1,
    seeds: int | None = None,
    out: str | Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Scores:
    """Score strategies on the standard cases: 0 is `uncontrolled`, and 100 `perfect-foresight`.

    Strategies are written as for `compare`. Default: all installed. `suite` is 1 or 2, and `cases`
    picks some of it. `seed` draws fresh vehicles, prices, weather and calls, for `seeds` instances
    a case, by default the suite's own number.
    """
    if suite not in SUITES:
        raise InputError(f"--suite must be {' or '.join(map(str, SUITES))}")
    chosen = SUITES[suite]
    seeds = chosen.seeds if seeds is None else seeds
    if not 0 < seeds < _INSTANCES_A_SEED:
        raise InputError(f"--seeds must be from 1 to {_INSTANCES_A_SEED - 1}")
    if seed < 0:
        raise InputError("--seed must be 0 or more")
    runner = Runner(out, jobs, scheduler, progress)
    runner.check(file_names(Scores))
    names, registry = _case_names(cases, chosen), Registry()
    entries = _labelled(_names(strategies) or sorted(registry.strategies), registry)
    with ExitStack() as stack, closing(runner):
        home = Path(out if out is not None else stack.enter_context(TemporaryDirectory()))
        runs = []
        for number in range(1, seeds + 1):
            own_seed = seed * _INSTANCES_A_SEED + number
            folder = home / "instances" / str(own_seed)
            if chosen is FIRST:
                write_instance(folder, own_seed)
            else:
                for name in names:
                    write_files(folder, Draw(name, own_seed).render())
            for name in names:
                runs += case_jobs(folder / f"{name}.toml", chosen.cases[name], entries, registry)
        outcomes = runner.run(runs)
    scores = assemble(chosen, runs, outcomes, seed, runner.reused)
    if out is not None:
        scores.save(out)
    return scores


def _names(given: Sequence[str] | str | None) -> list[str]:
    """The command line gives several arguments, and each may hold commas."""
    return [name for text in listed(given) for name in split_list(text)]


def _case_names(cases: Sequence[str] | str | None, suite: Suite) -> list[str]:
    asked = _names(cases)
    for name in asked:
        if name not in suite.cases:
            advice = suggest(name, suite.cases)
            raise InputError(f"--cases: suite {suite.version} has no '{name}'. {advice}")
    return [name for name in suite.cases if name in asked or not asked]


def _labelled(entries: list[str], registry: Registry) -> dict[str, str]:
    """Entries by label, after the references. No file takes an installed strategy's label."""
    case = load_case(bundled("cases") / FIRST.folder / "homes.toml")
    labelled: dict[str, str] = {}
    for entry in dict.fromkeys([*RIVALS, HUNDRED, *entries]):
        with blame(entry):
            name, _ = enter(case, tuple(case.aggregators), entry, registry)
        taken = {*labelled, *registry.strategies} - {entry}
        labelled[free_label(name, taken)] = entry
    return labelled


def case_jobs(
    path: Path, suite_case: SuiteCase, entries: dict[str, str], registry: Registry
) -> list[Job]:
    """A job for each entry, by its label. Aggregators named `rival...` keep their strategy."""
    case = load_case(path)
    subjects = tuple(one for one in case.aggregators if not one.startswith("rival"))
    jobs = []
    for label, entry in entries.items():
        own = load_case(case, suite_case.lifted) if label == HUNDRED else case
        own = enter(own, subjects, entry, registry)[1]
        jobs.append(Job(label, own, subjects, {"case": path.stem}))
    return jobs
