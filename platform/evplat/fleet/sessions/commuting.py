"""Vehicles that commute between two aggregators' sites and carry their charge along.

Stops are numbered: on calendar day `d` of the run, stop `2d` is at work and `2d + 1` at home. Times
count slots from the run's start. Driving is drawn stop by stop and depends on no strategy; only
the charge that is carried, and so the orders, depend on how earlier orders were served.

Commuting starts two days before the run, with every order met. A driver's margin is what selling at
work earns over refilling at home: the day's lowest offer at work, plus the whole policy price, less
the night's mean price at home. All include the fee, and come from the latest published day.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from evplat.arrays import Bools, Floats, Ints, stream
from evplat.case.fleet import Fleet, above_rating
from evplat.case.inputs import Inputs
from evplat.errors import InputError
from evplat.fleet.links import CarriedCharge
from evplat.fleet.physics.bank import Departures
from evplat.fleet.sessions.declarations import Declarations
from evplat.fleet.sessions.drawn_declarations import DrawnDeclarations
from evplat.fleet.sessions.homes import Homes
from evplat.fleet.sessions.sampling import draw
from evplat.fleet.vehicles import Vehicles

WORK, HOME = 0, 1
SITES = {"work": WORK, "home": HOME}

# Commuting starts this early so that the run opens on a fleet in its routine, with a day behind it.
_FIRST_STOP = -4
_DAYS_A_YEAR = 365
_LEAST_ORDER_KWH = 1e-6


@dataclass(frozen=True)
class Stop:
    """Every vehicle's stay at one site on one day. It is skipped if it ends before it starts."""

    arrival: Floats
    departure: Floats
    trip_kwh: Floats
    """Used on the way here."""
    willing: Bools
    """Whether the driver would place an order."""
    health: Floats


class Routine:
    """The commuters' batteries, ageing and daily driving, none of which depends on a strategy."""

    def __init__(self, name: str, inputs: Inputs) -> None:
        self.settings = settings = inputs.case.commuters[name]
        self.timeline = inputs.timeline
        self._key = (inputs.case.seed, "commuters", name)
        count = settings.vehicles
        ends = np.cumsum([model.weight for model in settings.models])
        self._model = np.searchsorted(ends / ends[-1], (np.arange(count) + 0.5) / max(count, 1))
        self.battery_kwh = np.array([model.battery_kwh for model in settings.models])[self._model]
        self._lives_days: list[Floats] = []
        self._stops: dict[int, Stop] = {}

    def stop(self, number: int) -> Stop:
        while number > (latest := max(self._stops, default=_FIRST_STOP - 1)):
            before = self._stops.get(latest)
            free = np.maximum(before.arrival, before.departure) if before else np.array(-np.inf)
            self._stops[latest + 1] = self._draw(latest + 1, free)
        return self._stops[number]

    def forget_before(self, number: int) -> None:
        self._stops = {at: stop for at, stop in self._stops.items() if at >= number}

    def health(self, day: int) -> Floats:
        """State of health. The first battery starts at a uniformly random point of its life."""
        worn = stream(*self._key, "first health").random(len(self._model))
        days = np.full(len(worn), float(max(day + self.settings.age_days, 0)))
        battery = 0
        while days.any():
            life = self._life_days(battery)
            reached = worn + days / life
            replaced = reached >= 1
            days = np.where(replaced, reached - 1, 0) * np.where(replaced, life, 0)
            worn, battery = np.where(replaced, 0.0, reached), battery + 1
        return 1 - worn * (1 - self.settings.retirement_health)

    def _life_days(self, battery: int) -> Floats:
        """The life of each vehicle's first battery, its second, and so on."""
        if battery == len(self._lives_days):
            chance = stream(*self._key, "life", battery).random(len(self._model))
            years = np.full(len(chance), np.inf)
            for index, model in enumerate(self.settings.models):
                if model.retired_by_year:
                    ends, own = np.cumsum(model.retired_by_year), self._model == index
                    years[own] = 1 + np.searchsorted(ends / ends[-1], chance[own], side="right")
            self._lives_days.append(years * _DAYS_A_YEAR)
        return self._lives_days[battery]

    def _draw(self, number: int, free: Floats) -> Stop:
        settings, count, (day, site) = self.settings, len(self._model), divmod(number, 2)
        work, home, dt_h = settings.work, settings.home, self.timeline.dt_h
        rng = stream(*self._key, "stop", number)
        spread = settings.log_km_sd * stream(*self._key, "km", day).standard_normal(count)
        trip_kwh = settings.median_km * np.exp(spread) / 2 * settings.kwh_per_km
        # The charge that a vehicle leaves with is known only when that slot has ended.
        earliest = np.maximum(free + settings.travel_hours / dt_h, np.ceil(free))
        if site == WORK:
            hour = np.clip(draw(work.arrival_hour, count, rng), 0, 24)
            arrival = np.maximum(self._slots(day, hour), earliest)
            stay = np.maximum(draw(work.stay_hours, count, rng), 0) / dt_h
            departure = np.minimum(arrival + stay, self._slots(day, np.array([work.closing_hour])))
            return Stop(arrival, departure, trip_kwh, np.ones(count, bool), self.health(day))
        hour = np.clip(draw(home.arrival_hour, count, rng), 0, 48)
        departure = self._slots(day + 1, np.clip(draw(home.departure_hour, count, rng), 0, 24))
        arrival = np.maximum(np.minimum(self._slots(day, hour), departure), earliest)
        willing = rng.random(count) < home.order_share
        return Stop(arrival, departure, trip_kwh, willing, self.health(day))

    def _slots(self, day: int, clock_hours: Floats) -> Floats:
        return self.timeline.slots_at(day, clock_hours - self.timeline.start_hour)


