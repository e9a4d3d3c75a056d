"""The loop: for each day, contracts, bidding rounds, dispatch slot by slot, and settlement."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.case.inputs import Inputs
from evplat.case.schema import Case
from evplat.errors import InputError, blame, suggest
from evplat.fleet.sessions.sources import session_sources
from evplat.market.exchange import Exchange, HistoricalExchange, Round
from evplat.market.ledger import DayBook, Entry
from evplat.market.reserve import ReserveMarket
from evplat.results.tables import Tables
from evplat.simulation.accounting import Accountant
from evplat.simulation.outlook import Outlook
from evplat.simulation.participant import Participant
from evplat.simulation.player import Player
from evplat.strategy.base import Strategy
from evplat.strategy.registry import Registry

if TYPE_CHECKING:
    from evplat.grid.feeders.study import FeederStudy


class Simulation:
    """Building one reads every file and checks every name. `steps` then runs it.

    Aggregators are taken in order of name, so their order in the case changes nothing.
    """

    def __init__(self, case: Case, registry: Registry, strategies: Mapping[str, Strategy]) -> None:
        inputs = self.inputs = Inputs(case)
        self.timeline, self.tables = inputs.timeline, Tables(case.time.timezone)
        _check_solver(case.solver)
        for name in strategies.keys() - case.aggregators.keys():
            raise InputError(f"there is no aggregator '{name}'. {suggest(name, case.aggregators)}")
        players = {
            name: Player(name, inputs, registry, strategies.get(name))
            for name in sorted(case.aggregators)
        }
        self._reserve = ReserveMarket(inputs)
        self.exchange = _exchange(inputs, self._reserve)
        self._feeders = _feeders(inputs)
        self._feeder_bus = {}
        for name, settings in case.feeders.items():
            with blame(f"feeders.{name}.bus"):
                self._feeder_bus[name] = self.exchange.bus(settings.bus)
        sources = session_sources(inputs)
        self.participants: dict[str, Participant] = {}
        for name, player in players.items():
            own = case.aggregators[name]
            with blame(f"aggregators.{name}.bus"):
                bus = self._feeder_bus[own.feeder] if own.feeder else self.exchange.bus(own.bus)
            feeder = self._feeders[own.feeder] if own.feeder else None
            outlook = Outlook(
                name, inputs, self.exchange, self._reserve, bus, feeder, player.strategy.foresight
            )
            self.participants[name] = Participant(name, inputs, player, sources[name], outlook, bus)
        self._accountants = [
            Accountant(one, inputs, self._reserve, self.tables, self.exchange.cap)
            for one in self.participants.values()
        ]
        self.profit = dict.fromkeys(players, 0.0)
        """Each aggregator's profit on the days settled so far."""

    def steps(self) -> Iterator[tuple[int, int | None]]:
        """Run, pausing before each round and each slot's dispatch.

        Yields the day, and the slot of the day; None before a round.
        """
        everyone = list(self.participants.values())
        for day in range(self.timeline.days):
            first, end = self.timeline.span(day)
            feeders_mw = _by_bus(
                (self._feeder_bus[name], feeder.base_intake_kw(first, end) / KW_PER_MW)
                for name, feeder in self._feeders.items()
            )
            for one in everyone:
                one.open_day(day, feeders_mw)
            for number in range(self.exchange.rounds):
                yield day, None
                self._clear(day, number, feeders_mw)
            calls = self._reserve.calls(day)
            for one in everyone:
                one.publish(calls)
            for slot in range(end - first if everyone else 0):
                for one in everyone:
                    one.arrive(slot)
                yield day, slot
                for one in everyone:
                    one.dispatch(slot)
                    one.depart(slot)
            self._close(day, calls)

    def _clear(self, day: int, number: int, feeders_mw: dict[int, Floats]) -> None:
        bids = {name: one.bid(self.exchange.rounds) for name, one in self.participants.items()}
        orders = {name: order for name, (order, _) in bids.items()}
        central = {name: fleet for name, (_, fleet) in bids.items() if fleet}
        lost = [(one.bus, one.expected_lost_mw) for one in self.participants.values()]
        unbid = _by_bus([*feeders_mw.items(), *lost, *self._reductions()])
        for name, award in self.exchange.clear(Round(day, number, orders, central, unbid)).items():
            self.participants[name].awards += (award,)
        if figures := self.exchange.round_figures():
            self.tables.add("clearings", day=self.timeline.date(day), round=number, **figures)

    def _reductions(self) -> list[tuple[int, Floats]]:
        return [
            (one.bus, -one.reduction.customers_mw)
            for one in self.participants.values()
            if one.reduction
        ]

    def _close(self, day: int, calls: Floats) -> None:
        first, end = self.timeline.span(day)
        everyone, book = self.participants.values(), DayBook(self.timeline.date(day))
        own_kw = {one.name: one.readings.meter_kw[0] - one.readings.meter_kw[1] for one in everyone}
        all_kw = {one.name: own_kw[one.name] + one.readings.lost_kw for one in everyone}
        loads = [
            (one.bus, all_kw[one.name] / KW_PER_MW) for one in everyone if not one.settings.feeder
        ]
        for name, feeder in self._feeders.items():
            intake_kw, tables = feeder.run(first, end, all_kw)
            loads.append((self._feeder_bus[name], intake_kw / KW_PER_MW))
            self.tables.add_all(tables)
        aggregators_mw = _by_bus((one.bus, own_kw[one.name] / KW_PER_MW) for one in everyone)
        outcome = self.exchange.close(
            day, _by_bus([*loads, *self._reductions()]), book, aggregators_mw
        )
        for one, accountant in zip(everyone, self._accountants, strict=True):
            self.profit[one.name] += accountant.close(
                day, outcome.real_time[:, one.bus], calls, book
            )
        buses = self.exchange.buses
        self.tables.add(
            "prices",
            time=np.repeat(self.timeline.seconds(first, end), len(buses)),
            bus=buses * (end - first),
            day_ahead=outcome.day_ahead.ravel(),
            real_time=outcome.real_time.ravel(),
        )
        self.tables.add_all(outcome.tables)
        self.tables.add(
            "ledger", **dict(zip(Entry._fields, zip(*book.entries(), strict=True), strict=False))
        )


def _by_bus(loads: Iterable[tuple[int, Floats]]) -> dict[int, Floats]:
    total: dict[int, Floats] = defaultdict(lambda: np.zeros(1))
    for bus, mw in loads:
        total[bus] = total[bus] + mw
    return dict(total)


def _exchange(inputs: Inputs, reserve: ReserveMarket) -> Exchange:
    if inputs.case.market.kind == "historical":
        return HistoricalExchange(inputs, reserve)
    from evplat.market.nodal import NodalExchange

    return NodalExchange(inputs, reserve)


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
