"""Additions to the paper: orders sped up or paused, for a tight connection or for the award.

A pace multiplies an order's rate. The slot's model is then built and solved as usual.
"""

import numpy as np

from evplat import Bools, Floats
from evplat_triple_benefit.orders import Groups
from evplat_triple_benefit.scheduler import Slot

_PAUSED, _LISTED, _FULL_POWER = 0.0, 1.0, np.inf
# A connection is tight once the orders, and one more at full power, would take this share of it.
_TIGHT_SHARE = 0.5
# An order is paused only if full power for this share of its remaining stay would complete it.
_MOST_URGENCY_PAUSED = 0.5


def headroom_kw(slot: Slot, charger_kw: float) -> float:
    """The import limit's spare power if the connection is tight, and otherwise 0.

    Using it now leaves room later for unexpected arrivals.
    """
    limit_kw, asked_kw = slot.problem.limits_kw[1], np.maximum(slot.problem.kw, 0).sum()
    tight = asked_kw + charger_kw > _TIGHT_SHARE * limit_kw
    return float(max(limit_kw - asked_kw, 0)) if tight else 0.0


def for_tight_groups(slot: Slot, groups: Groups) -> Floats:
    """Paces: full power for orders that a group's limit would keep charging for long."""
    held_back = groups.later_share_kw() < groups.vehicles.charge_kw
    return np.where(held_back & (slot.orders.urgency > _TIGHT_SHARE), _FULL_POWER, _LISTED)


def sped_up(slot: Slot, served: Bools, extra_kw: float, dt_h: float) -> Floats:
    """Paces: full power for the most urgent served orders, adding at most `extra_kw`."""
    problem, orders = slot.problem, slot.orders
    most_kw = min(problem.limits_kw[1], problem.ramp_kw, problem.flat_kw[1])
    room_kw = min(extra_kw, most_kw - np.maximum(problem.kw, 0) @ served)
    step_kw = (orders.most_kwh - orders.slot_kwh) / dt_h
    chosen = _choose_up_to(served & orders.charging, -orders.urgency, step_kw, room_kw)
    return np.where(chosen, _FULL_POWER, _LISTED)


def paused(slot: Slot, served: Bools, less_kw: float) -> Floats:
    """Paces: a pause for the least urgent served orders, shedding at most `less_kw`."""
    orders = slot.orders
    patient = served & orders.charging & (orders.urgency <= _MOST_URGENCY_PAUSED)
    return np.where(
        _choose_up_to(patient, orders.urgency, slot.problem.kw, less_kw), _PAUSED, _LISTED
    )


def _choose_up_to(among: Bools, rank: Floats, kw: Floats, most_kw: float) -> Bools:
    """Choose orders, lowest rank first, until their powers would pass `most_kw`."""
    queue = np.flatnonzero(among & (kw > 0) & (kw <= most_kw + 1e-9))
    queue = queue[np.argsort(rank[queue], kind="stable")]
    chosen = np.zeros(len(among), bool)
    chosen[queue] = np.cumsum(kw[queue]) <= most_kw + 1e-9
    return chosen
