"""Who drove, and what they said at plug-in: when they would leave, and how much they wanted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from evplat.arrays import Floats, Ints
from evplat.errors import InputError, blame, listing
from evplat.readers import clocks
from evplat.readers.durations import read_durations
from evplat.readers.names import alphanumeric, saying, says
from evplat.readers.numbers import MISSING
from evplat.readers.session_amounts import ENERGY_UNITS, read_kwh_or_kw
from evplat.readers.session_columns import DECLARED, ROLES
from evplat.readers.session_data import Sessions
from evplat.readers.sheets import TEXT
from evplat.readers.sources import SessionsFile
from evplat.readers.stamps import DAY_S, Stamps, parse_clocks
from evplat.readers.table import Table, normalized

_DRIVER = (
    r"^(driver|user|customer|member|account|fahrer|nutzer|benutzer|kunde|gebruiker|bruker|"
    r"utilisateur|conducteur|usuario|utente|vehicle|car|ev)( ?(id|nr|no|number|name))?$",
    r"rfid|\bid ?tag|token uid|\bauth id|(start |^)(card|badge|karte|tag)( (id|nr|no|number))?$",
)
_STAY = rf"({DECLARED}).*(stay|dur|dwell|park)|(minutes|hours|time) available"
_ENERGY = r"energ|wh\b|\bneed"
_ACN_INPUTS = "userinputs"


@dataclass(frozen=True)
class Declarations:
    """One entry for each of a log's sessions; NaN where its driver did not say."""

    departure_s: Floats
    energy_kwh: Floats
    columns: list[str]
    warnings: list[str]

    @property
    def count(self) -> int:
        return int((np.isfinite(self.departure_s) | np.isfinite(self.energy_kwh)).sum())

    def left_early(self, log: Sessions) -> int:
        """How many left more than half an hour before they said."""
        return int((self.departure_s - log.departure_s > 1800).sum())


def read_names(table: Table, log: Sessions, name: str | None) -> Ints:
    """A number for each distinct name in a column, by session; -1 for a blank or no column."""
    if name is None:
        return np.full(len(log.row), -1)
    codes, texts = pd.factorize(table.text(name).iloc[log.row])
    names = [normalized(text) for text in texts]
    known = [None if text in MISSING else text for text in names]
    return np.asarray(pd.factorize(pd.Series(known, dtype=object))[0][codes], np.int64)


def driver_column(table: Table) -> str | None:
    source = table.source
    assert isinstance(source, SessionsFile)
    if source.driver is not None:
        return table.find(source.driver, "driver") if source.driver else None
    fits = (name for one in _DRIVER for name in table.frame if says(one, str(name)))
    return next(map(str, fits), None)


def read_declarations(table: Table, log: Sessions, zone: str) -> Declarations:
    """Read the declared departures and energies. In ACN-Data, only the first entry counts."""
    source = table.source
    assert isinstance(source, SessionsFile)
    with blame(table.name):
        table = _with_user_inputs(table.with_keys({}))
        leaves, wants = _departure_columns(table, source, log), _energy_column(table, source, log)
        departure_s, energy_kwh = np.full((2, len(log.row)), np.nan)
        if leaves:
            departure_s = _departure_s(table, source, log, leaves, zone)
            _count_unreadable(table, log, leaves[-1], departure_s)
        if wants:
            energy_kwh = _energy_kwh(table, source, log, wants)
            _count_unreadable(table, log, wants, energy_kwh)
    for values, is_wrong, fault in (
        (departure_s, departure_s <= log.arrival_s, "departures are not after the arrival"),
        (energy_kwh, (energy_kwh <= 0) | np.isinf(energy_kwh), "needs are not above zero"),
    ):
        _warn_of_ignored(table, log, is_wrong, f"declared {fault}")
        values[is_wrong] = np.nan
    columns = [*leaves, *filter(None, [wants])]
    return Declarations(departure_s, energy_kwh, columns, table.findings.warnings)


