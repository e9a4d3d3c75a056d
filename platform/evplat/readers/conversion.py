"""A series' values in the unit of a case's key, checked against what their column says."""

import re

import numpy as np

from evplat.arrays import Floats
from evplat.errors import InputError
from evplat.readers import units
from evplat.readers.advice import choices, format_remedies
from evplat.readers.counters import refuse_running_total
from evplat.readers.findings import ALERT
from evplat.readers.names import says, words
from evplat.readers.series_data import SeriesData
from evplat.readers.steps import most_common

RARE_UNITS = ("GW", "GWh", "W", "Wh")


def convert(series: SeriesData, wanted: str) -> Floats:
    """Convert the values to `wanted`, the unit of a key. It is empty for ratios and carbon."""
    unit, values, name = series.unit, series.values, series.label
    if not wanted and (factor := units.kg_per_mwh(name)):
        return values if _scale_converts(series, factor) else values * factor
    is_price = (series.currency or units.names_a_price(name)) and not units.names_a_load(name)
    if unit in ("MWh", "kWh") and wanted == "per MWh" and is_price and not series.source.unit:
        unit = f"per {unit}"
    if wanted in ("MW", "kW") and unit in (None, "MWh", "kWh", "Wh") and not series.source.unit:
        refuse_running_total(series)
    if unit is None:
        if series.source.scale == 1:
            _refuse_unitless(series, wanted)
        if wanted:
            series.findings.warn(_unitless_warning(series, wanted))
        return values
    if wanted and unit not in units.FACTORS[wanted]:
        raise _wrong_column_error(name, f"in {unit}", f"values in {wanted}")
    factor = units.FACTORS[wanted][unit] if wanted else 1.0
    if not series.source.unit:
        _check_prices(series, unit)
        if unit in RARE_UNITS and (not wanted or _scale_converts(series, factor)):
            return values
        if _scale_replaces_json_unit(series, unit, factor):
            return values
    if unit in units.KWH:
        values = values * 3600 / (series.intervals.end_s - series.intervals.start_s)
    return values * factor


def _refuse_unitless(series: SeriesData, wanted: str) -> None:
    """Refuse a column without a unit whose name or size does not fit the key."""
    name, typical = series.label, np.nanmedian(series.values)
    if wanted in ("MW", "kW"):
        is_price = units.says_price(name) or re.fullmatch("(total )?(costs?|kosten)", words(name))
        if is_price or re.search(r"(?i)[km]varh?(?![a-z])", name):
            kind = "a price" if is_price else "reactive power"
            raise _wrong_column_error(name, f"named as {kind}", f"values in {wanted}")
        stated = [name, *series.table.units.get(series.value_columns[0], ())]
        if any(map(units.is_irradiance, stated)):
            raise InputError(
                f"column '{name}' is the sun's power on a square metre, and not a plant's output. "
                "Multiply it by the plant's kW for each W/m2, about its kWp / 1200 (key: scale)"
            )
    elif wanted == "per MWh":
        if units.names_a_load(name) and typical > 1000:
            found = f"named as a load, and a typical value is {typical:g}"
            raise _wrong_column_error(name, found, "prices")
        # Only retail tariffs mention tax, and they are quoted per kWh.
        retail = says(r"\b(vat|mwst|tva|btw|iva|moms|mva)\b", name)
        if retail or 0 < np.nanmax(np.abs(series.values)) < 5:
            raise _price_error(series, "names no unit, and its values look like prices per kWh")


def _unitless_warning(series: SeriesData, wanted: str) -> str:
    """An alert with both keys if the values could be powers or energies, which would differ."""
    intervals, typical = series.intervals, np.nanmedian(series.values)
    text = f"column '{series.label}' names no unit and is read as {wanted}"
    text += f"; a typical value is {typical:g}"
    hours = most_common(intervals.end_s - intervals.start_s) / 3600
    is_converted = hours == 1 or np.isclose(series.source.scale * hours, 1)
    if wanted not in ("kW", "MW") or intervals.step_s is None or is_converted:
        return f"{text} (key: unit)."
    return (
        f"{ALERT}{text}. If it is the energy of each {60 * hours:g} minutes, the power is "
        f'{1 / hours:.3g} times that. Set unit = "{wanted}h" for energy, or unit = "{wanted}" for '
        "power."
    )


def _check_prices(series: SeriesData, unit: str) -> None:
    """Refuse prices per kWh that seem to be in cents, and warn of odd ones per MWh."""
    name, values, currency = series.label, series.values, series.currency
    typical = np.nanmedian(values)
    if unit == "per kWh" and typical > _most_per_kwh(currency):
        raise _price_error(series, f"seems to be per kWh, but a typical value is {typical:g}")
    if unit != "per MWh" or series.source.scale != 1:
        return
    if len(values) >= 12 and typical > 0 and np.nanmax(np.abs(values)) < 1:
        series.findings.warn(
            f"column '{name}' is read per MWh, as it says, though a typical value of {typical:g} "
            "looks like a price per kWh (key: unit)."
        )
    elif currency and typical > 3000 * _most_per_kwh(currency):
        series.findings.warn(
            f"column '{name}' is read as prices per MWh, as it says, though a typical value of "
            f"{typical:g} looks like a load (key: column)."
        )


def _price_error(series: SeriesData, cause: str) -> InputError:
    """An error that offers the units under which the values are plausible prices."""
    size = float(np.nanmean(np.abs(series.values)))
    most = 1000 * (_most_per_kwh(series.currency) if series.currency else 8)
    likely = [unit for unit, factor in units.PER_MWH.items() if 1.5 <= size * factor <= most]
    remedies = format_remedies(choices("unit", likely or units.PER_MWH))
    return InputError(f"column '{series.label}' {cause}. Set {remedies}")


def _most_per_kwh(currency: str | None) -> float:
    """The highest plausible typical price per kWh. A higher one is likely to be in cents."""
    if currency in (None, "EUR", "GBP", "USD", "CHF", "dollars"):
        return 1.5
    return 500 if currency in ("HUF", "JPY", "INR", "ISK", "KRW") else 8


def _wrong_column_error(name: str, found: str, needed: str) -> InputError:
    return InputError(
        f"column '{name}' is {found}, but this key needs {needed}. "
        "Choose another column (key: column), unless it is misnamed (key: unit)"
    )


def _scale_converts(series: SeriesData, factor: float) -> bool:
    """Whether `scale` is nearer to a unit's factor than to 1, as in a case that converts it."""
    scale = abs(series.source.scale)
    converts = scale > 0 and abs(np.log(scale / factor)) < abs(np.log(scale))
    if converts:
        series.findings.warn(
            f"column '{series.label}' times scale is taken to be in this key's unit. Without "
            "scale, evplat converts the unit that the file names."
        )
    return bool(converts)


def _scale_replaces_json_unit(series: SeriesData, unit: str, factor: float) -> bool:
    """Whether `scale` is exactly the conversion from a unit nested in a JSON file."""
    table = series.table
    if series.value_columns[0] not in table.units or any(map(units.unit_in, table.titles)):
        return False
    factor *= 3600 / (series.intervals.step_s or 3600) if unit in units.KWH else 1
    is_exact = factor != 1 and np.isclose(series.source.scale, factor)
    return bool(is_exact) and _scale_converts(series, factor)
