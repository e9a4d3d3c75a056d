"""`tournament`: choosing the mixes, and running them."""

from collections.abc import Sequence
from contextlib import closing
from decimal import Decimal
from pathlib import Path

from evplat.case.loading import CaseSource, load_case
from evplat.errors import InputError, blame
from evplat.results.study import Tournament, file_names
from evplat.simulation.loop import Simulation
from evplat.simulation.running import Progress
from evplat.strategy.base import Strategy
from evplat.strategy.registry import Registry
from evplat.studies import UNSERVED_MARGIN
from evplat.studies.runner import Runner
from evplat.studies.running import check_flags, over_seeds
from evplat.studies.tournaments import MOST_MIXES
from evplat.studies.tournaments.assembly import assemble
from evplat.studies.tournaments.entrants import Entrants
from evplat.studies.tournaments.game import Game, Mix
from evplat.studies.tournaments.played import Played
from evplat.studies.tournaments.search import follow_best_responses
from evplat.studies.variants import listed


def tournament(
    case: CaseSource,
    strategies: Sequence[str] | str,
    *,
    seeds: int = 1,
    out: str | Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    search: bool = False,
    symmetry: bool = True,
    most_mixes: int = MOST_MIXES,
    unserved_margin: float = UNSERVED_MARGIN,
) -> Tournament:
    """Run every mix of the strategies over a case's aggregators, and find the pure equilibria.

    With `symmetry`, aggregators with equal keys stand for each other. `search` follows best
    responses in place of running every mix. No more than `most_mixes` are run. The other arguments
    are as for `compare`.
    """
    case, registry = load_case(case), Registry()
    entrants = Entrants(case, listed(strategies), registry, symmetry=symmetry)
    game = Game(entrants.groups, len(entrants.strategies))
    first = _start_of_search(game, most_mixes) if search else _every_mix(game, most_mixes)
    check_flags(len(first), seeds, unserved_margin)
    runner = Runner(out, jobs, scheduler, progress)
    runner.check(file_names(Tournament))
    with blame(case.path):  # bad input is refused once, and is no failure of every run
        Simulation(case, registry, dict.fromkeys(entrants.names, Strategy()))
    played = Played(entrants, game, seeds)

    def play(mixes: set[Mix]) -> bool:
        new = sorted(mixes - played.runs.keys())
        if len(played.runs) + len(new) > most_mixes:
            return False
        batch = over_seeds([entrants.job(mix) for mix in new], seeds)
        runs = list(zip(batch, runner.run(batch), strict=True))
        for at, mix in enumerate(new):
            played.add(mix, runs[at * seeds : (at + 1) * seeds])
        return True

    with closing(runner):
        play(first)
        walks = follow_best_responses(game, play)
    result = assemble(played, walks, unserved_margin, runner.reused)
    if out is not None:
        result.save(out)
    return result


def _every_mix(game: Game, most: int) -> set[Mix]:
    count = game.sorted_count
    if count <= most:
        mixes = game.needed_for(game.sorted_mixes())
        if (count := len(mixes)) <= most:
            return mixes
    shown = f"{count:,}" if count < 10**15 else f"{Decimal(count):.2g}"
    raise InputError(
        f"{game.strategies} strategies over {len(game.players)} aggregators need {shown} mixes or "
        f"more, past the limit of {most:,}. Add --search to follow best responses, name fewer "
        "strategies, or raise --most-mixes"
    )


def _start_of_search(game: Game, most: int) -> set[Mix]:
    """What every tournament reports: each strategy's regret if all use it, and its growth."""
    strategies = range(game.strategies)
    mixes = game.needed_for(map(game.uniform, strategies))
    mixes |= {mix for strategy in strategies for mix in game.adoption(strategy)}
    if len(mixes) > most:
        raise InputError(
            f"a search needs {len(mixes):,} mixes to start, past the limit of {most:,}. Name fewer "
            "strategies, or raise --most-mixes"
        )
    return mixes