def _with_user_inputs(table: Table) -> Table:
    """Add columns from the first entry of ACN-Data's `userInputs`, in JSON or Python syntax."""
    for name in [str(one) for one in table.frame if alphanumeric(str(one)) == _ACN_INPUTS]:
        first = table.text(name).astype(object).str.extract(r"(\{[^}]*)")[0].fillna("")
        entries = {
            f"{name}.{key}": first.str.extract(rf"""{key}\\?["']\s*:\s*({value})""")[0]
            .fillna("")
            .str.strip("\\\"'")
            .astype(TEXT)
            for key, value in (
                ("requestedDeparture", r"""\\?["'][^"']*"""),
                ("kWhRequested", r"[-+.\deE]+"),
            )
        }
        table.replace(table.frame.assign(**entries))
    return table


def _departure_columns(table: Table, source: SessionsFile, log: Sessions) -> list[str]:
    if source.declared_departure is not None:
        return [
            table.find(name, "declared_departure") for name in source.declared_departure if name
        ]
    ends = "|".join([*ROLES["departure"][:3], "pick ?up|ready"])
    found = saying(DECLARED, _unused(table, log, ends))
    kinds = [table.kinds.get(name) for name in found]
    if kinds == ["date", "clock"]:
        return found
    return _single(found or _unused(table, log, _STAY), "declared_departure")


def _energy_column(table: Table, source: SessionsFile, log: Sessions) -> str | None:
    if (given := source.declared_energy) is not None:
        return table.find(given, "declared_energy") if given else None
    found = saying(DECLARED, _unused(table, log, _ENERGY))
    return next(iter(_single(found, "declared_energy")), None)


def _unused(table: Table, log: Sessions, pattern: str) -> list[str]:
    used = log.columns.stay + log.columns.energy
    return saying(pattern, (name for name in table.frame if name not in used))


def _single(found: list[str], key: str) -> list[str]:
    if len(found) > 1:
        raise InputError(
            f"what drivers declared could be in {listing(map(repr, found))} (key: {key})"
        )
    return found


def _departure_s(
    table: Table, source: SessionsFile, log: Sessions, names: list[str], zone: str
) -> Floats:
    """Read declared departures from a date and time, a time of day, or a length of stay."""
    stamps = clocks.read_stamps(table, names)
    is_dated = np.isfinite(stamps.days(log.dates)).any()
    if not is_dated and (names[0] in table.numeric or says(_STAY, names[0])):
        return log.arrival_s + read_durations(table, names[0], source.duration_unit)[log.row]
    if not is_dated:
        return _next_time_s(table, log, parse_clocks(table.text(names[0])), zone)
    local_s = stamps.local_s(log.dates, source.add_years)
    localizer = clocks.find_localizer(table, names + log.columns.arrival, stamps, zone)
    instant_s = localizer.instants(local_s)[0][log.row]
    return clocks.shift_by_weeks(instant_s, source.timezone or zone, source.shift_weeks)


def _next_time_s(table: Table, log: Sessions, clock: Stamps, zone: str) -> Floats:
    """The first moment after each arrival at which the site's clock shows that time."""
    zone = table.source.timezone or zone
    arrival_s = clocks.local_times(np.ceil(log.arrival_s), zone)
    local_s = arrival_s + (clock.clock_s[log.row] - arrival_s) % DAY_S
    return clocks.instants_in(zone, local_s)


def _energy_kwh(table: Table, source: SessionsFile, log: Sessions, name: str) -> Floats:
    """Read declared energies. A column that names no unit takes the key `unit`."""
    if says(r"\b(miles?|km|soc|percent)\b", name):
        raise InputError(f"column '{name}' holds no energy (key: declared_energy)")
    unit = None if says(r"wh\b", name) else source.unit
    return read_kwh_or_kw(table, [name], unit, "unit", ENERGY_UNITS)[log.row]


def _count_unreadable(table: Table, log: Sessions, name: str, values: Floats) -> None:
    unreadable = np.isnan(values) & ~table.is_blank(name)[log.row]
    _warn_of_ignored(table, log, unreadable, f"cells of '{name}' cannot be read")


def _warn_of_ignored(table: Table, log: Sessions, which: np.ndarray, fault: str) -> None:
    if which.any():
        row = table.frame.index[log.row[which].min()] + 1
        table.findings.warn(
            f"{which.sum():,} {fault}, and are predicted instead. The first is in row {row} below "
            "the header."
        )
