"""Colours that colour-blind readers can tell apart: Okabe and Ito's, then Tol's muted ones."""

from collections.abc import Iterable
from itertools import cycle

COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    "#332288",
    "#555555",
    "#999933",
    "#882255",
    "#44AA99",
    "#AA4499",
)
INK = "#1c2430"
GREY = "#6b7683"


def colours(names: Iterable[object]) -> dict[object, str]:
    return dict(zip(dict.fromkeys(names), cycle(COLOURS)))
