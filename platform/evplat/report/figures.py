"""Plotly figures, written as the JSON that its script draws, and their colours."""

import html
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

# Colour-blind readers can tell these apart: Okabe and Ito's, then Tol's muted ones.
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
DASHES = ("solid", "dash", "dot", "dashdot")
MOST_POINTS = 2200


def colours(names: Iterable[Any]) -> dict[Any, str]:
    return dict(zip(dict.fromkeys(names), cycle(COLOURS)))


def label(text: object) -> str:
    """Escape a user's text, since Plotly reads some HTML in its labels."""
    return html.escape(str(text), quote=False)


def values(data: Any) -> list[Any]:
    """Numbers to six digits, times on the local clock, and anything else as text."""
    series = pd.Series(data)
    if series.dtype.kind == "M":
        return list(series.dt.strftime("%Y-%m-%d %H:%M"))
    if series.dtype.kind in "fiu":
        return [float(f"{one:.6g}") if np.isfinite(one) else None for one in series.tolist()]
    return [None if one is None else label(one) for one in series]


def thinned(
    frame: pd.DataFrame, most: int = MOST_POINTS, how: str = "mean"
) -> tuple[pd.DataFrame, str]:
    """A table indexed by time, with rows combined if there are too many; and words that say so."""
    if len(frame) <= most:
        return frame, ""
    step_h = (frame.index[1] - frame.index[0]).total_seconds() / 3600
    hours = next(
        one for one in (1, 2, 4, 6, 12, 24, 168, np.inf) if len(frame) * step_h / one <= most
    )
    every = round(min(hours / step_h, len(frame)))
    combined = frame.groupby(np.arange(len(frame)) // every).agg(how).set_axis(frame.index[::every])
    return combined, f" ({how} of each {every * step_h:g} h)"


@dataclass
class Figure:
    title: str
    x_title: str
    y_title: str
    layout: dict[str, Any] = field(default_factory=dict)
    traces: list[dict[str, Any]] = field(default_factory=list)

    def add(self, name: object, x: Any, y: Any, **trace: Any) -> None:
        self.traces.append({"name": label(name), "x": values(x), "y": values(y)} | trace)

    def line(
        self,
        name: object,
        x: Any,
        y: Any,
        colour: str,
        dash: str = "solid",
        *,
        steps: bool = True,
        **trace: Any,
    ) -> None:
        style = {
            "color": colour,
            "dash": dash,
            "width": 2 if len(x) < 400 else 1.2,
            "shape": "hv" if steps else "linear",
        }
        mode = "lines" if steps or len(x) > 30 else "lines+markers"
        self.add(name, x, y, mode=mode, line=style, **trace)

    def band(self, name: object, x: Any, low: Any, high: Any, colour: str) -> None:
        """A shaded range. It closes to nothing where there are no values."""
        edge = {"mode": "lines", "line": {"width": 0, "shape": "hv"}, "hoverinfo": "skip"}
        low, high = (
            pd.Series(one).bfill().ffill().where(pd.notna(one), pd.Series(low).bfill().ffill())
            for one in (low, high)
        )
        self.add(name, x, low, showlegend=False, **edge)
        self.add(name, x, high, fill="tonexty", fillcolor=colour + "33", **edge)

    def segments(self, name: object, start: Any, end: Any, colour: str, width: float) -> None:
        """Straight lines between pairs of points, each given as rows of x and y."""
        if len(start):
            x, y = np.stack([start, end, np.nan * end], axis=1).reshape(-1, 2).T
            line = {"color": colour, "width": width}
            self.add(name, x, y, mode="lines", line=line, hoverinfo="skip")

    def points(self, name: object, x: Any, y: Any, marker: dict[str, Any], **trace: Any) -> None:
        self.add(name, x, y, mode="markers", marker=marker, **trace)

    def nodes(
        self, name: str, places: pd.DataFrame, marker: dict[str, Any], hover: str, *, named: bool
    ) -> None:
        """A map's points, from their `x` and `y` by name."""
        self.points(name, places.x, places.y, marker, text=values(places.index))
        self.traces[-1] |= {
            "mode": "markers+text" if named else "markers",
            "textposition": "top center",
            "hovertemplate": f"{hover}<extra></extra>",
            "showlegend": name != "",
        }

    def bars(self, name: object, x: Any, y: Any, colour: str | list[str], **trace: Any) -> None:
        self.add(name, x, y, type="bar", marker={"color": colour}, **trace)

    def content(self) -> dict[str, Any]:
        layout: dict[str, Any] = {
            "height": 340,
            "margin": {"t": 24, "r": 16, "b": 48, "l": 64},
            "font": {"family": "system-ui, sans-serif", "size": 13},
            "hoverlabel": {"namelength": -1},
            "showlegend": True,
        } | self.layout
        for axis, title in (("xaxis", self.x_title), ("yaxis", self.y_title)):
            style = {
                "title": {"text": label(title), "standoff": 12},
                "automargin": True,
                "gridcolor": "#edf0f3",
                "zerolinecolor": "#9aa5b1",
                "exponentformat": "none",
                "separatethousands": True,
            }
            layout[axis] = style | self.layout.get(axis, {})
        return {"data": self.traces, "layout": layout}


def map_figure(title: str, height: int) -> Figure:
    """A figure without axes."""
    axes = {"xaxis": {"visible": False}, "yaxis": {"visible": False}}
    legend = {"orientation": "h", "y": 0}
    return Figure(
        title, "", "", axes | {"height": height, "legend": legend, "hovermode": "closest"}
    )


def across(kind: str, low: float, high: float, **style: Any) -> dict[str, Any]:
    """A `line` or a `rect` over a figure's whole width, for its layout's `shapes`."""
    return {"type": kind, "xref": "paper", "x0": 0, "x1": 1, "y0": low, "y1": high} | style


def error_bars(half_widths: pd.Series) -> dict[str, object]:
    return {
        "type": "data",
        "array": values(half_widths),
        "color": INK,
        "thickness": 1.2,
        "visible": bool(half_widths.notna().any()),
    }


def ranking(title: str, x_title: str, bars: pd.DataFrame) -> Figure:
    """Bars from the top down. Each row has a `label`, `mean`, `ci_high` and `colour`."""
    if bars.ci_high.notna().any():
        title += ", with 95% intervals"
    layout = {
        "showlegend": False,
        "height": 110 + 30 * len(bars),
        "yaxis": {"autorange": "reversed", "type": "category"},
    }
    figure = Figure(title, x_title, "", layout)
    interval = error_bars(bars.ci_high - bars["mean"])
    figure.bars("", bars["mean"], bars.label, list(bars.colour), orientation="h", error_x=interval)
    return figure
