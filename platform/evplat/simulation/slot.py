"""One slot, from top to bottom: arrivals, limits, trades, view, decision, physics, meter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from evplat.arrays import Floats
from evplat.simulation.enforcement import FeederEnforcement
from evplat.simulation.participant import Participant
from evplat.simulation.threads import Map
from evplat.site.signals import Observation, Reading, SetPoints, SlotLimits
from evplat.strategy.dispatch_views import DispatchView

_SAME_KW = 1e-3


@dataclass(slots=True)
class _Decision:
    set_points: SetPoints
    uncalled: Reading | None = None
    """If the slot is called: what would have been metered without the call."""


def start_slot(
    slot: int,
    participants: Mapping[str, Participant],
    feeders: Sequence[FeederEnforcement],
    each: Map,
) -> dict[str, SlotLimits]:
    """Admit arrivals, find each site's limits, and trade. Returns the limits."""

    def admit(one: Participant) -> tuple[str, SlotLimits]:
        one.site.admit(one.site.sessions.arrivals(slot + 1), one.controller.today.agreement)
        return one.context.name, one.site.topology.limits(slot)

    limits = dict(each(admit, participants.values()))
    for feeder in feeders:
        limits |= feeder.offer(slot)
    for name, one in participants.items():
        if one.controller.quoting:
            one.controller.trade(one.site.observe(slot, limits[name]))
    return limits


def deliver_slot(
    slot: int,
    participants: Mapping[str, Participant],
    feeders: Sequence[FeederEnforcement],
    limits: dict[str, SlotLimits],
    each: Map,
) -> None:
    """Ask for set-points, check them against the feeders, carry them out, and read the meters."""
    # All baselines come first, or one aggregator could tell another of a call.
    baselines = {}
    for name, one in participants.items():
        if one.may_be_called(slot):
            baselines[name] = _baseline(one, one.site.observe(slot, limits[name]))

    def deliver(one: Participant, decision: _Decision | None = None) -> None:
        name = one.context.name
        decision = decision or _decide(one, slot, limits[name], baselines.get(name))
        set_points = decision.set_points
        if one.relay:
            set_points = one.relay(slot, set_points, limits[name])
        if name in baselines:
            one.stand_by(slot, set_points, limits[name], decision.uncalled)
        one.controller.record(slot, one.site.run(slot, set_points, limits[name]))

    if not feeders:  # nobody has to wait for the others' set-points
        list(each(deliver, participants.values()))
        return
    decisions = {
        name: _decide(one, slot, limits[name], baselines.get(name))
        for name, one in participants.items()
    }
    proposed = {name: decision.set_points for name, decision in decisions.items()}
    for feeder in feeders:
        limits = limits | feeder.check(slot, proposed, limits)
    for name, one in participants.items():
        deliver(one, decisions[name])


def _baseline(one: Participant, seen: Observation) -> SetPoints:
    """The set-points without a call, asked of a copy of the strategy.

    A strategy can tell that it is a copy, so it is asked whether a call comes or not. One that
    answers calls in a step of its own needs no copy.
    """
    if one.controller.strategy.answers_calls:
        return _set_points(one, one.controller.view(seen), seen)
    with one.controller.rehearsal(seen) as view:
        return _set_points(one, view, seen)


def _decide(
    one: Participant, slot: int, limits: SlotLimits, baseline: SetPoints | None
) -> _Decision:
    if one.previewed:
        (seen, view), one.previewed = one.previewed, None
    else:
        seen = one.observe(slot, limits)
        view = one.controller.view(seen)
    if baseline is None:
        return _Decision(_set_points(one, view, seen))
    if view.call_up_mw or view.call_down_mw:
        uncalled = one.site.preview(seen.slot, baseline, seen.limits)
        kw = one.controller.answer_call(view, baseline.vehicles_kw)
        return _Decision(_with_premises(one, view, seen, kw, uncalled.vehicles_kw), uncalled)
    if one.controller.strategy.answers_calls:
        return _Decision(baseline)
    # Without a call the baseline is carried out, so that the meter bears it out.
    asked = _set_points(one, view, seen)
    if not np.allclose(np.hstack(asked), np.hstack(baseline), rtol=0, atol=_SAME_KW):
        one.controller.strategy.note(
            "gave other set-points than its baseline, though no call came. The baseline was "
            "carried out. Keep a strategy's state and random numbers on `self`."
        )
    return _Decision(baseline)


def _set_points(one: Participant, view: DispatchView, seen: Observation) -> SetPoints:
    return _with_premises(one, view, seen, one.controller.dispatch(view))


def _with_premises(
    one: Participant,
    view: DispatchView,
    seen: Observation,
    vehicles_kw: Floats,
    uncalled_kw: float | None = None,
) -> SetPoints:
    """Ask for the battery and the solar in turn, each beside the load so far.

    In a called slot, battery and solar are shown `uncalled_kw` in place of the vehicles' load.
    """
    controller, site = one.controller, one.site
    if not (site.premises.battery or site.premises.curtails_solar):
        return SetPoints(vehicles_kw)
    load_kw = site.vehicles_total_kw(seen.slot, vehicles_kw, SlotLimits(feeder=seen.limits.feeder))
    shown_kw = load_kw if uncalled_kw is None else uncalled_kw
    battery_kw, floor_kw = 0.0, -np.inf
    if site.premises.battery:
        asked_kw = controller.dispatch_battery(view, shown_kw)
        battery_kw = site.battery_kw(seen.slot, asked_kw, load_kw, seen.limits)
    if site.premises.curtails_solar:
        # The floor moves with the call, or more curtailment would undo the vehicles' answer.
        floor_kw = controller.dispatch_solar(view, shown_kw + battery_kw) + load_kw - shown_kw
    return SetPoints(vehicles_kw, battery_kw, floor_kw)
