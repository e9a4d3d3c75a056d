"""The unit and the currency that a file gives for a column."""

import re
from collections.abc import Iterator

from evplat.errors import listing
from evplat.readers.advice import Doubt
from evplat.readers.clocks import column_kinds
from evplat.readers.layouts import UNFOLDED
from evplat.readers.names import words
from evplat.readers.patterns import rewrite
from evplat.readers.table import Table

_CODES = "USD CHF DKK NOK SEK ISK BGN UAH AUD NZD CAD BRL MXN CNY KRW ZAR"
_CURRENCIES = {
    "EUR": "€|euros?",
    "GBP": "£",
    "PLN": "zł",
    "CZK": "kč",
    "HUF": "ft",
    "RON": "lei",
    "TRY": "tl|₺",
    "JPY": "円|yen",
    "INR": "₹|rs",
} | dict.fromkeys(_CODES.split(), "")
_SHARED_SIGNS = {"dollars": r"\$", "crowns": r"(?<![a-z])kr(?![a-z])"}
_SIGNS_OF = {"dollars": "USD AUD NZD CAD SGD MXN BRL $", "crowns": "DKK NOK SEK ISK kr"}
_PRICE = r"(?<!enter)pri[cjsxz]|preis|pre[cz](?!i[ps])|(?<!s)cen[ay]|hinta|lmp|\brrp\b"
_PERHAPS_A_PRICE = r"cost|tarif|\brate\b|spot"
_LOAD = (
    r"\b(load(?! zone)|last|demanda?|volumen?|menge|quantity)\b|consum|consom|verbrauch|verbruik|"
    r"forbru[gk]|netzlast"
)
_UNITS = {
    "cents per kWh": r"(?i)((?<![a-z])(eur ?)?(ct?s?|p|gr|rp|hal|bani)|(?-i:Ct)|c[eé]nt[a-z]*|"
    r"pence|rappen|grosz\w*|se?nt+i?[aä]?|[øö]re|(?<![a-z])ore|¢)"
    r"[\W_]{0,4}((d.|de )?euro?[\W_]{0,2})?((per|pro|par|por|pr|je)[\W_]{0,2})?kwh",
    "per kWh": r"(?i)(/|per|pro|eur|usd|gbp|[nsd][oek]k)[ _]?kwh",
    "per MWh": r"(?i)(/|per|pro|eur|usd|gbp|[nsd][oek]k)[ _]?mw",
    "MWh": r"(?i)(?<![a-z])mwh|MWh",
    "kWh": r"(?i)kwh",
    "MW": r"(?i)(?<![a-z])mw(?![a-z])|(?-i:MW)",
    "kW": r"(?i)(?<![a-z])kw(?![a-z])|(?-i:kW)",
    "GWh": r"(?i)(?<![a-z/])gwh(?![a-z/])",
    "Wh": r"(?i)(?<![a-z/])wh(?![a-z/])|(?<![a-z])watt[ _-]?hours?\b",
    "GW": r"[(\[]GW[)\]]|^\s*GW$|(?i:(\bin|load|demand|power)[ _]gw$)",
    "W": r"[(\[]W[)\]]|^\s*W$|(?i:(\bin|load|power|leistung)[ _]w$|(?<![a-z])watts?(\W?$))",
}
_CARBON = (
    r"(?i)(?<![a-z])(?P<mass>k?g|t|lb)s?[ _]?"
    r"(co[2₂][ _-]?(eq?)?[\W_]*(per)?|/|per)[ _]?(?P<energy>[km])wh"
)
_LEGEND_ROWS = 20
_KG = {"g": 1e-3, "kg": 1.0, "t": 1e3, "lb": 0.45359237}


def unit_in(text: str) -> str | None:
    text = re.sub(r"(?i)(?<![a-z])([km])[ _](wh?)(?![a-z])", r"\1\2", text)
    return next((unit for unit, pattern in _UNITS.items() if re.search(pattern, text)), None)


def kg_per_mwh(name: str) -> float | None:
    """The factor for a carbon intensity, if the name has such a unit as `gCO2eq/kWh`."""
    found = re.search(_CARBON, name)
    if not found:
        return None
    return _KG[found["mass"].lower()] * (1e3 if found["energy"].lower() == "k" else 1.0)


