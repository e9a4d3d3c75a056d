"""Reserve as the system buys it: requirements, prices and calls."""

import numpy as np

from evplat.arrays import Floats, stream
from evplat.case.inputs import Inputs
from evplat.case.known import Known, Release
from evplat.case.products import ReserveProduct
from evplat.errors import InputError
from evplat.market.bids import Award
from evplat.market.capacity import CapacityMarket
from evplat.market.orders import DIRECTIONS, Capacity, Direction, Order


class ReserveService(CapacityMarket):
    """One direction of reserve. It may also be auctioned, and its calls drawn."""

    settings: ReserveProduct

    CHANGING = ("_latest_price", "unbacked_mw", "replacement_price")

    def __init__(self, direction: Direction, settings: ReserveProduct, inputs: Inputs) -> None:
        key = f"reserve.{direction}"
        price = inputs.optional(f"{key}.capacity_price", settings.capacity_price, "per MWh")
        calls = inputs.optional(f"{key}.calls", settings.calls, least=0, most=1)
        super().__init__(
            f"reserve_{direction}",
            settings,
            inputs,
            price=price,
            calls={direction: calls} if calls else {},
            key=key,
            account="reserve",
        )
        self.direction = direction
        self.directions = (direction,)
        self._seed = inputs.case.seed
        if price is None and (settings.gate_closure or settings.publication):
            inputs.note(
                f"{key}: an auction is cleared and published with energy, whenever it closes."
            )
        self.requirement = inputs.optional(
            f"{key}.requirement_mw", settings.requirement_mw, "MW", least=0
        )
        self._deployment = inputs.optional(
            f"{key}.deployment_price", settings.deployment_price, "per MWh"
        )
        self.probability = inputs.profile(
            f"{key}.call_probability", settings.call_probability or 0.0, least=0, most=1
        )
        self._latest_price = np.zeros(inputs.timeline.slots_per_day)

    @property
    def calls_last_the_hour(self) -> bool:
        return not (self.calls and self.settings.is_strict)

    def sold(self, first: int, offer: Capacity, award: Award | None) -> Capacity:
        if award is None:
            return self.filled(first, offer)
        if self.direction == "up":
            return Capacity(award.reserve_up_mw, award.reserve_up_price)
        return Capacity(award.reserve_down_mw, award.reserve_down_price)

    def called_share(self, day: int) -> dict[Direction, Floats]:
        """One draw decides each hour, so calls are the same at any step, and never go both ways."""
        first, end = self._timeline.span(day)
        if self.calls:
            called = self.calls[self.direction].between(first, end)
        else:
            hour = (np.arange(end - first) * self._timeline.dt_h + 1e-9).astype(int)
            draw = stream(self._seed, "calls", day).random(26)[hour]
            chance = self.probability.between(first, end)
            chance = (np.bincount(hour, chance) / np.bincount(hour))[hour]
            called = 1.0 * (draw < chance if self.direction == "up" else draw >= 1 - chance)
        return {self.direction: called * self.settings.call_share}

    def deployment_price(self, first: int, day_ahead: Floats) -> Floats:
        if self._deployment is None:
            return day_ahead
        return self._deployment.between(first, first + len(day_ahead))

    def publish(self, day: int, price: Floats) -> None:
        self._latest_price = self._timeline.by_clock(day, price)

    def expected_capacity_price(self, day: int, first: int, end: int) -> Floats:
        if self.capacity_price is None:
            return self._latest_price[self._timeline.clock(first, end)]
        return self.capacity_price.expected(day, first, end)

    def expected_deployment_price(self, day: int, first: int, day_ahead: Floats) -> Floats:
        if self._deployment is None:
            return day_ahead
        return self._deployment.expected(day, first, first + len(day_ahead))

    def expected_calls(self, known: Known, first: int, end: int) -> Floats:
        """The case's probability of a call, calls known in advance, or their frequency so far."""
        if self.calls:
            return super().expected_share(self.direction, known, first, end)
        return known.series(self.probability, Release.GATE, first, end)

    def expected_share(self, way: Direction, known: Known, first: int, end: int) -> Floats:
        return self.expected_calls(known, first, end) * self.settings.call_share

    def past_calls(self, known: Known) -> dict[Direction, Floats]:
        past = super().past_calls(known)
        return {way: shares * self.settings.call_share for way, shares in past.items()}


class ReserveMarket:
    CHANGING = ("services", "energy_price_if_backed")

    def __init__(self, inputs: Inputs) -> None:
        self.cap = inputs.case.reserve.price_cap
        self.services = {
            way: ReserveService(way, settings, inputs)
            for way in DIRECTIONS
            if (settings := getattr(inputs.case.reserve, way))
        }
        self.energy_price_if_backed: Floats | None = None
        """For the day being settled, as slots by buses: the day-ahead price had only backed
        capacity been sold. None if no auction took any other."""
        chances = [
            one.probability.between(0, inputs.timeline.slots) for one in self.services.values()
        ]
        if chances and np.sum(chances, axis=0).max() > 1 + 1e-9:
            raise InputError(
                "reserve: an hour is called up or down, so the two probabilities must not sum "
                "past 1"
            )

    def filled_at_given_prices(self, order: Order, first: int) -> dict[Direction, Capacity]:
        """Where the case gives a capacity price, any offer that asks no more is taken."""
        return {
            way: service.filled(first, order.reserve[way])
            for way, service in self.services.items()
            if service.capacity_price is not None
        }
