"""One plan: catch up with the site, and then go on as if nobody else came."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
import pandas as pd

from evplat.arrays import KW_PER_MW, Floats
from evplat.errors import EvplatError
from evplat.live.following import PlanFollower, states_its_plan
from evplat.live.mirror import Mirror
from evplat.live.relay import Relay
from evplat.live.tables import bid_rows, times
from evplat.market.bids import Bid
from evplat.simulation.calendar import Event, Step
from evplat.strategy.base import Strategy
from evplat.strategy.dispatch_views import DispatchView, TradeView
from evplat.strategy.views import BidView

_ALL_THERE_IS_MW = 1e4


class ChargeAtOnce(Strategy):
    """Stands in for a strategy that fails: all that the limits allow, the most pressed first."""

    name = "charge-at-once"
    resumable = True

    def bid(self, view: BidView) -> Bid:
        load_mw = view.vehicles.uncontrolled_kw(view.slots) / KW_PER_MW
        return Bid.at_any_price(np.minimum(load_mw, view.site.import_limit_mw))

    def dispatch(self, view: DispatchView) -> Floats:
        return view.follow(_ALL_THERE_IS_MW, past_targets=False, discharge=False)

    def trade(self, view: TradeView) -> float:
        return 0.0

    def bid_battery(self, view: BidView, vehicles_mw: Floats) -> float:
        return 0.0

    def dispatch_battery(self, view: DispatchView, vehicles_kw: float) -> float:
        return 0.0


@dataclass
class Failures:
    """Records each error of a strategy, and gives the fallback that takes its place."""

    errors: list[EvplatError] = field(default_factory=list)

    def __call__(self, error: EvplatError) -> Strategy:
        self.errors.append(error)
        return ChargeAtOnce()


def up_to_now(mirror: Mirror, saved_slot: int | None) -> Iterator[Event]:
    """Run to the start of the slot under way. Returns the pauses from there on."""
    events = mirror.events(saved_slot)
    for event in events:
        if event.slot >= mirror.inputs.now.slot and event.step is not Step.SETTLEMENT:
            return chain([event], events)
    raise AssertionError("the run does not reach the present")


def project(
    mirror: Mirror, events: Iterator[Event], relay: Relay, hours: float | None
) -> tuple[int, pd.DataFrame | None]:
    """Run on until the last vehicle has left and the open gates have closed.

    Returns how many slots the plan has, and the bid.
    """
    participant, timeline, now = mirror.participant, mirror.inputs.timeline, mirror.inputs.now
    site, controller = participant.site, participant.controller
    last = timeline.slots
    if hours is not None:
        last = min(last, now.slot + math.ceil(now.elapsed + hours / timeline.dt_h))
    has_devices = site.timetable or site.premises.battery or site.premises.curtails_solar
    end = now.slot + (timeline.slots_per_day if has_devices else 1)
    end = max(end, relay.last_arrival_slot + 1)
    gate = _open_gate(mirror)
    bids, closed, before = list[pd.DataFrame](), set[str](), None
    participant.relay = relay
    traded_mw = {number: day.traded_mw.copy() for number, day in controller.state.days.items()}
    for event in events:
        is_gate = before and before.step in (Step.PRODUCT_GATE, Step.GATE_CLOSURE)
        if before and is_gate and now.slot + now.elapsed <= before.slot <= gate:
            bids += bid_rows(controller, before.day, closed)
        closed = set(controller.capacity.state.offers.get(event.day.number, {}))
        before = event
        if event.step is Step.DELIVERY and event.slot == now.slot:
            bids += _trades(mirror, traded_mw)
        if event.step is Step.DELIVERY and len(site.state.bank) and not site.timetable:
            end = max(end, event.slot + 1)
        if event.step is Step.SLOT_START:
            if event.slot == now.slot + 1 and states_its_plan(controller):
                controller.strategy.replaced = {
                    "dispatch": PlanFollower(controller.strategy.instance)
                }
            is_busy = len(site.state.bank) and not site.timetable
            if event.slot >= last or (event.slot >= max(end, gate) and not is_busy):
                break
    if not bids and 0 <= gate <= last:
        bids = [pd.DataFrame(columns=["gate", "time", "product", "mw", "price", "end_price"])]
    return min(end, last) - now.slot, pd.concat(bids, ignore_index=True) if bids else None


def _open_gate(mirror: Mirror) -> int:
    """The last gate to bid for, or -1. If the case states none, it is open as a day starts."""
    inputs, slot = mirror.inputs, mirror.inputs.now.slot
    today, opens = inputs.day_of(slot), slot + bool(inputs.now.elapsed)
    for day in mirror.simulation.days[today : today + 2]:
        is_stated = day.is_bid_ahead or day.early_gates
        if day.gate >= opens and (is_stated or day.gate == slot):
            return day.gate
    return -1


def _trades(mirror: Mirror, before_mw: dict[int, Floats]) -> Iterator[pd.DataFrame]:
    """The intraday trades that the strategy makes in the slot under way."""
    timeline = mirror.inputs.timeline
    gate = times(np.array([mirror.inputs.now.seconds]), timeline.zone)[0]
    for number, day in mirror.participant.controller.state.days.items():
        if (mw := day.traded_mw - before_mw.get(number, 0.0)).any():
            time = timeline.times(day.market.first, day.market.end)
            table = {"gate": gate, "time": time, "product": "intraday", "mw": mw}
            yield pd.DataFrame(table | {"price": np.nan, "end_price": np.nan})[mw != 0]
