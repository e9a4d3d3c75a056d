"""A record of the US Utility Rate Database as a tariff's rules, with what it leaves unsaid."""

import numpy as np

from evplat.case.bills import BillingPeriod, Ratchet
from evplat.case.messages import validate
from evplat.case.tariff import Metering, TariffKeys, TariffRules
from evplat.errors import InputError
from evplat.tariffs import urdb_rates as rates
from evplat.tariffs.records import Record
from evplat.tariffs.urdb_fields import Fields

_PERIODS: dict[str, BillingPeriod] = {"$/day": "day", "$/month": "month", "$/year": "year"}
_METERING: dict[str, Metering] = {
    "net metering": "net_metering",
    "net billing instantaneous": "net_billing",
    "net billing hourly": "hourly_net_billing",
    "buy all sell all": "buy_all_sell_all",
}
_PARTS = {
    "coincidentratestructure": "a charge on load at the system's peak",
    "demandreactivepowercharge": "a charge on reactive power",
    "demandratchetpercentage": "a demand ratchet",
    "lookbackpercent": "a demand ratchet",
    "mincharge": "a minimum charge",
    "minmonthlycharge": "a minimum charge",
    "annualmincharge": "a minimum charge",
    "dgrules": "its rule for exports",
    "usenetmetering": "net metering",
}
"""The fields that `ignore` takes, beside `energy_tiers` and `demand_tiers`."""
_STRUCTURES = "energyratestructure", "demandratestructure", "flatdemandstructure"


def record_rules(
    record: Record, keys: TariffKeys, *, exports: bool
) -> tuple[TariffRules, list[str]]:
    """The rules and the notes. `exports` says whether the site can export at all."""
    ignored = {*keys.ignore, *["usenetmetering"] * ("dgrules" in keys.ignore)}
    left_out = {key: _PARTS[key] for key in _PARTS if key in ignored and _is_set(record.get(key))}
    record = {key: value for key, value in record.items() if key not in left_out}
    if "lookbackpercent" not in record:
        record = {key: value for key, value in record.items() if not key.startswith("lookback")}
    fields = validate(Fields, record)
    if not any(getattr(fields, key) for key in _STRUCTURES):
        raise InputError("the record has no energyratestructure and no demand rates")
    left_out |= {key: what for key, what in _tiers(fields).items() if key in ignored}
    _refuse(_unmodelled(record, fields, keys, exports=exports), list(left_out))
    notes = [f"the bill leaves out {key} ({what})." for key, what in left_out.items()]
    notes += _missing_rates(fields)
    charges = rates.demand_charges(fields, never_falling="demand_tiers" in ignored)
    if charges and not fields.demandwindow:
        notes.append("the record gives no demandwindow, so peaks are means of 15 minutes.")
    for key in _STRUCTURES:
        if any(tier.rate is None for tiers in getattr(fields, key) for tier in tiers):
            notes.append(f"a tier of {key} has no rate, which is taken as 0.")
    if remarks := [key for key in record if key.endswith(("attrs", "keyvals"))]:
        notes.append(f"remarks in {', '.join(remarks)} are text, and are not in the bill.")
    fixed_charge, fixed_period = _fixed(fields)
    rules = TariffRules(
        energy=rates.energy_rates(fields, first_tier_only="energy_tiers" in ignored),
        fuel_adjustment=[rates.per_mwh(price) for price in fields.fueladjustmentsmonthly],
        demand_charges=charges,
        ratchet=None if keys.ratchet else _ratchet(fields, notes),
        fixed_charge=fixed_charge,
        fixed_period=fixed_period,
        daily_minimum=_minimum(fields, "$/day", 0.0),
        monthly_minimum=_minimum(fields, "$/month", fields.minmonthlycharge),
        yearly_minimum=_minimum(fields, "$/year", fields.annualmincharge),
        metering="net_billing" if {"dgrules", "usenetmetering"} & {*left_out} else None,
    )
    if fields.dgrules is not None:
        rules = rules.model_copy(update={"metering": _METERING.get(fields.dgrules.lower())})
    elif fields.usenetmetering:
        rules = rules.model_copy(update={"metering": "net_metering"})
    return rules, notes


def _is_set(value: object) -> bool:
    if isinstance(value, dict):
        return _is_set([value.get("rate"), value.get("adj")])
    if isinstance(value, list):
        return any(map(_is_set, value))
    return bool(value)


