"""What may happen to a new session, judged from the sessions that have ended.

The weights are assumed. They were chosen on four public logs together, and `benchmarks/odds.py`
checks the calibration that they give.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from evplat.arrays import Floats, Ints
from evplat.case.timeline import Timeline
from evplat.fleet.sessions.prediction import (
    FIRST_NEED_KWH,
    FIRST_STAY_H,
    SessionHistory,
    Stays,
    local_clock,
    sorted_median,
)
from evplat.fleet.stay_odds import OUTCOMES

# A session counts less the further its arrival is from the new one's, by a bell curve this wide.
_ARRIVAL_WIDTH_H = 1.5
_OTHER_KIND_OF_DAY = 0.3
# In sessions of the driver's own: what a stranger's weighs, and all strangers' together at most.
_STRANGER = 0.1
_ALL_STRANGERS = 3.0
_ANYONE = 0.2
# Beside the sessions as they were, this share pairs their stays with each other's needs.
_RECOMBINED = 0.2
_NEED_NOISE = 0.2
# Per hour: leaving unforeseen. It grows with the share of very short stays, and with ignorance.
_IRREGULARITY = 0.008
_IGNORANCE = 20.0
# How many outcomes are sessions as they were, recombined ones, and anyone's.
_AS_THEY_WERE, _MIXED, _OTHERS = 100, 36, 24
_NEED_FACTORS = np.exp(_NEED_NOISE * np.resize([1.2, -1.2, 0.0], _MIXED))
_GOLDEN = (5**0.5 - 1) / 2


@cache
def _bands(count: int) -> tuple[Floats, Floats]:
    """The middles and widths of so many bands of chance. Low values get finer steps."""
    edges = np.linspace(0, 1, count + 1) ** 2
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)


class Sample(NamedTuple):
    """Weighted values."""

    values: Floats
    weights: Floats

    def places(self, *counts: int) -> list[tuple[Ints, Floats]]:
        """For each count, so many of them in rising order, and each one's chance."""
        order = np.argsort(self.values, kind="stable")
        total = self.weights[order].cumsum()
        return [
            (order[total.searchsorted(middles * total[-1])], chance)
            for middles, chance in map(_bands, counts)
        ]

    def shuffled(self, count: int) -> Floats:
        """So many evenly spread quantiles, in an order that is unrelated to their size."""
        order, levels = self.values.argsort(), (0.5 + _GOLDEN * np.arange(count)) % 1
        total = self.weights[order].cumsum()
        return np.asarray(self.values[order[total.searchsorted(levels * total[-1])]])

    def density(self, at: Floats, width: float) -> Floats:
        """About how likely values near these are, on a scale on which the likeliest is 1."""
        points = self.shuffled(OUTCOMES)
        density = np.exp(-0.5 * ((at[:, None] - points) / width) ** 2).sum(axis=1)
        return np.asarray(density / max(density.max(), 1e-300))


class Outcomes(NamedTuple):
    stay_h: Floats
    need_kwh: Floats
    chance: Floats
    hazard_per_h: float

    @classmethod
    def independent(cls, stay_h: Sample, need_kwh: Sample, hazard_per_h: float) -> "Outcomes":
        ((places, chance),) = stay_h.places(OUTCOMES)
        return cls(stay_h.values[places], need_kwh.shuffled(OUTCOMES), chance, hazard_per_h)

    @property
    def stays(self) -> Sample:
        return Sample(self.stay_h, self.chance)

    @property
    def needs(self) -> Sample:
        return Sample(self.need_kwh, self.chance)


