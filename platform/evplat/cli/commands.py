"""The commands and their flags."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, TypeVar

import typer

import evplat
from evplat.cli.flags import CasePath, Out, Settings, flag
from evplat.cli.planning import plan
from evplat.cli.plugin_commands import check_plugin, new_plugin, products, strategies
from evplat.cli.terminal import complain, progress_bar, say
from evplat.studies import UNSERVED_MARGIN
from evplat.studies.scoring.suite import SUITES
from evplat.studies.tournaments import MOST_MIXES

app = typer.Typer(
    help="Co-simulate electricity markets, power networks and electric-vehicle fleets.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_Outcome = TypeVar(
    "_Outcome", "evplat.Study", "evplat.Scores", "evplat.Tournament", "evplat.SizingStudy"
)
_STRATEGIES = "Names or file.py:Class, each with any [option=value,...]. Default: all installed."
_SUITES_CASES = " ".join(f"Suite {key}: {', '.join(one.cases)}." for key, one in SUITES.items())

Seeds = Annotated[int, flag("N", "Repeat with this many seeds, from the case's upwards.")]
Jobs = Annotated[int | None, flag("N", "Local processes. Default: one a core.")]
Scheduler = Annotated[str | None, flag("ADDRESS", "Run on this Dask cluster.")]
UnservedMargin = Annotated[
    float,
    flag(
        "SHARE",
        "Pass over an entry that leaves this much more of the need unserved than another.",
    ),
]


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"evplat {version('evplat')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Holds the options that belong to no command."""


@app.command()
def run(
    case: CasePath,
    out: Out = None,
    settings: Settings = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the checkpoint in --out, if there is one.")
    ] = False,
) -> None:
    """Simulate a case, print a summary, and write results and report.html."""
    from evplat.cli.first_run import compiling_ahead

    with compiling_ahead():
        from evplat.cli.displays import show_run

        folder = out or Path("results", case.stem)
        loaded = evplat.load_case(case, settings or ())
        with _interruptible(), progress_bar(case.name) as progress:
            results = evplat.run(loaded, folder, progress=progress, resume=resume)
    show_run(results)
    say(f"Results: {folder / 'report.html'}")


app.command()(plan)


@app.command()
def compare(
    case: CasePath,
    strategies: Annotated[str | None, flag("A,B", _STRATEGIES)] = None,
    aggregator: Annotated[str | None, flag("NAME", "Change only this one's strategy.")] = None,
    seeds: Seeds = 1,
    out: Out = None,
    settings: Settings = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    unserved_margin: UnservedMargin = UNSERVED_MARGIN,
) -> None:
    """Run a case under each strategy, on the same vehicles, prices and calls."""
    from evplat.cli.displays import show_study

    loaded = evplat.load_case(case, settings or ())
    folder = out or Path("results", f"{case.stem}-compare")
    start = partial(evplat.compare, loaded, strategies, aggregator=aggregator, seeds=seeds)
    _run_and_show(
        start, show_study, folder, jobs=jobs, scheduler=scheduler, unserved_margin=unserved_margin
    )


@app.command()
def sweep(
    case: CasePath,
    vary: Annotated[
        list[str] | None, flag("KEY=A,B,C", "A case key and its values. Repeatable.")
    ] = None,
    aggregator: Annotated[str | None, flag("NAME", "Compare only this one's figures.")] = None,
    seeds: Seeds = 1,
    out: Out = None,
    settings: Settings = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    strategies: Annotated[
        str | None, flag("A,B", "Run each of these at every point. Default: the case's.")
    ] = None,
    unserved_margin: UnservedMargin = UNSERVED_MARGIN,
    tariffs: Annotated[
        str | None,
        flag(
            "A,B",
            "Say which of these tariff files to choose, by default under uncontrolled and "
            "mpc. 'case' is the case's own.",
        ),
    ] = None,
) -> None:
    """Run a case over a grid of values of its keys, or under several tariffs."""
    from evplat.case.loading import parse_overrides, parse_value
    from evplat.cli.displays import show_study
    from evplat.studies.variants import split_list

    grid = parse_overrides(vary or (), lambda text: [parse_value(one) for one in split_list(text)])
    loaded = evplat.load_case(case, settings or ())
    folder = out or Path("results", f"{case.stem}-sweep")
    start = partial(
        evplat.sweep,
        loaded,
        grid,
        strategies=strategies,
        tariffs=tariffs,
        aggregator=aggregator,
        seeds=seeds,
    )
    _run_and_show(
        start, show_study, folder, jobs=jobs, scheduler=scheduler, unserved_margin=unserved_margin
    )


