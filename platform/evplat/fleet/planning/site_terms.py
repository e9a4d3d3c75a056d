"""The terms that a stationary battery and demand charges add to a site's model."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from evplat.arrays import KW_PER_MW, Floats, Ints
from evplat.fleet.physics.battery import Battery
from evplat.tariffs.peaks import Peak

if TYPE_CHECKING:
    from evplat.fleet.planning.site_model import SiteModel

# Per MWh. Where all else is equal, a battery fills early and then rests, ready for a peak.
_HOLDING = 1e-3
_CYCLING = 1e-3
# Per MW. It keeps a stepped charge's level on the peak.
_LEVEL = 1e-3


@dataclass(frozen=True)
class Staircase:
    """A stepped charge. Upper bounds on its two variables choose the step."""

    level: str
    saving: str
    """What is saved against the top step."""
    edges_mw: Floats
    """Each step's highest peak, from the step that is paid already."""
    costs: Floats
    """What each costs beyond that one."""

    def uppers(self, step: int) -> dict[str, Floats]:
        saving = self.costs[-1:] - self.costs[step]
        return {self.level: self.edges_mw[step : step + 1], self.saving: saving}


def add_battery(model: "SiteModel", battery: Battery, net_cost: Floats) -> None:
    """`energy = previous + (eta_c*charge - discharge/eta_d)*dt`, within its ratings."""
    dt_h, slots, most_mw = model.dt_h, model.slots, battery.kw / KW_PER_MW
    charging = (battery.charge_wear + net_cost) * dt_h
    discharging = (battery.discharge_wear + _CYCLING - net_cost) * dt_h
    model.add_variables("battery_charge_mw", 0, most_mw, charging)
    model.add_variables("battery_discharge_mw", 0, most_mw, discharging)
    model.add_variables("battery_mwh", 0, battery.kwh / KW_PER_MW, -_HOLDING / slots)
    every = np.arange(slots)
    rise = _entries(
        np.r_[np.ones(slots), -np.ones(slots - 1)],
        np.r_[every, every[1:]],
        np.r_[every, every[:-1]],
        (slots, slots),
    )
    terms = {
        "battery_mwh": rise,
        "battery_charge_mw": -battery.charge_efficiency * dt_h,
        "battery_discharge_mw": dt_h / battery.discharge_efficiency,
    }
    model.add_rows("battery", terms, "=", (every == 0) * battery.energy_kwh / KW_PER_MW)


def battery_end_value(battery: Battery, buy: Floats) -> float:
    """Per MWh left in it: what putting that back would cost at the cheapest time."""
    refill = buy.min() / battery.charge_efficiency
    return max(float(refill), 0.0) * battery.outlasts_view


def add_peak(model: "SiteModel", peak: Peak, name: str) -> None:
    """`level >= the mean of the highest days`, and the cost of its rise beyond what is paid."""
    level = f"{name}_mw"
    if peak.terms.steps:
        paid_mw = 0.0
        _add_steps(model, peak, name, level)
    else:
        paid_mw = max(peak.so_far_mw, peak.terms.above_kw / KW_PER_MW)
        model.add_variables(level, lower=0, cost=peak.price_per_mw, dimension=None)
    if peak.highest_days == 1:
        _bound_intervals(model, peak, name, level, np.zeros(len(peak.slots), np.int64), paid_mw)
    else:
        _add_highest_days(model, peak, name, level, paid_mw)


def _add_steps(model: "SiteModel", peak: Peak, name: str, level: str) -> None:
    paid = peak.cost(peak.so_far_mw)
    steps = [step for step in peak.terms.steps if step.price * peak.share >= paid]
    edges_mw = np.array([(step.up_to_kw or np.inf) / KW_PER_MW for step in steps])
    costs = np.array([step.price * peak.share - paid for step in steps])
    saving, cost = f"{name}_saving", f"{name}_cost"
    model.add_variables(level, lower=0, cost=_LEVEL, dimension=None)
    model.add_variables(saving, 0, costs[-1], dimension=None)
    model.add_variables(cost, cost=1.0, dimension=None)
    model.add_rows(f"{name}_step", {cost: _ones(1), saving: _ones(1)}, "=", costs[-1], name)
    model.staircases.append(Staircase(level, saving, np.maximum(edges_mw, peak.so_far_mw), costs))


def _bound_intervals(
    model: "SiteModel", peak: Peak, name: str, bound: str, place: Ints, free_mw: float
) -> None:
    """Each interval's mean at the meter is at most `free_mw` plus its entry of `bound`."""
    count = np.bincount(peak.interval)
    count[0] += len(peak.begun_mw)
    known_mw = np.bincount(peak.interval, model.other_mw[peak.slots] + model.site.margin_mw)
    known_mw[0] += peak.begun_mw.sum()
    intervals = np.arange(len(count))
    own = np.zeros(len(count), np.int64)
    own[peak.interval] = place
    terms = {
        model.managed: _entries(
            1 / count[peak.interval], peak.interval, peak.slots, (len(count), model.slots)
        ),
        bound: _entries(
            -np.ones(len(count)), intervals, own, (len(count), len(model.variables[bound].cost))
        ),
    }
    model.add_rows(f"{name}_intervals", terms, "<=", free_mw - known_mw / count, f"{name}_interval")


def _add_highest_days(
    model: "SiteModel", peak: Peak, name: str, level: str, paid_mw: float
) -> None:
    """The mean of the k highest days is the least `cut + sum(max(day - cut, 0))/k`.

    The period's days after the horizon are taken to peak like the highest that is planned.
    Otherwise a plan would spend their share of the mean.
    """
    highest, repeats = peak.highest_days, min(peak.days_after, peak.highest_days - 1)
    days, excess, cut = f"{name}_day_mw", f"{name}_excess_mw", f"{name}_cut_mw"
    by_day, lowest_mw = f"{name}_day", np.append(peak.daily_mw, 0.0)
    count = len(lowest_mw)
    model.add_variables(days, lower=lowest_mw, dimension=by_day)
    model.add_variables(excess, lower=np.zeros(count), dimension=by_day)
    model.add_variables(cut, lower=0, dimension=None)
    _bound_intervals(model, peak, name, days, peak.day, 0.0)
    each = sparse.eye_array(count, format="coo")
    terms = {days: each, excess: -each, cut: -_ones(count)}
    model.add_rows(f"{name}_excess", terms, "<=", 0, by_day)
    if repeats:
        later = np.full(len(peak.slots), count - 1)
        _bound_intervals(model, peak, f"{name}_later", days, later, 0.0)
    weights = sparse.coo_array(np.append(np.ones(count - 1), repeats)[None] / highest)
    terms = {excess: weights, cut: _ones(1), level: -_ones(1)}
    model.add_rows(f"{name}_mean", terms, "<=", paid_mw, name)


def _entries(values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> sparse.coo_array:
    return sparse.coo_array((values, (rows, columns)), shape)


def _ones(rows: int) -> sparse.coo_array:
    return sparse.coo_array(np.ones((rows, 1)))
