"""The loop: it walks the calendar, and takes every aggregator through each event."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

from evplat.arrays import KW_PER_MW, Floats
from evplat.case.inputs import Inputs, ReadFiles
from evplat.case.schema import Case
from evplat.control.controller import Controller
from evplat.control.guard import GuardedStrategy
from evplat.errors import InputError, blame, suggest
from evplat.fleet.sessions.sources import session_sources
from evplat.market.day import MarketDay
from evplat.market.exchange import Exchange, Round
from evplat.market.historical import HistoricalExchange
from evplat.market.ledger import DayBook
from evplat.products.context import AggregatorContext
from evplat.results.tables import Tables, plugins_tables
from evplat.saving.changing import restored, state_of
from evplat.simulation.calendar import Event, Step, calendar
from evplat.simulation.enforcement import FeederEnforcement
from evplat.simulation.participant import Participant, ParticipantState
from evplat.simulation.recording import record_market
from evplat.simulation.slot import deliver_slot, start_slot
from evplat.simulation.threads import choose_map
from evplat.site.physics import SitePhysics
from evplat.site.premises import Premises
from evplat.site.signals import SlotLimits
from evplat.site.topology import SiteTopology
from evplat.strategy.base import Strategy
from evplat.strategy.dispatch_views import DispatchView
from evplat.strategy.registry import Registry

if TYPE_CHECKING:
    from evplat.grid.feeders.study import FeederStudy


@dataclass
class SimulationState:
    """What a run has changed. Not in it: strategies and result rows."""

    cursor: int
    """How many of the calendar's events are done."""
    limits: dict[str, SlotLimits]
    """Each site's limits in the latest slot that has started."""
    participants: dict[str, ParticipantState]
    notes: list[str]
    market: object
    feeders: object
    """`market` and `feeders` hold the `state_of` the exchange and of the feeders."""