@app.command()
def score(
    strategies: Annotated[
        list[str] | None, typer.Argument(metavar="[STRATEGY]...", help=_STRATEGIES)
    ] = None,
    out: Out = None,
    suite: Annotated[int, flag("1|2", "Suite 2 is longer, and tells strategies apart.")] = 1,
    seed: Annotated[int, flag("N", "Draw other vehicles, prices, weather and calls.")] = 1,
    seeds: Annotated[int | None, flag("N", "Instances of each case. Default: the suite's.")] = None,
    cases: Annotated[str | None, flag("A,B", f"Only these. {_SUITES_CASES}")] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Score strategies on the standard cases: 0 is uncontrolled, 100 is perfect foresight."""
    from evplat.cli.displays import show_scores

    folder = out or Path("results", SUITES[suite].folder if suite in SUITES else "score")
    start = partial(evplat.score, strategies, suite=suite, cases=cases, seed=seed, seeds=seeds)
    _run_and_show(start, show_scores, folder, jobs=jobs, scheduler=scheduler)


@app.command()
def tournament(
    case: CasePath,
    strategies: Annotated[str, flag("A,B", "Two or more, written as for compare.")],
    seeds: Seeds = 1,
    out: Out = None,
    settings: Settings = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    search: Annotated[
        bool, typer.Option("--search", help="Follow best responses, and leave other mixes out.")
    ] = False,
    symmetry: Annotated[
        bool, typer.Option(help="Let alike aggregators stand for each other.")
    ] = True,
    most_mixes: Annotated[int, flag("N", "Run no more mixes.")] = MOST_MIXES,
    unserved_margin: UnservedMargin = UNSERVED_MARGIN,
) -> None:
    """Run every mix of some strategies over a case's aggregators, and find the equilibria."""
    from evplat.cli.displays import show_tournament

    loaded = evplat.load_case(case, settings or ())
    folder = out or Path("results", f"{case.stem}-tournament")
    start = partial(
        evplat.tournament,
        loaded,
        strategies,
        seeds=seeds,
        search=search,
        symmetry=symmetry,
        most_mixes=most_mixes,
    )
    _run_and_show(
        start,
        show_tournament,
        folder,
        jobs=jobs,
        scheduler=scheduler,
        unserved_margin=unserved_margin,
    )


@contextmanager
def _interruptible(advice: str = "") -> Iterator[None]:
    """Say how to go on after Ctrl-C or SIGTERM, and exit as shells expect."""
    from evplat.simulation.stopping import Stopped, signals_raised

    try:
        with signals_raised():
            yield
    except Stopped as stop:
        complain(f"Interrupted. {advice or stop}", "yellow")
        raise typer.Exit(128 + stop.number) from None


@app.command()
def size(
    case: CasePath,
    aggregator: Annotated[
        str | None, flag("NAME", "The site, if several have a sizing table.")
    ] = None,
    out: Out = None,
    settings: Settings = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Find what connection, battery, solar and chargers to buy, and prove it without foresight."""
    from evplat.cli.displays import show_sizing

    start = partial(evplat.size, evplat.load_case(case, settings or ()), aggregator=aggregator)
    folder = out or Path("results", f"{case.stem}-size")
    _run_and_show(start, show_sizing, folder, jobs=jobs, scheduler=scheduler)


def _run_and_show(
    start: Callable[..., _Outcome],
    show: Callable[[_Outcome], None],
    folder: Path,
    **arguments: object,
) -> None:
    advice = "Finished runs and checkpoints are kept; the same command does the rest."
    with _interruptible(advice), progress_bar(folder.name) as progress:
        outcome = start(out=folder, progress=progress, **arguments)
    show(outcome)
    if reused := outcome.summary["reused"]:
        say(f"{reused:,} finished runs were reused.")
    say(f"Results: {folder / 'report.html'}")
    if outcome.failures:
        raise typer.Exit(1)


@app.command()
def reproduce(
    strategy: Annotated[str | None, typer.Argument(help="Default: every paper.")] = None,
    out: Out = None,
    full: Annotated[
        bool, typer.Option("--full", help="Run at the paper's whole size, however long it takes.")
    ] = False,
) -> None:
    """Run a paper's experiments, with published and obtained values side by side."""
    from evplat.cli.displays import show_finding
    from evplat.strategy.registry import Registry

    papers = Registry().papers()
    for name in [strategy] if strategy else papers:
        folder = out if out and strategy else (out or Path("results", "reproduce")) / name
        if name in papers:
            say(f"{papers[name].citation}\n")
        with progress_bar(name):
            evplat.reproduce(name, folder, full=full, progress=show_finding)
        say(f"Results: {folder / 'report.html'}")


@app.command()
def inspect(
    file: Annotated[Path, typer.Argument(help="A data file, a network or a case.")],
    column: Annotated[str | None, flag("C", "A series' column.")] = None,
    where: Annotated[
        list[str] | None, flag("COL=VALUE", "Keep only these rows. Repeatable.")
    ] = None,
    timezone: Annotated[
        str | None, flag("TZ", "The zone of times that the file gives without one.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Any other key of a file table, such as date_order=dmy.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show how a file is read, and the lines to paste into a case."""
    from evplat.case.loading import parse_overrides
    from evplat.cli.displays import show_inspection

    keys = {"column": column, "where": parse_overrides(where or (), str), "timezone": timezone}
    given = {key: value for key, value in keys.items() if value} | parse_overrides(settings or ())
    show_inspection(evplat.inspect(file, **given), as_json=as_json)


for command in (strategies, products, new_plugin, check_plugin):
    app.command()(command)


@app.command()
def init(
    folder: Annotated[
        Path, typer.Argument(metavar="[DIR]", help="Cases go into DIR/cases.")
    ] = Path(),
) -> None:
    """Copy the bundled cases out. Files that exist are left alone."""
    from evplat.bundled_files import copy_cases

    written, kept = copy_cases(folder)
    say(
        f"Wrote {len(written)} files to {folder / 'cases'}"
        + (f"; left {len(kept)} that were there." if kept else ".")
    )
    say(f"Try: evplat run {folder / 'cases' / 'ieee30.toml'}")
