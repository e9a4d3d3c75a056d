"""A log's energy and power, each checked against the other and against the stay."""

import numpy as np
import pandas as pd

from evplat.arrays import Floats
from evplat.errors import InputError
from evplat.readers import ocpi
from evplat.readers.advice import AmbiguityError, choices
from evplat.readers.names import says
from evplat.readers.patterns import matches
from evplat.readers.session_columns import ROLES, Columns, meter_pair
from evplat.readers.sources import SessionsFile
from evplat.readers.table import Table
from evplat.readers.units import KILO
from evplat.readers.value_columns import unit_columns

TOO_LOW = "is too low to deliver most sessions' energy within their stays"
ENERGY_UNITS = ("kWh", "Wh", "MWh")
_FEW_ROWS = 3
"""Fewer agree by chance."""


def positive_median(values: Floats) -> float | None:
    return float(np.median(values[values > 0])) if (values > 0).any() else None


def read_energy_kwh(
    table: Table, source: SessionsFile, columns: Columns, arrival_s: Floats, stay_s: Floats
) -> Floats:
    name = columns.energy[-1]
    if len(columns.energy) == 1 and not source.unit:
        _refuse_running_total(table, source, columns, arrival_s)
    is_ocpi = table.standard == ocpi.STANDARD and columns.energy == [ocpi.ENERGY]
    unit = source.unit or ("kWh" if is_ocpi else None)
    energy = read_kwh_or_kw(table, columns.energy, unit, "unit", ENERGY_UNITS)
    if source.energy or len(columns.energy) > 1:
        return energy
    if source.unit is None and (finer := _unrounded_column(table, name, energy)):
        table.findings.understood["energy"] = finer[0]
        table.findings.guesses.append(
            f"'{name}' is rounded, so the energy is read from '{finer[0]}', which holds the same "
            "amounts in full (key: energy)."
        )
        return finer[1]
    if columns.power and _mostly_equal(
        table.numbers(columns.power), energy * stay_s / 3600, stay_s
    ):
        raise AmbiguityError(
            f"column '{name}' holds mean power: over each stay it makes '{columns.power}'",
            [{"energy": columns.power, "unit": "kWh", "power": ""}],
            otherwise="Name the column of energy (key: energy)",
        )
    if says(r"\bkw\b", name) and not says(r"wh\b", name):
        table.findings.warn(
            f"column '{name}' is read as each session's energy, though kW is a unit of power "
            "(key: energy)."
        )
    return energy


def _refuse_running_total(
    table: Table, source: SessionsFile, columns: Columns, arrival_s: Floats
) -> None:
    """Refuse an energy column that rises from each session at a charger to the next."""
    values = table.numbers(columns.energy[0])
    if (positive_median(values) or 0) <= 150:
        return
    rows = np.flatnonzero(np.isfinite(values + arrival_s))
    stations = table.text(columns.station).factorize()[0] if columns.station else 0 * values
    rows = rows[np.lexsort((arrival_s[rows], stations[rows]))]
    changes = np.diff(values[rows])[np.diff(stations[rows]) == 0]
    if (changes > 0).sum() < 10 or (changes < 0).sum() > 0.02 * len(changes):
        return
    cause = (
        f"column '{columns.energy[0]}' rises from each session to the next, as a meter's running "
        "total does"
    )
    if not source.energy:
        pair = meter_pair(table)
        raise AmbiguityError(
            cause,
            [{"energy": pair}] if pair else [],
            otherwise="Add a column of each session's own energy (key: energy)",
        )
    table.findings.warn(f"{cause} (key: energy).")


def _unrounded_column(table: Table, name: str, energy_kwh: Floats) -> tuple[str, Floats] | None:
    """Find a column that holds the same energies before rounding to whole kWh."""
    known = np.isfinite(energy_kwh)
    if (energy_kwh[known] % 1 != 0).any() or len(np.unique(energy_kwh[known])) < _FEW_ROWS + 2:
        return None
    for other in table.numeric:
        if other == name or says(r"request|estimat|bill|cost|pri[cjsx]|preis", other):
            continue
        try:
            values = table.numbers(other)
        except InputError:
            continue
        for kwh in (values, values / 1000):
            own = kwh[known]
            if (own % 1 != 0).any() and any(
                (np.abs(own - energy_kwh[known] - middle) <= 0.5).all() for middle in (0, 0.5)
            ):
                return other, np.where(known, kwh, np.nan)
    return None


