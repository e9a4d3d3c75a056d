"""One plan for a whole run, read off as each view comes."""

import numpy as np

from evplat import EnergyCost, FleetModel, Floats, Vehicles, View, solve

# It is solved only once, so it can afford to branch for longer.
_MOST_BINARIES = 200
_CENT = 0.01
_PROVED = 1e-5


class WholeRun:
    def __init__(self, view: View) -> None:
        terms = {"energy": EnergyCost(view.price)}
        self._plan = solve(FleetModel(view.vehicles, view.site, terms, _MOST_BINARIES), view.solver)
        self._other_mw = view.site.other_mw
        meter_mw = self._plan.net_mw + self._other_mw
        if self._plan.battery_mw is not None:
            meter_mw = meter_mw + self._plan.battery_mw
        self.peaks = [(peak, peak.reached_mw(meter_mw)) for peak in view.site.peaks]
        """Each demand charge, and the MW that the plan reaches in it."""
        self._start_s = view.now.timestamp()

    def doubts(self) -> list[str]:
        """A sentence if the plan is not proved to be the cheapest."""
        gap = self._plan.gap
        if gap <= max(_CENT, _PROVED * abs(self._plan.objective)):
            return []
        by = f", which may be up to {gap:,.2f} lower" if np.isfinite(gap) else ""
        return [f"its plan of the run is not proved to give the least bill{by}."]

    def vehicles_mw(self, view: View) -> Floats:
        return self._plan.net_mw[self._slot(view) :]

    def battery_mw(self, view: View) -> Floats:
        assert self._plan.battery_mw is not None
        return self._plan.battery_mw[self._slot(view) :]

    def least_meter_mw(self, view: View) -> Floats:
        """The planned meter where the solar is turned down, and else no floor."""
        decisions = self._plan.decisions
        curtails = decisions["curtailed_mw"] > 1e-9
        least_mw = np.where(curtails, decisions["managed_mw"] + self._other_mw, -np.inf)
        return least_mw[self._slot(view) :]

    def power_kw(self, view: View, vehicles: Vehicles, ahead: int) -> Floats:
        return self._plan.power_kw(vehicles, self._slot(view) + ahead)

    def _slot(self, view: View) -> int:
        """The view's first slot in the plan."""
        return round(float(view.now.timestamp() - self._start_s) / (3600 * view.dt_h))
