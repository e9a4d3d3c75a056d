"""Steps a second of the Gymnasium environment, resets included."""

import time
from collections.abc import Iterator

from measuring import CASES, Row


def steps_a_second(episodes: int = 10) -> float:
    from evplat.gym import AggregatorEnv

    env = AggregatorEnv(CASES / "backtest.toml")

    def steps_of_episode(seed: int) -> int:
        env.reset(seed=seed)
        steps, ended = 0, False
        while not ended:
            _, _, ended, _, _ = env.step([0.0])
            steps += 1
        return steps

    steps_of_episode(0)  # imports, the compiled loops, and the first reading of the files
    started = time.process_time()
    return sum(map(steps_of_episode, range(episodes))) / (time.process_time() - started)


def rows() -> Iterator[Row]:
    rate = steps_a_second()
    yield Row(
        "The environment on `backtest.toml`", f"{rate:,.0f} steps a second", "5,000", rate >= 5000
    )
