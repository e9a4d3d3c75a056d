"""What each command prints."""

import inspect
import json
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd

from evplat.case.reference import describe_keys
from evplat.cli.terminal import complain, say, show
from evplat.errors import listing
from evplat.readers.findings import ALERT
from evplat.report import score_tables, sizing_tables, study_tables, tournament_tables
from evplat.report.feeders import first_failures
from evplat.report.numbers import number
from evplat.report.run_tables import aggregator_table, bill_table, feeder_table, run_facts
from evplat.report.tariffs import tariff_table
from evplat.results.results import Results
from evplat.results.study import Scores, SizingStudy, Study, Tournament
from evplat.strategy.experiments import Finding

if TYPE_CHECKING:
    from evplat.testing import Verdict

_MOST_ROWS = 40
_MOST_BILLS = 4
# The parts of an inspection that are not printed as a name and a value.
_NO_FACTS = {
    "understood",
    "guesses",
    "warnings",
    "left_out",
    "examples",
    "case_lines",
    "case",
    "table",
}


def show_run(results: Results) -> None:
    for fact in run_facts(results):
        say(fact)
    bills = [bill_table(results, name) for name in results.summary["aggregators"]]
    for table in (aggregator_table(results), *bills[:_MOST_BILLS], feeder_table(results)):
        if len(table):
            show(table)
    for sentence in first_failures(results):
        say(sentence)
    _show_notes(results.summary["notes"])


def _show_notes(notes: list[str], lead: str = "") -> None:
    """Alerts come last and in red, so that they are not scrolled away."""
    for note in notes:
        if not note.startswith(ALERT):
            say(lead + note, "yellow")
    for note in notes:
        if note.startswith(ALERT):
            say(note, "bold red")


def show_study(study: Study) -> None:
    say(study_tables.answer(study), "bold")
    say(study_tables.method(study))
    for table in (tariff_table(study), *study_tables.tables(study)):
        if len(table):
            show(table)
    _show_notes(study_tables.remarks(study))


def show_scores(scores: Scores) -> None:
    say(score_tables.answer(scores), "bold")
    say(score_tables.method(scores))
    for table in (*score_tables.narrow_tables(scores), score_tables.service_table(scores)):
        show(table)
    _show_notes(score_tables.remarks(scores))


def show_tournament(tournament: Tournament) -> None:
    say(tournament_tables.answer(tournament), "bold")
    say(tournament_tables.method(tournament) + "\n")
    for title, table in tournament_tables.tables(tournament).items():
        show(table, title)
    _show_notes(tournament_tables.remarks(tournament))


def show_sizing(study: SizingStudy) -> None:
    say(sizing_tables.answer(study), "bold")
    for sentence in sizing_tables.findings(study):
        say(sentence)
    show(sizing_tables.options_table(study))
    show(sizing_tables.returns_table(study))
    if lines := study.summary["case_lines"]:
        say(f"{lines}\n")
    say(sizing_tables.pasted(study))
    _show_notes(study.summary["notes"])


def show_verdicts(verdicts: "Iterable[Verdict]") -> bool:
    """Returns whether all passed."""
    seen: dict[str | None, str] = {}
    for verdict in verdicts:
        if verdict.problem is None:
            say(f"ok      {verdict.situation}", "green")
            continue
        cause = verdict.problem.rpartition("\n")[2]
        say(f"FAILED  {verdict.situation}: {seen.get(cause, verdict.problem)}", "red")
        seen[cause] = cause
    say("It does not meet the contract." if seen else "It meets the contract.", "bold")
    return not seen


def show_advice(verdicts: "Iterable[Verdict]") -> None:
    say("\nOnly cases that ask for them have these. They are not part of the contract:")
    for verdict in verdicts:
        if verdict.problem is None:
            say(f"ready   {verdict.situation}", "green")
        else:
            say(f"advice  {verdict.situation}: {verdict.problem}", "yellow")


def show_finding(finding: Finding) -> None:
    show(finding.table.head(_MOST_ROWS), finding.title)
    if len(finding.table) > _MOST_ROWS:
        say(f"{len(finding.table) - _MOST_ROWS} more rows are in the saved table.")
    for note in finding.notes:
        say(note)
    say()


def show_inspection(found: dict[str, Any], *, as_json: bool) -> None:
    if as_json:
        print(json.dumps(found, indent=2))
        return
    facts = {key: value for key, value in found.items() if key not in _NO_FACTS}
    facts |= found.get("understood", {})
    width = max(map(len, facts))
    for key, value in facts.items():
        parts = (
            [f"{name} ({one})" for name, one in value.items()] if isinstance(value, dict) else value
        )
        shown = listing(parts, most=40) if isinstance(parts, list) else number(value, 3)
        say(f"{key:<{width}}  {shown or '-'}")
    if rows := found.get("table"):
        show(pd.DataFrame(rows).rename(columns=str.capitalize))
    for guess in found.get("guesses", ()):
        say(f"Guessed: {guess}")
    _show_notes(found.get("warnings", []), "Assumed: ")
    for reason, count in found.get("left_out", {}).items():
        say(
            f"Left out: {count:,} {reason}, such as row {listing(found['examples'][reason])} "
            "below the header.",
            "yellow",
        )
    if "case_lines" in found:
        say(f"\nFor a case file in this folder:\n\n{found['case_lines']}")


def show_strategies(name: str | None) -> None:
    from evplat.strategy.registry import Registry  # loads the solvers, which `inspect` can spare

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


def show_products(name: str | None) -> None:
    from evplat.strategy.registry import Registry

    registry = Registry()
    if name is None:
        rows = [
            (key, registry.product_plugins[key], _about(one).partition("\n")[0])
            for key, one in registry.products.items()
        ]
        show(pd.DataFrame(rows, columns=["Product", "Plugin", "What it is"]))
    else:
        product = registry.product(name)
        say(name, "bold")
        say(f"{_about(product)}\n")
        if keys := describe_keys(product.Options):
            table = pd.DataFrame(keys, columns=["Key", "Type", "Default", "Meaning"])
            show(table, f"[products.{name}]")
        elif registry.product_plugins[name] == "evplat":
            say("It is built in. Its keys are in the manual's reference of case keys.")
        else:
            say(f"It has no keys. An empty [products.{name}] turns it on.")
    for problem in registry.problems:
        complain(problem, "yellow")


def _about(product: type) -> str:
    """Its own docstring, or else its module's."""
    return inspect.cleandoc(product.__doc__ or sys.modules[product.__module__].__doc__ or "")
