"""The simulation that mirrors a real site, and is put right by whatever was measured.

It takes the controller through every event since the last call, so the strategy is shown what a
back-test would have shown it. Whatever nobody measured stays as simulated.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from evplat.arrays import Floats, frozen
from evplat.errors import InputError, suggest
from evplat.fleet.physics.declared import DeclaredBank
from evplat.fleet.sessions.sources import ArrivalQueue
from evplat.fleet.timetables.stays import FIRST_ID
from evplat.fleet.vehicles import Vehicles
from evplat.live.inputs import LiveInputs
from evplat.live.record import Record
from evplat.market.capacity import CapacityMarket
from evplat.market.exchange import Round
from evplat.market.orders import Direction
from evplat.products.tariff import UtilityTariff
from evplat.simulation.calendar import Event, Step
from evplat.simulation.loop import Simulation

_SAME_KWH = 1e-3
_MOMENT = 1e-3
"""In slots."""


class Mirror:
    def __init__(self, simulation: Simulation, inputs: LiveInputs, record: Record) -> None:
        self.simulation = simulation
        (self.participant,) = simulation.participants.values()
        self.inputs = inputs
        self._record = record
        self._names = record.sessions.names()
        self._timeline = inputs.timeline
        self.has_levels = inputs.now.slot_start_s in record.levels_kwh
        """Whether a timetable's batteries have been read in the slot under way."""
        premises = self.participant.site.premises
        for name, values in (
            ("building_kw", premises.building_kw),
            ("solar_kw", premises.solar_kw),
        ):
            readings = inputs.readings(name)
            values[list(readings)] = list(readings.values())
        premises.load_kw = premises.building_kw - premises.solar_kw
        for market in self.participant.controller.capacity.all_markets:
            market.called_share = partial(self._called_share, market)  # type: ignore[method-assign]

    def events(self, slot: int | None) -> Iterator[Event]:
        """Pause before each event. `slot` is that of the snapshot that was restored, if any."""
        if slot is not None:
            self._requeue(slot)
            self._revise_sessions(slot)
            self._revise_awards()
        reached = -1
        for event in self.simulation.steps(pauses=tuple(Step)):
            if event.step is Step.PUBLICATION:
                self._revise_awards()
            if event.step is not Step.SETTLEMENT and event.slot > reached:
                reached = event.slot
                self._apply_readings(reached)
            yield event

    def stations(self, vehicles: Vehicles) -> list[str]:
        """A timetable's vehicles go by their own names."""
        if (timetable := self.participant.site.timetable) is None:
            return list(self._names[vehicles.id].tolist())
        return [str(timetable.names[one]) for one in timetable.stays.owner[vehicles.id - FIRST_ID]]

    def _by_slot(self, values: dict[int, float], day: int) -> Floats:
        starts = self._timeline.seconds(*self._timeline.span(day)).tolist()
        return np.array([values.get(start, np.nan) for start in starts])

    def _called_share(self, market: CapacityMarket, day: int) -> dict[Direction, Floats]:
        """The reserve calls that the site reported, in place of simulated ones."""
        calls = self._record.calls
        return {
            way: np.nan_to_num(self._by_slot(calls.get(way, {}), day)) for way in market.directions
        }

    def _revise_awards(self) -> None:
        """Clear the open days again, at the prices now known, unless their awards were given."""
        controller, name = self.participant.controller, self.participant.context.name
        is_changed = False
        for number, day in controller.state.days.items():
            if day.order is None or not day.awards:
                continue
            bids = Round(number, 0, {name: day.order}, {})
            award = self.simulation.exchange.clear(bids).awards[name]
            for field, values in self._record.awards_mw.items():
                mw = self._by_slot(values, number)
                given = {field: frozen(np.where(np.isnan(mw), getattr(award, field), mw))}
                award = replace(award, **given)  # type: ignore[arg-type]
            arrays = [key for key, one in vars(award).items() if isinstance(one, np.ndarray)]
            if any((getattr(award, key) != getattr(day.award, key)).any() for key in arrays):
                day.awards[-1], is_changed = replace(award, notes=day.award.notes), True
            if is_changed and day.published:
                controller.publish(day.market)

    def _requeue(self, slot: int) -> None:
        """Rebuild the queue of arrivals, since the saved one lacks sessions that began later."""
        site = self.participant.site
        if site.timetable is None:
            day = self.inputs.day_of(slot - 1)
            sessions = site.sessions.truth(day)
            handed = int(sessions.arrival_slot.searchsorted(slot))
            end = self._timeline.first_slot(day + 1)
            site.sessions.state = ArrivalQueue(sessions, day, end, handed)

    def _revise_sessions(self, slot: int, charged_kwh: Floats | None = None) -> None:
        """Give those plugged in their latest departures and needs, and what they have had."""
        site = self.participant.site
        bank, sessions = site.state.bank, self._record.sessions
        if site.timetable is not None or not len(bank):
            return
        old = bank.truth
        days = range(self.inputs.day_of(old.arrival_slot.min() - 1), self.inputs.day_of(slot) + 1)
        latest = Vehicles.join([site.sessions.truth(day) for day in days])
        new = latest[np.searchsorted(latest.id, old.id)]
        if bank.is_known:  # the strategy was told the need of those who have left since
            has_left = ~sessions.is_open(self.inputs.now.seconds)[old.id]
            told = old.replace(departure_slot=new.departure_slot)
            new = Vehicles.of(np.where(has_left, told.data, new.data), old.dt_h)
        more_kwh = np.zeros(len(old))
        if charged_kwh is not None:
            more_kwh = np.nan_to_num(charged_kwh[old.id] - bank.metered_kwh)
            more_kwh[np.abs(more_kwh) < _SAME_KWH] = 0.0
        bank.correct_meters(more_kwh)
        stored_kwh = more_kwh * old.charge_efficiency
        level_kwh = old.energy_kwh + stored_kwh + (new.arrival_kwh - old.arrival_kwh)
        bank.revise(
            new.replace(
                departure_slot=np.maximum(new.departure_slot, slot + _MOMENT),
                energy_kwh=level_kwh,
                min_kwh=np.minimum(new.min_kwh, level_kwh),
                max_kwh=np.maximum(new.max_kwh, level_kwh),
            )
        )
        if isinstance(bank, DeclaredBank) and charged_kwh is not None:
            bank.correct_levels(stored_kwh, slot)

    def _apply_readings(self, slot: int) -> None:
        record, state = self._record, self.participant.site.state
        start_s = self._timeline.origin_s + slot * self._timeline.step_s
        if slot == self.inputs.now.slot:
            sessions = record.sessions
            start_kwh = np.where(
                np.isnan(sessions.slot_start_kwh), sessions.charged_kwh, sessions.slot_start_kwh
            )
            self._revise_sessions(slot, np.where(np.isnan(sessions.departure_s), start_kwh, np.nan))
        if start_s in record.battery_kwh and state.battery is not None:
            state.battery = replace(state.battery, energy_kwh=record.battery_kwh[start_s])
        if start_s in record.peaks_kw:
            self._set_peaks(record.peaks_kw[start_s], slot)
        if start_s in record.levels_kwh:
            self._set_levels(record.levels_kwh[start_s])

    def _set_peaks(self, peaks_kw: list[float], slot: int) -> None:
        products = self.participant.controller.products
        records = [
            one for own in products if isinstance(own, UtilityTariff) for one in own.site.records
        ]
        if slot == self.inputs.now.slot and (not records or len(peaks_kw) not in (1, len(records))):
            titles = "".join(f"; {one.intervals.title}" for one in records)
            raise InputError(
                f"peak_kw: the case has {len(records)} demand charges{titles}. Give one peak for "
                "all, or one for each"
            )
        for record, kw in zip(records, np.resize(peaks_kw, len(records)).tolist(), strict=True):
            record.set_peak(kw)

    def _set_levels(self, levels_kwh: dict[str, float]) -> None:
        site = self.participant.site
        assert site.timetable is not None
        names, here = [str(name) for name in site.timetable.names], site.state.bank.truth
        level_kwh, stations = here.energy_kwh.copy(), self.stations(here)
        for name, kwh in levels_kwh.items():
            if name not in names:
                raise InputError(f"the timetable has no vehicle '{name}'. {suggest(name, names)}")
            if name not in stations:
                continue
            if kwh > (size_kwh := here.battery_kwh[stations.index(name)]) * 1.001:
                raise InputError(f"the battery of {name} holds {size_kwh:g} kWh, and not {kwh:g}")
            level_kwh[stations.index(name)] = kwh
        site.state.bank.revise(
            here.replace(
                energy_kwh=level_kwh,
                arrival_kwh=np.minimum(here.arrival_kwh, level_kwh),
                min_kwh=np.minimum(here.min_kwh, level_kwh),
                max_kwh=np.maximum(here.max_kwh, level_kwh),
            )
        )
