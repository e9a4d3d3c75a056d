"""Demand charges: their checks and notes, and the table of the peaks that set them."""

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.case.bills import DemandCharge
from evplat.case.inputs import Inputs
from evplat.errors import InputError, blame, listing
from evplat.products.context import AggregatorContext
from evplat.products.settlement import Settlement
from evplat.tariffs.peaks import Intervals, PeakRecord
from evplat.tariffs.reading import Tariff

# In these currencies a year's peak costs a few hundred per kW at most.
_DEAR_CURRENCIES = ("EUR", "USD", "GBP", "CHF", "CAD", "AUD", "NZD", "€", "$", "£")
_MOST_PER_KW = 1000
_USUAL_MOST_PER_KW = {"day": 100, "month": 500, "year": _MOST_PER_KW}


def demand_charges(context: AggregatorContext, tariff: Tariff) -> list[Intervals]:
    """The terms' own charges, then the tariff's, then what its tiers per kW go by."""
    key, terms, rules = f"{context.key}.terms", context.settings.terms, tariff.rules
    stated = [(f"{key}.demand_charges.{at}", one) for at, one in enumerate(terms.demand_charges)]
    own = [*(rules.demand_charges or ()), tariff.hours_of_use]
    stated += [(f"{key}.tariff", one) for one in own if one is not None]
    charges = []
    for number, (own_key, charge) in enumerate(stated, 1):
        with blame(own_key):
            _check_price(context.inputs, own_key, charge)
            intervals = Intervals(
                charge,
                context.inputs.timeline,
                title=charge.name or f"demand charge {number}",
                earlier_peaks_kw=terms.earlier_peaks_kw,
                tax_share=rules.tax_share or 0.0,
                excludes_solar=rules.metering == "buy_all_sell_all",
            )
        _note(context.inputs, own_key, intervals)
        charges.append(intervals)
    return charges


def settle_peaks(
    settlement: Settlement,
    site: list[PeakRecord],
    without_vehicles: list[PeakRecord],
    withheld_kw: list[Floats],
) -> None:
    """Record the periods that end with the day, and what leaving drivers short saved in them."""
    context, day, saving = settlement.context, settlement.day.market, 0.0
    for record, alone, more_kw in zip(site, without_vehicles, withheld_kw, strict=True):
        today_kw = _withheld_kw(settlement, record.intervals.terms)
        for period in record.periods.between(day.first, day.end):
            more_kw[period] = max(more_kw[period], today_kw)
            if record.periods.edges[period + 1] <= day.end:
                saving += record.cost(period, record.billed_kw(period, more_kw))
                saving -= record.cost(period, record.billed_kw(period))
                _record(settlement, period, record, alone)
    settlement.columns["days"]["withheld_saving"] = saving
    charges = [record.intervals.terms for record in site]
    if settlement.departures.unserved_kwh.any() and _outweighs_fine(context, charges):
        context.inputs.note(
            f"{context.name}: a lower peak can save more than terms.unserved_price, so leaving "
            "drivers short can pay. Raise it."
        )


def _outweighs_fine(context: AggregatorContext, charges: list[DemandCharge]) -> bool:
    """Whether a kWh less in the highest interval can save more than its fine."""
    per_kw = sum(max(terms.tier_prices_per_kw) for terms in charges)
    fine_per_kw = context.settings.terms.unserved_price / KW_PER_MW * context.inputs.timeline.dt_h
    return per_kw > fine_per_kw or any(terms.steps for terms in charges)


def _record(settlement: Settlement, period: int, site: PeakRecord, alone: PeakRecord) -> None:
    """A row for each interval that set the period's peak. They share its amount equally."""
    periods, intervals, timeline = site.periods, site.intervals, site.intervals.timeline
    if not intervals.is_charged[period]:
        return
    slots, interval_kw = site.highest(period)
    start_s, end_s = timeline.origin_s + timeline.step_s * periods.edges[period : period + 2]
    billed_kw = site.billed_kw(period)
    settlement.rows.add(
        "peaks",
        aggregator=settlement.name,
        charge=intervals.title,
        period=periods.labels[period],
        start=start_s,
        end=end_s,
        share=periods.share[period],
        time=timeline.origin_s + timeline.step_s * slots,
        interval_minutes=max(intervals.terms.interval_minutes, timeline.step_s // 60),
        interval_kw=interval_kw,
        peak_kw=site.peak_kw(period),
        amount=site.cost(period, billed_kw) / max(len(slots), 1),
        without_vehicles_kw=alone.peak_kw(period),
        billed_kw=billed_kw,
    )


def _check_price(inputs: Inputs, key: str, terms: DemandCharge) -> None:
    price, currency = max(terms.tier_prices_per_kw), inputs.case.currency
    doubt = (
        f"price_per_kw: {price:g} {currency} a {terms.period} looks like a price per MW. "
        f"Per kW, that is {price / 1000:g}"
    )
    if price > _MOST_PER_KW and currency.upper() in _DEAR_CURRENCIES:
        raise InputError(doubt)
    if price > _USUAL_MOST_PER_KW[terms.period]:
        inputs.note(f"{key}.{doubt}.")


def _note(inputs: Inputs, key: str, intervals: Intervals) -> None:
    terms, periods, note = intervals.terms, intervals.periods, inputs.note
    step_minutes = inputs.timeline.step_s // 60
    if not intervals.is_charged.any():
        if not key.endswith(".tariff"):
            note(f"{key}: its window lies outside the run, so it costs nothing.")
        return
    if too_few := periods.check_days(terms.highest_days, intervals.counts):
        note(f"{key}: {too_few}")
    if terms.interval_minutes < step_minutes:
        note(
            f"{key}: its interval of {terms.interval_minutes} minutes is shorter than the slot "
            f"of {step_minutes}, so the peak is a slot's mean and may be too low "
            "(key: time.step_minutes)."
        )
    if len(partial := np.flatnonzero(periods.share < 1)):
        shares = listing(f"{periods.share[at]:.1%} of {periods.labels[at]}" for at in partial)
        note(
            f"{key}: the run covers {shares}, which is charged pro rata. A whole "
            f"{terms.period} may hold a higher peak (keys: time.start, time.days)."
        )


def _withheld_kw(settlement: Settlement, terms: DemandCharge) -> float:
    """The most that serving today's drivers in full could have added to one interval.

    It leaves out what a driver missed by leaving early, or by needing more than was declared.
    """
    gone = settlement.departures
    kwh = gone.unserved_kwh
    if gone.declared is not None:
        undeclared_kwh = np.maximum(gone.need_kwh - gone.declared.need_kwh, 0)
        kwh = np.maximum(kwh - gone.declared.unserved_early_kwh - undeclared_kwh, 0)
    interval_h = max(terms.interval_minutes / 60, settlement.dt_h)
    return float(np.minimum(kwh / interval_h, gone.vehicles.charge_kw).sum())
