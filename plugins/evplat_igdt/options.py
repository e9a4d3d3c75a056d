"""The options of `igdt-cooperation`."""

from typing import Literal, TypeAlias

from pydantic import Field

from evplat import Options

Attitude: TypeAlias = Literal["neutral", "robust", "opportunistic"]


class IgdtOptions(Options):
    attitude: Attitude = "robust"
    """`neutral` maximises profit on the price forecast. `robust` keeps a floor under the widest
    forecast error. `opportunistic` reaches a windfall with the narrowest."""
    deviation: float = Field(default=0.1, ge=0, le=100)
    """How far the floor lies below the base profit, or the windfall above, as a share of the base
    profit's size (d)."""
    cooperate: bool = True
    """Plan with the demand-response partner for their joint profit, and let it sell the drivers'
    time-of-use response. Otherwise the partner maximises its own profit on the forecast."""
    shortcut: bool = False
    """Move all prices together, as the paper does. It can overstate robustness, and needs a plan
    that sells more than it buys."""
