"""A tournament's runs so far, and the game that they fill in."""

from dataclasses import dataclass, field

import numpy as np

from evplat.arrays import Floats
from evplat.studies.jobs import Job, Outcome
from evplat.studies.tournaments.entrants import Entrants
from evplat.studies.tournaments.game import Game, Mix


@dataclass
class Played:
    entrants: Entrants
    game: Game
    seeds: int
    runs: dict[Mix, list[tuple[Job, Outcome]]] = field(default_factory=dict)

    def add(self, mix: Mix, runs: list[tuple[Job, Outcome]]) -> None:
        """A mix fails if any seed does, since a mean of the rest may leave out its worst."""
        self.runs[mix] = runs
        if any("error" in outcome for _, outcome in runs):
            self.game.failed.add(mix)
        else:
            self.game.profits[mix] = self.figure(mix, "profit")

    def figure(self, mix: Mix, key: str) -> Floats:
        """A figure of the runs' summaries, as seeds by aggregators."""
        figures = [outcome["summary"]["aggregators"] for _, outcome in self.runs[mix]]
        return np.array([[seed[name][key] for name in self.entrants.names] for seed in figures])
