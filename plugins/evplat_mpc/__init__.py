"""Model predictive control (MPC) of the whole bill."""

from evplat import Strategy, hookimpl
from evplat_mpc.strategy import Mpc


@hookimpl
def evplat_strategies() -> list[type[Strategy]]:
    return [Mpc]
