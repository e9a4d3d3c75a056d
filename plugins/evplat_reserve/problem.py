"""The model's data, and how it is read from a view. Prices are per MWh, by slot."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from evplat import KW_PER_MW, BidView, Bools, Floats, Ints, ReserveTerms, Vehicles
from evplat_reserve.tree import UP

# Past the day's end, periods stay an hour long for this many hours, and then double.
_HOURLY_TAIL = 12


@dataclass(frozen=True)
class Prices:
    day_ahead: Floats
    more: Floats
    """Paid for consuming more than the award, outside a call: the paper's `rec`."""
    less: Floats
    """Received for consuming less."""
    charge: Mapping[str, Floats]
    """What charging costs beside the energy, by ledger account."""
    discharge: Mapping[str, Floats]
    up: ReserveTerms | None = None
    down: ReserveTerms | None = None


@dataclass(frozen=True)
class Problem:
    """A period is a run of slots in which each vehicle holds one power while it is plugged in."""

    vehicles: Vehicles
    prices: Prices
    edges: Ints
    """Each period's first slot, then the horizon's end."""
    day_slots: int
    metered: bool = True
    """Whether wear and premiums follow the meter, or the base plan as in the paper."""
    import_kw: Floats | None = None
    """Each vehicle's share of the site's limit, by period. The shares sum to the limit."""
    export_kw: Floats | None = None
    deviations_wear: bool = True
    """If not `metered`: whether deviations from the plan cause wear. In the paper they do not."""
    calls_on_recovery: bool = False
    """Whether a call comes on top of a recovery, as the ledger measures it. In the paper it counts
    from the base plan, which is safe while only one direction is sold."""
    too_small: Mapping[int, Bools] = field(default_factory=dict)
    """By direction, the periods in which the fleet does not reach the market's least size."""

    @cached_property
    def period(self) -> Ints:
        """Each slot's period."""
        return np.repeat(np.arange(len(self.edges) - 1), np.diff(self.edges))

    @cached_property
    def hours(self) -> Floats:
        """Each period's length."""
        return np.diff(self.edges) * float(self.vehicles.dt_h)

    @cached_property
    def presence(self) -> Floats:
        """The share of each period that each stay covers."""
        return self.period_mean(self.vehicles.presence(len(self.period)))

    @cached_property
    def shape(self) -> Floats:
        """A vehicle's power in each slot, for each kW of its mean over the slot's period."""
        by_slot = self.vehicles.presence(len(self.period))
        return by_slot / np.maximum(self.presence[:, self.period], 1e-12)

    def period_mean(self, by_slot: Floats) -> Floats:
        return np.add.reduceat(by_slot, self.edges[:-1], axis=-1) / np.diff(self.edges)

    def per_kw(self, price: Floats) -> Floats:
        """What a mean kW costs each vehicle over each period, in thousandths of the currency."""
        return self.period_mean(self.shape * price) * self.hours

    def may_offer(self, way: int) -> Bools:
        """Vehicles by periods. Where blocks are sold, a stay must cover the whole block."""
        terms = self.prices.up if way == UP else self.prices.down
        today = self.edges[:-1] < self.day_slots
        may = (self.presence > 0) & today & (terms is not None)
        if terms and terms.block is not None:
            block = terms.block[self.edges[:-1]]
            same = block[:, None] == block
            may &= ~((self.presence < 1 - 1e-9) @ same)
        return np.asarray(may & ~self.too_small.get(way, np.zeros_like(today)))

    def floor_kwh(self) -> Floats:
        """Equation (21): the least energy after each period from which the target is reachable.

        A target out of reach is lowered to what charging flat out gives.
        """
        vehicles = self.vehicles
        gain = (vehicles.charge_kw * vehicles.charge_efficiency)[:, None] * self.presence
        gain = np.cumsum(gain * self.hours, axis=1)
        target = np.minimum(vehicles.target_kwh, vehicles.energy_kwh + gain[:, -1])
        least = target[:, None] - (gain[:, -1:] - gain)
        return np.asarray(np.clip(least, vehicles.min_kwh[:, None], vehicles.max_kwh[:, None]))


def period_edges(view: BidView, minutes: int) -> Ints:
    """Periods of `minutes` through the day. Nothing is bid after it, so there they grow."""
    per_hour = round(1 / view.dt_h)
    step = max(round(minutes / 60 / view.dt_h), 1)
    edges, hours = [*range(0, view.day_slots, step), view.day_slots], 1
    while edges[-1] < view.slots:
        hours *= 1 if edges[-1] < view.day_slots + _HOURLY_TAIL * per_hour else 2
        edges.append(min(edges[-1] + hours * per_hour, view.slots))
    return np.array(edges)


def expected_prices(view: BidView) -> Prices:
    rates, terms, flat = view.rates, view.terms, np.ones(view.slots)
    real_time = view.price + _usual_real_time_premium(view)
    spread = view.imbalance_spread * np.abs(real_time)
    charge = {"wear": terms.charge_wear * flat, "network_tariff": rates.network_tariff}
    discharge = {
        "wear": terms.discharge_wear * flat,
        "export_premium": -rates.export_premium,
        "owners": rates.discharge_price,
    }
    more, less = real_time + spread, real_time - spread
    return Prices(view.price, more, less, charge, discharge, view.reserve_up, view.reserve_down)


def _usual_real_time_premium(view: BidView) -> Floats:
    """The median, over earlier days, of the real-time price less the day-ahead price."""
    past = view.history.real_time - view.history.day_ahead
    if not len(past):
        return np.zeros(view.slots)
    local = view.times.tz_localize(None)
    clock = np.round((local - local[0]).total_seconds().to_numpy() / 3600 / view.dt_h)
    return np.asarray(np.median(past, axis=0)[clock.astype(int) % past.shape[1]])


def within_site(problem: Problem, view: BidView) -> Problem:
    """Share the site's limits among the vehicles, so that each can be solved alone.

    Each gets its power in the cheapest plan that only charges, and of the rest a share by its
    rating. Where even that plan leaves a driver short, the target is lowered to what it reaches.
    """
    vehicles, site = problem.vehicles, view.site
    if not (site.limits_import or site.limits_export):
        return problem
    by_slot = view.cheapest_plan(vehicles=vehicles.replace(discharge_kw=0.0)).schedule_kw
    reached = vehicles.energy_kwh + by_slot.sum(axis=1) * view.dt_h * vehicles.charge_efficiency
    planned = problem.period_mean(by_slot)
    rating = (vehicles.charge_kw + vehicles.discharge_kw)[:, None] * problem.presence
    share = rating / np.maximum(rating.sum(axis=0), 1e-12)
    import_kw, export_kw = (
        np.minimum(problem.period_mean(limit) * KW_PER_MW, 2 * rating.sum(axis=0))
        for limit in (site.import_limit_mw, site.export_limit_mw)
    )
    return replace(
        problem,
        vehicles=vehicles.replace(target_kwh=np.minimum(vehicles.target_kwh, reached)),
        import_kw=planned + share * np.maximum(import_kw - planned.sum(axis=0), 0),
        export_kw=share * export_kw,
    )
