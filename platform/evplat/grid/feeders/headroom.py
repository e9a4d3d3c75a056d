"""How much each connection may take from a feeder without adding a violation.

A linear model of the feeder proposes fair shares, a power flow checks them, and its answer corrects
the model for the next proposal. Only powers that a power flow has passed are returned.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from evplat.arrays import Floats, kernel
from evplat.case.schema import Feeder
from evplat.grid.feeders.engine import Flow

Solve: TypeAlias = Callable[[Floats], Flow | None]

# A violation that is there without any vehicle may grow by this much; otherwise it would forbid
# all charging everywhere.
VOLTAGE_GROWTH_PU = 0.005
LOADING_GROWTH_PERCENT = 5.0
# Below these shares of the largest effect on a voltage or a current, a connection is not held
# responsible for it. Else one weak street would ration a whole town.
_LEAST_VOLTAGE_SHARE = 0.01
_LEAST_CURRENT_SHARE = 0.05
_NOISE_PU = 1e-9
_NOISE_PERCENT = 1e-6
_MARGIN = 0.003
_CLOSE = 0.01
_ROUNDS = 8
_HALVINGS = 6


class Sensitivities:
    """What a kW at each connection does to each voltage and current, with controls held."""

    def __init__(self, solve: Solve, base: Flow, probe_kw: Floats) -> None:
        self.rows = np.cumsum(probe_kw > 0) - 1
        """Each probed connection's place in the matrices."""
        probed = np.flatnonzero(probe_kw)
        volts = np.zeros((len(probed), len(base.vm_pu)), np.float32)
        amps = np.zeros((len(probed), len(base.current_percent)), np.complex64)
        for row, connection in enumerate(probed):
            kw = np.where(np.arange(len(probe_kw)) == connection, probe_kw, 0.0)
            while (flow := solve(kw)) is None and kw[connection] > 1e-3:
                kw = kw / 10
            if flow is not None:
                volts[row] = (flow.vm_pu - base.vm_pu) / kw[connection]
                amps[row] = (flow.current_percent - base.current_percent) / kw[connection]
        largest = np.take_along_axis(amps, np.abs(amps).argmax(axis=0)[None], axis=0)[0]
        self.rotation = np.exp(-1j * np.angle(largest))
        """Rotates each current phasor so that its largest sensitivity is real and positive."""
        along = (amps * self.rotation).real
        parts = (
            _without_small(volts, _LEAST_VOLTAGE_SHARE, _NOISE_PU),
            _without_small(along, _LEAST_CURRENT_SHARE, _NOISE_PERCENT),
        )
        self.matrix = sparse.hstack(parts, format="csr", dtype=float)
        """Probed connections by voltages and then currents."""


def _without_small(effects: np.ndarray, least_share: float, noise: float) -> sparse.csr_array:
    size = np.abs(effects)
    return sparse.csr_array(
        np.where(size >= np.maximum(least_share * size.max(axis=0), noise), effects, 0)
    )


@dataclass(frozen=True)
class PowerRequests:
    """What the connections ask of the feeder, in kW. Those of weight zero ask nothing."""

    wanted_kw: Floats
    """Consumption positive."""
    weight: Floats
    promised_kw: Floats
    """Each one's firm limit, unsigned, which it gets whenever the power flow allows."""
    fixed_kw: Floats
    """Load that cannot be cut."""


class _Bounds(NamedTuple):
    low_pu: Floats
    high_pu: Floats
    most_percent: Floats


class _LinearModel:
    """The feeder's voltages and currents as linear functions of the requested powers."""

    def __init__(
        self, effects: Sensitivities, requests: PowerRequests, bounds: _Bounds, ignore_relief: bool
    ) -> None:
        self._rotation = effects.rotation
        self._requests = requests
        self._bounds = bounds
        self._ignore_relief = ignore_relief
        self._asking = asking = np.flatnonzero(requests.wanted_kw)
        ways = sparse.diags_array(np.sign(requests.wanted_kw[asking]))
        self._effect = sparse.csc_array(ways @ effects.matrix[effects.rows[asking]])
        self._wanted_kw = np.abs(requests.wanted_kw[asking])
        self._most_rise = self._wanted_kw @ self._effect.maximum(0)
        self._most_fall = self._most_rise - self._wanted_kw @ self._effect

    def shares(self, kw: Floats, flow: Flow, margin: float) -> Floats:
        """Fair shares of the headroom less a margin, linearised at the power flow of `kw`."""
        bounds, requests, asking = self._bounds, self._requests, self._asking
        current = flow.current_percent * self._rotation
        most = np.sqrt(np.maximum(bounds.most_percent**2 - current.imag**2, 0))
        without = np.r_[flow.vm_pu, current.real] - kw[asking] @ self._effect
        room_up = np.r_[bounds.high_pu, most] - without
        room_down = without - np.r_[bounds.low_pu, -most]
        up = np.flatnonzero(self._most_rise > np.maximum((1 - margin) * room_up, 1e-12))
        down = np.flatnonzero(self._most_fall > np.maximum((1 - margin) * room_down, 1e-12))
        effect = self._effect[:, np.r_[up, down]].toarray(order="C")
        effect[:, len(up) :] *= -1
        room = np.r_[room_up[up], room_down[down]]
        shares = np.zeros(len(kw))
        shares[asking] = fill(
            np.maximum(effect, 0, out=effect) if self._ignore_relief else effect,
            room - margin * np.abs(room),
            np.minimum(requests.promised_kw[asking], self._wanted_kw),
            self._wanted_kw,
            requests.weight[asking],
        )
        return shares


