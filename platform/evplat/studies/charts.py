"""An experiment's chart as a report's figure, and as a PNG file for papers and slides."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure as Picture

from evplat.report.figures import DASHES, Figure, colours, label
from evplat.strategy.experiments import Chart

_DASHES = ("-", "--", "-.", ":")


def _series(chart: Chart) -> list[tuple[object, str, pd.Series, pd.Series]]:
    """Each series' name, colour, x and y."""
    groups = dict(iter(chart.data.groupby(chart.by, sort=False))) if chart.by else {"": chart.data}
    return [
        (name, colour, groups[name][chart.x], groups[name][chart.y])
        for name, colour in colours(groups).items()
    ]


def page_figure(chart: Chart) -> Figure:
    figure = Figure(
        chart.title,
        chart.x,
        chart.y,
        {"showlegend": bool(chart.by), "legend": {"title": {"text": label(chart.by)}}},
    )
    for index, (name, colour, x, y) in enumerate(_series(chart)):
        if chart.kind == "bar":
            figure.layout["xaxis"] = {"type": "category"}
            figure.bars(name, x, y, colour)
        elif chart.kind == "points":
            figure.points(name, x, y, {"color": colour, "size": 9, "symbol": index % 5})
        else:
            figure.line(name, x, y, colour, DASHES[index % 4], steps=chart.kind == "step")
    return figure


def save_png(chart: Chart, path: Path) -> None:
    figure = Picture(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    series = _series(chart)
    places = {value: at for at, value in enumerate(dict.fromkeys(chart.data[chart.x]))}
    for index, (name, colour, x, y) in enumerate(series):
        style = {"color": colour, "label": _literal(name)}
        if chart.kind == "bar":
            width = 0.8 / len(series)
            axes.bar(
                np.array([places[one] for one in x]) - 0.4 + (index + 0.5) * width,
                y,
                width,
                **style,
            )
            axes.set_xticks(range(len(places)), [_literal(one) for one in places])
        elif chart.kind == "points":
            axes.plot(x, y, "o", **style)
        else:
            steps = "steps-post" if chart.kind == "step" else "default"
            marker = "o" if len(x) <= 15 and chart.kind == "line" else ""
            axes.plot(
                x,
                y,
                drawstyle=steps,
                marker=marker,
                markersize=4,
                linestyle=_DASHES[index % 4],
                **style,
            )
    axes.set(title=_literal(chart.title), xlabel=_literal(chart.x), ylabel=_literal(chart.y))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    if chart.by:
        figure.legend(title=_literal(chart.by), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=140)


def _literal(text: object) -> str:
    """Matplotlib would read what stands between two dollar signs as a formula."""
    return str(text).replace("$", r"\$")
