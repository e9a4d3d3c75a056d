"""One aggregator's drivers: those expected, those plugged in, and those lost to a rival."""

from evplat.arrays import KW_PER_MW, Floats
from evplat.fleet.physics.chargers import charger_rules
from evplat.fleet.physics.declared import DeclaredDepot
from evplat.fleet.physics.depot import Connection, Depot, SlotPrices
from evplat.fleet.sessions.carrying import join_forecasts
from evplat.fleet.sessions.sources import SessionSource
from evplat.fleet.vehicles import Vehicles
from evplat.market.day import AggregatorDay, MarketDay
from evplat.market.rates import DayPrices
from evplat.products.base import Party
from evplat.simulation.wiring import Wiring

_INSTANT = 1e-9
_MOST_SAMPLED_FOR_BANDS = 2000


class CarPark:
    def __init__(
        self, party: Party, source: SessionSource, foresight: bool, wiring: Wiring
    ) -> None:
        dt_h = party.inputs.timeline.dt_h
        self._party = party
        self._terms = party.settings.terms
        self._source = source
        self._wiring = wiring
        self._foresight = foresight
        self.scenario_count = 1 if foresight else party.settings.fleet.scenario_count
        self.depot = self._new_depot()
        self.rivals = self._new_depot()
        self._waiting = Vehicles.none(dt_h)
        """Arrived as the day opened, and not yet plugged in: the contract decides where."""
        self._carried: Vehicles | None = None
        """Where a day is bid ahead: those expected to be plugged in already as it starts."""

    def open(self, day: MarketDay, carried: Vehicles | None) -> Vehicles:
        """The day's expected arrivals, won or not, with times counted from its start."""
        coming = self._expected(day.number, day.gate)
        self._carried = carried
        if not day.is_bid_ahead:
            coming = coming[coming.arrival_slot >= day.first + _INSTANT]
            self._waiting = self._source.arrivals(day.first + _INSTANT)
        elif day.number == 0:
            # Nobody is plugged in before the run, so the stays under way are expected too.
            coming = join_forecasts([self._expected(-1, day.gate), coming], self.scenario_count)
        return coming.shifted(day.first)

    def all_drivers(self, day: AggregatorDay) -> Vehicles:
        """Everyone expected on the day, before a contract divides them."""
        first = day.market.first
        rivals = self.rivals.vehicles(first)
        here = [self._plugged_at_start(day), rivals[rivals.departure_slot > 0]]
        waiting, declarations = self._waiting, self._source.declarations
        if declarations is not None and len(waiting):
            waiting = declarations.at_plug_in(waiting).vehicles
        return Vehicles.join([*here, waiting.shifted(first), day.forecast])

    def to_bid_for(self, day: AggregatorDay) -> Vehicles:
        """Divide the day's drivers by its contract, and return those that are won."""
        market = day.market
        self._admit(day, self._waiting)
        self._waiting = Vehicles.none(self.depot.dt_h)
        day.forecast, lost = day.agreement.divide(day.forecast)
        lead = market.first - market.gate
        lost = Vehicles.join([self.rivals.vehicles(market.gate), lost.shifted(-lead)])
        day.expected_lost_mw = lost.uncontrolled_kw(lead + market.slots)[lead:] / KW_PER_MW
        parts = [self._plugged_at_start(day), day.forecast]
        vehicles = (
            join_forecasts(parts, self.scenario_count)
            if market.is_bid_ahead
            else Vehicles.join(parts)
        )
        self.depot.make_room(len(vehicles) // self.scenario_count)
        return self._with_overlapping(day, vehicles) if self._foresight else vehicles

    def publish(self, day: MarketDay, prices: DayPrices) -> None:
        today = slice(day.slots)
        self._source.published(day.first, prices.charging[today], prices.discharging[today])

    def arrive(self, day: AggregatorDay, slot: int) -> None:
        self._admit(day, self._source.arrivals(day.market.first + slot + 1))

    def run(
        self,
        day: AggregatorDay,
        slot: int,
        asked_kw: Floats,
        limits: Connection,
        prices: SlotPrices,
    ) -> None:
        """Carry out one slot, and meter it. Drivers who were lost charge uncontrolled."""
        now, meter = day.market.first + slot, day.meter
        self._wiring.meter(now, self.depot, self.rivals, asked_kw, limits)
        if plugged := len(self.depot):
            asked_kw, cut_kw = self._wiring.held(now, self.depot, asked_kw, limits)
            meter.record(slot, self.depot.run(now, asked_kw, limits, prices, day.agreed_prices))
            if cut_kw:
                meter.cut_kw[slot] += cut_kw
            meter.plugged[slot] = plugged
            bands = self.depot.soc_bands(_MOST_SAMPLED_FOR_BANDS)
            meter.soc_p10[slot], meter.soc_p50[slot], meter.soc_p90[slot] = bands
        if len(self.rivals):
            wanted_kw = self.rivals.flat_out_kw(now)
            power = self.rivals.run(now, wanted_kw, Connection(), prices)
            meter.lost_drivers_kw[slot] = power.charge_kw

    def would_take_kw(
        self, day: AggregatorDay, slot: int, asked_kw: Floats, limits: Connection
    ) -> float:
        """What set-points would put on the meter. Nothing is carried out."""
        free = SlotPrices(0.0, 0.0, 0.0, 0.0)
        asked_kw, _ = self._wiring.held(day.market.first + slot, self.depot, asked_kw, limits)
        power = self.depot.copy().run(day.market.first + slot, asked_kw, limits, free)
        return power.charge_kw - power.discharge_kw

    def depart(self, day: AggregatorDay, slot: int) -> None:
        now, terms = day.market.first + slot, self._terms
        for depot in (self.depot, self.rivals):
            if gone := depot.unplug(now, terms.satisfaction_weight, terms.policy_price):
                self._source.departed(gone)
                if gone.declared is not None:
                    day.arrived_need_kwh += float(gone.need_kwh.sum())
                if depot is self.depot:
                    day.departures[slot] = gone

    def _new_depot(self) -> Depot:
        dt_h, fleet = self._party.inputs.timeline.dt_h, self._party.settings.fleet
        if self._source.declarations is None:
            return Depot(dt_h, charger_rules(fleet))
        declare = self._source.declarations.at_plug_in
        return DeclaredDepot(dt_h, charger_rules(fleet), declare, fleet.departure_risk)

    def _expected(self, day: int, now: int) -> Vehicles:
        if self._foresight:
            return self._source.truth(day)
        coming = self._source.forecast(day, now)
        return coming.replace(id=-1 - coming.id)

    def _plugged_at_start(self, day: AggregatorDay) -> Vehicles:
        return self.depot.vehicles(day.market.first) if self._carried is None else self._carried

    def _admit(self, day: AggregatorDay, vehicles: Vehicles) -> None:
        if len(vehicles):
            won, lost = day.agreement.divide(vehicles)
            self.depot.plug_in(won, day.agreed_prices)
            self.rivals.plug_in(lost)
            if self._source.declarations is None:  # otherwise a need is known only at the end
                day.arrived_need_kwh += float(vehicles.need_kwh.sum())
            day.lost_sessions += len(lost)

    def _with_overlapping(self, day: AggregatorDay, vehicles: Vehicles) -> Vehicles:
        """With foresight, tomorrow's arrivals count where they compete with today's stays."""
        settings = self._party.settings
        compete = (
            self._party.inputs.case.market.kind == "nodal"
            or settings.site_limit_kw is not None
            or settings.feeder
            or settings.circuits
        )
        if not compete or vehicles.slots <= day.market.slots:
            return vehicles
        tomorrow = self._source.truth(day.market.number + 1).shifted(day.market.first)
        later, _ = day.agreement.divide(tomorrow)
        return Vehicles.join([vehicles, later[later.arrival_slot < vehicles.slots]])
