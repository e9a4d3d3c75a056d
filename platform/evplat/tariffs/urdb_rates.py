"""A Utility Rate Database record's energy rates and demand charges, as a case's keys."""

from collections import defaultdict
from itertools import accumulate, groupby, pairwise

import numpy as np

from evplat.arrays import KW_PER_MW, Ints
from evplat.case.bills import DemandCharge
from evplat.case.calendars import WEEKDAYS, Window
from evplat.case.messages import validate
from evplat.case.tariff import EnergyRate
from evplat.errors import InputError, blame
from evplat.tariffs.urdb_fields import HOURS, MONTHS, Fields, Structure, Tier

LIMIT_KEYS = {
    "kwh": "up_to_kwh",
    "kwh daily": "up_to_kwh_per_day",
    "kwh/kw": "up_to_kwh_per_kw",
    "kwh/kw daily": "up_to_kwh_per_kw_day",
}
# The database marks a tier without an end by leaving out its max, or by a huge one.
_ENDLESS = 1e30


def per_mwh(per_kwh: float) -> float:
    return round(per_kwh * KW_PER_MW, 9)


def unit_of(tier: Tier) -> str:
    return (tier.unit or "kWh").lower()


def changes_price(tiers: list[Tier]) -> bool:
    return len({(tier.price, tier.sell or 0.0) for tier in tiers}) > 1


def falls(tiers: list[Tier]) -> bool:
    return any(high.price < low.price for low, high in pairwise(tiers))


def energy_rates(fields: Fields, *, first_tier_only: bool) -> list[EnergyRate]:
    structure = fields.energyratestructure or [[Tier()]]
    for tier in (tier for tiers in structure for tier in tiers):
        if not unit_of(tier).startswith("kwh"):
            raise InputError(f"energyratestructure: evplat does not model the unit '{tier.unit}'")
    rates = []
    for period, windows in _windows(fields, "energy", structure).items():
        tiers = structure[period]
        keys: dict[str, object] = {"name": f"period {period}", "window": windows}
        with blame(f"energyratestructure, period {period}"):
            if first_tier_only or not changes_price(tiers):
                keys |= _prices(tiers[0])
            else:
                keys["tiers"] = _energy_tiers(tiers)
            rates.append(validate(EnergyRate, keys))
    return rates


def _prices(tier: Tier) -> dict[str, float]:
    return {"price": per_mwh(tier.price), "sell_price": per_mwh(tier.sell or 0.0)}


def _energy_tiers(tiers: list[Tier]) -> list[dict[str, float]]:
    """Tiers in kWh that stand between two in kWh per kW divide the first of those."""
    while not changes_price(tiers[-2:]):
        tiers = tiers[:-1]
    per_kw = [number for number, tier in enumerate(tiers) if "/kw" in unit_of(tier)]
    found = []
    for number, tier in enumerate(tiers[:-1]):
        limits = _limit(tier)
        if per_kw and per_kw[0] <= number < per_kw[-1]:
            block = max(at for at in per_kw if at <= number)
            if block == number and number + 1 not in per_kw:
                continue
            limits |= _limit(tiers[block])
        if not limits:
            raise InputError(f"tier {number} lacks a max, though a tier follows it")
        found.append(limits | _prices(tier))
    return [*found, _prices(tiers[-1])]


def _limit(tier: Tier) -> dict[str, float]:
    if tier.max is None or not 0 < tier.max < _ENDLESS:
        return {}
    return {LIMIT_KEYS[unit_of(tier)]: tier.max}


def demand_charges(fields: Fields, *, never_falling: bool) -> list[DemandCharge]:
    """With `never_falling`, a tier that is cheaper than an earlier one takes that one's price."""
    by_key: dict[str, dict[int, list[Window]]] = {}
    if fields.flatdemandstructure:
        by_month = _periods("flatdemandmonths", fields.flatdemandmonths, fields.flatdemandstructure)
        all_day = np.repeat(by_month[:, None], HOURS, axis=1)
        by_key["flatdemandstructure"] = _windows_by_period(all_day, all_day)
    if fields.demandratestructure:
        by_key["demandratestructure"] = _windows(fields, "demand", fields.demandratestructure)
    charges = []
    for key, by_period in by_key.items():
        for period, windows in by_period.items():
            tiers = getattr(fields, key)[period]
            _check_demand(fields, key, period, tiers)
            name = f"{'flat demand' if key.startswith('flat') else 'demand'}, period {period}"
            common = {"interval_minutes": fields.demandwindow or 15, "window": windows}
            with blame("demandwindow"):
                charges += [
                    validate(DemandCharge, common | keys)
                    for keys in _demand_prices(name, tiers, never_falling=never_falling)
                ]
    return charges


