"""The Gymnasium environment. Install evplat with its extra `gym` to use it."""

from evplat.learning.environment import AggregatorEnv
from evplat.learning.policy import OBSERVATION, PolicyStrategy

__all__ = ["OBSERVATION", "AggregatorEnv", "PolicyStrategy"]
