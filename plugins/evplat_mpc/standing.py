"""A plan that is being followed, and the news that ends it."""

from dataclasses import dataclass

import numpy as np

from evplat import KW_PER_MW, DispatchView, Floats, Vehicles
from evplat_mpc.diary import MOST_VEHICLES
from evplat_mpc.solving import Answer

_SAME_KWH = 1e-4


@dataclass(frozen=True)
class Standing:
    view: DispatchView
    """The view that it answered."""
    answer: Answer
    lasts: int
    """For how many slots it may be followed."""

    def age(self, view: DispatchView) -> int:
        return view.slot - self.view.slot

    def power_kw(self, view: DispatchView) -> Floats:
        """Vehicles that came since wait for the next plan, if they can."""
        plan = self.answer.plan
        planned_kw = plan.power_kw(view.vehicles, self.age(view))
        if self.age(view) == 0:
            return planned_kw
        new = ~np.isin(view.vehicles.id, self.view.vehicles.id)
        return (
            np.where(new, np.maximum(view.room.least_kw, 0), planned_kw)
            if new.any()
            else planned_kw
        )

    def holds(self, view: DispatchView) -> bool:
        age, then = self.age(view), self.view
        if not 0 <= age < min(self.lasts, then.slots) or then.times[age] != view.times[0]:
            return False
        if view.published_slots + age != then.published_slots or not self._same_terms(view):
            return False
        # Planning a large fleet takes seconds, so it is not done at every arrival.
        return len(view.vehicles) > MOST_VEHICLES or self._same_vehicles(view.vehicles, age)

    def _same_terms(self, view: DispatchView) -> bool:
        age, then = self.age(view), self.view
        both = min(view.slots, then.slots - age)
        before = {"price": then.price} | vars(then.site)
        return all(
            np.array_equal(values[:both], before[name][age : age + both])
            for name, values in ({"price": view.price} | vars(view.site)).items()
            if isinstance(values, np.ndarray) and before[name] is not None
        )

    def _same_vehicles(self, now: Vehicles, age: int) -> bool:
        """Whether nobody came or left early, and each battery is where the plan put it."""
        then = self.view.vehicles
        kw = self.answer.plan.schedule_kw[: len(then)]
        _, kept, here = np.intersect1d(then.id, now.id, return_indices=True)
        if len(here) < len(now) or np.delete(kw, kept, axis=0)[:, age:].any():
            return False
        stored = np.maximum(kw[:, :age], 0).sum(axis=1) * then.charge_efficiency
        drawn = np.maximum(-kw[:, :age], 0).sum(axis=1) / then.discharge_efficiency
        planned_kwh = then.energy_kwh + (stored - drawn) * then.dt_h
        errors = (
            planned_kwh[kept] - now.energy_kwh[here],
            then.target_kwh[kept] - now.target_kwh[here],
            (then.departure_slot[kept] - age - now.departure_slot[here]) * now.need_kwh[here],
        )
        return bool(np.abs(errors).max(initial=0) < _SAME_KWH)

    def battery_kw(self, view: DispatchView) -> float:
        return float(self.answer.battery_mw[self.age(view)] * KW_PER_MW)
