"""One slot's choice of whom to serve, and how a choice is judged."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from evplat import Bools, Floats

# A limit that is missed by less than this holds.
SLACK = 1e-9

_Number = TypeVar("_Number", float, Floats)


@dataclass(frozen=True, kw_only=True)
class SlotProblem:
    """Arrays have one entry an open order. Powers are means over the slot."""

    kw: Floats
    """Its power if served, consumption positive."""
    value: Floats
    """What serving it adds to the objective (23)."""
    gain: Floats
    """What serving it adds to mean satisfaction G."""
    held: Bools
    """Whether it holds a pile."""
    candidate: Bools
    """Whether it may be served without a pile."""
    free_piles: int
    transfer_value: float
    """What each kW passed between vehicles adds to the objective; zero without V2V."""
    limits_kw: tuple[float, float]
    """The least and the most net load (24). Zero lies between them."""
    ramp_kw: float
    """The most net load that the ramp limit allows (25)."""
    lacking: float
    """`G_min - G` if nobody is served (26)."""
    flat_kw: tuple[float, float]
    """The net loads at which flattening holds (27)."""
    mean_base_kw: float
    """Puts a miss of `flat_kw` on the scale of a miss of satisfaction."""

    def effects(self, *, pileless: bool) -> Floats:
        """What serving each order adds to the totals that `judge` takes: totals by orders."""
        flows = np.maximum([self.kw, -self.kw], 0)
        piles = ~self.held & (not pileless)
        return np.vstack([flows, flows * pileless, self.value, self.gain, piles])


@dataclass(frozen=True)
class Outcome(Generic[_Number]):
    """Of one choice, or of many at once."""

    net_kw: _Number
    transfer_kw: _Number
    new_piles: _Number
    overrun: _Number
    """Positive if the choice breaks a hard limit: piles, V2V balance or power."""
    ramp_excess_kw: _Number
    satisfaction_short: _Number
    flat_miss_kw: _Number
    violation: _Number
    objective: _Number

    @property
    def stages(self) -> tuple[_Number, ...]:
        """What is minimised, in order."""
        return self.overrun, self.ramp_excess_kw, self.violation, -self.objective, self.new_piles


@dataclass(frozen=True)
class Choice:
    served: Bools
    pileless: Bools
    """Those of the served who use no pile."""
    outcome: Outcome[float]

    @classmethod
    def of(cls, problem: SlotProblem, served: Bools, pileless: Bools) -> "Choice":
        totals = problem.effects(pileless=False) @ (served & ~pileless)
        if pileless.any():
            totals += problem.effects(pileless=True) @ pileless
        return cls(served, pileless, Outcome(*map(float, vars(judge(problem, totals)).values())))


def judge(problem: SlotProblem, totals: Floats) -> Outcome[Floats]:
    """The outcome of summed `SlotProblem.effects`, with the V2V power `m` at its best."""
    charge, discharge, loose_charge, loose_discharge, value, gain, piles = totals
    net = charge - discharge
    least, most = np.maximum(loose_charge, loose_discharge), np.minimum(charge, discharge)
    transfer = most if problem.transfer_value > 0 else least
    overrun = _over(least - most) + _over(piles - problem.free_piles)
    short, miss = _over(problem.lacking - gain), _outside(net, problem.flat_kw)
    return Outcome(
        net_kw=net,
        transfer_kw=transfer,
        new_piles=piles,
        overrun=overrun + _outside(net, problem.limits_kw),
        ramp_excess_kw=_over(net - problem.ramp_kw),
        satisfaction_short=short,
        flat_miss_kw=miss,
        violation=short + miss / problem.mean_base_kw,
        objective=value + problem.transfer_value * transfer,
    )


def _over(excess: Floats) -> Floats:
    return np.where(excess > SLACK, excess, 0.0)


def _outside(kw: Floats, bounds: tuple[float, float]) -> Floats:
    return _over(np.maximum(bounds[0] - kw, kw - bounds[1]))
