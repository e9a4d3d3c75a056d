"""Reserve: what a case buys, when it is called, and how delivery is measured."""

from dataclasses import dataclass

import numpy as np

from evplat.arrays import Floats, frozen, stream
from evplat.case.inputs import Inputs
from evplat.case.products import ReserveProduct
from evplat.errors import InputError
from evplat.market.orders import DIRECTIONS


@dataclass(frozen=True)
class ReserveTerms:
    """What is known of one direction of reserve before the day, by slot of the view."""

    capacity_price: Floats
    """Expected, per MW and hour: the case's repeating series, or else the latest published day."""
    deployment_price: Floats
    """Expected, per MWh delivered: received for up, paid for down."""
    call_probability: Floats
    """The chance that the slot's hour is called: the case's, or the frequency on earlier days."""
    call_share: float
    shortfall_price: float


class Product:
    def __init__(self, way: str, settings: ReserveProduct, inputs: Inputs) -> None:
        key = f"reserve.{way}"
        self.settings, self._timeline = settings, inputs.timeline
        self.requirement = inputs.optional(
            f"{key}.requirement_mw", settings.requirement_mw, "MW", least=0
        )
        self.capacity_price = inputs.optional(
            f"{key}.capacity_price", settings.capacity_price, "per MWh"
        )
        self._deployment = inputs.optional(
            f"{key}.deployment_price", settings.deployment_price, "per MWh"
        )
        self.calls = inputs.optional(f"{key}.calls", settings.calls, least=0, most=1)
        self.probability = inputs.profile(
            f"{key}.call_probability", settings.call_probability or 0.0, least=0, most=1
        )
        self._latest_price = np.zeros(inputs.timeline.slots_per_day)

    def deployment_price(self, first: int, day_ahead: Floats) -> Floats:
        return (
            day_ahead
            if self._deployment is None
            else self._deployment.between(first, first + len(day_ahead))
        )

    def publish(self, day: int, price: Floats) -> None:
        self._latest_price = self._timeline.by_clock(day, price)

    def terms(self, day: int, first: int, day_ahead: Floats) -> ReserveTerms:
        end = first + len(day_ahead)
        clock = self._timeline.clock(first, end)
        capacity = (
            self.capacity_price.expected(day, first, end)
            if self.capacity_price
            else self._latest_price[clock]
        )
        deployment = self._deployment.expected(day, first, end) if self._deployment else day_ahead
        probability = self.probability.between(first, end)
        if self.calls is not None and len(past := self.calls.past_days(day)):
            probability = past.mean(axis=0)[clock]
        settings = self.settings
        return ReserveTerms(
            frozen(capacity),
            frozen(deployment),
            frozen(probability),
            settings.call_share,
            settings.shortfall_price,
        )


class ReserveMarket:
    def __init__(self, inputs: Inputs) -> None:
        self._seed, self._timeline = inputs.case.seed, inputs.timeline
        self.cap = inputs.case.reserve.price_cap
        self.products = {
            way: Product(way, settings, inputs)
            for way in DIRECTIONS
            if (settings := getattr(inputs.case.reserve, way))
        }
        chances = [
            one.probability.between(0, inputs.timeline.slots) for one in self.products.values()
        ]
        if chances and np.sum(chances, axis=0).max() > 1 + 1e-9:
            raise InputError(
                "reserve: an hour is called up or down, so the two probabilities must not sum "
                "past 1"
            )

    def calls(self, day: int) -> Floats:
        """The share of the capacity sold that is called, up and down by slot.

        One draw decides each hour, so the calls are the same at any step, and never go both ways.
        """
        first, end = self._timeline.span(day)
        called = np.zeros((2, end - first))
        if not self.products:
            return called
        hour = (np.arange(end - first) * self._timeline.dt_h + 1e-9).astype(int)
        draw = stream(self._seed, "calls", day).random(26)[hour]
        for way, product in self.products.items():
            chance = product.probability.between(first, end)
            chance = (np.bincount(hour, chance) / np.bincount(hour))[hour]
            drawn = draw < chance if way == "up" else draw >= 1 - chance
            own = drawn if product.calls is None else product.calls.between(first, end)
            called[DIRECTIONS.index(way)] = own * product.settings.call_share
        return called


@dataclass(frozen=True)
class Delivery:
    """Up and down by slot, in MW."""

    backed_mw: Floats
    """Capacity that the plugged-in vehicles could have delivered."""
    delivered_mw: Floats
    shortfall_mw: Floats


def measure(
    award_mw: Floats,
    metered_mw: Floats,
    range_mw: Floats,
    sold_mw: Floats,
    call_share: Floats,
    reach_mw: Floats,
) -> Delivery:
    """Delivery against the award. `range_mw` is the least and the most the vehicles could take.

    An award that they could not have taken is no baseline: energy bought for absent vehicles, and
    then not used, is an imbalance and not a service. Nor can a battery's room be sold twice: what
    the day's calls have moved and the fleet has not made up comes off `reach_mw`, the range that
    batteries alone allow. A net call counts where both ways are called.
    """
    called, (backed, delivered) = sold_mw * call_share, np.zeros((2, *sold_mw.shape))
    moved_so_far, sign = np.zeros(2), np.array([1, -1])
    for slot in range(len(award_mw) if sold_mw.any() else 0):
        (least, most), award, metered = range_mw[:, slot], award_mw[slot], metered_mw[slot]
        baseline = np.array([min(award, most), max(award, least)])
        within_reach = np.minimum(sign * baseline, sign * reach_mw[::-1, slot] - moved_so_far)
        baseline = np.where(moved_so_far > 1e-9, sign * within_reach, baseline)
        backed[:, slot] = np.clip([baseline[0] - least, most - baseline[1]], 0, sold_mw[:, slot])
        netted = min(called[:, slot].min(), backed[:, slot].min())
        moved = np.maximum(sign * (baseline - metered), 0)
        delivered[:, slot] = np.minimum(moved + netted, called[:, slot])
        made_up = np.maximum(sign * (metered - award), 0)
        moved_so_far += delivered[:, slot] - netted - made_up
    short = called - delivered
    return Delivery(backed, delivered, np.where(short > 1e-9, short, 0.0))
