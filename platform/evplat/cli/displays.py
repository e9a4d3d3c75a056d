"""What each command prints."""

import inspect

import pandas as pd

from evplat.case.reference import describe_keys
from evplat.cli.terminal import complain, say, show
from evplat.report.run_tables import aggregator_table, feeder_table, run_facts
from evplat.results.results import Results
from evplat.strategy.experiments import Finding
from evplat.strategy.registry import Registry

_MOST_ROWS = 40


def show_run(results: Results) -> None:
    for fact in run_facts(results):
        say(fact)
    for table in (aggregator_table(results), feeder_table(results)):
        if len(table):
            show(table)
    for note in results.summary["notes"]:
        say(note, "yellow")


def show_finding(finding: Finding) -> None:
    show(finding.table.head(_MOST_ROWS), finding.title)
    if len(finding.table) > _MOST_ROWS:
        say(f"{len(finding.table) - _MOST_ROWS} more rows are in the saved table.")
    for note in finding.notes:
        say(note)
    say()


def show_strategies(name: str | None) -> None:
    registry = Registry()
    if name is None:
        rows = [
            (key, (inspect.getdoc(one) or "").partition("\n")[0])
            for key, one in registry.strategies.items()
        ]
        show(pd.DataFrame(rows, columns=["Strategy", "What it does"]))
    else:
        strategy = registry.strategy(name)
        say(name, "bold")
        say(f"{inspect.getdoc(strategy)}\n")
        if options := describe_keys(strategy.Options):
            show(
                pd.DataFrame(options, columns=["Option", "Type", "Default", "Meaning"]),
                f"[aggregators.NAME.options.{name}]",
            )
        else:
            say("It has no options.")
    for problem in registry.problems:
        complain(problem, "yellow")
