"""Fleets from charging logs."""

import numpy as np

from evplat.arrays import Floats, stream
from evplat.case.fleet import MOST_VEHICLES, Fleet
from evplat.case.inputs import Inputs
from evplat.errors import InputError, blame
from evplat.fleet.vehicles import Vehicles

_WEEK = 7


class Log:
    """A log's sessions on the run's timeline. A session's id is its place in order of arrival."""

    def __init__(self, name: str, fleet: Fleet, inputs: Inputs) -> None:
        from evplat.readers.sessions import read_sessions

        assert fleet.sessions is not None
        key = f"aggregators.{name}.fleet.sessions"
        timeline = self._timeline = inputs.timeline
        with blame(key):
            log = read_sessions(fleet.sessions, inputs.case.time.timezone)
            inputs.record(key, log.findings.warnings, log.findings.left_out)
            arrival = (log.arrival_s - timeline.origin_s) / timeline.step_s
            departure = (log.departure_s - timeline.origin_s) / timeline.step_s
            first, last = (timeline.label(int(slot))[:10] for slot in (arrival[0], arrival[-1]))
            if not ((departure > 0) & (arrival < timeline.slots)).any():
                weeks = fleet.sessions.shift_weeks + int(
                    -arrival[0] * timeline.dt_h // (24 * _WEEK)
                )
                raise InputError(
                    f"no session falls in the run, which starts on {timeline.date(0)}: the log "
                    f"runs from {first} to {last}. Change time.start, or add shift_weeks = {weeks}"
                )
        outside = np.maximum([arrival[0], timeline.slots - departure.max()], 0)
        if days := int((outside // timeline.slots_per_day).sum()):
            inputs.note(
                f"{key}: the log runs from {first} to {last}, which leaves {days:,} of the run's "
                "days without vehicles (keys: time.start, time.days, shift_weeks)."
            )
        power = np.where(log.power_kw > 0, log.power_kw, fleet.charger_kw)
        self._all = _vehicles(fleet, arrival, departure, log.energy_kwh, power, timeline.dt_h)
        self._factor, self._stream = fleet.sessions.resample, (inputs.case.seed, "log", name)
        self._key = key

    def sessions(self, day: int) -> Vehicles:
        """Those that start in a day. Day -1 stands for all that reach into the run from before."""
        if day >= 0:
            return self._between(day)
        before = (self._all.arrival_slot < 0) & (self._all.departure_slot > 0)
        return self._resampled(self._all[before], "before")

    def forecast(self, day: int, now: int) -> Vehicles:
        """The same weekday a week earlier if the log goes back that far, else the last whole day.

        A stay that had not ended by now is known too: its driver declared it.
        """
        start = self._timeline.first_slot
        week_known = len(self._all) and self._all.arrival_slot[0] < start(day - _WEEK + 1)
        past = day - (_WEEK if week_known else 1)
        while start(past + 1) > now:
            past -= 1
        return self._between(past).shifted(start(past) - start(day))

    def _between(self, day: int) -> Vehicles:
        first, end = np.searchsorted(self._all.arrival_slot, self._timeline.span(day))
        return self._resampled(self._all[first:end], day)

    def _resampled(self, vehicles: Vehicles, day: int | str) -> Vehicles:
        if self._factor is None or not len(vehicles):
            return vehicles
        rng = stream(*self._stream, day)
        count = int(len(vehicles) * self._factor + rng.random())
        if count > MOST_VEHICLES:
            raise InputError(
                f"{self._key}.resample: {count:,} sessions in a day is past the limit of "
                f"{MOST_VEHICLES:,}"
            )
        drawn = vehicles[np.sort(rng.integers(len(vehicles), size=count))]
        day_number = day + 1 if isinstance(day, int) else 0
        return drawn.replace(id=day_number * MOST_VEHICLES + np.arange(count))


def _vehicles(
    fleet: Fleet, arrival: Floats, departure: Floats, need: Floats, power: Floats, dt_h: float
) -> Vehicles:
    stored = need * fleet.charge_efficiency
    start = least = np.zeros(len(need))
    most = battery = stored
    if fleet.battery_kwh is not None:
        # A record that the battery could not hold implies a larger battery.
        battery = np.maximum(fleet.battery_kwh, stored / fleet.max_soc)
        target = np.maximum(min(fleet.target_soc.mean, fleet.max_soc) * battery, stored)
        start, least, most = target - stored, fleet.min_soc * battery, fleet.max_soc * battery
    return Vehicles(
        arrival_slot=arrival,
        departure_slot=departure,
        charge_kw=np.maximum(power, need / ((departure - arrival) * dt_h)),
        discharge_kw=fleet.discharge_kw,
        energy_kwh=start,
        target_kwh=start + stored,
        min_kwh=least,
        max_kwh=most,
        battery_kwh=battery,
        charge_efficiency=fleet.charge_efficiency,
        discharge_efficiency=fleet.discharge_efficiency,
        dt_h=dt_h,
    )
