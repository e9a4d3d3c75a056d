"""The sizes near a start that cost least under a strategy, of those that serve its drivers."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from evplat.studies.sizing.equipment import LIMITS, Equipment, Sizes
from evplat.studies.sizing.trials import Trial, Trials

# Shares by which sizes are raised until they serve. Those of one pair are run side by side.
_GROWTH = (0.03, 0.08), (0.15, 0.3), (0.6, 1.2), (2.5, 5.0)
# A direction's first step, as a share of the size. It is halved twice.
_FIRST_STEP = {"connection_kw": 0.08, "chargers": 0.12}
_FIRST_DEVICE_STEP = 0.25
_HALVINGS = 2
# Where there is no battery, some of these shares of the peak are tried.
_TRIAL_SHARES = 0.08, 0.25
_BATTERY_HOURS = 2.0
_MOST_ROUNDS = 12
_LEAST_GAIN = 1e-4


def grown(trials: Trials, start: Sizes, peak_kw: float, only: Collection[str] = ()) -> Trial:
    """The first sizes from the start upwards that serve, or else those that serve best.

    If `only` names some sizes, the others stay.
    """
    equipment, tried = trials.equipment, [trials.at(start)]
    kept = {key: size for key, size in start.items() if only and key not in only}
    for shares in _GROWTH:
        if trials.serves(trials.best(tried)):
            break
        tried += trials.at_each([_raised(equipment, start, one, peak_kw) | kept for one in shares])
    return trials.best(tried)


def _raised(equipment: Equipment, start: Sizes, share: float, peak_kw: float) -> Sizes:
    """A larger connection and more chargers; and a larger battery, if the connection cannot be."""
    sizes = {key: size * (1 + share * (key in LIMITS)) for key, size in start.items()}
    connection = equipment.items.get("connection_kw")
    if "battery_kw" in sizes and (connection is None or sizes["connection_kw"] > connection.most):
        added_kw = share * max(start["battery_kw"], peak_kw / 4)
        sizes["battery_kw"] += added_kw
        sizes["battery_kwh"] += max(share * start["battery_kwh"], added_kw * _BATTERY_HOURS)
    return equipment.rounded(sizes)


@dataclass
class _Direction:
    step: Sizes
    halvings_left: int = _HALVINGS
    signs: tuple[int, ...] = (1, -1)

    def moved(self, equipment: Equipment, sizes: Sizes, sign: int) -> Sizes:
        """A step is at least one whole unit."""
        moved = dict(sizes)
        for key, step in self.step.items():
            unit = equipment.items[key].unit
            moved[key] += sign * (max(round(step / unit), 1) * unit if unit else step)
        return equipment.rounded(moved)

    def halve(self, sizes: Sizes) -> None:
        """Halve the step. While it exceeds half the size, that uses up none of the halvings."""
        is_large = any(0 < sizes[key] < 2 * step for key, step in self.step.items())
        self.step = {key: step / 2 for key, step in self.step.items()}
        self.halvings_left -= not is_large
        self.signs = 1, -1


def best_nearby(trials: Trials, start: Sizes, peak_kw: float, *, coarse: bool = False) -> Trial:
    """A compass search. Each round tries every direction at once, and takes those that gain.

    A `coarse` one, for costs that are only estimates, stops a step earlier.
    """
    equipment, best = trials.equipment, grown(trials, start, peak_kw)
    if not trials.serves(best):  # then the cheapest is sought that serves about as well
        trials = replace(trials, unavoidable_mwh=best.unserved_mwh)
    if best.sizes.get("battery_kwh") == 0:
        best = _with_a_buffer(trials, best, _TRIAL_SHARES[: 1 if coarse else None])
    directions = _directions(equipment, best.sizes)
    for _ in range(_MOST_ROUNDS):
        moves = [
            (direction, sign, direction.moved(equipment, best.sizes, sign))
            for direction in directions
            for sign in direction.signs
        ]
        trials.at_each([sizes for *_, sizes in moves])
        gains, together = [], best.sizes
        for direction in directions:
            own = {sign: trials.at(sizes) for one, sign, sizes in moves if one is direction}
            better = [sign for sign, trial in own.items() if _gains(trials, trial, best)]
            if not better:
                direction.halve(best.sizes)
                continue
            sign = min(better, key=lambda one: own[one].annual_cost)
            direction.signs = (sign,)
            gains.append(own[sign])
            together = direction.moved(equipment, together, sign)
        if gains:
            best = trials.best([*gains, trials.at(together)])
        if not (directions := [one for one in directions if one.halvings_left >= coarse]):
            break
    return best


def _with_a_buffer(trials: Trials, best: Trial, shares: Sequence[float]) -> Trial:
    """A battery that foresight does without may pay against what a strategy cannot foresee."""
    peak_kw = max(max(one["meter_kw"]) for one in best.outcomes)
    batteries = (
        {"battery_kw": share * peak_kw, "battery_kwh": share * peak_kw * _BATTERY_HOURS}
        for share in shares
    )
    tried = trials.at_each([trials.equipment.rounded(best.sizes | one) for one in batteries])
    return trials.best([best, *tried])


def _gains(trials: Trials, trial: Trial, best: Trial) -> bool:
    is_cheaper = trial.annual_cost < best.annual_cost - _LEAST_GAIN * abs(best.annual_cost)
    return is_cheaper and trials.serves(trial)


def _directions(equipment: Equipment, sizes: Sizes) -> list[_Direction]:
    """One direction for each size. A battery has two: its power, and power and energy together."""
    steps = {key: size * _FIRST_STEP.get(key, _FIRST_DEVICE_STEP) for key, size in sizes.items()}
    directions = [
        _Direction({key: step})
        for key, step in steps.items()
        if step and key != "battery_kwh" and not (key == "battery_kw" and equipment.hours)
    ]
    if steps.get("battery_kwh"):
        directions.append(_Direction({key: steps[key] for key in ("battery_kwh", "battery_kw")}))
    return directions
