"""Views put together from what an aggregator knows and what each product shows."""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, frozen, stream
from evplat.case.terms import Terms
from evplat.fleet.sessions.carrying import join_forecasts
from evplat.market.bids import Contract
from evplat.market.contracts import Agreement, agree
from evplat.products.base import Horizon, Party, Product, Quote
from evplat.products.charges import site_of
from evplat.products.view_parts import ViewParts
from evplat.strategy.slot_views import DispatchViews
from evplat.strategy.views import BidView, ContractView, DispatchView, History, TradeView, View


class ViewAssembler:
    def __init__(self, party: Party, products: Sequence[Product]) -> None:
        self._party = party
        self._products = products
        self._terms = party.settings.terms.model_copy(deep=True)
        """The strategy's own copy: the ledger never reads it."""
        self._seed = int(stream(party.inputs.case.seed, "views").integers(2**31))

    def contract_view(
        self, horizon: Horizon, history: History, period_price: Floats
    ) -> ContractView:
        parts, timeline = self._parts(horizon), self._party.inputs.timeline
        period = horizon.day.market.first, horizon.day.market.period_end
        assert parts.forwards is not None
        return ContractView(
            **vars(self._view(horizon, parts)),
            period=timeline.times(*period),
            period_clock=timeline.clock(*period).copy(),
            period_price=frozen(period_price),
            forwards=parts.forwards,
            history=history,
        )

    def bid_view(self, horizon: Horizon, history: History) -> BidView:
        """The first round's view."""
        parts = self._parts(horizon)
        assert parts.forward_mw is not None
        return BidView(
            **vars(self._view(horizon, parts)),
            history=history,
            agreement=horizon.day.agreement,
            forward_mw=parts.forward_mw,
            portfolio=parts.portfolio,
            rounds=self._party.exchange.rounds,
        )

    def dispatch_views(self, horizon: Horizon, history: History) -> DispatchViews:
        parts, day, party = self._parts(horizon), horizon.day, self._party
        system_load_kw = party.exchange.system_load_kw(day.market.first, day.market.end).mean()
        forecast, tomorrow = day.forecast, horizon.tomorrow
        if tomorrow is not None:
            forecast = join_forecasts([forecast, tomorrow.forecast.shifted(-day.market.slots)])
        premises_mw = [one.premises_mw[-1] for one in (day, tomorrow) if one is not None]
        at_start = DispatchView(
            **vars(self._bare_view(horizon, parts)),
            slot=0,
            award=day.vehicles_awards[-1],
            premises_award_mw=frozen(np.concatenate(premises_mw)),
            forecast=forecast,
            next_award=tomorrow.vehicles_awards[-1] if tomorrow else None,
            history=history,
            headroom_kw=party.settings.headroom_kw,
            forecast_is_exact=party.settings.fleet.forecast == "exact"
            and party.settings.fleet.declarations == "exact",
            price_cap=party.exchange.cap,
            system_load_mw=np.inf if np.isnan(system_load_kw) else system_load_kw / KW_PER_MW,
        )
        return DispatchViews(at_start, parts, horizon, self._products)

    def whole_run_view(self, horizon: Horizon) -> View:
        return self._view(horizon, ViewParts())

    def _parts(self, horizon: Horizon) -> ViewParts:
        parts = ViewParts()
        for product in self._products:
            product.show(horizon, parts)
        return parts

    def _view(self, horizon: Horizon, parts: ViewParts) -> View:
        view = self._bare_view(horizon, parts)
        site = view.site
        for product in self._products:
            site = product.place(site, horizon.day.market.first)
        return view if site is view.site else replace(view, site=site)

    def _bare_view(self, horizon: Horizon, parts: ViewParts) -> View:
        """Its site holds the connection and the charges, but nothing that changes slot by slot."""
        party, case = self._party, self._party.inputs.case
        charges = [charge for product in self._products for charge in product.charges(horizon)]
        return View(
            name=party.name,
            vehicles=horizon.vehicles,
            times=horizon.times,
            day_slots=horizon.day.market.slots,
            price=frozen(horizon.price),
            site=site_of(party, horizon, charges),
            rates=horizon.rates,
            terms=self._terms,
            reserve_up=parts.reserve_up,
            reserve_down=parts.reserve_down,
            imbalance_spread=case.market.spread,
            nodal=case.market.kind == "nodal",
            solver=case.solver,
            seed=self._seed,
            short_price=parts.short_price,
            long_price=parts.long_price,
            intraday=parts.intraday,
        )


def trade_view(view: DispatchView, trade_slot: int, quote: Quote) -> TradeView:
    own = {field.name: getattr(view, field.name) for field in fields(view)}
    return TradeView(**own, trade_slot=trade_slot, trade_price=quote.price, trade_fee=quote.fee)


def agreement_for(contract: Contract, view: ContractView, terms: Terms) -> Agreement:
    """What a strategy's answer to a view binds it to. Raises ValueError if it was not on offer."""
    return agree(contract, view.forwards, terms)
