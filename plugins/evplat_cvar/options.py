"""The options of `cvar-forward-pool`."""

from typing import Literal

from pydantic import Field, field_validator

from evplat import InputError, Options, Scenarios


class CvarOptions(Options):
    beta: float = Field(default=1.0, ge=0)
    """The weight of CVaR beside expected profit. 0 is risk-neutral."""
    alpha: float = Field(default=0.95, gt=0, lt=1)
    """CVaR is the mean profit of the worst `1 - alpha` of outcomes."""
    sell_back: bool = False
    """Allow buying more forward than the fleet uses, and so selling the rest in the pool."""
    netting: Literal["day", "slot"] = "day"
    """Without `sell_back`, forward energy must not exceed the fleet's: over a day's hours that have
    the same contracts, or in every slot as in the paper. `slot` also forbids export."""
    scenarios: Literal["history", "normal", "roulette"] = "history"
    """`history`: runs of earlier days' prices, or `normal` while those are too few. `normal`: five
    levels, each for the whole period. `roulette`: paths that draw a level for each slot or day."""
    price_sigma: float = Field(default=0.15, ge=0)
    """The step between price levels, as a share of the forecast."""
    demand_sigma: float = Field(default=0.10, ge=0, le=0.5)
    """The step between demand levels, as a share of the forecast."""
    probabilities: list[float] | None = None
    """The five levels' probabilities, lowest level first. Default: the normal distribution's."""
    paths: int = Field(default=5, ge=1, le=50)
    """`roulette` crosses this many price paths with as many demand paths."""
    schedules: int | None = Field(default=None, ge=1)
    """The plan schedules the fleet on this many typical price forecasts, beside the first day's.
    Default: 28, or 4 at a site with a limit, where each one needs a solver."""

    @property
    def exports(self) -> bool:
        return self.sell_back or self.netting == "day"

    @field_validator("probabilities")
    @classmethod
    def _five_that_sum_to_one(cls, probabilities: list[float] | None) -> list[float] | None:
        try:
            Scenarios(range(5), probabilities)
        except InputError as error:
            raise ValueError(str(error)) from None
        return probabilities
