"""The end of one aggregator's day: settle it, tell the strategy, and record it."""

from types import MappingProxyType

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, frozen
from evplat.case.inputs import Inputs
from evplat.fleet.physics.depot import Departures
from evplat.market.ledger import DayBook
from evplat.market.orders import DIRECTIONS
from evplat.market.owners import owners_alone, owners_bills
from evplat.market.reserve import Delivery, ReserveMarket, measure
from evplat.market.settlement import Meter, Settlement
from evplat.results.tables import Tables
from evplat.simulation.participant import Participant
from evplat.simulation.player import diagnostics
from evplat.strategy.views import Statement


class Accountant:
    def __init__(
        self,
        participant: Participant,
        inputs: Inputs,
        reserve: ReserveMarket,
        tables: Tables,
        cap: float,
    ) -> None:
        self._who, self._reserve, self._tables, self._cap = participant, reserve, tables, cap
        self._timeline, self._spread = inputs.timeline, inputs.case.market.spread
        self._terms = participant.settings.terms
        # What an owner alone would have paid and been paid in each slot so far.
        self._owner_prices = np.zeros(
            (2, inputs.timeline.slots if self._terms.owner_contract else 0)
        )

    def close(self, day: int, real_time: Floats, call_share: Floats, book: DayBook) -> float:
        """Returns the day's profit."""
        who, terms, slots = self._who, self._terms, self._who.day_slots
        meter = Meter(*(who.readings.meter_kw / KW_PER_MW))
        rates = who.fields["rates"]
        rates = type(rates)(*(values[:slots] for values in vars(rates).values()))
        settlement = Settlement(book, who.name, who.award, meter, self._timeline.dt_h)
        range_mw, reach_mw = who.readings.range_kw / KW_PER_MW, who.readings.reach_kw / KW_PER_MW
        delivery = measure(who.award.mw, meter.net_mw, range_mw, who.sold_mw, call_share, reach_mw)
        settlement.energy(real_time, delivery, self._spread, self._cap)
        self._settle_reserve(settlement, delivery, call_share)
        settlement.forwards(who.forwards, who.agreement, self._cap)
        flattening = settlement.site(terms, rates)
        if who.reduction is not None and who.settings.portfolio is not None:
            settlement.demand_response(who.reduction, who.settings.portfolio.fleet_share)
        if terms.owner_contract:
            price = who.award.price
            self._owner_prices[:, who.first : who.first + slots] = (
                price + rates.network_tariff,
                price + rates.export_premium,
            )
        sessions = self._settle_sessions(settlement)
        accounts = book.accounts(who.name)
        statement = Statement(
            day=self._timeline.date(day), award=who.award, metered_mw=frozen(meter.net_mw),
            real_time_price=frozen(real_time), unserved_mwh=sessions["unserved_mwh"],
            accounts=MappingProxyType(accounts),
        )  # fmt: skip
        notes = who.player.ask("settled", who.first + slots, statement, diagnostics)
        who.outlook.close_day(
            meter.net_mw, who.readings.arrived_need_kwh / KW_PER_MW, statement.profit
        )
        self._record(statement, meter, sessions | {"flattening": flattening}, notes)
        return statement.profit

    def _settle_reserve(
        self, settlement: Settlement, delivery: Delivery, call_share: Floats
    ) -> None:
        who, deployment, fine = self._who, np.zeros_like(call_share), np.zeros(2)
        for way, product in self._reserve.products.items():
            at = DIRECTIONS.index(way)
            deployment[at], fine[at] = (
                product.deployment_price(who.first, who.award.price),
                product.settings.shortfall_price,
            )
            self._tables.add(
                "reserve",
                time=self._timeline.seconds(who.first, who.first + who.day_slots),
                aggregator=who.name,
                direction=way,
                price=getattr(who.award, f"reserve_{way}_price"),
                sold_mw=who.sold_mw[at],
                backed_mw=delivery.backed_mw[at],
                call_share=call_share[at],
                delivered_mw=delivery.delivered_mw[at],
                shortfall_mw=delivery.shortfall_mw[at],
            )
        settlement.reserve(delivery, deployment, fine)

    def _settle_sessions(self, settlement: Settlement) -> dict[str, float]:
        """Settle and record the sessions that ended today. Returns their totals."""
        gone = Departures.join(self._who.readings.departures, self._timeline.dt_h)
        vehicles, timeline = gone.vehicles, self._timeline
        need, unserved, bills = gone.need_kwh, gone.unserved_kwh, self._owners_bills(gone)
        settlement.departures(
            self._terms, unserved.sum() / KW_PER_MW, gone.excess_cost.sum(), bills.sum()
        )
        self._tables.add(
            "sessions", aggregator=self._who.name, session=vehicles.id,
            arrival=np.round(timeline.origin_s + vehicles.arrival_slot * timeline.step_s),
            departure=np.round(timeline.origin_s + vehicles.departure_slot * timeline.step_s),
            need_kwh=need, charged_kwh=gone.charged_kwh, discharged_kwh=gone.discharged_kwh,
            unserved_kwh=unserved, cost=gone.cost, owner_bill=bills, satisfaction=gone.satisfaction,
        )  # fmt: skip
        scores = gone.satisfaction[np.isfinite(gone.satisfaction)]
        return {
            "sessions": len(need),
            "sessions_short": int(np.count_nonzero(unserved)),
            "sessions_lost": self._who.readings.lost_sessions,
            "orders": len(scores),
            "needed_mwh": float(need.sum() / KW_PER_MW),
            "unserved_mwh": float(unserved.sum() / KW_PER_MW),
            "satisfaction": float(scores.mean()) if len(scores) else np.nan,
        }

    def _owners_bills(self, gone: Departures) -> Floats:
        if not (self._terms.owner_contract and len(gone.vehicles)):
            return np.zeros(len(gone.vehicles))
        first = int(gone.vehicles.arrival_slot.min())
        arrived = gone.vehicles.replace(energy_kwh=gone.vehicles.arrival_kwh).shifted(first)
        buy, sell = self._owner_prices[:, first : first + arrived.slots]
        _, energy_cost, wear = owners_alone(arrived, buy, sell, self._terms)
        return owners_bills(energy_cost, wear, self._terms)

    def _record(
        self, statement: Statement, meter: Meter, figures: dict[str, float], notes: dict[str, float]
    ) -> None:
        who, add, dt_h = self._who, self._tables.add, self._timeline.dt_h
        time, readings = self._timeline.seconds(who.first, who.first + who.day_slots), who.readings
        add(
            "schedule",
            time=time,
            aggregator=who.name,
            awarded_mw=who.award.mw,
            metered_mw=meter.net_mw,
            price=who.award.price,
            charge_mw=meter.charge_mw,
            discharge_mw=meter.discharge_mw,
            cut_mw=meter.cut_mw,
            lost_drivers_mw=readings.lost_kw / KW_PER_MW,
            demand_response_mw=who.reduction.customers_mw if who.reduction else 0.0,
            base_load_kw=who.fields["rates"].base_load_kw[: who.day_slots],
            plugged=readings.plugged,
            soc_p10=readings.soc[0],
            soc_p50=readings.soc[1],
            soc_p90=readings.soc[2],
        )
        add(
            "days",
            day=statement.day,
            aggregator=who.name,
            profit=statement.profit,
            **figures,
            planned_need_mwh=who.planned_need_mwh,
            awarded_mwh=who.award.mw.sum() * dt_h,
            charged_mwh=meter.charge_mw.sum() * dt_h,
            discharged_mwh=meter.discharge_mw.sum() * dt_h,
            cut_mwh=meter.cut_mw.sum() * dt_h,
            peak_mw=meter.net_mw.max(),
        )
        add(
            "diagnostics",
            day=statement.day,
            aggregator=who.name,
            name=list(notes),
            value=list(notes.values()),
        )
        add(
            "forwards",
            day=statement.day,
            aggregator=who.name,
            contract=list(who.forwards.contract),
            price=who.forwards.price,
            mw=who.agreement.forward_mw,
            hours=who.forwards.delivers.sum(axis=1) * dt_h,
        )
        for number, award in enumerate(who.awards if len(who.awards) > 1 else ()):
            add(
                "rounds",
                time=time,
                round=number,
                aggregator=who.name,
                awarded_mw=award.mw,
                price=award.price,
            )