class Simulation:
    """Building one reads every file and checks every name. `steps` then runs it.

    Aggregators are taken in order of name, so their order in the case changes nothing.
    """

    def __init__(
        self,
        case: Case | Inputs,
        registry: Registry,
        strategies: Mapping[str, Strategy],
        read_files: ReadFiles | None = None,
    ) -> None:
        inputs = self.inputs = case if isinstance(case, Inputs) else Inputs(case, read_files)
        case = inputs.case
        self.timeline = inputs.timeline
        self.products = registry.products_for(case)
        self.tables = Tables(case.time.timezone, plugins_tables(self.products))
        _check_solver(case.solver)
        for name in strategies.keys() - case.aggregators.keys():
            raise InputError(f"there is no aggregator '{name}'. {suggest(name, case.aggregators)}")
        guarded = {
            name: GuardedStrategy(name, inputs, registry, strategies.get(name))
            for name in sorted(case.aggregators)
        }
        self.exchange = _exchange(inputs)
        self._feeders = _feeders(inputs)
        self._feeder_bus = {}
        for name, settings in case.feeders.items():
            with blame(f"feeders.{name}.bus"):
                self._feeder_bus[name] = self.exchange.bus(settings.bus)
        self._enforcements: list[FeederEnforcement] = []
        self.participants: dict[str, Participant] = {}
        self._add_participants(guarded)
        self._map = choose_map(inputs, self.participants.values())
        gates = [gate for one in self.participants.values() for gate in one.controller.gates]
        self.days = [MarketDay.of(number, inputs, gates) for number in range(self.timeline.days)]
        self._cursor = 0
        self._limits: dict[str, SlotLimits] = {}

    @property
    def state(self) -> SimulationState:
        """The live state at a pause. Copy it to keep it."""
        participants = {name: one.state for name, one in self.participants.items()}
        shared = state_of(self.exchange), state_of(self._feeders)
        return SimulationState(self._cursor, self._limits, participants, self.inputs.notes, *shared)

    def restore(self, state: SimulationState) -> None:
        """Make a new simulation of the same case go on from a state, which it takes over."""
        self._cursor = state.cursor
        self._limits = state.limits
        self.inputs.notes = state.notes
        restored(self.exchange, state.market)
        restored(self._feeders, state.feeders)
        for name, one in self.participants.items():
            one.restore(state.participants[name])

    @property
    def step_count(self) -> int:
        """How often a whole run of `steps` pauses by default."""
        return self.timeline.days * self.exchange.rounds + self.timeline.slots

    def steps(
        self, pauses: Collection[Step] = (Step.GATE_CLOSURE, Step.DELIVERY)
    ) -> Iterator[Event]:
        """Run on from the cursor, pausing before each event of these kinds."""
        for event in islice(calendar(self.days, self.exchange.rounds), self._cursor, None):
            if event.step in pauses:
                yield event
            self._carry_out(event)
            self._cursor += 1

    def view(self, name: str, slot: int) -> DispatchView:
        """What an aggregator's strategy is about to be shown, at the pause before a delivery."""
        one = self.participants[name]
        seen = one.observe(slot, self._limits[name])
        one.previewed = seen, one.controller.view(seen)
        return one.previewed[1]

    def _carry_out(self, event: Event) -> None:
        day, participants = event.day, self.participants
        match event.step:
            case Step.SLOT_START:
                self._limits = start_slot(event.slot, participants, self._enforcements, self._map)
            case Step.DELIVERY:
                deliver_slot(event.slot, participants, self._enforcements, self._limits, self._map)
            case Step.OPENING:
                feeders_mw = self._feeders_base_mw(day)
                list(self._map(lambda one: one.open(day, feeders_mw), participants.values()))
            case Step.PRODUCT_GATE:
                for one in participants.values():
                    one.controller.offer(day, one.site.observe(day.gate))
            case Step.GATE_CLOSURE:
                self._clear(day, event.round)
            case Step.PUBLICATION:
                for one in participants.values():
                    one.controller.publish(day)
            case Step.DAY_START:
                for one in participants.values():
                    one.start(day)
            case Step.SETTLEMENT:
                self._settle(day)

    def _add_participants(self, guarded: Mapping[str, GuardedStrategy]) -> None:
        inputs = self.inputs
        contexts = {name: self._context(name, one.foresight) for name, one in guarded.items()}
        homes = {name: one.topology.homes for name, one in contexts.items()}
        benchmarks = [name for name, one in guarded.items() if one.foresight]
        on_odds = [name for name, one in guarded.items() if one.instance.plans_on_odds]
        sources = session_sources(inputs, benchmarks, homes, on_odds)
        sites = {
            name: SitePhysics(name, inputs, one.topology, one.premises, sources[name])
            for name, one in contexts.items()
        }
        enforced = {
            name: FeederEnforcement(feeder, sites)
            for name, feeder in self._feeders.items()
            if feeder.settings.enforce_limits and feeder.places
        }
        self._enforcements = list(enforced.values())
        for name, context in contexts.items():
            feeder = enforced.get(context.settings.feeder or "")
            firm_limits = partial(feeder.firm_limits, name) if feeder else None
            controller = Controller(
                context, guarded[name], sources[name], firm_limits, self.products
            )
            self.participants[name] = Participant(controller, sites[name])

    def _context(self, name: str, foresight: bool) -> AggregatorContext:
        own = self.inputs.case.aggregators[name]
        with blame(f"aggregators.{name}.bus"):
            bus = self._feeder_bus[own.feeder] if own.feeder else self.exchange.bus(own.bus)
        topology = SiteTopology(name, self.inputs, self._feeders.get(own.feeder or ""))
        premises = Premises(name, self.inputs, topology.site_limit_kw)
        return AggregatorContext(
            name, self.inputs, self.exchange, bus, topology, premises, foresight
        )

    def _feeders_base_mw(self, day: MarketDay) -> list[tuple[int, Floats]]:
        """Each feeder's bus, and what it takes without vehicles."""
        return [
            (self._feeder_bus[name], feeder.base_intake_kw(day.first, day.end) / KW_PER_MW)
            for name, feeder in self._feeders.items()
        ]

    def _clear(self, day: MarketDay, round: int) -> None:
        bids = self._map(lambda one: one.bid(day), self.participants.values())
        orders = dict(zip(self.participants, bids, strict=True))
        unbid = self._feeders_base_mw(day)
        unbid += [(one.context.bus, one.unbid_mw(day)) for one in self.participants.values()]
        clearing = self.exchange.clear(Round(day.number, round, orders, unbid))
        for name, award in clearing.awards.items():
            self.participants[name].controller.awarded(day, award)
        self.tables.add_all(clearing.tables)

    def _settle(self, day: MarketDay) -> None:
        meters = {name: one.end_day(day) for name, one in self.participants.items()}
        loads_mw, aggregators_mw, places_kw = [], [], {}
        for name, one in self.participants.items():
            meter, bus, topology = meters[name], one.context.bus, one.context.topology
            site_kw = meter.net_kw + meter.lost_drivers_kw
            aggregators_mw.append((bus, meter.net_kw / KW_PER_MW))
            loads_mw.append((bus, one.others_mw(day)))
            if topology.feeder is None:
                loads_mw.append((bus, site_kw / KW_PER_MW))
            else:
                rest_kw = (site_kw - meter.by_place_kw.sum(axis=0)).round(9)
                places_kw[name] = meter.by_place_kw + topology.like_vehicles(rest_kw)
        for name, feeder in self._feeders.items():
            intake_kw, tables = feeder.run(day.first, day.end, places_kw)
            loads_mw.append((self._feeder_bus[name], intake_kw / KW_PER_MW))
            self.tables.add_all(tables)
        book = DayBook(day.date)
        outcome = self.exchange.close(day.number, loads_mw, book, aggregators_mw)
        for name, one in self.participants.items():
            one.settle(meters[name], outcome.real_time[:, one.context.bus], book, self.tables)
        seconds = self.timeline.seconds(day.first, day.end)
        record_market(self.tables, seconds, self.exchange.buses, outcome, book)


def _exchange(inputs: Inputs) -> Exchange:
    if inputs.case.market.kind == "historical":
        return HistoricalExchange(inputs)
    from evplat.market.nodal import NodalExchange

    return NodalExchange(inputs)


def _feeders(inputs: Inputs) -> "dict[str, FeederStudy]":
    if not inputs.case.feeders:
        return {}
    from evplat.grid.feeders.study import FeederStudy

    return {name: FeederStudy(name, inputs) for name in sorted(inputs.case.feeders)}


def _check_solver(solver: str) -> None:
    if solver != "highs":
        from linopy import available_solvers

        if solver not in available_solvers:
            raise InputError(
                f"solver: '{solver}' is not installed. {suggest(solver, available_solvers)}"
            )
