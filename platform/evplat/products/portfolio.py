"""A demand-response portfolio, after Aliasghari et al. (2019). Reductions are positive."""

from dataclasses import dataclass

import numpy as np

from evplat.arrays import Floats
from evplat.errors import suggest
from evplat.market.bids import DemandResponseOffer
from evplat.market.orders import by_slot


@dataclass(frozen=True)
class RewardSteps:
    """The reductions that can be bought from one customer class."""

    mw: Floats
    """Slots by steps: the total reduction delivered, participation included."""
    reward: Floats
    """For each step, per MWh."""


@dataclass(frozen=True)
class Reduction:
    """What an offer amounts to, by slot."""

    customers_mw: Floats
    fleet_mw: Floats
    rewards: Floats
    """Paid to customers, an hour."""


@dataclass(frozen=True)
class PortfolioTerms:
    """What the partner could sell in each slot of one day."""

    tariff_mw: Floats
    """The customers' time-of-use response."""
    fleet_mw: Floats
    """The drivers' time-of-use response. It is settled, but moves no vehicle."""
    steps: dict[str, RewardSteps]
    min_mw: float
    max_mw: float
    fleet_share: float

    def reduction(self, offer: DemandResponseOffer) -> Reduction:
        """Raises ValueError if the offer cannot be delivered."""
        if not isinstance(offer, DemandResponseOffer):
            raise ValueError(
                f"demand_response must be a DemandResponseOffer, not {type(offer).__name__}"
            )
        slots = len(self.tariff_mw)
        customers, rewards = self.tariff_mw.copy(), np.zeros(slots)
        for name, values in offer.steps.items():
            if name not in self.steps:
                raise ValueError(
                    f"there is no customer class '{name}'. {suggest(name, self.steps)}"
                )
            steps, chosen = self.steps[name], by_slot(values, slots, f"the step of '{name}'")
            if not np.isin(chosen, range(len(steps.reward) + 1)).all():
                raise ValueError(
                    f"the step of '{name}' must be a whole number from 0 to {len(steps.reward)}"
                )
            mw = steps.mw * (chosen[:, None] == 1 + np.arange(len(steps.reward)))
            customers += mw.sum(axis=1)
            rewards += mw @ steps.reward
        fleet = self.fleet_mw * bool(offer.cooperate)
        total = customers + fleet
        for slot in np.flatnonzero((total < self.min_mw - 1e-6) | (total > self.max_mw + 1e-6)):
            raise ValueError(
                f"the reduction of {total[slot]:g} MW in slot {slot} is outside the portfolio's "
                f"limits, {self.min_mw:g} to {self.max_mw:g}"
            )
        return Reduction(customers, fleet, rewards)
