"""OCPI's charge detail records (CDRs) and sessions, versions 2.0 to 2.3."""

import re
from collections.abc import Iterator, Mapping

import pandas as pd

from evplat.arrays import Bools
from evplat.readers.names import squashed

ARRIVAL = "start_date_time"
DEPARTURE = "end_date_time"
ENERGY = "total_energy"
"""In kWh."""
STATION = "evse"
# Each column, and what the versions call it.
_SPELLINGS = {
    ARRIVAL: ("startdatetime",),
    DEPARTURE: ("enddatetime", "stopdatetime"),
    ENERGY: ("totalenergy", "kwh"),
}
_OWN_FIELDS = {"chargingperiods", "cdrtoken", "cdrlocation", "authmethod", "authid", "totaltime"}
_Record = Mapping[str, object]


def find_records(content: object) -> Iterator[dict[str, object]]:
    """The records in a JSON document: alone, in lists or in responses' envelopes."""
    if isinstance(content, list) and content and isinstance(content[0], dict | list):
        # A long list of something else shows that in its first entries.
        if any(next(find_records(inner), None) for inner in content[:20]):
            for inner in content:
                yield from find_records(inner)
    elif isinstance(content, dict):
        spelling = {squashed(key): key for key in list(content)[:100]}
        own = {
            column: content[spelling[name]]
            for column, names in _SPELLINGS.items()
            for name in names
            if name in spelling
        }
        if {ARRIVAL, ENERGY} <= own.keys() and spelling.keys() & _OWN_FIELDS:
            times = {key: _in_utc(own.get(key)) for key in (ARRIVAL, DEPARTURE)}
            yield content | own | times | {STATION: _station(content)}
        else:
            for inner in content.values():
                yield from find_records(inner)


def _in_utc(time: object) -> object:
    """OCPI's times are in UTC, and may leave out the Z."""
    bare = isinstance(time, str) and re.fullmatch(r"[-\d]{10}[T ][\d:.]+", time)
    return f"{time}Z" if bare else time


def _station(record: _Record) -> str:
    place = record.get("cdr_location") or record.get("location") or record
    if not isinstance(place, dict):
        return ""
    evses = place.get("evses")
    evse = evses[0] if isinstance(evses, list) and evses and isinstance(evses[0], dict) else place
    site = place.get("location_id") if place is record else place.get("id")
    parts = (site, evse.get("evse_uid") or evse.get("uid"))
    return str(evse.get("evse_id") or " ".join(str(part) for part in parts if part))


def void_rows(frame: pd.DataFrame) -> dict[str, Bools]:
    """The records that are no session of their own, by reason."""

    def text(name: str) -> pd.Series:
        cells = frame[name] if name in frame else pd.Series("", frame.index)
        return cells.astype(str).str.lower().str.removesuffix(".0")

    credit = text("credit") == "true"
    stay = text(STATION) + " " + text(ARRIVAL)
    credited = text("id").isin(text("credit_reference_id")[credit]) & ~credit
    # A credit undoes the bill, not the charging, so its record goes only if another replaces it.
    standing = ~credit & ~credited
    session = text("session_id")
    replaced = stay.isin(stay[standing]) | session.isin(
        session[standing & ~session.isin(("", "nan"))]
    )
    repeat = (text("id") + " " + stay)[~credit].duplicated(keep="last") & (text("id") != "")
    return {
        "that are credit notes": credit.to_numpy(bool),
        "that a later record replaces": (
            (credited & replaced) | repeat.reindex(frame.index, fill_value=False)
        ).to_numpy(bool),
        "whose status is invalid": (text("status") == "invalid").to_numpy(bool),
    }
