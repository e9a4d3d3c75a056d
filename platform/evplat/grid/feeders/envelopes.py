"""Import and export limits under which a feeder's connections add no violation to it.

A firm limit holds whatever the others do, so strategies can plan with it. In each slot, the
capacity that idle connections leave is then shared among those that ask for more.
"""

from functools import cache, lru_cache, partial

import numpy as np

from evplat.arrays import Floats
from evplat.grid.feeders.engine import Flow
from evplat.grid.feeders.headroom import Headroom, PowerRequests, Sensitivities
from evplat.grid.feeders.places import Limits
from evplat.grid.feeders.study import FeederStudy, OperatingPoint

_LARGEST_KW = 1e6
_PROBE_KW = (1.0, 50.0)
# A measured load has a new value in every slot. Firm limits are then found on a grid this fine.
_SCALE_GRID = 0.02


class Envelopes:
    """A feeder's operating envelopes. `weight` is each connection's vehicles, `most` its rating."""

    def __init__(self, feeder: FeederStudy, weight: Floats, most: Limits) -> None:
        self._feeder = feeder
        self._weight = weight
        self.is_shared = np.count_nonzero(weight) > 1
        if not self.is_shared:
            most = Limits(np.full(len(weight), np.inf), np.full(len(weight), np.inf))
        self._most = Limits(*(np.minimum(kw, _LARGEST_KW) * (weight > 0) for kw in most))
        self._firm_at = lru_cache(maxsize=1024)(self._find_firm)
        self.firm = lru_cache(maxsize=8)(self._firm_between)
        """Connections by slots, from a first slot to an end."""
        self._sensitivities = cache(self._find_sensitivities)

    def _firm_between(self, first: int, end: int) -> Limits:
        limits = []
        for state in self._feeder.states(first, end):
            around = [state]
            if state.moment is None and not self._feeder.load_scale.known_in_advance:
                exact = state.load_scale / _SCALE_GRID
                steps = np.floor(exact), np.ceil(exact)
                around = [OperatingPoint(step * _SCALE_GRID, None) for step in steps]
            limits.append(np.min([self._firm_at(one) for one in around], axis=0))
        return Limits(*np.transpose(limits, (1, 2, 0)))

    def allowed_kw(self, slot: int, wanted_kw: Floats, weight: Floats, fixed_kw: Floats) -> Floats:
        """The unsigned kW granted to each connection. In `wanted_kw`, consumption is positive."""
        (state,) = self._feeder.states(slot, slot + 1)
        headroom = self._headroom(state)
        if headroom is None:
            return np.zeros(len(wanted_kw))
        firm = self.firm(slot, slot + 1)
        promised_kw = np.where(
            wanted_kw > 0, firm.import_kw[:, 0] - fixed_kw, firm.export_kw[:, 0] + fixed_kw
        )
        wanted_kw = wanted_kw * (self._weight > 0)
        return headroom.share(
            PowerRequests(wanted_kw, np.maximum(weight, 1), np.maximum(promised_kw, 0), fixed_kw)
        )

    def _headroom(self, state: OperatingPoint) -> Headroom | None:
        base = self._feeder.base_flow(state)
        solve = partial(self._feeder.flow, state)
        return Headroom(solve, base, self._sensitivities, self._feeder.settings) if base else None

    def _find_firm(self, state: OperatingPoint) -> Limits:
        if np.isnan(state.load_scale):
            return Limits(self._weight * np.nan, self._weight * np.nan)
        headroom, nothing = self._headroom(state), np.zeros(len(self._weight))
        if headroom is None:
            return Limits(nothing, nothing)
        both_ways = (self._most.import_kw, -self._most.export_kw)
        requests = (PowerRequests(kw, self._weight, nothing, nothing) for kw in both_ways)
        return Limits(*(headroom.share(one, ignore_relief=True) for one in requests))

    def _find_sensitivities(self) -> Sensitivities:
        """Linearise at the run's first slot, under less load if that does not converge."""
        (state,) = self._feeder.states(0, 1)
        idle_kw, base = np.zeros(len(self._weight)), None
        for share in (1.0, 0.5, 0.1, 0.0):
            lighter = state._replace(load_scale=share * state.load_scale)
            solve = partial(self._feeder.solve, lighter, controls=False)
            if base := solve(idle_kw):
                break
        assert isinstance(base, Flow)
        copies = self._feeder.settings.copies
        probe_kw = np.clip(self._weight / copies, *_PROBE_KW) * copies
        return Sensitivities(solve, base, probe_kw * (self._weight > 0))
