"""One description of a tariff, from a record, a TOML file or a case's own keys."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from evplat.case.bills import DemandCharge, Hours
from evplat.case.calendars import Window
from evplat.case.loading import read_toml
from evplat.case.messages import validate
from evplat.case.tariff import TariffKeys, TariffRules
from evplat.errors import InputError, blame
from evplat.tariffs.records import Record, read_record
from evplat.tariffs.urdb import record_rules

_Hours = TypeVar("_Hours", bound=Hours)


@dataclass(frozen=True)
class Tariff:
    rules: TariffRules = field(default_factory=TariffRules)
    """Its holidays are written into the windows, and its ratchet into the demand charges."""
    name: str = ""
    notes: list[str] = field(default_factory=list)
    hours_of_use: DemandCharge | None = None
    """What measures the billing demand of tiers per kW, if there are any. It has no price."""
    least_peak_kw: float = 0.0
    """This and the next bound the sites to which a record's tariff is offered."""
    most_peak_kw: float = float("inf")


def read_tariff(keys: TariffKeys, *, exports: bool) -> Tariff:
    """`exports` says whether the site can export, since only then do the rules for that matter."""
    tariff, interval_minutes = Tariff(), None
    if keys.file is not None:
        path = Path(keys.file)
        with blame(path.name):
            if keys.is_record:
                record = read_record(path, keys.label)
                tariff = _from_record(record, keys, exports=exports)
                interval_minutes = int(float(record.get("demandwindow", 0)))
            else:
                tariff = Tariff(_from_toml(path), path.stem)
    stated = {key: getattr(keys, key) for key in keys.changed() & TariffRules.model_fields.keys()}
    rules = _with_holidays(tariff.rules.model_copy(update=stated))
    return _with_ratchet(replace(tariff, rules=rules), interval_minutes)


def is_toml_tariff(path: Path) -> bool:
    """Whether a TOML file holds a tariff, and so is no case."""
    with blame(path):
        return "tariff" in read_toml(path)


def _from_record(record: Record, keys: TariffKeys, *, exports: bool) -> Tariff:
    rules, notes = record_rules(record, keys, exports=exports)
    least_kw, most_kw = (
        kw if isinstance(kw := record.get(key), int | float) else 0.0
        for key in ("peakkwcapacitymin", "peakkwcapacitymax")
    )
    name = ": ".join(str(record[key]) for key in ("utility", "name") if key in record)
    return Tariff(rules, name, notes, least_peak_kw=least_kw, most_peak_kw=most_kw or float("inf"))


def _from_toml(path: Path) -> TariffRules:
    content = read_toml(path)
    if content.keys() != {"tariff"}:
        raise InputError("a tariff's TOML file holds one table, [tariff], and nothing else")
    return validate(TariffRules, content["tariff"], "tariff")


def _with_holidays(rules: TariffRules) -> TariffRules:
    if not (holidays := rules.holidays):
        return rules

    def as_sundays(window: Window) -> Window:
        if not window.weekdays:
            return window
        key = "dates" if "sun" in window.weekdays else "except_dates"
        return window.model_copy(update={key: [*(getattr(window, key) or ()), *holidays]})

    def changed(hours: _Hours) -> _Hours:
        return hours.model_copy(update={"window": list(map(as_sundays, hours.windows))})

    energy = [changed(rate) for rate in rules.energy]
    charges = [changed(charge) for charge in rules.demand_charges or ()]
    return rules.model_copy(update={"energy": energy, "demand_charges": charges})


def _with_ratchet(tariff: Tariff, interval_minutes: int | None) -> Tariff:
    """Copy the ratchet into its demand charges, and add the peak that sets tiers per kW."""
    rules, hours_of_use = tariff.rules, None
    charges = rules.demand_charges or []
    tiers = [tier for rate in rules.energy for tier in rate.tiers]
    if any(tier.up_to_kwh_per_kw or tier.up_to_kwh_per_kw_day for tier in tiers):
        minutes = interval_minutes or (charges[0].interval_minutes if charges else 15)
        keys = {"name": "billing demand", "price_per_kw": 0, "interval_minutes": minutes}
        hours_of_use = validate(DemandCharge, keys | {"ratchet": rules.ratchet})
    monthly = [charge for charge in charges if charge.is_monthly_price]
    chosen = [charge for charge in monthly if all(map(_is_all_day, charge.windows))]
    if not (chosen or hours_of_use):
        chosen = monthly
    notes = list(tariff.notes)
    if rules.ratchet and not (chosen or hours_of_use):
        notes.append("its ratchet has no monthly demand charge and no tier per kW to act on.")
    elif rules.ratchet and len(chosen) < len(monthly):
        notes.append("its ratchet does not act on demand charges by time of use.")
    charges = [
        one.model_copy(update={"ratchet": one.ratchet or rules.ratchet}) if one in chosen else one
        for one in charges
    ]
    rules = rules.model_copy(update={"demand_charges": charges})
    return replace(tariff, rules=rules, notes=notes, hours_of_use=hours_of_use)


def _is_all_day(window: Window) -> bool:
    return window.changed() & Window.model_fields.keys() <= {"months"}