class Habits:
    """Weighs ended sessions by how like a new one they are: its driver, hour and kind of day."""

    def __init__(self, past: Stays, timeline: Timeline, *, by_kind_of_day: bool) -> None:
        self._past = past
        self._history = SessionHistory(past, np.arange(len(past.need_kwh)))
        self._stay_h = (past.departure_slot - past.arrival_slot) * timeline.dt_h
        self._hour, _ = local_clock(past.arrival_slot, timeline)
        # A Friday evening is like a weekend, and a Sunday evening is not.
        _, is_weekend = local_clock(past.arrival_slot + 12 / timeline.dt_h, timeline)
        self._day = is_weekend * by_kind_of_day

    def of_session(self, session: int) -> Outcomes:
        """For a session of `past`, from those that had ended when its first slot began."""
        past, history = self._past, self._history
        moment = np.floor(past.arrival_slot[session])
        own = history.of_driver(past.driver[session], moment)
        if not len(own):
            own = history.of_station(past.station[session], moment)
        return self._outcomes(
            own, history.of_anyone(moment), self._hour[session], self._day[session]
        )

    def of_stranger(self, hour: float, moment: float) -> Outcomes:
        """For a driver who has never been seen, arriving at a clock hour on a working day."""
        anyone = self._history.of_anyone(moment)
        return self._outcomes(anyone[:0], anyone, hour, 0.0)

    def _outcomes(self, own: Ints, anyone: Ints, hour: float, day: float) -> Outcomes:
        if not len(anyone):
            stay_h = Sample(np.linspace(0.01, 2, OUTCOMES) * FIRST_STAY_H, np.ones(OUTCOMES))
            return Outcomes.independent(stay_h, Sample(np.array([FIRST_NEED_KWH]), np.ones(1)), 1.0)
        sessions = np.concatenate([own, anyone])
        later_h = (self._hour[sessions] - hour + 12) % 24 - 12
        weights = np.exp(-0.5 * (later_h / _ARRIVAL_WIDTH_H) ** 2) + 1e-9
        weights[self._day[sessions] != day] *= _OTHER_KIND_OF_DAY
        weights[len(own) :] *= min(_STRANGER, _ALL_STRANGERS / weights[len(own) :].sum())
        counts = weights > 1e-3 * weights[len(own) :].max()
        sessions, later_h, weights = sessions[counts], later_h[counts], weights[counts]
        stays = Sample(_aligned(self._stay_h[sessions], later_h, weights), weights)
        needs = Sample(self._past.need_kwh[sessions], weights)
        any_needs = Sample(self._past.need_kwh[anyone], np.ones(len(anyone)))
        (joint, chance), (mixed, mixed_chance) = stays.places(_AS_THEY_WERE, _MIXED)
        levels, other_chance = _bands(_OTHERS)
        rising_h = np.sort(self._stay_h[anyone])
        other_stay_h = rising_h[np.ceil(levels * len(anyone)).astype(np.int64) - 1]
        alike = weights.sum() / (weights.sum() + _ANYONE)
        is_short = rising_h < sorted_median(rising_h) / 2
        as_they_were = stays.values[joint], needs.values[joint], chance * alike * (1 - _RECOMBINED)
        mixed_kwh = needs.shuffled(_MIXED) * _NEED_FACTORS
        recombined = stays.values[mixed], mixed_kwh, mixed_chance * alike * _RECOMBINED
        others = other_stay_h, any_needs.shuffled(_OTHERS), other_chance * (1 - alike)
        stay_h, need_kwh, chance = np.hstack([as_they_were, recombined, others])
        hazard_per_h = _IRREGULARITY * float(is_short.mean()) + _IGNORANCE / len(anyone) ** 2
        return Outcomes(stay_h, need_kwh, chance, hazard_per_h)


def _aligned(stay_h: Floats, later_h: Floats, weights: Floats) -> Floats:
    """Stays as if they had begun at the new session's hour.

    Some drivers stay for a usual time, and others until a usual time. A regression says how far.
    """
    centred_h = later_h - weights @ later_h / weights.sum()
    slope = (
        (weights * centred_h) @ np.minimum(stay_h, 24) / ((weights * centred_h) @ centred_h + 1e-9)
    )
    aligned_h = stay_h + later_h * min(max(-slope, 0), 1)
    return np.asarray(np.clip(aligned_h, stay_h / 2, stay_h * 2))