def _tiers(fields: Fields) -> dict[str, str]:
    """The kinds of tier that the record has, by the name that `ignore` takes."""
    found = {}
    if any(map(rates.changes_price, fields.energyratestructure)):
        found["energy_tiers"] = "prices in energyratestructure that change at a tier's max"
    for key in ("flatdemandstructure", "demandratestructure"):
        if any(map(rates.falls, getattr(fields, key))):
            found["demand_tiers"] = f"prices in {key} that fall at a tier's max"
    return found


def _unmodelled(
    record: Record, fields: Fields, keys: TariffKeys, *, exports: bool
) -> dict[str, str]:
    """What would change the bill and is not modelled, by the name that `ignore` takes."""
    never = "coincidentratestructure", "demandreactivepowercharge"
    found = {key: _PARTS[key] for key in never if _is_set(record.get(key))}
    for tiers in filter(rates.changes_price, fields.energyratestructure):
        for tier in tiers[:-1] if "energy_tiers" not in keys.ignore else ():
            if rates.unit_of(tier) not in rates.LIMIT_KEYS:
                found["energy_tiers"] = f"tiers of energyratestructure in {tier.unit}"
    if len({*fields.demandratchetpercentage}) > 1 and not (fields.lookbackpercent or keys.ratchet):
        found["demandratchetpercentage"] = (
            "a ratchet that differs by month, which the key ratchet can state instead"
        )
    is_known = fields.dgrules is None or fields.dgrules.lower() in _METERING
    if exports and not (is_known or keys.metering):
        found["dgrules"] = f"exports under {fields.dgrules}"
    return found


def _refuse(unmodelled: dict[str, str], ignored: list[str]) -> None:
    if unmodelled:
        refused = "; ".join(f"{key} ({what})" for key, what in unmodelled.items())
        names = ", ".join(f'"{key}"' for key in [*ignored, *unmodelled])
        raise InputError(
            f"evplat does not model {refused}. For a bill without "
            f"{'that' if len(unmodelled) == 1 else 'those'}, set ignore = [{names}]"
        )


def _missing_rates(fields: Fields) -> list[str]:
    """Notes on charges without rates. A schedule of several periods shows that rates were lost."""
    notes = []
    for key, schedules in (
        ("energyratestructure", [fields.energyweekdayschedule, fields.energyweekendschedule]),
        ("demandratestructure", [fields.demandweekdayschedule, fields.demandweekendschedule]),
        ("flatdemandstructure", [fields.flatdemandmonths]),
    ):
        given = [one for one in schedules if one is not None]
        if getattr(fields, key) or not (given or key == "energyratestructure"):
            continue
        if np.any(given):
            raise InputError(f"{key} is missing, so the periods in its schedule have no rates")
        what = "energy is free" if key == "energyratestructure" else "that demand is free"
        notes.append(f"the record has no {key}, so under this tariff {what}.")
    return notes


def _fixed(fields: Fields) -> tuple[float, BillingPeriod]:
    if fields.fixedchargefirstmeter is None:
        return fields.fixedmonthlycharge, "month"
    return fields.fixedchargefirstmeter, _PERIODS[fields.fixedchargeunits]


def _minimum(fields: Fields, unit: str, older: float) -> float | None:
    """The minimum charge in a unit. `older` is the same from the database's legacy field."""
    return max(fields.mincharge * (fields.minchargeunits == unit), older, 0.0) or None


def _ratchet(fields: Fields, notes: list[str]) -> Ratchet | None:
    """The record's ratchet, if any. Assumptions are appended to `notes`."""
    key, share = "lookbackpercent", fields.lookbackpercent
    if not share:
        key, share = "demandratchetpercentage", max(fields.demandratchetpercentage, default=0.0)
    elif any(fields.demandratchetpercentage):
        notes.append(
            "its ratchet is that of lookbackpercent, and demandratchetpercentage is unused."
        )
    if not share:
        return None
    if share > 1:
        notes.append(f"{key} is {share:g}, which is taken as per cent.")
        share /= 100
    if not fields.lookbackrange:
        notes.append("the record gives no lookbackrange, so its ratchet looks back 11 months.")
    months = [month for month, counts in enumerate(fields.lookbackmonths, 1) if counts]
    return Ratchet(share=share, lookback_months=fields.lookbackrange or 11, months=months or None)