@dataclass
class CommuteState(CarriedCharge):
    gone: Bools
    """By site: the drivers who have left it for good."""
    margin: float
    """Per MWh: what selling at work brings, less what buying back at home costs."""
    price: dict[int, float] = field(default_factory=dict)
    """By site: the price that the margin rests on."""
    recent: list[Vehicles] = field(default_factory=list)
    """By site: the orders placed on the last few days."""
    waiting: list[list[Vehicles]] = field(default_factory=list)
    """By site: the orders not handed over yet."""
    until: float = 0.0
    """How far everyone has driven."""


class Commute:
    """One commuting fleet, which its two sites share.

    It moves each vehicle along its round, with the charge that it carries, and places its orders.
    """

    def __init__(self, name: str, inputs: Inputs, homes: Mapping[str, Homes]) -> None:
        self.routine = Routine(name, inputs)
        self.settings = settings = self.routine.settings
        self._groups = np.full((2, settings.vehicles), -1)
        """Each driver's node or circuit, at work and at home."""
        for aggregator, own in homes.items():
            fleet = inputs.case.aggregators[aggregator].fleet
            if fleet.commuters == name and fleet.site is not None:
                self._groups[SITES[fleet.site]] = own.of_drivers(settings.vehicles)
        self.state = CommuteState(
            next_stop=np.full(settings.vehicles, _FIRST_STOP),
            energy_kwh=settings.first_soc * self.routine.battery_kwh,
            gone=np.zeros((2, settings.vehicles), bool),
            margin=settings.work.first_margin,
        )
        nobody = Vehicles.none(inputs.timeline.dt_h)
        self.state.recent = [Vehicles.join([nobody, *parts]) for parts in self.drive(0)]
        self.state.waiting = [[_open_at_start(orders)] for orders in self.state.recent]

    def copy_ahead(self) -> "Commute":
        """A copy that can drive ahead without moving this fleet."""
        next_stop, energy_kwh = self.state.next_stop.copy(), self.state.energy_kwh.copy()
        ahead = copy(self)
        ahead.state = replace(self.state, next_stop=next_stop, energy_kwh=energy_kwh)
        return ahead

    def drive(self, until: float) -> tuple[list[Vehicles], list[Vehicles]]:
        """Make every stop that starts before a time. Returns the orders at work and at home.

        An order counts as met until its site reports the departure.
        """
        orders: tuple[list[Vehicles], list[Vehicles]] = [], []
        if not len(self.state.next_stop):
            return orders
        number = int(self.state.next_stop.min())
        while number <= self.state.next_stop.max():
            stop = self.routine.stop(number)
            who = np.flatnonzero((self.state.next_stop == number) & (stop.arrival < until))
            if len(who):
                orders[number % 2].append(self._arrive(number, stop, who))
            number += 1
        return orders

    def _arrive(self, number: int, stop: Stop, who: Ints) -> Vehicles:
        settings, site, battery = self.settings, number % 2, self.routine.battery_kwh[who]
        energy = self.state.arrive(who, stop.trip_kwh[who], settings.min_soc * battery)
        target = self._target_soc(site, energy / battery, stop.health[who]) * battery
        orders = stop.willing[who] & (stop.departure[who] > stop.arrival[who])
        orders &= np.abs(target - energy) > _LEAST_ORDER_KWH
        gone = self.state.gone[site, who]
        # Drivers who have left the site charge elsewhere, and sell nowhere.
        met = np.where(gone, np.maximum(target, energy), target)
        self.state.leave(who, np.where(orders, met, energy))
        return Vehicles(
            id=(number - _FIRST_STOP) * settings.vehicles + who,
            arrival_slot=stop.arrival[who],
            departure_slot=stop.departure[who],
            charge_kw=settings.charge_c_rate * battery,
            discharge_kw=settings.discharge_c_rate * battery * (target < energy),
            energy_kwh=energy,
            target_kwh=target,
            min_kwh=np.minimum(target, energy),
            max_kwh=np.maximum(target, energy),
            battery_kwh=battery,
            health=stop.health[who],
            group=self._groups[site, who],
            charge_efficiency=settings.charge_efficiency,
            discharge_efficiency=settings.discharge_efficiency,
            dt_h=self.routine.timeline.dt_h,
        )[orders & ~gone]

    def _target_soc(self, site: int, soc: Floats, health: Floats) -> Floats:
        work = self.settings.work
        if site == HOME:
            return np.maximum(soc, self.settings.home.charge_to_soc)
        life_left = health - work.worthless_health
        sells = (life_left > 0) & (self.state.margin * life_left >= work.wear_price)
        lowered = np.where(sells, np.minimum(soc, work.discharge_to_soc), soc)
        return np.where(soc < work.charge_below_soc, work.charge_to_soc, lowered)


