"""Import and export limits under which aggregators add no violation to a feeder."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from evplat.arrays import Floats
from evplat.case.schema import Feeder
from evplat.grid.feeders.engine import Flow

# One unit of excess, for a voltage and for a loading. A violation that is there without any
# vehicle may grow by one unit; otherwise it would forbid all charging everywhere.
_VOLTAGE_UNIT_PU, _LOADING_UNIT_PERCENT = 0.005, 5.0
_FIRST_TRY_KW, _LARGEST_KW = 250.0, 1e6
_PRECISION = 0.002


def excess(vm_pu: Floats, loading_percent: Floats, settings: Feeder) -> Floats:
    """How far each low voltage, high voltage and loading is past its limit; negative if within."""
    low, high = settings.min_voltage_pu - vm_pu, vm_pu - settings.max_voltage_pu
    over = (loading_percent - settings.max_loading_percent) / _LOADING_UNIT_PERCENT
    return np.concatenate([low / _VOLTAGE_UNIT_PU, high / _VOLTAGE_UNIT_PU, over], axis=-1)


def connection_limits_kw(
    solve: Callable[[Floats], Flow | None], count: int, settings: Feeder
) -> Floats:
    """Connections by import and export.

    Each gets an equal share of what it could take alone. Any mix of powers within those shares is
    an average of states that were checked, so it holds as far as the feeder is convex.
    """
    base = solve(np.zeros(count))
    if base is None:
        return np.zeros((count, 2))
    already = excess(base.vm_pu, base.loading_percent, settings)
    allowed = np.where(already > 0, already + 1, 0)

    def worst(kw: float, direction: Floats) -> float:
        flow = solve(kw * direction)
        return (
            1e3
            if flow is None
            else float((excess(flow.vm_pu, flow.loading_percent, settings) - allowed).max())
        )

    def alone(direction: Floats) -> float:
        safe, beyond = 0.0, _FIRST_TRY_KW
        while worst(beyond, direction) <= 0:
            safe, beyond = beyond, 4 * beyond
            if safe > _LARGEST_KW:
                return safe
        edge = brentq(worst, safe, beyond, (direction,), xtol=0.01, rtol=_PRECISION)
        return max(float(edge) * (1 - 2 * _PRECISION) - 0.02, 0.0)

    return np.array([[alone(unit) / count, alone(-unit) / count] for unit in np.eye(count)])
