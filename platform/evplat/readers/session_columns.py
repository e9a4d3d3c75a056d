"""Which columns of a log are which, by their names in several languages and by their content."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

from evplat.errors import InputError, listing
from evplat.readers.clocks import column_kinds
from evplat.readers.headers import words
from evplat.readers.table import Table
from evplat.readers.zones import zone_in_name

if TYPE_CHECKING:
    from evplat.case.files import SessionsFile

# For each role, patterns from the surest to the least sure.
ROLES = {
    "arrival": (
        r"arriv|ankunft|aankomst|ankomst|llegada|chegada|plug(ged)? ?in|eingesteckt|einsteck|"
        r"(?<!dis)(?<!de)(?<!des)conn?e(ct|x)|tilkobl|przyjazd",
        r"start|begin|anfang|debut|inicio|inizio|\balku|aloitus|poczat|rozpocz|entrada|created",
        r"\b(from|von|van|fra|desde|in)\b",
    ),
    "departure": (
        r"depart|abfahrt|abreise|vertrek|avreise|salida|partenza|partida|plug(ged)? ?out|unplug|"
        r"ausgesteckt|aussteck|d[ie]s?conn?e(ct|x)|frakobl|odjazd|leav",
        r"\bend|end\b|ende\b|stop|\bfin(e|al|ish\w*)?\b|\bfim\b|eind|slut|\blop[pe]|koniec|"
        r"zakoncz|termin",
        r"\b(to|bis|tot|til|hasta|until|out)\b",
    ),
    "duration": (
        r"(connect|plug|park|stand|total|stay|dwell).*(dur|time|dauer|zeit)",
        r"dura[tcz]|dauer|duree|duur|varighe[td]|kesto|trwania",
    ),
    "energy": (
        r"(deliver|total|charged|geladen|livre|geleverd).*(energ|wh\b)|(energ|wh\b).*(deliver|"
        r"total|charged|geladen|livre|geleverd)",
        r"energ|kwh|\bm?wh\b",
        r"verbrauch|verbruik|consum|consomm|forbruk|forbrug|lademenge|kulutus|zuzycie|usage|volume",
    ),
    "station": (
        r"(station|charger|charge ?(point|box)|evse|\bcp) ?(id|name)?$|ladepunkt|ladesaule|borne|"
        r"laadp|colonnina|cargador|estacion|stazione",
        r"station|charger|connector|socket|ladestasjon",
        r"\buser ?id",
    ),
    "power": (
        r"(max|rat|nominal|nenn).*(power|leistung|puissance|poten[cz]|vermogen|effekt|\bkw\b)",
        r"power|leistung|puissance|poten[cz]|vermogen|effekt|\bteho|\bmoc\b|\bkw\b",
    ),
}
_NEVER = {
    "arrival": r"request|modif|updat|plann",
    "departure": r"request|done|plann|expect|estimat",
    "duration": r"categor",
    "energy": r"request|price|cost|preis|kosten|prix|precio|tarif|\bper\b|"
    r"\beur\b|soc\b|capacit|kapazit|"
    r"batter|start|stop|\bend|begin|saving",
    "station": r"type|address|power|kw\b",
    "power": r"av[eg]|mean|mittl|moyen|medi|gemiddeld|durchschn|min\b",
}


@dataclass(frozen=True)
class Columns:
    arrival: list[str]
    departure: list[str]
    duration: str | None
    energy: str
    station: str | None
    power: str | None


def named(role: str, names: list[str]) -> list[str]:
    """The names that fit a role best."""
    allowed = [name for name in names if not re.search(_NEVER[role], words(name))]
    fits = (
        [name for name in allowed if re.search(pattern, words(name))] for pattern in ROLES[role]
    )
    return next(filter(None, fits), [])


def find_columns(table: Table, source: "SessionsFile") -> Columns:
    kinds = column_kinds(table)
    numeric = [name for name in table.numeric if name not in kinds]
    lengths = numeric + [name for name, kind in kinds.items() if kind == "clock"]

    def choose(role: str, names: list[str], *, strict: bool = True) -> str | None:
        if (given := getattr(source, role)) is not None:
            return table.find(given, role) if given else None
        found = named(role, names)
        if len(found) > 1 and strict:
            raise InputError(
                f"the {role} could be in column {listing(map(repr, found))}. Set {role}"
            )
        return found[0] if found else None

    arrival = _moment(table, "arrival", source.arrival, kinds, [])
    departure = (
        [] if source.duration else _moment(table, "departure", source.departure, kinds, arrival)
    )
    # A time of day alone cannot show a stay of several days; a duration can.
    undated = (
        not source.departure and (not departure or departure[0] == arrival[0]) if arrival else False
    )
    duration = (
        choose("duration", [name for name in lengths if name not in arrival + departure])
        if undated or source.duration
        else None
    )
    stamps = [name for name, kind in kinds.items() if kind == "stamp"]
    if not duration and len(stamps) == 2 and not (arrival and departure):
        rest = [name for name in stamps if name not in arrival + departure]
        arrival, departure = arrival or [rest.pop(0)], departure or [rest.pop()]
        table.findings.warnings.append(
            f"'{arrival[0]}' is taken for the arrival and '{departure[0]}' for the departure "
            "(keys: arrival, departure)."
        )
    elif not arrival and len(stamps) == 1:
        arrival, duration = stamps, duration or choose("duration", lengths)
    energy = choose("energy", numeric) or (
        numeric[0] if len(numeric) == 1 and numeric[0].isdigit() else None
    )
    for role, found in (
        ("arrival", arrival),
        ("departure (or duration)", departure or duration),
        ("energy", energy),
    ):
        if not found:
            raise InputError(
                f"no column looks like the {role}. Set {role.split()[0]} to one of: "
                f"{listing(table.frame.columns, most=30)}"
            )
    assert energy is not None
    others = [name for name in table.frame.columns if name not in kinds and name != energy]
    power = choose("power", [name for name in numeric if name != energy])
    return Columns(
        arrival,
        [] if duration else departure,
        duration,
        energy,
        choose("station", others, strict=False),
        power,
    )


def _moment(
    table: Table, role: str, given: list[str] | None, kinds: dict[str, str], arrival: list[str]
) -> list[str]:
    """One column of dates with times, or a column of dates and a column of times."""
    if given:
        return [table.find(name, role) for name in given]

    def of(*wanted: str) -> list[str]:
        return [name for name, kind in kinds.items() if kind in wanted and name not in arrival]

    dated = named(role, of("stamp", "date"))
    clocks = named(
        role,
        [
            name
            for name in of("clock")
            if not named("duration", [name])
            or (named(role, [name]) and re.search(ROLES[role][1], words(name)))
        ],
    )
    if len(dated) > 1:
        zoned = [name for name in dated if zone_in_name(name, words(name)) == "UTC"]
        dated = zoned or [name for name in dated if kinds[name] == "stamp"] or dated
    if len(dated) > 1:
        raise InputError(f"the {role} could be in column {listing(map(repr, dated))}. Set {role}")
    if dated and kinds[dated[0]] == "stamp":
        return dated
    names = list(table.frame.columns)
    following = (
        [name for name in names[names.index(dated[0]) + 1 :][:1] if kinds.get(name) == "clock"]
        if dated
        else []
    )
    dates = [name for name, kind in kinds.items() if kind == "date"]
    dated = dated or (dates if len(dates) == 1 and clocks else [])
    return dated + (clocks or following)[:1] if dated else []
