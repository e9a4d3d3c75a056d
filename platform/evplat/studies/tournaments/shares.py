"""What happens as more aggregators leave the first strategy for another."""

from collections import defaultdict
from math import comb, isclose, nan

import numpy as np
import pandas as pd

from evplat.arrays import Floats
from evplat.studies.metrics import interval
from evplat.studies.tournaments.game import Mix
from evplat.studies.tournaments.played import Played

_EFFECTS = ["system_cost", "peak_price", "feeder_added_violations", "drivers_short"]
_COLUMNS = ["strategy", "users", "share", "whole", *_EFFECTS]
_COLUMNS += [f"{one}_{part}" for one in ("gain", "saving") for part in ("per_mwh", "low", "high")]


def shares_table(played: Played, mixes: pd.DataFrame) -> pd.DataFrame:
    """For each strategy and number of users, the mean over every choice of who they are.

    A single order of adoption would mistake differences between aggregators for an effect of share.
    """
    game, by_label, rows = played.game, mixes.set_index("mix"), []
    for strategy in range(1, game.strategies):
        chances: dict[int, dict[Mix, float]] = defaultdict(dict)
        for mix in game.profits:
            if set(mix) <= {0, strategy} and game.sort(mix) == mix:
                users = mix.count(strategy)
                chances[users][mix] = game.alike_count(mix) / comb(len(mix), users)
        for users, chance in sorted(chances.items()):
            effects = by_label.loc[map(played.entrants.label, chance), _EFFECTS]
            means = np.average(effects, axis=0, weights=list(chance.values()))
            rows.append(
                {"strategy": played.entrants.strategies[strategy], "users": users}
                | dict(zip(_EFFECTS, means, strict=True))
                | _users_figures(played, chance, users)
            )
    return pd.DataFrame(rows, columns=_COLUMNS)


def _users_figures(played: Played, chances: dict[Mix, float], count: int) -> dict[str, float]:
    """Users' gain over returning alone to the first strategy, and saving over all using it."""
    game = played.game
    nobody = game.profits.get(game.uniform(0), nan)
    gain, saving = np.zeros(played.seeds), np.zeros(played.seeds)
    gain_mwh = users_mwh = all_mwh = measured = 0.0
    for mix, chance in chances.items():
        need_mwh = played.figure(mix, "needed_mwh").mean(axis=0)
        users = np.flatnonzero(mix)
        saving += chance * (game.profits[mix] - nobody)[:, users].sum(axis=1)
        users_mwh += chance * need_mwh[users].sum()
        all_mwh += chance * need_mwh.sum()
        for user in users.tolist():
            if game.is_measured(back := game.switches(mix, user)[0]):
                gain -= chance * game.gain_by_seed(back)
                gain_mwh += chance * need_mwh[back.player]
                measured += chance
    return (
        {"share": users_mwh / (all_mwh or nan), "whole": isclose(measured, count)}
        | _per_mwh("gain", gain, gain_mwh)
        | _per_mwh("saving", saving, users_mwh)
    )


def _per_mwh(name: str, by_seed: Floats, mwh: float) -> dict[str, float]:
    mean, low, high = interval(pd.Series(by_seed / (mwh or nan)))
    return {f"{name}_per_mwh": mean, f"{name}_low": low, f"{name}_high": high}
