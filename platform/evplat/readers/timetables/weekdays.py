"""Days of the week, as timetables write them."""

import re

import numpy as np

from evplat.arrays import Bools, Ints
from evplat.readers.names import unaccented

# English, German and French, in full or cut short.
_NAMES = (
    "monday montag lundi",
    "tuesday dienstag mardi",
    "wednesday mittwoch mercredi",
    "thursday donnerstag jeudi",
    "friday freitag vendredi",
    "saturday samstag samedi",
    "sunday sonntag dimanche",
)
_GROUPS = {
    r"daily|every ?day|all( days)?|taglich": "mo-su",
    r"week ?days?|working days?|wochentags?": "mo-fr",
    r"week-? ?ends?|wochenende": "sa-su",
    r" ?(-|\u2013| to | bis ) ?": "-",
    r"\b(and|und|et)\b": ",",
}


def weekday_of(days: Ints) -> Ints:
    """Monday is 0. Days count from 1970, which began on a Thursday."""
    return (days + 3) % 7


def parse_weekdays(text: str) -> Bools:
    """Whether a text such as `Mon-Fri, Sun` names each day. None does if a part is unknown."""
    text, runs = unaccented(text.casefold()), np.zeros(7, bool)
    for pattern, plain in _GROUPS.items():
        text = re.sub(pattern, plain, text)
    for part in re.findall(r"[\w-]+", text):
        ends = [_day(name) for name in part.split("-")]
        if min(ends) < 0 or len(ends) > 2:
            return np.zeros(7, bool)
        runs[(ends[0] + np.arange((ends[-1] - ends[0]) % 7 + 1)) % 7] = True
    return runs


def _day(name: str) -> int:
    """The weekday that a name or its abbreviation means; -1 if none or several do."""
    fits = [
        day
        for day, names in enumerate(_NAMES)
        if len(name) > 1 and any(f"{one}s".startswith(name) for one in names.split())
    ]
    return fits[0] if len(fits) == 1 else -1
