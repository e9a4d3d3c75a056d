"""The options of `provisional-bidding`."""

from typing import Literal

from pydantic import Field

from evplat import Options


class ProvisionalOptions(Options):
    rule: Literal["steady", "paper"] = "steady"
    """`steady` bids a sloped curve through its plan. `paper` bids the paper's four blocks."""
    gamma: float | None = Field(default=None, gt=0)
    """The steady curve's slope, in MW per unit of price. Default: from the fleet and the prices."""
    theta: float = Field(default=0.02, ge=0, le=1)
    """The paper's rule corrects its prices by up to this share when its award misses its need."""
    chi: float = Field(default=1.0, ge=0, le=1)
    """The paper's rule offers this share of the fleet's room to move."""
