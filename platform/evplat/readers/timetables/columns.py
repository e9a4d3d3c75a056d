"""Which columns of a table of trips are which, by their names in several languages."""

from dataclasses import dataclass

from evplat.errors import listing
from evplat.readers import session_columns
from evplat.readers.advice import AmbiguityError, choices
from evplat.readers.names import saying, says
from evplat.readers.sources import TimetableFile
from evplat.readers.table import Table, of_kind

_LOG = session_columns.ROLES
_VEHICLE = r"veh[ií]c|veicol|fahrzeug|voertuig|fordon|kjoretoy|pojazd|\b(bus|truck|lkw|van|coach)"
_RETURN = r"return|pull ?in|ruckk[eu]|einruck|einfahrt|retour|regreso|rientro|terug|\bback\b"
RATE = r"(?P<kilo>k?)wh (?:per |pro |je )?(?P<hundred>100)? ?(?P<unit>km|mi)"
"""Consumption per distance, as in `kWh/100 km`."""

# For each role, patterns from the surest to the least sure.
_ROLES = {
    "vehicle": (
        rf"({_VEHICLE})\w*( (id|no|nr|number|name|nummer))?$",
        rf"{_VEHICLE}|fleet (id|no|num)|registration|\bplate|kennzeichen|\bwagen|"
        r"^(unit|car)( id)?$",
    ),
    "block": (r"block|rotation|umlauf|omloop", r"\b(duty|tour|shift|run|dienst)( id| n\w+)?$"),
    "vehicle_type": (rf"({_VEHICLE}).*(typ|model|class)",),
    "start": (
        r"pull ?out|ausruck|ausfahrt",
        rf"{_LOG['departure'][0]}|\bdep\b|sortie|avgang",
        _LOG["arrival"][2],
        r"\b(from|von|ab|out)\b",
    ),
    "end": (
        _RETURN,
        rf"{_LOG['arrival'][0]}|\barr\b",
        _LOG["departure"][2],
        r"\b(to|bis|an|until|in)\b",
    ),
    "weekdays": (r"week ?day|\bdays?\b|wochentag|verkehrstag|\btage?\b|tagesart|\bjours?\b",),
    "distance": (
        r"dist|strecke|entfernung|afstand|mileage|laufleistung",
        r"\bkms?\b|kilomet|\bmiles?\b|\bmi\b|\bmet(er|re)s\b|length|lange",
    ),
    "energy": (r"energ|\b[km]?wh\b", r"consum|consomm|verbrauch|verbruik|forbru"),
    "destination": (
        r"(arriv|\bend|\bto\b|ankunft|ziel).*(name|stop|station|place|locat|ort\b|halte)",
        r"destination|^(to|nach|ziel)$",
    ),
}
_EXCLUDED_WORDS = {
    "vehicle": r"typ|model|class|capacit|batter|\bkm\b",
    "block": r"typ|dist|\bkm\b|length",
    "distance": rf"{RATE}|odomet|stand\b|district|range|reichweite|\bkm h\b|{_VEHICLE}.*length|"
    r"\b(min|minutes|h|hours)\b",
    "energy": r"capacit|kapazit|batter|\bsoc\b|price|cost|preis|kosten|charg|lade",
    "destination": r"kurz|short",
}


@dataclass(frozen=True)
class TripColumns:
    start: list[str]
    """One column, or a column of dates and a column of times."""
    end: list[str]
    vehicle: str | None
    block: str | None
    vehicle_type: str | None
    weekdays: str | None
    distance: str | None
    energy: str | None
    destination: str | None


def find_trip_columns(table: Table, source: TimetableFile) -> TripColumns:
    start = [table.find(name, "start") for name in source.start or ()] or _time(table, "start", [])
    end = [table.find(name, "end") for name in source.end or ()] or _time(table, "end", start[-1:])
    for role, found in (("start", start), ("end", end)):
        if not found:
            times = [
                name for name in of_kind(table.kinds, "stamp", "clock") if name not in start + end
            ]
            raise table.ask_for_column(role, f"the trips' {role}", choices(role, times))
    others = [name for name in table.frame if name not in (*table.kinds, *start, *end)]

    def column(role: str, among: list[str] = others) -> str | None:
        if (given := getattr(source, role)) is not None:
            return table.find(given, role) if given else None
        return _single(role, _best_named(role, among))

    distance, energy = column("distance"), column("energy")
    if not (distance or energy):
        amounts = choices("distance", (name for name in others if name in table.numeric))
        raise table.ask_for_column("distance", "the distance or the energy", amounts)
    vehicle = None if source.block and source.vehicle is None else column("vehicle")
    block = None if vehicle else column("block")
    if not (vehicle or block or "" in (source.vehicle, source.block)):
        free = [name for name in others if name not in (distance, energy)]
        remedies = choices("vehicle", [*free, ""])
        raise table.ask_for_column("vehicle", "the vehicle", remedies, ' ("" chains the trips)')
    is_dated = len(start) > 1 or table.kinds.get(start[0]) != "clock"
    return TripColumns(
        start,
        end,
        vehicle,
        block,
        vehicle_type=column("vehicle_type"),
        weekdays=None if is_dated else column("weekdays"),
        distance=distance,
        energy=energy,
        destination=column("destination"),
    )


def looks_like_trips(table: Table) -> bool:
    """Whether a table holds trips. A charging log may name vehicles too, but none returns."""
    names, times = list(table.frame.columns), list(table.kinds)
    others = [name for name in names if name not in times]
    starts, ends = _best_named("start", times), _best_named("end", times)
    if table.standard or not (starts and ends):
        return False
    has_distance, has_energy = (bool(_best_named(one, others)) for one in ("distance", "energy"))
    if says(_RETURN, ends[0]):
        return has_distance or has_energy
    if not (_best_named("vehicle", others) or _best_named("block", others)):
        return False
    if not has_energy:
        return has_distance
    if says(r"\b(trip|tour|route|fahrt)", starts[0]):
        return True
    if session_columns.best_named("station", others):
        return False
    if says(_LOG["arrival"][0], ends[0]):
        return names.index(starts[0]) < names.index(ends[0])
    return has_distance


def _best_named(role: str, names: list[str]) -> list[str]:
    excluded = _EXCLUDED_WORDS.get(role)
    allowed = [name for name in names if not (excluded and says(excluded, name))]
    fits = (saying(pattern, allowed) for pattern in _ROLES[role])
    return next(filter(None, fits), [])


def _single(role: str, found: list[str]) -> str | None:
    if len(found) > 1:
        raise AmbiguityError(
            f"the {role.replace('_', ' ')} could be in column {listing(map(repr, found))}",
            choices(role, found),
        )
    return found[0] if found else None


def _time(table: Table, role: str, taken: list[str]) -> list[str]:
    """A column of dates with times; or one of times, after the column of its dates if any."""
    timed = [name for name in of_kind(table.kinds, "stamp", "clock") if name not in taken]
    dates = of_kind(table.kinds, "date")
    if (found := _single(role, _best_named(role, timed))) is None:
        return _best_named(role, dates)[:1]  # a spreadsheet leaves out a time of midnight
    if table.kinds[found] == "stamp" or not dates:
        return [found]
    own = dates if len(dates) == 1 else _best_named(role, dates)
    if len(own) != 1:
        raise AmbiguityError(
            f"the date of '{found}' could be in column {listing(map(repr, dates))}",
            [{role: [date, found]} for date in dates],
        )
    return [own[0], found]