class CommuterSessions:
    """A `SessionSource`: the orders that a commuting fleet places at one aggregator's site."""

    def __init__(self, name: str, fleet: Fleet, inputs: Inputs, commute: Commute) -> None:
        assert fleet.site is not None
        rating_kw = commute.settings.charge_c_rate * min(
            model.battery_kwh for model in commute.settings.models
        )
        if fleet.min_kw > rating_kw:
            raise InputError(f"aggregators.{name}.fleet: {above_rating(fleet.min_kw, rating_kw)}")
        self._commute = commute
        self._site = SITES[fleet.site]
        self._fleet = fleet
        self._inputs = inputs
        self._timeline = inputs.timeline
        self._policy_price = inputs.case.aggregators[name].terms.policy_price
        self.declarations: Declarations | None = None
        if fleet.declarations != "exact":
            past = self.state.recent[self._site]
            self.declarations = DrawnDeclarations(name, inputs, past[past.departure_slot <= 0])

    @property
    def state(self) -> CommuteState:
        """The whole fleet's, which its two sites share."""
        return self._commute.state

    @state.setter
    def state(self, state: CommuteState) -> None:
        self._commute.state = state

    def forecast(self, day: int, now: int) -> Vehicles:
        """Repeat the last whole day, without the drivers who have since left the site for good."""
        if self._fleet.forecast == "exact":
            known = self._as_known(self.truth(day), now)
            # A declared departure may lie beyond the run's end.
            return known.replace(departure_slot=known.departure_slot.clip(max=self._timeline.slots))
        start = self._timeline.first_slot(day)
        # Of the time before the run, only its last day is drawn.
        first, end = self._timeline.span(day - 1 if now >= start else max(day - 2, -1))
        past = self.state.recent[self._site]
        stayed = ~self.state.gone[self._site, self._driver_of(past)]
        again = self._as_known(past[stayed & _arrive_in(past, first, end)], now)
        again = again.shifted(first - start)
        return self._in_run(again[again.arrival_slot < self._timeline.first_slot(day + 1)])

    def truth(self, day: int) -> Vehicles:
        """The day's true stays, with the orders that follow if every earlier one is met."""
        self._inputs.note(
            f"commuters.{self._fleet.commuters}: foresight knows the stays, but takes the orders "
            "that follow if earlier ones are met and drivers' margin stays as it was."
        )
        first, end = self._timeline.span(day)
        coming = self._commute.copy_ahead().drive(end)[self._site]
        orders = Vehicles.join([self.state.recent[self._site], *coming])
        return self._in_run(orders[_arrive_in(orders, first, end)])

    def published(self, first: int, charging: Floats, discharging: Floats) -> None:
        """Drivers weigh the day's lowest offer at work against the night's mean price at home."""
        price = self.state.price
        if self._site == WORK:
            # They count on the whole policy award, whether or not they then get it.
            price[WORK] = float(discharging.min() + self._policy_price)
        else:
            hours = self._timeline.hours(first, first + len(charging))
            night = np.isin(hours, self._commute.settings.home.night_hours)
            # A clock change can skip the only hour of a short night.
            price[HOME] = float((charging[night] if night.any() else charging).mean())
        if len(price) == len(SITES):
            self.state.margin = price[WORK] - price[HOME]
        self._forget_before(first)

    def arrivals(self, until: float) -> Vehicles:
        state = self.state
        if until > state.until:
            state.until = until
            for site, parts in enumerate(self._commute.drive(until)):
                if parts:
                    state.waiting[site] += parts
                    state.recent[site] = Vehicles.join([state.recent[site], *parts])
        parts, state.waiting[self._site] = state.waiting[self._site], []
        return self._in_run(Vehicles.join(parts)) if parts else Vehicles.none(self._timeline.dt_h)

    def departed(self, departures: Departures) -> None:
        who, settings = self._driver_of(departures.vehicles), self._commute.settings
        self.state.leave(who, departures.vehicles.energy_kwh)
        threshold = (settings.work, settings.home)[self._site].leave_below
        self.state.gone[self._site, who] |= departures.satisfaction < threshold

    def _forget_before(self, slot: int) -> None:
        """Drop old orders and stops, so that memory does not grow with the run."""
        kept = slot - 2 * self._timeline.slots_per_day  # a forecast may go back that far
        recent = self.state.recent[self._site]
        self.state.recent[self._site] = recent[recent.arrival_slot >= kept]
        if len(self.state.next_stop):
            self._commute.routine.forget_before(int(self.state.next_stop.min()) - 1)

    def _driver_of(self, sessions: Vehicles) -> Ints:
        return sessions.id % max(len(self.state.next_stop), 1)

    def _as_known(self, orders: Vehicles, now: int) -> Vehicles:
        return self.declarations.as_known(orders, now) if self.declarations else orders

    def _in_run(self, orders: Vehicles) -> Vehicles:
        in_order = orders[np.argsort(orders.arrival_slot, kind="stable")]
        return in_order.within(0, self._timeline.slots)


def _arrive_in(orders: Vehicles, first: int, end: int) -> Bools:
    return (orders.arrival_slot >= first) & (orders.arrival_slot < end)


def _open_at_start(orders: Vehicles) -> Vehicles:
    """The stays that cross the run's start, as if served at a steady rate until then."""
    orders = orders[orders.departure_slot > 0]
    passed = -orders.arrival_slot / (orders.departure_slot - orders.arrival_slot)
    energy = orders.energy_kwh + passed * (orders.target_kwh - orders.energy_kwh)
    return orders.replace(arrival_slot=0, energy_kwh=energy, arrival_kwh=energy)
