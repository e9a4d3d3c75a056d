"""Running a case from start to finish."""

import platform
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from evplat.case.inputs import ReadFiles
from evplat.case.loading import CaseSource, load_case
from evplat.case.schema import Case
from evplat.control.product_guard import guarded
from evplat.errors import InputError, blame
from evplat.results.folder import check_destination
from evplat.results.results import FILES, FORMAT, Results
from evplat.results.summary import summarise, vehicle_count
from evplat.simulation.checkpoints import FOLDER, Checkpoints, Position
from evplat.simulation.identity import identity_of, input_checksums, library_versions
from evplat.simulation.loop import Simulation
from evplat.simulation.stopping import Stopped, signals_noted
from evplat.strategy.base import Strategy, misspelt_steps
from evplat.strategy.registry import Registry

Progress: TypeAlias = Callable[[int, int], None]


def run(
    case: CaseSource,
    out: str | Path | None = None,
    *,
    strategies: Mapping[str, Strategy] | None = None,
    progress: Progress | None = None,
    resume: bool = False,
) -> Results:
    """Simulate a case, and save the results if `out` names a folder.

    `strategies` gives some aggregators, by name, a strategy object in place of the case's.
    `progress` is called with the steps done and the steps in all. A long run keeps a checkpoint in
    `out`, and `resume` goes on from that if there is one.
    """
    case = case if isinstance(case, Case) else load_case(case)
    if out is not None:
        check_destination(Path(out), FILES)
    elif resume:
        raise InputError("resume needs `out`, the folder that holds the checkpoint")
    registry = Registry()
    with blame(case.path):
        simulation = Simulation(case, registry, strategies or {})
        if out is None:
            return collect(simulation, registry, _simulate(simulation, progress))
        identity = identity_of(simulation, given=strategies or ())
    with Checkpoints(Path(out, FOLDER), simulation, identity, resume=resume) as checkpoints:
        with blame(case.path):
            results = collect(simulation, registry, _simulate(simulation, progress, checkpoints))
        results.save(out)
    return results


def run_resuming(case: Case, folder: Path | None, read_files: ReadFiles | None = None) -> Results:
    """A study's run. It goes on from any checkpoint in `folder`, which is this case's alone."""
    registry = Registry()
    with blame(case.path):
        simulation = Simulation(case, registry, {}, read_files)
        if folder is None:
            return collect(simulation, registry, _simulate(simulation, None))
        with Checkpoints(folder, simulation, {}, resume=True, is_quiet=True) as checkpoints:
            return collect(simulation, registry, _simulate(simulation, None, checkpoints))


def _simulate(
    simulation: Simulation, progress: Progress | None, checkpoints: Checkpoints | None = None
) -> float:
    """Run to the end. Returns the seconds that all its parts took."""
    start = (checkpoints and checkpoints.saved) or Position()
    started = time.perf_counter() - start.simulate_s
    with signals_noted(bool(checkpoints and checkpoints.is_on)) as signals:
        for done, _ in enumerate(simulation.steps(), start.done):
            if progress:
                progress(done, simulation.step_count)
            if checkpoints and signals:
                checkpoints.save(Position(done, time.perf_counter() - started))
                raise Stopped(number=signals[0])
            if checkpoints and checkpoints.is_due:
                checkpoints.save(Position(done, time.perf_counter() - started), only_if_cheap=True)
            if checkpoints and done == simulation.step_count - 1:
                checkpoints.keep_no_more_rows()  # no pause follows at which they could be saved
    if signals:
        raise Stopped(number=signals[0])
    return time.perf_counter() - started


def collect(simulation: Simulation, registry: Registry, simulate_s: float) -> Results:
    """The results of a simulation that has run to its end."""
    inputs, case = simulation.inputs, simulation.inputs.case
    controllers = {name: one.controller for name, one in simulation.participants.items()}
    for name, one in controllers.items():
        for note in one.strategy.closing_notes():
            inputs.note(f"{name}: {note}")
    labels = {
        name: {
            "strategy": one.strategy.name,
            "foresight": one.strategy.foresight,
            "did_without": one.lacking,
            "doubts": misspelt_steps(type(one.strategy.instance)),
        }
        for name, one in controllers.items()
    }
    summary: dict[str, Any] = {"format": FORMAT, "currency": case.currency, "seed": case.seed}
    summary |= summarise(simulation.tables, labels, case)
    summary["notes"] = [*sorted(inputs.notes), *summary["notes"], *_idealisations(case)]
    for name, figures in summary["aggregators"].items():
        fine = case.aggregators[name].terms.unserved_price
        if figures["sessions_short"] and 0 < fine < summary["system"]["peak_price"]:
            summary["notes"].append(
                f"{name}: prices pass terms.unserved_price, so leaving drivers short can pay. "
                "Raise it."
            )
        figures["products"] = dict(controllers[name].state.earned)
        figures["vehicles"] = vehicle_count(simulation.tables, case, name)
    summary["rows_left_out"] = inputs.rows_left_out
    record = {
        "format": FORMAT,
        "versions": {"python": platform.python_version()} | library_versions() | registry.versions,
        "case_file": case.path and case.path.name,
        "case": case.model_dump(mode="json"),
        "options": {
            name: one.strategy.options.model_dump(mode="json") for name, one in controllers.items()
        },
        "checksums": input_checksums(case),
        "simulate_s": simulate_s,
    }
    results = Results(summary, record, simulation.tables)
    for name, figures in summary["aggregators"].items():
        for metrics in registry.answers("evplat_metrics", results=results, aggregator=name):
            figures |= {key: float(value) for key, value in metrics.items() if key not in figures}
    for kind in simulation.products:
        if any(type(own) is kind for one in controllers.values() for own in one.products):
            report = guarded(kind.name, "the run", "report", kind.report, results.table)
            results.product_reports += [report] if report else []
    summary["notes"] += registry.problems
    return results


def _idealisations(case: Case) -> list[str]:
    """A note on what flatters a back-test on a real log, if anything does."""
    fleets = [one.fleet for one in case.aggregators.values() if one.fleet.sessions is not None]
    market, found = case.market, []
    if any(fleet.declarations == "exact" for fleet in fleets):
        found.append("departures and needs are known exactly (fleet.declarations)")
    if market.gate_closure is None:
        found.append("bids close only as the day starts (market.gate_closure)")
    prices = market.real_time_price, market.short_price, market.long_price
    if market.kind == "historical" and not market.spread and all(one is None for one in prices):
        found.append("imbalance costs nothing (market.short_price, market.long_price)")
    return [f"Idealised, which flatters savings: {'; '.join(found)}."] if fleets and found else []