def _demand_prices(name: str, tiers: list[Tier], *, never_falling: bool) -> list[dict[str, object]]:
    """One charge for tiers that fall. Otherwise each dearer tier adds a charge above the last."""
    ends_kw = [tier.max for tier in tiers[:-1]]
    if falls(tiers) and not never_falling:
        ends = zip(tiers, [*ends_kw, None], strict=True)
        own = [{"up_to_kw": end_kw, "price_per_kw": round(tier.price, 9)} for tier, end_kw in ends]
        return [{"name": name, "tiers": own}]
    prices = accumulate((tier.price for tier in tiers), max, initial=0.0)
    return [
        {
            "name": name + f", tier {number}" * bool(number),
            "price_per_kw": round(price - paid, 9),
            "above_kw": ends_kw[number - 1] if number else 0.0,
        }
        for number, (paid, price) in enumerate(pairwise(prices))
        if price > paid
    ]


def _check_demand(fields: Fields, key: str, period: int, tiers: list[Tier]) -> None:
    unit_key = "flatdemandunit" if key.startswith("flat") else "demandrateunit"
    for tier in tiers:
        if tier.price < 0:
            raise InputError(f"{key}: evplat does not model a negative price per kW")
        for unit in (getattr(fields, unit_key), tier.unit or "kW") if tier.price else ():
            if unit.lower() != "kw":
                raise InputError(f"{unit_key}: evplat does not model demand in {unit}")
    ends_kw = [0.0, *(tier.max or 0.0 for tier in tiers[:-1])]
    if any(high <= low for low, high in pairwise(ends_kw)):
        raise InputError(
            f"{key}, period {period}: tiers are out of order. Each but the last needs a max above "
            "the one before"
        )


def _windows(fields: Fields, kind: str, structure: Structure) -> dict[int, list[Window]]:
    weekday, weekend = (
        _periods(key, getattr(fields, key), structure)
        for key in (f"{kind}weekdayschedule", f"{kind}weekendschedule")
    )
    return _windows_by_period(weekday, weekend)


def _periods(key: str, numbers: object, structure: Structure) -> Ints:
    if numbers is None:
        if len(structure) > 1:
            raise InputError(f"{key} is missing, so the periods' hours are unknown")
        return np.zeros(MONTHS if key.endswith("months") else (MONTHS, HOURS), np.int64)
    periods = np.array(numbers)
    if len(wrong := periods[(periods < 0) | (periods >= len(structure))]):
        raise InputError(
            f"{key} names period {wrong[0]}, but there are rates for 0 to {len(structure) - 1}"
        )
    return periods


def _windows_by_period(weekday: Ints, weekend: Ints) -> dict[int, list[Window]]:
    """For each period in two tables of months by hours, the windows in which it holds."""
    months: dict[tuple[int, tuple[str, ...], int, int], list[int]] = defaultdict(list)
    for month in range(MONTHS):
        on_weekdays, at_weekends = _runs(weekday[month]), _runs(weekend[month])
        for run in on_weekdays | at_weekends:
            days = WEEKDAYS[:5] * (run in on_weekdays) + WEEKDAYS[5:] * (run in at_weekends)
            period, start, end = run
            months[period, days, start, end].append(month + 1)
    windows: dict[int, list[Window]] = defaultdict(list)
    for (period, days, start, end), own in sorted(months.items()):
        keys = {
            "months": own if len(own) < MONTHS else None,
            "weekdays": list(days) if days != WEEKDAYS else None,
            "from": f"{start:02}:00",
            "to": f"{end:02}:00",
        }
        windows[period].append(Window.model_validate(keys))
    return windows


def _runs(by_hour: Ints) -> set[tuple[int, int, int]]:
    """Each stretch of hours in one period: that period, its first hour and its end."""
    stretches = (list(hours) for _, hours in groupby(range(HOURS), by_hour.__getitem__))
    return {(int(by_hour[hours[0]]), hours[0], hours[-1] + 1) for hours in stretches}
