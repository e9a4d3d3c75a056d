"""The loop: it walks the calendar, and takes every aggregator through each event."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.case.inputs import Inputs, ReadFiles
from evplat.case.market_hours import MarketHours
from evplat.case.schema import Case
from evplat.errors import InputError, blame, suggest
from evplat.fleet.sessions.sources import session_sources
from evplat.market.day import MarketDay
from evplat.market.exchange import Exchange, Round
from evplat.market.historical import HistoricalExchange
from evplat.market.ledger import DayBook
from evplat.products.base import Party
from evplat.results.tables import Tables
from evplat.simulation.calendar import Event, Step, calendar
from evplat.simulation.feeding import Feeding
from evplat.simulation.guard import GuardedStrategy
from evplat.simulation.participant import Participant
from evplat.simulation.recording import record_market
from evplat.simulation.wiring import Wiring
from evplat.strategy.base import Strategy
from evplat.strategy.registry import Registry

if TYPE_CHECKING:
    from evplat.grid.feeders.study import FeederStudy


class Simulation:
    """Building one reads every file and checks every name. `steps` then runs it.

    Aggregators are taken in order of name, so their order in the case changes nothing.
    """

    def __init__(
        self,
        case: Case,
        registry: Registry,
        strategies: Mapping[str, Strategy],
        read_files: ReadFiles | None = None,
    ) -> None:
        inputs = self.inputs = Inputs(case, read_files)
        self.timeline = inputs.timeline
        self.tables = Tables(case.time.timezone)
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
        wirings = {
            name: Wiring(name, inputs, self._feeders[own.feeder] if own.feeder else None)
            for name, own in sorted(case.aggregators.items())
        }
        sources = session_sources(
            inputs,
            [name for name in guarded if guarded[name].foresight],
            {name: one.homes for name, one in wirings.items()},
        )
        self.participants: dict[str, Participant] = {}
        for name, strategy in guarded.items():
            own = case.aggregators[name]
            with blame(f"aggregators.{name}.bus"):
                bus = self._feeder_bus[own.feeder] if own.feeder else self.exchange.bus(own.bus)
            party = Party(name, inputs, self.exchange, bus, strategy.foresight)
            self.participants[name] = Participant(party, strategy, sources[name], wirings[name])
        self._feedings = [
            Feeding(feeder, [self.participants[name].connected for name in feeder.places])
            for feeder in self._feeders.values()
            if feeder.settings.enforce_limits and feeder.places
        ]
        hours = MarketHours(case.market, self.timeline)
        self.days = [
            MarketDay.of(number, self.timeline, hours, case.contracts.period_days)
            for number in range(self.timeline.days)
        ]
        self._rounds_cleared: dict[int, int] = defaultdict(int)

    @property
    def step_count(self) -> int:
        """How often `steps` pauses."""
        return self.timeline.days * self.exchange.rounds + self.timeline.slots

    def steps(self) -> Iterator[Event]:
        """Run, pausing before each bidding round and each slot's dispatch."""
        everyone = list(self.participants.values())
        for event in calendar(self.days, self.exchange.rounds):
            day = event.day
            match event.step:
                case Step.DELIVERY:
                    slot = event.slot_of_day
                    for one in everyone:
                        one.arrive(day, slot)
                    for feeding in self._feedings:
                        feeding.offer(event.slot)
                    for one in everyone:
                        one.trade(day, slot)
                    yield event
                    self._deliver(day, slot)
                case Step.OPENING:
                    feeders_mw = self._feeders_base_mw(day)
                    for one in everyone:
                        one.open(day, feeders_mw)
                case Step.CONTRACT:
                    for one in everyone:
                        one.contract(day)
                case Step.GATE_CLOSURE:
                    yield event
                    self._clear(day)
                case Step.PUBLICATION:
                    for one in everyone:
                        one.publish(day)
                case Step.DAY_START:
                    for one in everyone:
                        one.start(day)
                case Step.SETTLEMENT:
                    self._settle(day)

    def _deliver(self, day: MarketDay, slot: int) -> None:
        # All baselines come first, or one aggregator could tell another of the call.
        for one in self.participants.values():
            one.nominate(day, slot)
        for one in self.participants.values():
            one.propose(day, slot)
        for feeding in self._feedings:
            feeding.check(day.first + slot)
        for one in self.participants.values():
            one.deliver(day, slot)

    def _feeders_base_mw(self, day: MarketDay) -> dict[int, Floats]:
        """What the feeders take without vehicles, by bus."""
        return _by_bus(
            (self._feeder_bus[name], feeder.base_intake_kw(day.first, day.end) / KW_PER_MW)
            for name, feeder in self._feeders.items()
        )

    def _clear(self, day: MarketDay) -> None:
        orders = {name: one.bid(day) for name, one in self.participants.items()}
        unbid = list(self._feeders_base_mw(day).items())
        for one in self.participants.values():
            own = one.days[day.number]
            unbid.append((one.party.bus, own.expected_lost_mw + own.others_mw))
        number = self._rounds_cleared[day.number]
        self._rounds_cleared[day.number] += 1
        clearing = self.exchange.clear(Round(day.number, number, orders, _by_bus(unbid)))
        for name, award in clearing.awards.items():
            self.participants[name].awarded(day, award)
        self.tables.add_all(clearing.tables)

    def _settle(self, day: MarketDay) -> None:
        loads_mw, aggregators_mw, sites_kw = [], [], {}
        for name, one in self.participants.items():
            own, bus = one.days[day.number], one.party.bus
            sites_kw[name] = own.meter.net_kw + own.meter.lost_drivers_kw
            aggregators_mw.append((bus, own.meter.net_kw / KW_PER_MW))
            loads_mw.append((bus, own.others_mw))
            if not one.party.settings.feeder:
                loads_mw.append((bus, sites_kw[name] / KW_PER_MW))
        for name, feeder in self._feeders.items():
            places_kw = {
                one: self.participants[one].wiring.metered_kw(day.first, sites_kw[one])
                for one in feeder.places
            }
            intake_kw, tables = feeder.run(day.first, day.end, places_kw)
            loads_mw.append((self._feeder_bus[name], intake_kw / KW_PER_MW))
            self.tables.add_all(tables)
        book = DayBook(day.date)
        outcome = self.exchange.close(day.number, _by_bus(loads_mw), book, _by_bus(aggregators_mw))
        for one in self.participants.values():
            one.settle(day, outcome, book, self.tables)
        seconds = self.timeline.seconds(day.first, day.end)
        record_market(self.tables, seconds, self.exchange.buses, outcome, book)


def _by_bus(loads: Iterable[tuple[int, Floats]]) -> dict[int, Floats]:
    total: dict[int, Floats] = defaultdict(lambda: np.zeros(1))
    for bus, mw in loads:
        total[bus] = total[bus] + mw
    return dict(total)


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
