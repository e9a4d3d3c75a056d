"""`compare` and `sweep`: turning their arguments into variants of a case."""

import json
import re
from collections.abc import Container, Mapping, Sequence
from itertools import chain, count, product
from math import prod
from pathlib import Path
from typing import Any

from evplat.case.loading import CaseSource, load_case, parse_overrides
from evplat.case.messages import validate
from evplat.case.schema import Case
from evplat.errors import InputError, blame, suggest
from evplat.results.study import Study
from evplat.simulation.running import Progress
from evplat.strategy.registry import Registry, strategy_name
from evplat.studies import UNSERVED_MARGIN
from evplat.studies.jobs import Job
from evplat.studies.runner import Runner
from evplat.studies.running import MOST_RUNS, run_study, with_strategy
from evplat.studies.tariffs import OWN, with_tariff

_UNMANAGED_AND_MANAGED = "uncontrolled", "mpc"


def compare(
    case: CaseSource,
    strategies: Sequence[str] | str | None = None,
    *,
    aggregator: str | None = None,
    seeds: int = 1,
    out: str | Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    unserved_margin: float = UNSERVED_MARGIN,
) -> Study:
    """Run a case under each strategy, on the same vehicles, prices and calls.

    A strategy is a name or `file.py:Class`, with any options in brackets: `name[beta=5]`. Default:
    all installed. All aggregators take it, unless `aggregator` names one. `jobs` is the number of
    local processes (default: one a core), and `scheduler` the address of a Dask cluster.
    An entry cannot win if its unserved share of the need is over `unserved_margin` above another's.
    """
    case, registry = load_case(case), Registry()
    if not case.aggregators:
        raise InputError("the case has no aggregators, so there is nothing to compare")
    subjects = _subjects(case, aggregator)
    # Unmanaged charging comes first, as the yardstick for the paired differences.
    installed = sorted(registry.strategies, key=lambda name: name != "uncontrolled")
    cases = enter_each(case, subjects, listed(strategies) or installed, registry)
    variants = [Job(label, own, subjects) for label, own in cases.items()]
    runner = Runner(out, jobs, scheduler, progress)
    return run_study("compare", variants, seeds, unserved_margin, runner)


def sweep(
    case: CaseSource,
    vary: Mapping[str, Sequence[Any]] | None = None,
    *,
    aggregator: str | None = None,
    seeds: int = 1,
    out: str | Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    strategies: Sequence[str] | str | None = None,
    unserved_margin: float = UNSERVED_MARGIN,
    tariffs: Sequence[str] | str | None = None,
) -> Study:
    """Run a case at every combination of the values of some keys.

    The comparison is of all aggregators together, unless `aggregator` names one. With
    `strategies`, written as for `compare`, each of them runs at every combination.
    `unserved_margin` is as for `compare`.

    `tariffs` are files, each with any keys in brackets: `rate.json[tax_share=0.08]`. Each in turn
    replaces the case's `tariff`, `import_tariff` and `demand_charges`, which `case` stands for.
    The strategies are then by default `uncontrolled` and `mpc`.
    """
    case, vary = load_case(case), vary or {}
    if not (vary or tariffs):
        raise InputError("give --vary KEY=A,B or --tariffs A,B")
    if not 0 < prod(map(len, vary.values())) <= MOST_RUNS:
        raise InputError(f"--vary needs keys with values, for at most {MOST_RUNS:,} runs")
    if "seed" in vary and seeds > 1:
        raise InputError("--vary seed and --seeds would both set the seed. Use one")
    short = [key.rpartition(".")[2] for key in vary]
    names = short if len(set(short)) == len(short) else list(vary)
    variants = {}
    for point in product(*vary.values()):
        keys = dict(zip(vary, point, strict=True))
        shown = {
            key: value if isinstance(value, str | int | float) else json.dumps(value, default=str)
            for key, value in keys.items()
        }
        label = ", ".join(
            f"{name}={value}" for name, value in zip(names, shown.values(), strict=True)
        )
        own = load_case(case, keys)
        variants[label] = Job(label, own, _subjects(own, aggregator), shown)
    points = list(variants.values())
    if tariffs:
        points = _under_each_tariff(points, listed(tariffs))
        strategies = strategies or _UNMANAGED_AND_MANAGED
    if strategies:
        points = _under_each_strategy(points, listed(strategies))
    return run_study(
        "sweep", points, seeds, unserved_margin, Runner(out, jobs, scheduler, progress)
    )