def currency_in(text: str) -> str | None:
    """An ISO code, or `dollars` or `crowns` for a sign that several currencies share."""
    spaced = f"{text} {words(text)}".casefold()
    for code, signs in _CURRENCIES.items():
        spellings = "|".join(filter(None, (code.lower(), signs)))
        if re.search(rf"(?<![a-z])({spellings})(?![a-z])", spaced):
            return code
    return next((name for name, sign in _SHARED_SIGNS.items() if re.search(sign, spaced)), None)


def may_be(currency: str, named: str) -> bool:
    """Whether a file's currency can be the one that a case names."""
    return currency == currency_in(named) or named in _SIGNS_OF.get(currency, "").split()


def names_a_price(text: str) -> bool:
    return bool(currency_in(text) or re.search(f"{_PRICE}|{_PERHAPS_A_PRICE}", words(text)))


def says_price(name: str) -> bool:
    """Surer than `names_a_price`: `Tariff 1 (kWh)` and `Price-sensitive demand` are loads."""
    plain = words(name)
    return bool(currency_in(name) or re.search(_PRICE, plain)) and not re.search(_LOAD, plain)


def names_a_load(name: str) -> bool:
    plain = words(name)
    is_money = currency_in(name) or re.search(f"{_PRICE}|cost", plain)
    return bool(re.search(_LOAD, plain)) and not is_money


def series_name(table: Table, column: str) -> str:
    """A column's name, or where hours run across, the labels that its rows have in common."""
    if column != UNFOLDED:
        return column
    cells = (table.text(name) for name in table.frame if name not in table.numeric)
    shared = (own.iloc[0] for own in cells if own.nunique() == 1)
    return " ".join(text for text in shared if re.search(r"[^\W\d]{2}", text)) or column


def unit_columns(table: Table) -> list[str]:
    return [
        name
        for name in table.frame.columns
        if re.search(r"unit|einheit|unidad|eenheid|enhet|\buom\b", words(name))
        and name not in table.numeric
    ]


def stated_unit(table: Table, column: str, *, strict: bool) -> tuple[str | None, str]:
    """The unit that the file gives, and the text that gives it. `strict` refuses a mixture."""
    for texts, place, chooser in _mentions(table, column):
        found = {unit: text for text in reversed(texts) if (unit := unit_in(text))}
        if len(found) > 1 and strict:
            # Rows in another unit may be another series, or else the only rows for their times.
            first = next(text for text in texts if unit_in(text))
            apart = chooser and _repeats_times(table)
            raise Doubt(
                f"{place} give several units: {listing(sorted(found))}",
                [{"where": table.source.where | {chooser: first}}] if apart else [],
                lead="Choose one, as in",
                otherwise="Convert them to one",
            )
        if found:
            return found.popitem()
    return None, ""


def _repeats_times(table: Table) -> bool:
    times = list(column_kinds(table))
    return bool(times) and table.frame.duplicated(times).mean() > 0.3


def stated_currency(table: Table, column: str, unit_text: str) -> str | None:
    named = [name for name in table.frame if re.search(r"currency|wahrung|valuta", words(name))]
    texts = [column, unit_text, *(table.text(name).iloc[0] for name in [column, *named])]
    return next(filter(None, map(currency_in, texts)), None)


def _mentions(table: Table, column: str) -> Iterator[tuple[list[str], str, str]]:
    """Texts that may give a unit, surest first, with their place and the column that holds them."""
    yield [series_name(table, column)], "", ""
    for name in unit_columns(table):
        yield list(table.text(name).unique()), f"the rows of '{name}'", name
    if table.frame[column].dtype != float:
        suffixes = rewrite(table.text(column), r"[-+\d.,]+", "").unique()
        yield list(suffixes), f"the cells of '{column}'", ""
    last_lines = table.text(table.frame.columns[0]).iloc[-_LEGEND_ROWS:]
    yield [line for line in last_lines if line.startswith(f"{column}:")], "its last lines", ""
    firsts = [next(filter(_gives_the_unit, titles), "") for titles in table.titles_by_sheet]
    yield firsts, "the titles of its tables", ""


def _gives_the_unit(title: str) -> bool:
    """A solar plant's size in kWp says nothing of the columns below."""
    return bool(unit_in(re.sub(r"[kM]Wp", "", title)))