class Headroom:
    """Shares a feeder's spare capacity in one slot."""

    def __init__(
        self, solve: Solve, base: Flow, effects: Callable[[], Sensitivities], settings: Feeder
    ) -> None:
        self._solve = solve
        self._base = base
        self._sensitivities = effects
        low, high, vm_pu = settings.min_voltage_pu, settings.max_voltage_pu, base.vm_pu
        most, loading = settings.max_loading_percent, np.abs(base.current_percent)
        self._bounds = _Bounds(
            low_pu=np.where(vm_pu < low, vm_pu - VOLTAGE_GROWTH_PU, low),
            high_pu=np.where(vm_pu > high, vm_pu + VOLTAGE_GROWTH_PU, high),
            most_percent=np.where(loading > most, loading + LOADING_GROWTH_PERCENT, most),
        )

    def share(self, requests: PowerRequests, *, ignore_relief: bool = False) -> Floats:
        """The unsigned kW that each connection may have, with all of them drawing at once.

        One load can make room for another, as load on one phase raises the voltage of the next.
        With `ignore_relief` no share counts on that, so each holds even if others go unused.
        """
        wanted, sign = np.abs(requests.wanted_kw), np.sign(requests.wanted_kw)

        def flow_at(kw: Floats) -> Flow | None:
            return self._solve(requests.fixed_kw + sign * kw)

        kw, flow = (0 * wanted, self._base) if ignore_relief else (wanted, flow_at(wanted))
        if not wanted.any() or (not ignore_relief and self._is_safe(flow)):
            return wanted
        if flow is None:
            kw, flow = 0 * wanted, flow_at(0 * wanted) or self._base
        model = _LinearModel(self._sensitivities(), requests, self._bounds, ignore_relief)
        best, margin = None, _MARGIN
        for number in range(_ROUNDS):
            proposed = model.shares(kw, flow, margin)
            if best is kw and _is_near(proposed, kw):
                break
            while (found := flow_at(proposed)) is None and not _is_near(proposed, kw):
                proposed = (proposed + kw) / 2
            if found is None:
                break
            kw, flow = proposed, found
            if self._is_safe(flow):
                best = kw
            elif number:
                margin *= 2
        if best is None:
            least = np.minimum(requests.promised_kw, wanted)
            best = least if self._is_safe(flow_at(least)) else 0 * least
        return best if best is kw else self._bisect(flow_at, best, kw)

    def _is_safe(self, flow: Flow | None) -> bool:
        low_pu, high_pu, most_percent = self._bounds
        return flow is not None and bool(
            np.all((flow.vm_pu >= low_pu) & (flow.vm_pu <= high_pu))
            and np.all(np.abs(flow.current_percent) <= most_percent)
        )

    def _bisect(self, flow_at: Solve, safe: Floats, beyond: Floats) -> Floats:
        """Bisect from safe powers towards unsafe ones. The linear model misses a tap's step."""
        for _ in range(_HALVINGS):
            if _is_near(safe, beyond):
                break
            middle = (safe + beyond) / 2
            safe, beyond = (middle, beyond) if self._is_safe(flow_at(middle)) else (safe, middle)
        return safe


def _is_near(kw: Floats, other_kw: Floats) -> bool:
    return bool(np.all(np.abs(kw - other_kw) <= _CLOSE * np.maximum(kw, other_kw) + 1e-3))


def fill(effect: Floats, room: Floats, least_kw: Floats, most_kw: Floats, weight: Floats) -> Floats:
    """Progressive filling: max-min fair kW per weight, with `kw @ effect <= room` if possible.

    `effect` is connections by limits. Nobody gets less than `least_kw`. A limit that is reached
    stops only those who add to it.
    """
    levels = np.zeros(len(weight))
    _fill_levels(
        effect, room - least_kw @ effect, weight, least_kw / weight, most_kw / weight, levels
    )
    return np.clip(levels * weight, least_kw, most_kw)


@kernel("F2 W1 F1 F1 F1 W1")
def _fill_levels(
    effect: Floats, room: Floats, weight: Floats, start: Floats, stop: Floats, levels: Floats
) -> None:
    slope, level = np.zeros(len(room)), 0.0
    rising, event = np.zeros(len(weight), np.bool_), start.copy()
    while True:
        step, reached = event.min() - level, -1
        if step == np.inf:
            return
        if step > 0:
            for limit in range(len(room)):
                if slope[limit] > 1e-15 and room[limit] < slope[limit] * step:
                    step, reached = max(room[limit], 0.0) / slope[limit], limit
            room -= slope * step
        level = level + step if reached >= 0 else event.min()
        for one in range(len(weight)):
            stopped = reached >= 0 and effect[one, reached] > 0 and event[one] < np.inf
            if not (stopped or event[one] <= level):
                continue
            starts = not (stopped or rising[one])
            if starts or rising[one]:
                change = weight[one] if starts else -weight[one]
                for limit in range(len(room)):
                    slope[limit] += change * effect[one, limit]
            rising[one], levels[one] = starts, level
            event[one] = max(stop[one], level) if starts else np.inf
        if reached >= 0:
            room[reached] = np.inf