def _under_each_tariff(points: list[Job], entries: Sequence[str]) -> list[Job]:
    if any(".terms.tariff" in key for key in points[0].keys):
        raise InputError("--tariffs and --vary would both set the tariff. Use one")
    jobs: list[Job] = []
    for entry in entries:
        with blame(f"--tariffs {entry}"):
            file, brackets, keys = _with_brackets(entry)
            cases = [with_tariff(one.case, one.subjects, file, keys) for one in points]
        name = "the case's own" if entry == OWN else Path(file).stem + brackets
        label = free_label(name, {job.keys["tariff"] for job in jobs})
        for point, own in zip(points, cases, strict=True):
            variant = f"{label}, {point.variant}" if point.variant else label
            jobs.append(Job(variant, own, point.subjects, {"tariff": label} | point.keys))
    return jobs


def _with_brackets(entry: str) -> tuple[str, str, dict[str, Any]]:
    """`name[key=value]` as the name, the brackets as they are written, and the keys."""
    found = re.fullmatch(r"(.*?)(\[(.*=.*)\])?", entry, re.DOTALL)
    assert found is not None
    return found[1], found[2] or "", parse_overrides(split_list(found[3] or ""))


def _under_each_strategy(points: list[Job], entries: Sequence[str]) -> list[Job]:
    if not all(point.subjects for point in points):
        raise InputError("--strategies: the case has no aggregators to take them")
    if any(key.endswith(".strategy") for key in points[0].keys):
        raise InputError("--strategies and --vary would both set the strategy. Use one")
    registry = Registry()
    cases = [enter_each(point.case, point.subjects, entries, registry) for point in points]
    return [
        Job(f"{name}, {point.variant}", own[name], point.subjects, {"strategy": name} | point.keys)
        for name in cases[0]
        for point, own in zip(points, cases, strict=True)
    ]


def free_label(name: str, taken: Container[str]) -> str:
    """The name itself, or else `name (2)`, `name (3)` and so on."""
    labels = chain([name], (f"{name} ({number})" for number in count(2)))
    return next(label for label in labels if label not in taken)


def listed(names: Sequence[str] | str | None) -> list[str]:
    """Names that come as a list, or in one text with commas."""
    if isinstance(names, str):
        return split_list(names)
    return [name.strip() for name in names or ()]


def split_list(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r'"[^"]*"|.', text):
        depth += (token in "[{") - (token in "]}")
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts if part.strip()]


def _subjects(case: Case, aggregator: str | None) -> tuple[str, ...]:
    if aggregator is not None and aggregator not in case.aggregators:
        raise InputError(
            f"--aggregator: the case has no '{aggregator}'. {suggest(aggregator, case.aggregators)}"
        )
    return tuple(sorted(case.aggregators)) if aggregator is None else (aggregator,)


def enter_each(
    case: Case, subjects: tuple[str, ...], entries: Sequence[str], registry: Registry
) -> dict[str, Case]:
    """The case under each entry of `--strategies`, by a label of its own."""
    cases: dict[str, Case] = {}
    for entry in entries:
        with blame(f"--strategies {entry}"):
            name, own = enter(case, subjects, entry, registry)
        cases[free_label(name, cases)] = own
    return cases


def enter(
    case: Case, subjects: tuple[str, ...], entry: str, registry: Registry
) -> tuple[str, Case]:
    """An entry's label, and the case under it. Options in brackets join those of the case."""
    strategy, brackets, options = _with_brackets(entry)
    kind = registry.strategy(strategy)
    name = strategy_name(kind)
    if ".py:" in strategy:
        path, _, class_name = strategy.rpartition(":")
        strategy = f"{Path(path).resolve()}:{class_name}"
    own = with_strategy(case, subjects, strategy, {name: options})
    for subject in subjects:
        validate(
            kind.Options,
            own.aggregators[subject].options.get(name, {}),
            folder=case.path.parent if case.path else ".",
        )
    return name + brackets, own
