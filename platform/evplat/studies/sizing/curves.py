"""The least cost against each size, and the price at which a device that is left out would pay."""

from dataclasses import replace
from typing import Any

from evplat.studies.jobs import Outcome
from evplat.studies.sizing.equipment import Equipment, Sizes
from evplat.studies.sizing.optimum import NONE_MWH, Problem
from evplat.studies.sizing.trials import Trials

# Multiples of the optimum at which a size is held, while the others are chosen anew.
_LIMIT_POINTS = 0.7, 0.85, 1.2, 1.5
_DEVICE_POINTS = 0.0, 0.5, 0.75, 1.25, 1.5, 2.0
_LONG_LIMIT_POINTS = 0.85, 1.3
_LONG_DEVICE_POINTS = 0.0, 2.0
# For a device that is not bought: sizes, as shares of the site's peak, whose price must be spent.
_SPENT_POINTS = 0.002, 0.1, 0.3, 1.0
_LONG_SPENT_POINTS = 0.002, 0.3
_MAIN_SIZE = {"battery": "battery_kwh", "solar": "solar_kw"}

Point = tuple[str, Problem]


def points(equipment: Equipment, problem: Problem, best: Sizes, *, is_long: bool) -> list[Point]:
    """Each size's key, with the problems that draw its curve."""
    bought, found = equipment.bought(best), []
    count = (("chargers", best["chargers"]),) if "chargers" in best else ()
    for key, item in equipment.items.items():
        is_device = item.kind in _MAIN_SIZE
        if is_device and item.kind not in bought:
            if key == _MAIN_SIZE[item.kind]:
                shares = _LONG_SPENT_POINTS if is_long else _SPENT_POINTS
                sizes_kw = [problem.peak_kw * share for share in shares]
                for spent in _amounts(equipment, item.kind, sizes_kw):
                    least_spent = item.kind, spent
                    found.append((key, replace(problem, held=count, least_spent=least_spent)))
        elif key != "battery_kw" or not equipment.hours:
            factors: tuple[float, ...] = _DEVICE_POINTS if is_device else _LIMIT_POINTS
            if is_long:
                factors = _LONG_DEVICE_POINTS if is_device else _LONG_LIMIT_POINTS
            sizes = {equipment.rounded(best | {key: best[key] * one})[key] for one in factors}
            for size in sorted(sizes - {best[key]}):
                held = tuple((dict(count) | {key: size}).items())
                found.append((key, replace(problem, held=held)))
    return found


def _amounts(equipment: Equipment, kind: str, sizes: list[float]) -> list[float]:
    """The prices of devices of so many kW, and kWh, as far as the limits allow."""
    items = [item for item in equipment.items.values() if item.kind == kind]
    amounts = {
        sum(one.price * min(size, one.most - one.present) for one in items) for size in sizes
    }
    return sorted(amounts - {0.0})


def rows(
    best: Outcome, annual_cost: float, solutions: list[tuple[str, Outcome]]
) -> list[dict[str, Any]]:
    """A row for each point that serves, and for the optimum, whose cost is `annual_cost`."""
    found = []
    for key, one in [*((key, best) for key in dict(solutions)), *solutions]:
        if "error" not in one and one["short_mwh"] <= best["short_mwh"] + NONE_MWH:
            cost = annual_cost + one["cost"] - best["cost"]
            sizes = {key: round(size, 3) + 0.0 for key, size in one["sizes"].items()}
            found.append({"varied": key, "annual_cost": cost} | sizes)
    return sorted(found, key=lambda row: (row["varied"], row[row["varied"]]))


def battery_share_under_strategy(trials: Trials) -> float | None:
    """The highest share of its price at which a battery that was tried would have paid."""
    equipment, shares = trials.equipment, []
    none = {key: size for key, size in equipment.present.items() if key.startswith("battery")}
    for trial in trials.done.values():
        without = trials.done.get(trials.key(trial.sizes | none), trial)
        price = equipment.yearly_cost(trial.sizes) - equipment.yearly_cost(without.sizes)
        if price > 0 and trials.serves(trial) and trials.serves(without):
            shares.append(max(1 - (trial.annual_cost - without.annual_cost) / price, 0.0))
    return max(shares, default=None)


def break_even(
    equipment: Equipment, best: Outcome, solutions: list[tuple[str, Outcome]]
) -> dict[str, dict[str, float]]:
    """For each device that is not bought: the share of its prices at which some of it would be."""
    found = {}
    for kind in equipment.offers.keys() & _MAIN_SIZE.keys() - equipment.bought(best["sizes"]):
        shares = [
            1 - (one["cost"] - best["cost"]) / (price * equipment.yearly_share(kind))
            for key, one in solutions
            if key == _MAIN_SIZE[kind] and "error" not in one
            if (price := equipment.prices(one["sizes"])[kind])
        ]
        if shares:
            share, offer = min(max(*shares, 0.0), 1.0), equipment.offers[kind]
            keys = [key for key in ("per_kwh", "per_kw", "fixed_cost") if getattr(offer, key, 0)]
            found[kind] = {"share": share} | {key: share * getattr(offer, key) for key in keys}
    return dict(sorted(found.items()))
