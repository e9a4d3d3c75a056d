"""A Gymnasium environment in which the agent is one aggregator."""

from datetime import date, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from evplat.arrays import KW_PER_MW, Floats, stream
from evplat.case.inputs import ReadFiles
from evplat.case.loading import CaseSource, load_case
from evplat.case.schema import Time
from evplat.errors import InputError, blame, suggest
from evplat.learning.observations import BOUND, observer
from evplat.learning.policy import set_points
from evplat.results.results import Results
from evplat.simulation.calendar import Event, Step
from evplat.simulation.loop import Simulation
from evplat.simulation.running import collect
from evplat.strategy.base import Strategy
from evplat.strategy.dispatch_views import DispatchView
from evplat.strategy.registry import Registry


class _Agent(Strategy):
    name = "agent"
    action: ArrayLike = 0.0

    def dispatch(self, view: DispatchView) -> Floats:
        return set_points(view, self.action)


class AggregatorEnv(gymnasium.Env):  # type: ignore[misc]
    """An episode is a run of a case, and a step a slot. Other aggregators keep their strategies.

    A step's reward is minus its energy at the day-ahead price. A day's last step adds whatever else
    the ledger then books, so an episode's rewards sum to its profit. `reset(seed=N)` runs the case
    with seed N; after the episode, `results` holds the run's results.

    `observes` is `basic` or `site`. With `within`, a first and a last date, the seed also draws the
    day on which an episode starts, so that all its days start within those dates.

    The run's end is `terminated`. With `truncates` it is `truncated`, a time limit that the agent
    cannot see and that a learner should bootstrap across. Nothing is rendered.
    """

    def __init__(
        self,
        case: CaseSource,
        aggregator: str | None = None,
        *,
        observes: str = "basic",
        within: tuple[str | date, str | date] | None = None,
        truncates: bool = False,
        render_mode: None = None,
    ) -> None:
        if render_mode is not None:
            raise InputError("render_mode: nothing is rendered. Save `results` for a report")
        self._truncates = truncates
        self._case = load_case(case)
        self._registry = Registry()
        names = list(self._case.aggregators)
        self._name = names[0] if aggregator is None and len(names) == 1 else str(aggregator)
        if self._name not in names:
            raise InputError(
                f"name the aggregator that the agent plays. {suggest(aggregator, names)}"
            )
        self.action_space = gymnasium.spaces.Box(-1, 1, (1,), np.float32)
        self._observe = observer(observes)
        self.observation_space = gymnasium.spaces.Box(
            -BOUND, BOUND, (len(self._observe.names),), np.float32
        )
        self._starts = None if within is None else _start_dates(within, self._case.time.days)
        self._read_files: ReadFiles = {}
        self._event: Event | None = None
        self._has_ended = False
        self._results: Results | None = None

    @property
    def results(self) -> Results | None:
        """Those of the episode that has just ended. They are worked out when first asked for."""
        if self._has_ended and self._results is None:
            self._results = collect(self._simulation, self._registry, float("nan"))
        return self._results

    @results.setter
    def results(self, results: Results | None) -> None:
        self._results = results

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        super().reset(seed=seed)
        seed = int(self.np_random.integers(2**31)) if seed is None else seed
        self._agent = _Agent()
        self._rewarded = 0.0
        self._has_ended = False
        self._results = None
        with blame(self._case.path):
            case = self._case.model_copy(update={"seed": seed, "time": self._time(seed)})
            strategies = {self._name: self._agent}
            self._simulation = Simulation(case, self._registry, strategies, self._read_files)
        self._deliveries = self._simulation.steps(pauses=[Step.DELIVERY])
        self._first_observation = self._advance()
        return self._first_observation.copy(), {}

    def step(
        self, action: ArrayLike
    ) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        if (event := self._event) is None:
            raise gymnasium.error.ResetNeeded("call reset() to start an episode")
        simulation, own = self._simulation, self._simulation.participants[self._name]
        meter, award = own.site.state.meter, own.controller.today.award
        slot = event.slot - event.day.first
        self._agent.action = action
        observation = self._advance()
        net_mwh = meter.net_kw.item(slot) / KW_PER_MW * simulation.timeline.dt_h
        reward = -net_mwh * award.price.item(slot)
        if event.slot + 1 == event.day.end:
            reward = own.controller.state.profit - self._rewarded
        self._rewarded += reward
        self._has_ended = self._event is None
        if self._has_ended and self._truncates:
            # Nothing is simulated past the end. The start is a state at the same time of day.
            return self._first_observation, reward, False, True, {}
        return observation, reward, self._has_ended, False, {}

    def _time(self, seed: int) -> Time:
        time = self._case.time
        if self._starts is None:
            return time
        day = self._starts[int(stream(seed, "start day").integers(len(self._starts)))]
        clock = time.start.astimezone(ZoneInfo(time.timezone)) if time.start.tzinfo else time.start
        return time.model_copy(update={"start": datetime.combine(day, clock.time())})

    def _advance(self) -> NDArray[np.float32]:
        event = self._event = next(self._deliveries, None)
        if event is None:
            return np.zeros(len(self._observe.names), np.float32)
        return self._observe(self._simulation.view(self._name, event.slot))


def _start_dates(within: tuple[str | date, str | date], days: int) -> list[date]:
    try:
        first, last = (datetime.fromisoformat(str(edge)).date() for edge in within)
    except (TypeError, ValueError):
        raise InputError(
            f'within: give a first and a last date, each like "2025-03-10", not {within}'
        ) from None
    count = (last - first).days + 2 - days
    if count < 1:
        raise InputError(
            f"within: {first} to {last} cannot hold an episode of {days} days (key: time.days)"
        )
    return [first + timedelta(days=later) for later in range(count)]
