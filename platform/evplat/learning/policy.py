"""What an agent observes and does, and a trained policy as a strategy."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike, NDArray

from evplat.arrays import KW_PER_MW, Floats
from evplat.strategy.base import Strategy
from evplat.strategy.views import DispatchView

_HOURS_AHEAD = np.array([1, 2, 4, 8, 12])
OBSERVATION = (
    "hour_sine",
    "hour_cosine",
    "price",
    "price_rank",
    *(f"price_in_{hours}_h" for hours in _HOURS_AHEAD),
    "rating",
    "need_hours",
    "hours_left",
    "least",
    "wanted",
    "most",
    "award",
    "call",
)
"""The entries of an observation. Prices are in hundreds per MWh; powers are shares of the
plugged-in chargers' rating, and `rating` is `log10(1 + kW)`."""
BOUND = 100.0


def observe(view: DispatchView) -> NDArray[np.float32]:
    vehicles, room, now = view.vehicles, view.room, view.times[0]
    angle = 2 * np.pi * (now.hour + now.minute / 60) / 24
    ahead = view.price[np.minimum((_HOURS_AHEAD / view.dt_h).astype(int), view.slots - 1)]
    rating_kw = vehicles.charge_kw.sum()
    per_rating = [
        vehicles.need_kwh.sum(),
        vehicles.charge_kw @ vehicles.departure_slot * view.dt_h,
        room.least_kw.sum(),
        room.wanted_kw.sum(),
        room.most_kw.sum(),
        view.award_mw[0] * KW_PER_MW,
        (view.call_down_mw - view.call_up_mw) * KW_PER_MW,
    ]
    rank = (view.price[: max(vehicles.slots, 1)] < view.price[0]).mean()
    values = np.r_[
        np.sin(angle),
        np.cos(angle),
        view.price[0] / 100,
        rank,
        ahead / 100,
        np.log10(1 + rating_kw),
        np.array(per_rating) / (rating_kw or np.inf),
    ]
    return np.asarray(np.clip(values, -BOUND, BOUND), np.float32)


class PolicyStrategy(Strategy, ABC):
    """Bids the default plan, and lets `act` set the fleet's power in each slot."""

    @abstractmethod
    def act(self, observation: NDArray[np.float32]) -> ArrayLike:
        """One number from -1, the least power that keeps every departure, to 1, the most that
        the batteries take. Drivers are served whatever it is, unless a site limit binds."""

    def dispatch(self, view: DispatchView) -> Floats:
        action = np.asarray(self.act(observe(view)), float)
        if action.size != 1 or np.isnan(action).any():
            raise ValueError(f"an action is one number from -1 to 1, not {action}")
        room = view.room
        total_kw = np.interp(action.item(), [-1, 1], [room.least_kw.sum(), room.most_kw.sum()])
        return view.follow(float(total_kw) / KW_PER_MW)