def _mostly_equal(one: Floats, other: Floats, stay_s: Floats) -> bool:
    """Whether two columns agree within 2%. Stays near an hour, where kW is kWh, are ignored."""
    rows = (one > 0) & (other > 0) & (np.abs(stay_s / 3600 - 1) > 0.1)
    close = np.abs(one - other)[rows] <= 0.02 * other[rows]
    return bool(len(np.unique(one[rows])) >= _FEW_ROWS and close.mean() > 0.8)


def read_power_kw(
    table: Table, source: SessionsFile, name: str | None, energy_kwh: Floats, stay_s: Floats
) -> Floats:
    """Read each session's power limit; NaN if the log has none."""
    none = np.full(len(stay_s), np.nan)
    if not name:
        return none
    values = table.numbers(name)
    if any(_mostly_equal(values * factor, energy_kwh, stay_s) for factor in (1, 1e-3)):
        verdict = "holds the energy, not a power"
    else:
        power = read_kwh_or_kw(table, [name], source.power_unit, "power_unit", ("kW", "W"))
        most_kwh = power * stay_s / 3600
        is_mean = np.abs(most_kwh - energy_kwh) < 0.03 * energy_kwh
        is_short = (most_kwh < 0.8 * energy_kwh)[(most_kwh > 0) & (energy_kwh > 0)]
        if is_mean.mean() >= 0.8 and not says(ROLES["power"][0], name):
            verdict = "holds mean power, not a limit"
        elif len(is_short) >= _FEW_ROWS and is_short.mean() > 0.5:
            verdict = TOO_LOW
        else:
            return power
    if source.power:
        table.findings.warn(f"column '{name}' is taken for the limit, but {verdict} (key: power).")
        return read_kwh_or_kw(table, [name], source.power_unit, "power_unit", ("kW", "W"))
    for role in ("power", f"{name}, unit"):
        table.findings.understood.pop(role, None)
    table.findings.warn(f"column '{name}' {verdict}, and is not used (key: power).")
    return none


def _factors_by_row(
    text: pd.Series, prefix: str, values: Floats, units: tuple[str, ...]
) -> Floats | None:
    """The factors to kWh or kW, if each value's text is `prefix` and then one of the units."""
    own = [matches(text, f"(?i){prefix}{one}$") for one in units]
    is_complete = (np.any(own, axis=0) | ~(values > 0)).all()
    return np.select(own, [KILO[one] for one in units], 1.0) if is_complete else None


def read_kwh_or_kw(
    table: Table, names: list[str], unit: str | None, key: str, units: tuple[str, ...]
) -> Floats:
    """Read a column, or the difference of two, in kWh or kW.

    An unstated unit is inferred from the values' size. A stated one is refused if it is
    implausible.
    """
    name = names[-1]
    values = table.numbers(name) - (table.numbers(names[0]) if len(names) > 1 else 0)
    cells = table.text(name, sample=True)
    if len(names) == 1 and matches(cells, "(?i)wh?$").any():
        factors = _factors_by_row(table.text(name), r"\d[\s\x{a0}]?", values, units)
        if factors is not None:
            table.findings.understood[f"{name}, unit"] = "given with each value"
            return values * factors
    stated = [
        one
        for one in units
        if says(rf"\b{one.lower()}\b|(?=kw){one.lower()}", name)
        or matches(cells, rf"(?i)\d ?{one}$").any()
    ]
    usual = positive_median(values)
    for column in unit_columns(table) if unit is None and not stated else ():
        if (factors := _factors_by_row(table.text(column), "^", values, units)) is not None:
            table.findings.understood[f"{name}, unit"] = f"from column '{column}'"
            return values * factors
    if unit is None:
        if stated:
            unit = stated[0]
            clear = len(stated) == 1 and (not usual or 0.1 <= usual * KILO[unit] <= 2000)
        else:
            unit = units[bool(usual and usual >= 1000)]
            clear = not usual or 0.3 <= usual <= 150 or 1000 <= usual <= 400_000
        if not clear:
            raise AmbiguityError(
                f"column '{name}' does not settle its unit; a typical value is {usual or 0:g}",
                choices(key, units[:2]),
                otherwise=f"No unit makes that likely (keys: {key}, decimal)",
                best_only=True,
            )
        if usual and not stated:
            table.findings.warn(
                f"column '{name}' names no unit and is read as {unit}, since a typical value is "
                f"{usual:g} (key: {key})."
            )
    table.findings.understood[f"{name}, unit"] = unit
    return values * KILO[unit]
