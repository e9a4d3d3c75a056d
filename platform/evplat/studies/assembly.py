"""A study's tables, from the outcomes of its runs."""

from dataclasses import asdict
from typing import Any

import pandas as pd

from evplat.errors import EvplatError
from evplat.results.results import FORMAT
from evplat.results.study import Study
from evplat.simulation.identity import code_version
from evplat.studies.jobs import Job, Outcome
from evplat.studies.metrics import compare_variants, numbers_in, run_metrics
from evplat.studies.verdict import judge

REFERENCE = "perfect-foresight"


def assemble(
    kind: str, runs: list[tuple[Job, Outcome, Outcome]], seeds: int, unserved_margin: float
) -> Study:
    """`runs` holds each job, its outcome, and the outcome of the same run with foresight."""
    rows, metrics, failures = [], {}, []
    firsts: dict[str, tuple[Job, Outcome]] = {}
    for at, (job, outcome, reference) in enumerate(runs):
        if error := outcome.get("error"):
            failures.append({"variant": job.variant, "seed": job.case.seed, "error": error})
            continue
        has_gap = "error" not in reference and (
            reference is not outcome or job.variant == REFERENCE
        )
        metrics[job.variant, at % seeds] = run_metrics(job, outcome, reference if has_gap else None)
        firsts.setdefault(job.variant, (job, outcome))
        rows += run_rows(kind, job, outcome)
    if not metrics:
        raise EvplatError(f"every run failed. {failures[0]['variant']}: {failures[0]['error']}")
    case, subjects = runs[0][0].case, runs[0][0].subjects
    notes = [outcome["summary"]["notes"] for _, outcome in firsts.values()]
    common = [note for note in notes[0] if all(note in own for own in notes)]
    labels = {name: _label(kind, *first, common) for name, first in firsts.items()}
    summary = {
        "format": FORMAT,
        "kind": kind,
        "case_file": case.path and case.path.name,
        "currency": case.currency,
        "timezone": case.time.timezone,
        "days": case.time.days,
        "subjects": list(subjects),
        "seeds": seeds,
        "reused": sum("is_reused" in outcome for _, outcome, _ in runs),
        "unserved_margin": unserved_margin,
        "variants": labels,
        "failures": failures,
        "code": code_version(),
        "case": case.model_dump(mode="json"),
        "notes": common,
    }
    traces = {name: outcome["trace"] for name, (_, outcome) in firsts.items()}
    study = Study(
        summary, runs_table(rows), _comparison(metrics, labels), _traces(traces, case.time.timezone)
    )
    foresight = [name for name, label in labels.items() if label["foresight"]]
    failed = [one["variant"] for one in failures]
    summary |= asdict(judge(study.means(), foresight, failed, unserved_margin))
    return study


def _label(kind: str, job: Job, outcome: Outcome, common_notes: list[str]) -> dict[str, Any]:
    own = [outcome["summary"]["aggregators"][name] for name in job.subjects]
    strategies = "+".join(dict.fromkeys(one["strategy"] for one in own))
    return {
        "strategy": job.variant if kind == "compare" else strategies,
        "keys": job.keys,
        "foresight": any(one["foresight"] for one in own),
        "did_without": sorted({product for one in own for product in one["did_without"]}),
        "doubts": sorted({doubt for one in own for doubt in one["doubts"]}),
        "notes": [note for note in outcome["summary"]["notes"] if note not in common_notes],
        "statements": outcome["statements"],
    }


def _comparison(
    metrics: dict[tuple[str, int], dict[str, float]], labels: dict[str, dict[str, Any]]
) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples(metrics, names=["variant", "seed"])
    table = compare_variants(pd.DataFrame(metrics.values(), index))
    own = [labels[variant] for variant in table.variant]
    named = pd.DataFrame([{"strategy": one["strategy"]} | one["keys"] for one in own])
    return named.join(table.drop(columns="variant")).assign(variant=table.variant)


def _traces(traces: dict[str, dict[str, list[Any]]], zone: str) -> pd.DataFrame:
    floats = dict.fromkeys(("price", "load_mw", "min_vm_pu"), float)
    frames = {name: pd.DataFrame(trace).astype(floats) for name, trace in traces.items()}
    table = pd.concat(frames, names=["variant"]).reset_index("variant").reset_index(drop=True)
    return table.assign(time=pd.to_datetime(table.time, utc=True).dt.tz_convert(zone))


def run_rows(kind: str, job: Job, outcome: Outcome) -> list[dict[str, Any]]:
    summary = outcome["summary"]
    system = numbers_in(summary["system"])
    if "carbon_t" in system:
        system["system_carbon_t"] = system.pop("carbon_t")
    if summary["feeders"]:
        system["feeder_added_violations"] = sum(
            one["added_violations"] for one in summary["feeders"].values()
        )
    rows = []
    for name, figures in (summary["aggregators"] or {"": {"strategy": "", "accounts": {}}}).items():
        strategy = job.variant if kind == "compare" else figures["strategy"]
        rows.append(
            {
                "strategy": strategy,
                "seed": job.case.seed,
                "aggregator": name,
                **job.keys,
                "variant": job.variant,
            }
            | {"compared": name in job.subjects, "own_strategy": figures["strategy"]}
            | numbers_in(figures)
            | system
            | {"simulate_s": outcome["simulate_s"]}
            | {f"account_{account}": value for account, value in figures["accounts"].items()}
        )
    return rows


def runs_table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """An unused account is zero. A figure that no run has is NaN, as it is when read back."""
    runs = pd.DataFrame(rows)
    runs = runs.fillna({name: 0.0 for name in runs if name.startswith("account_")})
    return runs.astype({name: float for name, column in runs.items() if column.isna().all()})
