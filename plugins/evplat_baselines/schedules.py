"""A schedule that no model made, as a plan."""

import numpy as np

from evplat import KW_PER_MW, Floats, Plan, Vehicles


def as_plan(vehicles: Vehicles, schedule_kw: Floats) -> Plan:
    """`schedule_kw` is vehicles by slots. The plan has no objective, and proves no gap."""
    charge_kw, discharge_kw = np.maximum(schedule_kw, 0), np.maximum(-schedule_kw, 0)
    stored_kw = charge_kw.sum(axis=1) * vehicles.charge_efficiency
    stored_kw -= discharge_kw.sum(axis=1) / vehicles.discharge_efficiency
    left = vehicles.replace(energy_kwh=vehicles.energy_kwh + stored_kw * vehicles.dt_h)
    return Plan(
        vehicles,
        charge_kw.sum(axis=0) / KW_PER_MW,
        discharge_kw.sum(axis=0) / KW_PER_MW,
        float(left.need_kwh.sum() / KW_PER_MW),
        np.nan,
        np.nan,
        lambda: schedule_kw,
    )
