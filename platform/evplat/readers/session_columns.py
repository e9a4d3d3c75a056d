"""Which columns of a log are which, by their names in several languages and by their content."""

from dataclasses import dataclass

import numpy as np

from evplat.errors import listing
from evplat.readers import ocpi
from evplat.readers.advice import AmbiguityError, Remedy, choices
from evplat.readers.durations import parse_durations
from evplat.readers.names import saying, says, words
from evplat.readers.patterns import matches
from evplat.readers.sources import SessionsFile
from evplat.readers.table import Table, of_kind
from evplat.readers.zones import zone_in_name

# For each role, patterns from the surest to the least sure.
ROLES = {
    "arrival": (
        r"arriv|ankunft|aankomst|ankomst|llegada|chegada|plug(ged)? ?in|eingesteckt|einsteck|"
        r"(?<!dis)(?<!de)(?<!des)conn?e(ct|x)|tilkobl|przyjazd|an(ge)?steck|verbunden|in(ge)?plug|"
        r"\b(branche|collega|enchuf|latch|liga[cd])|(cable|plug).*insert|inn?ko[bp]p?l|anslut|"
        r"tilslut|podlacz",
        r"(session|transaction).*(start|begin)",
        r"start|begin|anfang|debut|inicio|inizio|\balku|aloitus|poczat|rozpocz|entrada",
        r"created",
        r"\b(from|von|van|fra|desde|in)\b",
    ),
    "departure": (
        r"depart|abfahrt|abreise|vertrek|avreise|salida|partenza|partida|plug(ged)? ?out|unplug|"
        r"ausgesteckt|aussteck|d[ie]s?conn?e(ct|x)|frakobl|odjazd|leav|ab(ge)?steck|abgezogen|"
        r"getrennt|uit(ge)?plug|ontkoppel|debranch|scollega|desenchuf|desliga|unlatch|"
        r"(cable|plug).*remov|(fran|u[rt])ko[bp]p?l|odlacz|irrot",
        r"(session|transaction).*(\bend|stop)",
        r"\bend|end\b|ende\b|stop|\bfin(e|al|ish\w*)?\b|\bfim\b|eind|slut|\blop[pe]|koniec|"
        r"zakoncz|termin",
        r"completed|closed",
        r"\b(to|bis|tot|til|hasta|until|out)\b",
    ),
    "duration": (
        r"(connect|plug|park|stand|total|stay|dwell).*(dur|time|dauer|zeit)",
        r"dura[tcz]|dauer|duree|duur|varighe[td]|kesto|trwania|\bstay\b",
        r"charg.*time|ladezeit|laadtijd|ladetid|temps de",
    ),
    "energy": (
        r"(deliver|total|charged|geladen|livre|geleverd).*(energ|wh\b)|(energ|wh\b).*(deliver|"
        r"total|charged|geladen|livre|geleverd)",
        r"energ|kwh|\bm?wh\b",
        r"verbrauch|verbruik|consum|consomm|forbruk|forbrug|lademenge|kulutus|zuzycie|usage|volume",
    ),
    "station": (
        r"(station|charger|charg(e|ing) ?(point|box)|evse|\bcp) ?(id|name)?$|ladepunkt|"
        r"ladesaule|borne|\blader\b|laadp|colonnina|cargador|estacion|stazione",
        r"station|charger|connector|socket|ladestasjon",
        r"\buser ?id",
    ),
    "power": (
        r"(max|rat|nominal|nenn).*(power|leistung|puissance|poten[cz]|vermogen|effekt|\bkw\b)|"
        r"\bp ?max\b",
        r"power|leistung|puissance|poten[cz]|vermogen|effekt|\bteho|\bmoc\b|\bkw\b",
    ),
}
_METER = r"\bmeter\b|meter(start|stop|stand|value)|zahler|compteur|contador|maler|matar|register"
_NO_ENERGY = (
    r"\b(id|nr|no|number|index|zip|post\w*|year|month|day|port|lat\w*|lon\w*|fee|amount|km)\b|"
    r"odomet|kilometer|\b(max|peak|rated|av[eg]\w*|mean|volt\w*|current)\b"
)
CHARGING = r"charg|lade|laad|carga"
IDLE = (
    r"\bidl|overstay|\b(no[nt]|post|after) ?charg|inacti|inaktiv|block(ing|ier)|leerlauf|"
    r"ohne lad|stilsta|sans charge|sin carga|inattiv|tomgang"
)
"""Time plugged in without charging."""
_PLUGGED_IN = r"connect|plug|stay|dwell"
DECLARED = (
    r"request|declar|plann|expect|estimat|intend|desir|\b(stated|target|wanted|asked)\b|wunsch|"
    r"geplant|gepland|gewenst|prevu|souhait|previst|planlagt|onsket"
)
"""What a driver said, as against what happened."""
_EXCLUDED_WORDS = {
    "arrival": r"request|modif|updat|plann",
    "departure": r"request|done|plann|expect|estimat|declar|intend|desir",
    "duration": r"categor|" + IDLE,
    "energy": r"request|price|cost|preis|kosten|prix|precio|tarif|\bper\b|"
    r"\beur\b|soc\b|capacit|kapazit|"
    r"batter|start|stop|\bend|begin|anfang|saving|limit|co ?2|green|solar|cumul|lifetime|" + _METER,
    "station": r"type|address|power|kw\b",
    "power": r"av[eg]|mean|mitt[el]|mo(y\b|yen)|med[ie]|\bgem(\b|idd)|durchschn|snitt?\b|keski|"
    r"sredni|min\b|\bø",
}


