"""One plan for a whole run, read off as each view comes."""

import pandas as pd

from evplat import Floats, Vehicles, View


class WholeRun:
    def __init__(self, view: View) -> None:
        self._plan = view.cheapest_plan()
        self._start = view.times[0]

    def vehicles_mw(self, view: View) -> Floats:
        return self._plan.net_mw[self._slot(view) :]

    def battery_mw(self, view: View) -> Floats:
        assert self._plan.battery_mw is not None
        return self._plan.battery_mw[self._slot(view) :]

    def power_kw(self, view: View, vehicles: Vehicles, ahead: int) -> Floats:
        return self._plan.power_kw(vehicles, self._slot(view) + ahead)

    def _slot(self, view: View) -> int:
        """The view's first slot in the plan."""
        return round(float((view.now - self._start) / pd.Timedelta(hours=view.dt_h)))
