"""Views, put together from what the operator knows and sees, and what each product shows."""

from collections.abc import Sequence
from dataclasses import is_dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from evplat.arrays import KW_PER_MW, assembled, frozen, sliced, stream
from evplat.control.knowledge import Knowledge
from evplat.fleet.planning.plans import Site
from evplat.fleet.sessions.carrying import join_forecasts
from evplat.fleet.timetables.outlook import TimetableOutlook
from evplat.market.contracts import ForwardOffers
from evplat.market.rates import Rates
from evplat.products.base import Product, overriding
from evplat.products.charges import site_of
from evplat.products.context import AggregatorContext, Horizon
from evplat.products.view_parts import ViewParts
from evplat.site.signals import Observation, SlotLimits
from evplat.site.topology import with_place_limits
from evplat.strategy.dispatch_views import DispatchView
from evplat.strategy.views import BidView, ContractView, View


class _SlotView(DispatchView):
    """Cuts `times` and `rates` only when they are read. That costs more than a slot's physics."""

    _at_start: DispatchView

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        return self._at_start.times[self.slot :]

    @property
    def now(self) -> pd.Timestamp:
        return self.times[0] if "times" in vars(self) else self._at_start.times.array[self.slot]

    @cached_property
    def rates(self) -> Rates:
        return sliced(self._at_start.rates, slice(self.slot, None))


