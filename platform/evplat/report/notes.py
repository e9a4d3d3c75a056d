"""Which notes a report shows, and which it folds away."""

import re
from collections.abc import Iterable

# Such a note starts with the input's key. Those about `terms` say what a bill assumes, and stay.
_ABOUT_AN_INPUT = re.compile(r"(aggregators|market|network|feeders)\.(?!\S*\.terms\b)\S+: ")
_SUBJECT_OR_FIGURE = re.compile(r"^[^:]{1,80}: |[\d.,]+")


def sorted_notes(notes: Iterable[str]) -> tuple[list[str], list[str]]:
    """The notes to show, and those to fold away. A warning is never folded.

    Folded notes say how an input was read, or repeat another but for its subject and figures.
    """
    shown, folded, kinds = list[str](), list[str](), set[str]()
    for note in notes:
        kind = _SUBJECT_OR_FIGURE.sub("", note)
        can_wait = kind in kinds or _ABOUT_AN_INPUT.match(note)
        is_warning = note.startswith("WARNING: ")
        (folded if can_wait and not is_warning else shown).append(note)
        kinds.add(kind)
    return shown, folded