@dataclass(frozen=True)
class Columns:
    arrival: list[str]
    departure: list[str]
    duration: str | None
    energy: list[str]
    """One column, or the meter's readings at the start and at the end."""
    station: str | None
    power: str | None

    @property
    def stay(self) -> list[str]:
        """The columns that give the stay."""
        return [*self.arrival, *self.departure, *filter(None, [self.duration])]


def best_named(role: str, names: list[str]) -> list[str]:
    """The names that match the first of a role's patterns that any name matches."""
    allowed = [name for name in names if not says(_EXCLUDED_WORDS[role], name)]
    facts = [name for name in allowed if not says(DECLARED, name)]
    fits = (saying(pattern, among) for among in (facts, allowed) for pattern in ROLES[role])
    return next(filter(None, fits), [])


def find_columns(table: Table, source: SessionsFile) -> Columns:
    if table.standard == ocpi.STANDARD:
        return _ocpi_columns(table, source)
    declared = [
        table.find(one, "declared_departure") for one in source.declared_departure or () if one
    ]
    declared += [table.find(one, "declared_energy") for one in [source.declared_energy] if one]
    numeric = [name for name in table.numeric if name not in table.kinds and name not in declared]
    kinds = {name: kind for name, kind in table.kinds.items() if name not in declared}
    arrival, departure, duration = _stay_columns(table, source, kinds)
    energy = [table.find(name, "energy") for name in source.energy or ()] or _energy(table, numeric)
    for role, found in (
        ("arrival", arrival or (departure and duration)),
        ("departure", departure or duration),
        ("energy", energy),
    ):
        if not found:
            what = "the departure (or duration)" if role == "departure" else f"the {role}"
            candidates = _candidate_columns(table, role, kinds, arrival + departure)
            raise table.ask_for_column(role, what, candidates)
    others = [name for name in table.frame.columns if name not in kinds and name not in energy]
    station = _choose(table, "station", source.station, best_named("station", others)[:1])
    power = _choose(table, "power", source.power, [name for name in others if name in numeric])
    return Columns(arrival, departure, duration, energy, station, power)


def _ocpi_columns(table: Table, source: SessionsFile) -> Columns:
    def chosen(key: str, given: list[str] | None, usual: str) -> list[str]:
        return [table.find(name, key) for name in given or [usual]]

    duration = table.find(source.duration, "duration") if source.duration else None
    energy = chosen("energy", source.energy, ocpi.ENERGY)
    stations = (
        [ocpi.STATION] if ocpi.STATION in table.frame else best_named("station", [*table.frame])
    )
    return Columns(
        chosen("arrival", source.arrival, ocpi.ARRIVAL),
        [] if duration else chosen("departure", source.departure, ocpi.DEPARTURE),
        duration,
        energy,
        _choose(table, "station", source.station, stations[:1]),
        _choose(table, "power", source.power, [name for name in table.numeric if "." not in name]),
    )


def _candidate_columns(
    table: Table, role: str, kinds: dict[str, str], used: list[str]
) -> list[Remedy]:
    """The columns whose content could fill a role, and whose names do not rule it out."""
    ruled_out = used + saying(_EXCLUDED_WORDS[role], table.frame)
    free = [name for name in table.frame if name not in ruled_out]
    numbers = [name for name in free if name in table.numeric and name not in kinds]
    amounts = [name for name in numbers if not says(_NO_ENERGY, name)]
    if role == "energy":
        ratings = [
            name for name in best_named("power", amounts) if table.sample[name].nunique() <= 4
        ]
        others = [
            name for name in amounts if not (best_named("duration", [name]) or name in ratings)
        ]
        return choices(role, (name for name in others if not best_named("station", [name])))
    dates = of_kind(kinds, "date")
    clocks = [name for name in free if kinds.get(name) == "clock"]
    remedies = choices(role, (name for name in free if kinds.get(name) == "stamp"))
    remedies += [{role: [date, clock]} for date in dates[:2] for clock in clocks[:3]]
    if role == "departure" and not remedies:
        lengths = [name for name in free if name not in amounts and _holds_durations(table, name)]
        return choices(
            "duration", lengths + [one for one in amounts if not best_named("energy", [one])]
        )
    return remedies


def meter_pair(table: Table) -> list[str] | None:
    """The columns of the meter's readings at a session's start and at its end."""
    numbers = [name for name in table.numeric if name not in table.kinds]
    meters = saying(rf"{_METER}|value|energ|wh\b", numbers)
    start, end = best_named("arrival", meters), best_named("departure", meters)
    return start + end if len(start) == len(end) == 1 and start != end else None


