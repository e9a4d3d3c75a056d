"""What a strategy sees within a day, as it trades a slot or sets its power."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from evplat.arrays import KW_PER_MW, Floats, padded
from evplat.fleet.physics.declared import flat_out_kw
from evplat.fleet.physics.splitting import PowerBounds
from evplat.fleet.planning.following import GroupRoom, still_expected
from evplat.fleet.planning.plans import Site
from evplat.fleet.vehicles import Vehicles
from evplat.market.bids import Award
from evplat.strategy.deviation import DeviationCost, backs_reserve, moves_prices
from evplat.strategy.headroom import Headroom, rationed_kw
from evplat.strategy.queueing import on_chargers
from evplat.strategy.views import NO_HISTORY, History, View


@dataclass(frozen=True, kw_only=True)
class DispatchView(View):
    """One slot, which is index 0 of the view's arrays. `vehicles` are those plugged in."""

    slot: int
    """This slot's place in the day, and so in `award` and in the day's bid."""
    award: Award
    """The vehicles' part. The platform has bid for any building, solar and battery beside it."""
    premises_award_mw: Floats | None = None
    """What was bid for those three, for each slot of the published days."""
    call_up_mw: float = 0.0
    """Called reserve: consume this much less than the award."""
    call_down_mw: float = 0.0
    holds_capacity: bool | None = None
    """Whether any capacity is sold today; by default, the award says. Deviating then counts as
    prohibitive, so a plan that holds the capacity itself sets it to False."""
    forecast: Vehicles = field(repr=False)
    """The forecast arrivals of the published days, with times counted from this day's start."""
    history: History = field(default_factory=lambda: NO_HISTORY, repr=False)
    """The days before this one."""
    headroom_kw: float | None = None
    """What `with_headroom` keeps free. None leaves the amount to the forecast."""
    has_spare_room: bool = False
    """Whether this slot's feeder limits are above the firm ones that earlier views showed."""
    forecast_is_exact: bool = False
    price_cap: float = np.inf
    system_load_mw: float = np.inf
    """The day's mean load in a nodal market, to judge whether the fleet moves prices."""
    next_award: Award | None = None
    """Tomorrow's award, once it is published. The view then reaches to tomorrow's end."""
    traded_mw: Floats | None = None
    """Energy bought since the awards, for each published slot; None while there is none."""

    @property
    def deviation_cost(self) -> DeviationCost:
        """What taking `more` or `less` than the award is expected to lose, per MWh."""
        slots = min(self.published_slots, len(self.price))
        holds = backs_reserve(self.award) if self.holds_capacity is None else self.holds_capacity
        if self.call_up_mw or self.call_down_mw or holds:
            return DeviationCost.uniform(np.inf, slots)
        if self.nodal and moves_prices(self.award, self.price_cap, self.system_load_mw):
            return DeviationCost.uniform(np.inf, slots)
        if self.short_price is None and not self.imbalance_spread:
            return DeviationCost.uniform(0.0, slots)
        cost = DeviationCost.of(self.price[:slots], *self.imbalance_prices)
        return cost.tradable(self.tradable_from, self.intraday.fee) if self.intraday else cost

    @property
    def published_slots(self) -> int:
        """How many of the view's slots have a published price and an award."""
        return self.day_slots + (0 if self.next_award is None else len(self.next_award.mw))

    @property
    def tradable_from(self) -> int:
        """The first of the view's slots that can still be traded intraday; `slots` if none can."""
        return self.slots if self.intraday is None else self.intraday.lead_slots + 1

    @property
    def award_mw(self) -> Floats:
        """The energy bought from this slot to the day's end: the award, and any trades since."""
        if self.traded_mw is None:
            return self.award.mw[self.slot :]
        return self.position_mw[: self.day_slots]

    @property
    def position_mw(self) -> Floats:
        """The energy bought for every published slot from now on, which may include tomorrow."""
        mw = self.award.mw[self.slot :]
        if self.next_award is not None:
            mw = np.concatenate([mw, self.next_award.mw])
        return mw if self.traded_mw is None else mw + self.traded_mw

    @property
    def site_with_award(self) -> Site:
        """The site with the award in it, so that plans also weigh the cost of imbalance."""
        cost = self.deviation_cost
        if cost.free or cost.prohibitive:
            return self.site
        award_mw = self.position_mw
        if self.premises_award_mw is not None:
            award_mw = award_mw + self.premises_award_mw[self.slot :]
        return replace(
            self.site,
            award_mw=padded(award_mw, self.slots),
            above_award_cost=padded(cost.more, self.slots),
            below_award_cost=padded(cost.less, self.slots),
        )

    @property
    def _planned_site(self) -> Site:
        return self.site_with_award

    @property
    def expected(self) -> Vehicles:
        """The forecast vehicles that are due after this slot."""
        due = self.forecast[self.forecast.arrival_slot >= self.slot + 1].shifted(self.slot)
        if self.site.groups is None or self.site.links is not None:
            return due
        arrived = self.vehicles[self.vehicles.arrival_slot + self.slot > 0]
        return still_expected(due, self.forecast, arrived)

    @property
    def power_bounds(self) -> PowerBounds:
        """The least, the wanted and the most power of each vehicle in this slot."""
        return PowerBounds(self.vehicles, self.site.chargers)

    room = power_bounds

    @property
    def flat_out_kw(self) -> Floats:
        """Set-points under which every vehicle charges until it is full, whatever it declared."""
        if self.site.links is not None:
            return self.power_bounds.most_kw
        if self.departure_odds is None:
            return self.power_bounds.wanted_kw
        return flat_out_kw(self.vehicles)

    def deliverable(self, power_kw: Floats) -> Floats:
        """Adapt a plan's set-points to real chargers and uncertain drivers.

        They are held to the taper, raised to what departures now require, and given in turns where
        they are below `min_kw` or ask for more chargers than there are. With ideal chargers and
        exact declarations, nothing changes.
        """
        if (shared := self.site.shared_chargers) is not None:
            cut_kw = power_kw - shared.connected_kw(self.vehicles, power_kw)
            if cut_kw.sum() > 1e-3:
                power_kw = on_chargers(power_kw, self.vehicles, self.site)
        if self.site.chargers is None and self.departure_odds is None:
            return power_kw
        bounds, limit_kw = self.power_bounds, self.site.import_limit_mw[0] * KW_PER_MW
        if (battery := self.site.battery) is not None:
            # A plan that passes the limit counts on the stationary battery for the rest.
            limit_kw -= battery.held_kw(min(limit_kw - power_kw.sum(), 0.0), self.dt_h)
        # Turns put some vehicles ahead of their plan, which would then overfill them for nothing.
        pays = self.price[0] + self.site.charge_cost[0] < 0 or self.call_down_mw > 0
        may_overfill = pays | (self.vehicles.discharge_kw > 0) | (self.site.links is not None)
        most_kw = np.where(may_overfill, bounds.most_kw, bounds.wanted_kw)
        kw = bounds.in_turns(np.clip(power_kw, bounds.least_kw, most_kw))
        if kw.sum() <= limit_kw + 1e-6:
            return kw
        return on_chargers(bounds.split(limit_kw), self.vehicles, self.site)

    def follow(self, mw: float, *, past_targets: bool = True, discharge: bool = True) -> Floats:
        """Split a fleet total into kW for each vehicle, by least laxity, as departures allow.

        The flags say whether batteries may be filled past their targets, or discharged, for it.
        Under limits on the site or on groups, it takes more where that leaves room for later.
        """
        bounds, site = self.power_bounds, self.site
        total_kw = mw * KW_PER_MW
        past_targets |= site.links is not None  # a later trip uses it
        if site.groups is not None and len(self.vehicles):
            grouped = GroupRoom(self.vehicles, self.expected, site)
            kw = grouped.split(total_kw, past_targets=past_targets, discharge=discharge)
            return on_chargers(kw, self.vehicles, site)
        if not past_targets:
            total_kw = min(total_kw, bounds.wanted_kw.sum())
        if not discharge:
            total_kw = max(total_kw, np.maximum(bounds.least_kw, 0).sum())
        if site.limits_import:
            later_kw, coming = site.import_limit_mw * KW_PER_MW, [self.vehicles, self.expected]
            everyone = PowerBounds(Vehicles.join(coming), site.chargers)
            for_all = min(everyone.least_total_kw(later_kw), bounds.wanted_kw.sum())
            total_kw = max(total_kw, bounds.least_total_kw(later_kw), for_all)
        limits_kw = -site.export_limit_mw[0] * KW_PER_MW, site.import_limit_mw[0] * KW_PER_MW
        kw = bounds.split(min(max(total_kw, limits_kw[0]), limits_kw[1]))
        return on_chargers(kw, self.vehicles, site)

    def with_headroom(self, power_kw: ArrayLike) -> Floats:
        """Keep these set-points, or charge more now if waiting would leave too little room.

        Under a site limit, the need that is left must fit beside the vehicles that are expected,
        and `headroom_kw` for others. They are made `deliverable` first.
        """
        kw = self.deliverable(np.asarray(power_kw, float))
        headroom = self._headroom()
        if headroom is None or headroom.allows(kw):
            return kw
        bounds, limit_kw = self.power_bounds, self.site.import_limit_mw[0] * KW_PER_MW
        total_kw = max(kw.sum(), min(headroom.overflow_kw(), bounds.wanted_kw.sum()))
        if self.site.groups is not None or self.site.shared_chargers is not None:
            return self.follow(total_kw / KW_PER_MW, discharge=bool(total_kw < 0))
        if total_kw < limit_kw or bounds.wanted_kw.sum() <= limit_kw:
            return bounds.split(min(total_kw, limit_kw))
        return rationed_kw(self.vehicles, bounds, limit_kw)

    def _headroom(self) -> Headroom | None:
        """None where no unforeseen arrival could take the room that waiting vehicles count on."""
        if self.headroom_kw == 0 or not self.site.limits_import:
            return None
        is_trusted = self.forecast_is_exact and self.headroom_kw is None
        if self.site.links is not None:
            limit_kw = self.site.import_limit_mw * KW_PER_MW
            parts = self.vehicles, self.expected, self.forecast, limit_kw, self.headroom_kw
            return None if is_trusted else Headroom(*parts)
        if self.vehicles.slots <= (self.published_slots if is_trusted else 0):
            return None
        # The forecast ends with the published days, so later ones are taken to repeat today.
        day = len(self.award.mw)
        today = self.forecast[self.forecast.arrival_slot < day]
        repeats = (today.shifted(-start) for start in range(self.published_slots, self.slots, day))
        coming = Vehicles.join([self.expected, *repeats])
        limit_kw = self.site.import_limit_mw * KW_PER_MW
        return Headroom(self.vehicles, coming, self.forecast, limit_kw, self.headroom_kw)


def must_hurry(view: DispatchView) -> bool:
    """Whether the headroom leaves no choice but to charge as fast as the site can."""
    if view.site.groups is not None or view.site.shared_chargers is not None:
        return False
    headroom = view._headroom()
    return headroom is not None and headroom.needs_more_than(view.power_bounds.wanted_kw.sum())


@dataclass(frozen=True, kw_only=True)
class TradeView(DispatchView):
    """A dispatch view with one slot's intraday price. That slot cannot be traded again."""

    trade_slot: int
    """The slot on offer, as an index of the view's arrays."""
    trade_price: float
    """Per MWh."""
    trade_fee: float = 0.0
    """Per MWh bought or sold."""

    @property
    def tradable_from(self) -> int:
        return self.trade_slot
