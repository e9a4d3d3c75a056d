"""A Gymnasium environment in which the agent is one aggregator."""

from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from evplat.arrays import KW_PER_MW
from evplat.case.loading import CaseSource, load_case
from evplat.errors import InputError, blame, suggest
from evplat.learning.policy import BOUND, OBSERVATION, PolicyStrategy, observe
from evplat.results.results import Results
from evplat.simulation.calendar import Event, Step
from evplat.simulation.loop import Simulation
from evplat.simulation.running import collect
from evplat.strategy.registry import Registry


class _Agent(PolicyStrategy):
    name = "agent"
    action: ArrayLike = 0.0

    def act(self, observation: NDArray[np.float32]) -> ArrayLike:
        return self.action


class AggregatorEnv(gymnasium.Env):  # type: ignore[misc]
    """An episode is a run of a case, and a step a slot. Other aggregators keep their strategies.

    A step's reward is minus its energy at the day-ahead price. A day's last step adds whatever else
    the ledger then books, so an episode's rewards sum to its profit. `reset(seed=N)` runs the case
    with seed N; after the episode, `results` holds the run's results.
    """

    def __init__(self, case: CaseSource, aggregator: str | None = None) -> None:
        self._case, self._registry = load_case(case), Registry()
        names = list(self._case.aggregators)
        self._name = names[0] if aggregator is None and len(names) == 1 else str(aggregator)
        if self._name not in names:
            raise InputError(
                f"name the aggregator that the agent plays. {suggest(aggregator, names)}"
            )
        self.action_space = gymnasium.spaces.Box(-1, 1, (1,), np.float32)
        self.observation_space = gymnasium.spaces.Box(
            -BOUND, BOUND, (len(OBSERVATION),), np.float32
        )
        self.results: Results | None = None
        self._event: Event | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        super().reset(seed=seed)
        seed = int(self.np_random.integers(2**31)) if seed is None else seed
        self._agent, self._rewarded, self.results = _Agent(), 0.0, None
        with blame(self._case.path):
            case = self._case.model_copy(update={"seed": seed})
            self._simulation = Simulation(case, self._registry, {self._name: self._agent})
        self._deliveries: Iterator[Event] = (
            event for event in self._simulation.steps() if event.step is Step.DELIVERY
        )
        return self._advance(), {}

    def step(
        self, action: ArrayLike
    ) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        if (event := self._event) is None:
            raise gymnasium.error.ResetNeeded("call reset() to start an episode")
        simulation, own = self._simulation, self._simulation.participants[self._name]
        day, slot = own.days[event.day.number], event.slot_of_day
        self._agent.action = action
        observation = self._advance()
        net_mwh = day.meter.net_kw[slot] / KW_PER_MW * simulation.timeline.dt_h
        reward = float(-net_mwh * day.award.price[slot])
        if event.slot + 1 == event.day.end:
            reward = own.profit - self._rewarded
        self._rewarded += reward
        if self._event is None:
            self.results = collect(simulation, self._registry, float("nan"))
        return observation, reward, self._event is None, False, {}

    def _advance(self) -> NDArray[np.float32]:
        event = self._event = next(self._deliveries, None)
        if event is None:
            return np.zeros(len(OBSERVATION), np.float32)
        own = self._simulation.participants[self._name]
        return observe(own.dispatch_view(event.day, event.slot_of_day))