def _choose(table: Table, role: str, given: str | None, names: list[str]) -> str | None:
    if given is not None:
        return table.find(given, role) if given else None
    return _single_column(table, role, best_named(role, names))


def _single_column(table: Table, role: str, found: list[str]) -> str | None:
    """Choose one column, preferring `Energy` to `Green energy`. Other ties are an error."""
    if len(found) < 2:
        return found[0] if found else None
    plain = min(found, key=lambda name: len(words(name)))
    others = [name for name in found if name != plain]
    if not all(words(name).endswith(f" {words(plain)}") for name in others):
        raise AmbiguityError(
            f"the {role} could be in column {listing(map(repr, found))}", choices(role, found)
        )
    table.findings.warn(
        f"'{plain}' is taken for the {role}, not {listing(map(repr, others))} (key: {role})."
    )
    return plain


def _energy(table: Table, numeric: list[str]) -> list[str]:
    if found := _choose(table, "energy", None, numeric):
        own = any(says(r"solar|\bpv\b|green", name) for name in numeric)
        if own and says(r"\b(grid|netz\w*|reseau)\b", found):
            table.findings.warn(
                f"'{found}' is taken for the energy, though it may leave out a site's own "
                "generation (key: energy)."
            )
        return [found]
    if pair := meter_pair(table):
        return pair
    by_cells = [
        name for name in numeric if matches(table.text(name, sample=True), r"(?i)\d ?k?wh$").any()
    ]
    if found := _single_column(table, "energy", by_cells):
        return [found]
    return numeric if len(numeric) == 1 and numeric[0].isdigit() else []


def _stay_columns(
    table: Table, source: SessionsFile, kinds: dict[str, str]
) -> tuple[list[str], list[str], str | None]:
    """Find the columns of arrival, departure and duration. Two of the three are needed."""
    arrival = _timestamp_columns(table, "arrival", source.arrival, kinds, [])
    departure = _timestamp_columns(table, "departure", source.departure, kinds, arrival)
    stamps = of_kind(kinds, "stamp")
    rest = [name for name in stamps if name not in arrival + departure]
    lengths = [
        name
        for name in table.frame.columns
        if name not in arrival + departure
        and kinds.get(name, "clock") == "clock"
        and (source.duration or best_named("duration", [name]))
        and (name in table.numeric or _holds_durations(table, name))
    ]
    # A time of day alone cannot show a stay of several days; a duration can.
    dated = arrival and departure and (source.departure or departure[0] != arrival[0])
    if (
        dated
        and not source.duration
        and (source.departure or not _duration_is_plug_time(lengths, departure[-1]))
    ):
        return arrival, departure, None
    duration = _choose(table, "duration", source.duration, lengths)
    if not arrival and len(rest) == 1 and not departure:
        arrival = rest
    elif len(stamps) == 2 and rest and not (duration and arrival):
        arrival, departure = arrival or [rest.pop(0)], departure or [rest.pop()]
        table.findings.warn(
            f"'{arrival[0]}' is taken for the arrival and '{departure[0]}' for the departure "
            "(keys: arrival, departure)."
        )
        duration = duration if source.duration else None
    return arrival, [] if arrival and duration else departure, duration


def _duration_is_plug_time(durations: list[str], departure: str) -> bool:
    """Whether a duration is the time plugged in, while the departure is only charging's end."""
    return bool(
        says(CHARGING, departure)
        and not says("|".join(ROLES["departure"][:2]), departure)
        and any(says(_PLUGGED_IN, name) for name in best_named("duration", durations))
    )


def _holds_durations(table: Table, name: str) -> bool:
    return bool(np.isfinite(parse_durations(table.text(name, sample=True))).mean() > 0.5)


def _timestamp_columns(
    table: Table, role: str, given: list[str] | None, kinds: dict[str, str], arrival: list[str]
) -> list[str]:
    """Find a role's column of dates with times, or its date column and time column."""
    if given:
        return [table.find(name, role) for name in given]

    def of(*wanted: str) -> list[str]:
        return [name for name in of_kind(kinds, *wanted) if name not in arrival]

    dated = best_named(role, of("stamp", "date"))
    # `Connected time` is a length of time, unless a `Disconnected time` stands beside it.
    paired = all(saying(ROLES[end][0], of_kind(kinds, "clock")) for end in ("arrival", "departure"))
    times_of_day = [
        name
        for name in of("clock")
        if not best_named("duration", [name])
        or says(ROLES[role][1], name)
        or (paired and not says(ROLES["duration"][1], name))
    ]
    clocks = best_named(role, times_of_day)
    if len(dated) > 1:
        zoned = [name for name in dated if zone_in_name(name) == "UTC"]
        dated = zoned or [name for name in dated if kinds[name] == "stamp"] or dated
        dated = [str(_single_column(table, role, dated))]
    if dated and kinds[dated[0]] == "stamp":
        return dated
    names = list(table.frame.columns)
    next_column = names[names.index(dated[0]) + 1 :][:1] if dated else []
    following = [name for name in next_column if kinds.get(name) == "clock"]
    dates = of_kind(kinds, "date")
    dated = dated or (dates if len(dates) == 1 and clocks else [])
    return dated + (clocks or following)[:1] if dated else []
