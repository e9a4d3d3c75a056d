"""Asking a strategy for a slot's set-points, and for its baseline where a call may come."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evplat.arrays import Floats
from evplat.fleet.physics.depot import Connection
from evplat.market.day import AggregatorDay
from evplat.products.base import Party
from evplat.products.premises import Premises
from evplat.simulation.car_park import CarPark
from evplat.simulation.guard import GuardedStrategy, battery_set_point_kw, set_points_kw
from evplat.strategy.views import DispatchView

_SAME_KW = 1e-3


class SetPoints(NamedTuple):
    vehicles_kw: Floats
    battery_kw: float


class Asker:
    """`connection` is always the site's limits in the slot that is asked about."""

    def __init__(
        self, party: Party, strategy: GuardedStrategy, car_park: CarPark, premises: Premises
    ) -> None:
        self._party = party
        self._strategy = strategy
        self._car_park = car_park
        self._premises = premises
        self._baseline: SetPoints | None = None
        """Of the slot under way, if it may be called."""

    def nominate(self, day: AggregatorDay, view: DispatchView, connection: Connection) -> None:
        """Ask for the baseline in the same way whether a call comes or not.

        A strategy can tell that it is a copy, so being one must say nothing of the call.
        """
        with self._strategy.rehearsal(_uncalled(view)) as copy:
            self._baseline = self._ask(day, copy, connection)

    def set_points(
        self, day: AggregatorDay, view: DispatchView, connection: Connection
    ) -> SetPoints:
        baseline = self._baseline
        self._baseline = None
        if baseline is None:
            return self._ask(day, view, connection)
        if view.call_up_mw or view.call_down_mw:
            self._record(day, view.slot, baseline, connection)
            return self._ask(day, view, connection)
        return self._held_to(baseline, self._ask(day, view, connection))

    def _ask(self, day: AggregatorDay, view: DispatchView, connection: Connection) -> SetPoints:
        now = day.market.first + view.slot
        kw = self._strategy.ask("dispatch", now, view, lambda answer: set_points_kw(answer, view))
        kw = kw.copy()  # the strategy may write to its array again
        if self._premises.battery is None:
            return SetPoints(kw, 0.0)
        vehicles_kw = self._car_park.would_take_kw(day, view.slot, kw, Connection())
        # The battery is not told of a call, lest it take back what the vehicles give.
        battery_kw = self._strategy.ask(
            "dispatch_battery",
            now,
            _uncalled(view),
            battery_set_point_kw,
            day.uncalled_kw.get(view.slot, vehicles_kw),
        )
        return SetPoints(kw, self._premises.held_kw(battery_kw, vehicles_kw, connection))

    def _record(
        self, day: AggregatorDay, slot: int, baseline: SetPoints, connection: Connection
    ) -> None:
        """What a called slot would have metered without the call."""
        premises = self._premises
        limits = premises.left_for_vehicles(connection, baseline.battery_kw)
        vehicles_kw = self._car_park.would_take_kw(day, slot, baseline.vehicles_kw, limits)
        site_kw = vehicles_kw
        if premises.battery is not None:
            site_kw += premises.held_kw(baseline.battery_kw, vehicles_kw, connection)
        day.uncalled_kw[slot] = vehicles_kw
        day.uncalled_site_kw[slot] = max(site_kw + premises.load_kw(), -connection.export_kw)

    def _held_to(self, baseline: SetPoints, asked: SetPoints) -> SetPoints:
        """Without a call the baseline is carried out, so that the meter bears it out."""
        off_kw = np.abs(asked.vehicles_kw - baseline.vehicles_kw).max(initial=0)
        if max(off_kw, abs(asked.battery_kw - baseline.battery_kw)) > _SAME_KW:
            self._party.inputs.note(
                f"{self._party.name}: {self._strategy.name} gave other set-points than its "
                "baseline, though no call came. The baseline was carried out. Keep a strategy's "
                "state and random numbers on `self`."
            )
        return baseline


def _uncalled(view: DispatchView) -> DispatchView:
    return replace(view, call_up_mw=0.0, call_down_mw=0.0)
