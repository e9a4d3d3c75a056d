"""One feeder through a run: its power flow in each slot, with and without the vehicles."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from evplat.arrays import Floats
from evplat.case.inputs import Inputs
from evplat.case.schema import Feeder
from evplat.errors import InputError, blame, listing
from evplat.grid.feeders.engine import Engine, Flow, Place, ProfileClock
from evplat.grid.feeders.headroom import LOADING_GROWTH_PERCENT, VOLTAGE_GROWTH_PU
from evplat.grid.feeders.places import connect
from evplat.grid.feeders.tables import Columns, FeederTables, Flows

# Above this many voltages in a run with `nodes` or `file_profiles`, only their extremes are kept.
_MOST_VOLTAGES = 250_000
_DAYS_CACHED = 3


class OperatingPoint(NamedTuple):
    """A slot's load scale, and its position in the feeder file's profiles."""

    load_scale: float
    moment: float | None


class FeederStudy:
    """Powers in and out are for all copies together; flows and tables describe one copy.

    Its connections are its aggregators' places, in order of name.
    """

    CHANGING = ("_tables",)

    def __init__(self, name: str, inputs: Inputs) -> None:
        settings = self.settings = inputs.case.feeders[name]
        self._name = name
        self._timeline = inputs.timeline
        self._note = inputs.note
        self.load_scale = inputs.profile(f"feeders.{name}.load_scale", settings.load_scale, least=0)
        clock = ProfileClock(settings, inputs.timeline) if settings.file_profiles else None
        with blame(f"feeders.{name}.source"), blame(settings.source):
            self._engine = open_engine(settings, clock)
        inputs.record(f"feeders.{name}.source", self._engine.notes, {})
        if self._engine.unscaled and "load_scale" in settings.changed():
            inputs.note(
                f"feeders.{name}.load_scale does not reach {listing(self._engine.unscaled)}: "
                "the file gives their power outright."
            )
        self.places: dict[str, list[Place]] = {}
        self.shares: dict[str, Floats] = {}
        for key, aggregator in sorted(inputs.case.aggregators.items()):
            if aggregator.feeder == name:
                try:
                    self.places[key], self.shares[key] = connect(self._engine, aggregator)
                except InputError as error:
                    raise InputError(f"aggregators.{key}.{error}") from None
        self._idle_kw = np.zeros(sum(map(len, self.places.values())))
        self._tables = FeederTables(self._engine, settings, series=self._keeps_series(inputs))
        cached = lru_cache(maxsize=_DAYS_CACHED * inputs.timeline.slots_per_day)
        self.base_flow = cached(lambda state: self.solve(state, self._idle_kw))
        self._flow = cached(lambda state, kw: self.solve(state, np.frombuffer(kw)))
        self._base_kw = lru_cache(maxsize=4096)(self._base_intake_kw)

    def states(self, first: int, end: int) -> list[OperatingPoint]:
        """Each slot's operating point. Before the run, profiles repeat and a scale may be NaN."""
        scales, moments = self.load_scale.between(first, end).tolist(), self._engine.moments
        if moments is None:
            return [OperatingPoint(scale, None) for scale in scales]
        slots = np.arange(first, end)
        slots = np.where(slots < 0, slots % self._timeline.slots_per_day, slots)
        return list(map(OperatingPoint, scales, moments.take(slots, mode="clip").tolist()))

    def solve(self, state: OperatingPoint, kw: Floats, *, controls: bool = True) -> Flow | None:
        copy_kw = kw / self.settings.copies
        return self._engine.solve(state.load_scale, copy_kw, state.moment, controls=controls)

    def flow(self, state: OperatingPoint, kw: Floats) -> Flow | None:
        """As `solve`, with recent answers cached."""
        return self._flow(state, kw.round(9).tobytes()) if kw.any() else self.base_flow(state)

    def base_intake_kw(self, first: int, end: int) -> Floats:
        copies = self.settings.copies
        return np.array([copies * self._base_kw(state) for state in self.states(first, end)])

    def run(
        self, first: int, end: int, load_kw: Mapping[str, Floats]
    ) -> tuple[Floats, dict[str, Columns]]:
        """The intake under aggregators' load, as places by slots, and rows for the result tables.

        Where the power flow fails, the market sees the base intake plus that load, without losses.
        """
        states = self.states(first, end)
        kw = np.vstack([np.zeros((0, end - first)), *(load_kw[name] for name in self.places)]).T
        loaded = Flows.of(list(map(self.flow, states, kw)), self._engine)
        base = Flows.of(list(map(self.base_flow, states)), self._engine)
        if self.settings.enforce_limits:
            self._note_base_violations(base)
        lossless_kw = self.base_intake_kw(first, end) + kw.sum(axis=1)
        intake_kw = loaded.intake_kw * self.settings.copies
        tables = self._tables.day(self._timeline.seconds(first, end), loaded, base)
        if end == self._timeline.slots:
            tables |= self._tables.whole_run()
        tables = {name: columns | {"feeder": self._name} for name, columns in tables.items()}
        return np.where(np.isnan(intake_kw), lossless_kw, intake_kw), tables

    def _note_base_violations(self, base: Flows) -> None:
        """Note limits broken without vehicles, since enforcing those can leave drivers short."""
        if (base.loading_percent > self.settings.max_loading_percent).any():
            self._note(
                f"feeders.{self._name}: it is overloaded without vehicles, so enforce_limits lets "
                f"them add only {LOADING_GROWTH_PERCENT:g}% of the rating there "
                "(keys: max_loading_percent, load_scale)."
            )
        if (base.vm_pu < self.settings.min_voltage_pu).any():
            self._note(
                f"feeders.{self._name}: a voltage is too low without vehicles, so enforce_limits "
                f"lets them lower it by only {VOLTAGE_GROWTH_PU:g} pu "
                "(keys: min_voltage_pu, load_scale)."
            )

    def _keeps_series(self, inputs: Inputs) -> bool:
        if self.settings.full_series is not None:
            return self.settings.full_series
        is_spread = any(inputs.case.aggregators[name].nodes for name in self.places)
        count = len(self._engine.points) * self._timeline.slots
        if count <= _MOST_VOLTAGES or not (is_spread or self.settings.file_profiles):
            return True
        inputs.note(
            f"feeders.{self._name}: its {count:,} voltages are kept as each node's extremes, and "
            "violations as each one's first (key: full_series)."
        )
        return False

    def _base_intake_kw(self, state: OperatingPoint) -> float:
        """Where even the base does not converge, a lighter load's intake is scaled up."""
        if np.isnan(state.load_scale):
            return np.nan
        for share in (1.0, 0.5, 0.1, 0.01):
            if flow := self.base_flow(state._replace(load_scale=state.load_scale * share)):
                return float(flow.intake_kw / share)
        raise InputError(
            f"feeders.{self._name}: the power flow does not converge even at 1% of its load"
        )


def open_engine(settings: Feeder, clock: ProfileClock | None = None) -> Engine:
    is_script = settings.source.lower().endswith(".dss")
    if settings.engine == "opendss" or (is_script and settings.engine is None):
        from evplat.grid.feeders.per_phase import PerPhaseEngine

        return PerPhaseEngine(settings.source, clock)
    from evplat.grid.feeders.balanced import BalancedEngine

    return BalancedEngine(settings.source, clock)
