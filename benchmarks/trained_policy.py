"""Train a policy with PPO, and enter it as a strategy. It needs `stable-baselines3`.

    python benchmarks/trained_policy.py
    evplat score benchmarks/trained_policy.py:TrainedPolicy

It learns on the garage of `backtest.toml`, which is none of the scored cases.
"""

from pathlib import Path

import gymnasium
from stable_baselines3 import PPO

import evplat

WEIGHTS = Path("results", "trained-policy.zip")
STEPS = 100_000


class TrainedPolicy(evplat.PolicyStrategy):
    observes = "site"

    def __init__(self, options=None):
        super().__init__(options)
        self.model = PPO.load(WEIGHTS, device="cpu")

    def act(self, observation):
        action, _ = self.model.predict(observation, deterministic=True)
        return action


def train() -> None:
    changes = {"time.days": 7, "time.start": "2025-03-10 00:00", "market.gate_closure": "12:00"}
    env = gymnasium.make(
        "evplat.gym:evplat/Aggregator-v0",
        case=evplat.load_case(evplat.bundled("cases") / "backtest.toml", changes),
        observes="site",
        within=("2025-03-10", "2025-04-06"),
    )
    PPO("MlpPolicy", env, seed=1, device="cpu").learn(STEPS).save(WEIGHTS)


if __name__ == "__main__":
    train()