class ViewBuilder:
    def __init__(
        self,
        context: AggregatorContext,
        knowledge: Knowledge,
        products: Sequence[Product],
        timetable: TimetableOutlook | None,
    ) -> None:
        self._timetable = timetable
        self._context = context
        self._knowledge = knowledge
        self._products = products
        self._placing = overriding(products, "place")
        self._costing = overriding(products, "cost_terms")
        self._terms = context.settings.terms.model_copy(deep=True)
        """The strategy's own copy: the ledger never reads it."""
        self._seed = int(stream(context.inputs.case.seed, "views").integers(2**31))

    def day_view(self, horizon: Horizon, parts: ViewParts, seen: Observation) -> View:
        """What all views of a day that has yet to start have in common."""
        view = self._bare_view(horizon, parts)
        site = self._site_now(view.site, horizon.day.market.first, seen)
        return replace(view, site=site, departure_odds=seen.odds)

    def contract_view(
        self, horizon: Horizon, seen: Observation, offers: ForwardOffers
    ) -> ContractView:
        day, timeline = horizon.day.market, self._context.inputs.timeline
        return ContractView(
            **vars(self.day_view(horizon, self.parts(horizon), seen)),
            period=timeline.times(day.first, day.period_end),
            period_clock=timeline.clock(day.first, day.period_end).copy(),
            period_price=frozen(self._knowledge.price(horizon.day, day.period_end - day.first)),
            forwards=offers,
            history=self._knowledge.memory.histories[day.number],
        )

    def bid_view(self, horizon: Horizon, seen: Observation) -> BidView:
        """The first round's view."""
        parts, day = self.parts(horizon), horizon.day.market
        return BidView(
            **vars(self.day_view(horizon, parts, seen)),
            history=self._knowledge.memory.histories[day.number],
            agreement=horizon.day.agreement,
            forward_mw=frozen(np.zeros(day.slots) + parts.forward_mw),
            portfolio=parts.portfolio,
            rounds=self._context.exchange.rounds,
        )

    def look_ahead(self, horizon: Horizon) -> None:
        """Prepare the dispatch views of the day under way."""
        parts, day, tomorrow = self.parts(horizon), horizon.day, horizon.tomorrow
        exchange, settings = self._context.exchange, self._context.settings
        system_load_kw = exchange.system_load_kw(day.market.first, day.market.end).mean()
        forecast = day.forecast
        if tomorrow is not None:
            forecast = join_forecasts([forecast, tomorrow.forecast.shifted(-day.market.slots)])
        premises_mw = [one.premises_mw[-1] for one in (day, tomorrow) if one is not None]
        self._horizon = horizon
        at_start = self._at_start = DispatchView(
            **vars(self._bare_view(horizon, parts)),
            slot=0,
            award=day.vehicles_awards[-1],
            premises_award_mw=frozen(np.concatenate(premises_mw)),
            holds_capacity=any(
                one.sold_mw[: day.market.slots].any() for one in parts.capacity.values()
            ),
            forecast=forecast,
            next_award=tomorrow.vehicles_awards[-1] if tomorrow else None,
            history=self._knowledge.memory.histories[day.market.number],
            headroom_kw=settings.headroom_kw,
            forecast_is_exact=settings.fleet.is_forecast_exact,
            price_cap=exchange.cap,
            system_load_mw=np.inf if np.isnan(system_load_kw) else system_load_kw / KW_PER_MW,
        )
        self._constant: dict[str, Any] = vars(at_start) | {"_at_start": at_start}
        del self._constant["times"], self._constant["rates"]
        site = vars(at_start.site).items()
        self._site_series = [(name, values) for name, values in site if type(values) is np.ndarray]

    def slot_view(self, seen: Observation) -> DispatchView:
        """Cut from the view at the day's start, which is much quicker than building one."""
        today, tomorrow = self._horizon.day, self._horizon.tomorrow
        slot = seen.slot - today.market.first
        start, rest = self._at_start, slice(slot, None)
        own = self._constant.copy()
        own["vehicles"] = seen.vehicles
        own["departure_odds"] = seen.odds
        own["slot"] = slot
        if seen.coming is not None:
            own["forecast"] = seen.coming.shifted(-slot)
        own["day_slots"] = start.day_slots - slot
        own["price"] = start.price[rest]
        own["site"] = self._site_now(self._site_from(slot), seen.slot, seen)
        if seen.limits.feeder is not None:
            own["site"], own["has_spare_room"] = self._with_feeder_limits(
                own["site"], seen.limits, slot
            )
        if start.short_price is not None and start.long_price is not None:
            own.update(short_price=start.short_price[rest], long_price=start.long_price[rest])
        if start.intraday is not None:
            traded_mw = np.concatenate([day.traded_mw for day in (today, tomorrow) if day])[rest]
            own.update(intraday=sliced(start.intraday, rest))
            own.update(traded_mw=frozen(traded_mw) if traded_mw.any() else None)
        if start.products:
            own["products"] = {name: _cut_to(rest, part) for name, part in start.products.items()}
        if start.capacity:
            own.update(
                reserve_up=start.reserve_up and sliced(start.reserve_up, rest),
                reserve_down=start.reserve_down and sliced(start.reserve_down, rest),
                call_up_mw=seen.call_up_mw,
                call_down_mw=seen.call_down_mw,
                capacity={name: sliced(one, rest) for name, one in start.capacity.items()},
            )
        return assembled(_SlotView, own)

    def _site_from(self, slot: int) -> Site:
        own = vars(self._at_start.site).copy()
        for name, values in self._site_series:
            own[name] = values[slot:]
        if own["groups"] is not None:
            own["groups"] = own["groups"].between(slot)
        return assembled(Site, own)

    def _with_feeder_limits(self, site: Site, limits: SlotLimits, slot: int) -> tuple[Site, bool]:
        """The site with this slot's feeder limits, and whether they are above the firm ones."""
        if site.groups is not None and limits.feeder and self._context.topology.is_spread:
            groups = with_place_limits(site.groups, *limits.feeder.left)
            is_more = (groups.import_limit_kw > site.groups.import_limit_kw).any()
            return replace(site, groups=groups), bool(is_more)
        firm_mw = self._horizon.import_limit_mw[slot], self._horizon.export_limit_mw[slot]
        firm_kw = np.multiply(firm_mw, KW_PER_MW)
        if np.allclose(limits.connection, firm_kw, rtol=1e-12):
            return site, False
        more_import_kw, more_export_kw = limits.connection - firm_kw
        import_mw, export_mw = site.import_limit_mw.copy(), site.export_limit_mw.copy()
        import_mw[0] += more_import_kw / KW_PER_MW
        export_mw[0] += more_export_kw / KW_PER_MW
        site = replace(site, import_limit_mw=frozen(import_mw), export_limit_mw=frozen(export_mw))
        return site, bool(more_import_kw > 0)

    def parts(self, horizon: Horizon) -> ViewParts:
        parts = ViewParts()
        for product in self._products:
            product.show(horizon, parts)
        return parts

    def _site_now(self, site: Site, first: int, seen: Observation) -> Site:
        """Add what changes from slot to slot, for a view that starts at slot `first`."""
        if self._context.premises.exist:
            site = self._knowledge.with_premises(site, first, seen)
        if seen.shared_chargers is not None:
            site = replace(site, shared_chargers=seen.shared_chargers)
        for product in self._placing:
            site = product.place(site, first)
        for product in self._costing:
            terms = product.cost_terms(first, first + len(site.charge_cost))
            site = replace(site, terms={**site.terms, **terms})
        return site

    def _bare_view(self, horizon: Horizon, parts: ViewParts) -> View:
        """Its site holds the connection and the charges, but nothing that changes slot by slot."""
        context, case = self._context, self._context.inputs.case
        charges = [charge for product in self._products for charge in product.charges(horizon)]
        site = site_of(context, horizon, charges)
        if self._timetable is not None:
            site = replace(site, links=self._timetable.links(horizon.day.market.number))
        return View(
            name=context.name,
            vehicles=horizon.vehicles,
            times=horizon.times,
            day_slots=horizon.day.market.slots,
            price=frozen(horizon.price),
            site=site,
            rates=horizon.rates,
            terms=self._terms,
            reserve_up=parts.reserve_up,
            reserve_down=parts.reserve_down,
            imbalance_spread=case.market.spread,
            nodal=context.is_nodal,
            solver=case.solver,
            seed=self._seed,
            short_price=parts.short_price,
            long_price=parts.long_price,
            intraday=parts.intraday,
            scenario_count=context.scenario_count,
            capacity=parts.capacity,
            products=parts.products,
        )


def _cut_to(slots: slice, part: Any) -> Any:
    """A product's part of a view, cut to some slots if it is an array or a dataclass of them."""
    if isinstance(part, np.ndarray):
        return part[slots]
    return sliced(part, slots) if is_dataclass(part) and not isinstance(part, type) else part
