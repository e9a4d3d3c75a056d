"""One feeder through a run: its power flow in each slot, with and without the vehicles."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from evplat.arrays import Bools, Floats
from evplat.case.inputs import Inputs
from evplat.case.schema import Feeder
from evplat.case.timeline import Timeline
from evplat.errors import InputError, blame, listing
from evplat.grid.feeders.clock import ProfileClock
from evplat.grid.feeders.engine import Engine, Flow
from evplat.grid.feeders.limits import connection_limits_kw, excess

# A measured load has a new value in every slot. Limits are then found on a grid this fine.
_SCALE_GRID = 0.02


class FeederStudy:
    """Powers in and out are for all copies together; the tables describe one copy."""

    def __init__(self, name: str, inputs: Inputs) -> None:
        settings = self._settings = inputs.case.feeders[name]
        self._name, self._timeline = name, inputs.timeline
        self._scale = inputs.profile(f"feeders.{name}.load_scale", settings.load_scale, least=0)
        self._connected = sorted(
            key for key, one in inputs.case.aggregators.items() if one.feeder == name
        )
        with blame(f"feeders.{name}.source"), blame(settings.source):
            self._engine = open_engine(settings, _profile_clock(settings, inputs.timeline))
        if self._engine.unscaled and "load_scale" in settings.changed():
            inputs.note(
                f"feeders.{name}.load_scale does not reach {listing(self._engine.unscaled)}: "
                "the file gives their power outright."
            )
        inputs.record(f"feeders.{name}.source", self._engine.notes, {})
        for key in self._connected:
            aggregator = inputs.case.aggregators[key]
            try:
                self._engine.connect(
                    str(aggregator.node), aggregator.phases and aggregator.phases.lower()
                )
            except InputError as error:
                raise InputError(f"aggregators.{key}.{error}") from None
        self._solve = lru_cache(maxsize=2048)(
            lambda state, kw: self._engine.solve(state[0], np.array(kw), state[1])
        )
        self._idle = (0.0,) * len(self._connected)
        self._limits: dict[tuple[float, float | None], Floats] = {}

    def base_intake_kw(self, first: int, end: int) -> Floats:
        return np.asarray(
            np.array([self._base_kw(*state) for state in self._states(first, end)])
            * self._settings.copies
        )

    def limits_kw(self, aggregator: str, first: int, end: int) -> Floats:
        """Import and export limits by slot; infinite unless the case enforces them."""
        if not self._settings.enforce_limits:
            return np.full((2, end - first), np.inf)
        scales = self._scale.between(first, end)[None]
        if not self._scale.known_in_advance:
            scales = (
                np.vstack([np.floor(scales / _SCALE_GRID), np.ceil(scales / _SCALE_GRID)])
                * _SCALE_GRID
            )
        own = self._connected.index(aggregator)
        limits = np.array(
            [
                [
                    self._limits_at((scale, state[1]))[own]
                    for scale, state in zip(row, self._states(first, end), strict=True)
                ]
                for row in scales
            ]
        )
        return np.asarray(limits.min(axis=0).T * self._settings.copies)

    def run(
        self, first: int, end: int, load_kw: Mapping[str, Floats]
    ) -> tuple[Floats, dict[str, dict[str, Any]]]:
        """The intake under aggregators' metered load, and rows for the result tables.

        Where the power flow fails, the market sees the base intake plus that load, without losses.
        """
        copies, scales = self._settings.copies, self._states(first, end)
        kw = np.reshape([load_kw[name] for name in self._connected], (-1, end - first)).T / copies
        loaded = self._stack(
            [self._solve(scale, tuple(row)) for scale, row in zip(scales, kw, strict=True)]
        )
        base = self._stack([self._solve(scale, self._idle) for scale in scales])
        lossless = self.base_intake_kw(first, end) + kw.sum(axis=1) * copies
        intake = np.where(np.isnan(loaded["intake_kw"]), lossless, loaded["intake_kw"] * copies)
        return intake, self._tables(self._timeline.seconds(first, end), loaded, base)

    def _states(self, first: int, end: int) -> list[tuple[float, float | None]]:
        moments = self._engine.moments
        return [
            (scale, None if moments is None else moments[slot])
            for slot, scale in enumerate(self._scale.between(first, end), first)
        ]

    def _base_kw(self, scale: float, moment: float | None) -> float:
        """Where even the base does not converge, a lighter load's intake is scaled up."""
        for share in (1.0, 0.5, 0.1, 0.01):
            if flow := self._solve((scale * share, moment), self._idle):
                return float(flow.intake_kw / share)
        raise InputError(
            f"feeders.{self._name}: the power flow does not converge even at 1% of its load"
        )

    def _limits_at(self, scale: tuple[float, float | None]) -> Floats:
        if scale not in self._limits:
            self._limits[scale] = connection_limits_kw(
                lambda kw: self._solve(scale, tuple(kw)), len(self._connected), self._settings
            )
        return self._limits[scale]

    def _stack(self, flows: list[Flow | None]) -> dict[str, Floats]:
        engine = self._engine
        failed = Flow(
            np.full(len(engine.points), np.nan),
            np.full(len(engine.elements), np.nan),
            np.nan,
            np.nan,
            np.zeros(0, complex),
        )
        return {
            key: np.array([getattr(flow or failed, key) for flow in flows])
            for key in ("vm_pu", "loading_percent", "intake_kw", "losses_kw")
        }

    def _tables(
        self, time: np.ndarray, loaded: dict[str, Floats], base: dict[str, Floats]
    ) -> dict[str, dict[str, Any]]:
        engine, settings = self._engine, self._settings
        nodes, phases = np.array(engine.points).T
        elements = np.array(engine.elements, str)
        # Behind a regulator the source is often the lowest node, and would hide what vehicles do.
        fed = ~np.isin(nodes, engine.sources) | np.isin(nodes, engine.sources).all()
        broken, already = (
            excess(one["vm_pu"], one["loading_percent"], settings) > 0 for one in (loaded, base)
        )
        converged = np.isfinite(loaded["intake_kw"])
        tables: dict[str, dict[str, Any]] = {
            "feeders": {
                "time": time,
                "model": engine.model,
                "converged": converged,
                "base_converged": np.isfinite(base["intake_kw"]),
                "max_vm_pu": loaded["vm_pu"].max(axis=1),
                "max_loading_percent": np.where(
                    converged, loaded["loading_percent"].max(axis=1, initial=0), np.nan
                ),
                "added_violations": (broken & ~already).sum(axis=1),
            },
            "voltages": {
                "time": time.repeat(len(nodes)),
                "node": np.tile(nodes, len(time)),
                "phase": np.tile(phases, len(time)),
            },
            "loadings": {
                "time": time.repeat(len(elements)),
                "element": np.tile(elements, len(time)),
            },
            "violations": self._violations(time, loaded, base, broken, already),
        }
        for prefix, flows, violated in (("", loaded, broken), ("base_", base, already)):
            tables["feeders"] |= {
                f"{prefix}intake_kw": flows["intake_kw"],
                f"{prefix}losses_kw": flows["losses_kw"],
                f"{prefix}min_vm_pu": flows["vm_pu"][:, fed].min(axis=1),
                f"{prefix}violations": violated.sum(axis=1),
            }
            tables["voltages"][f"{prefix}vm_pu"] = flows["vm_pu"].ravel()
            tables["loadings"][f"{prefix}loading_percent"] = flows["loading_percent"].ravel()
        return {name: columns | {"feeder": self._name} for name, columns in tables.items()}

    def _violations(
        self,
        time: np.ndarray,
        loaded: dict[str, Floats],
        base: dict[str, Floats],
        broken: Bools,
        already: Bools,
    ) -> dict[str, Any]:
        """The flags are slots by checks: each low voltage, each high voltage, each loading."""
        settings, elements = self._settings, np.array(self._engine.elements, str)
        nodes, phases = np.array(self._engine.points).T
        slot, check = np.nonzero(broken)
        sizes = len(nodes), len(nodes), len(elements)
        limits = settings.min_voltage_pu, settings.max_voltage_pu, settings.max_loading_percent
        value, base_value = (
            np.hstack([one["vm_pu"], one["vm_pu"], one["loading_percent"]])[broken]
            for one in (loaded, base)
        )
        return {
            "time": time[slot],
            "kind": np.repeat(["low voltage", "high voltage", "overload"], sizes)[check],
            "element": np.r_[nodes, nodes, elements][check],
            "phase": np.r_[phases, phases, [""] * len(elements)][check],
            "value": value,
            "base_value": base_value,
            "limit": np.repeat(limits, sizes)[check],
            "added": ~already[broken],
        }


def _profile_clock(settings: Feeder, timeline: Timeline) -> ProfileClock | None:
    if not settings.file_profiles:
        return None
    return ProfileClock(
        timeline.times(0, timeline.slots).tz_localize(None),
        timeline.dt_h,
        timeline.zone,
        settings.profile_start,
        settings.profile_step_minutes,
    )


def open_engine(settings: Feeder, clock: ProfileClock | None = None) -> Engine:
    if (
        settings.engine or ("opendss" if settings.source.lower().endswith(".dss") else "")
    ) == "opendss":
        from evplat.grid.feeders.per_phase import PerPhaseEngine

        return PerPhaseEngine(settings.source, clock)
    from evplat.grid.feeders.balanced import BalancedEngine

    return BalancedEngine(settings.source, clock)
