"""An experiment's chart as a PNG file, for papers and slides."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from evplat.report.palette import colours
from evplat.strategy.experiments import Chart

_DASHES = ("-", "--", "-.", ":")


def draw(chart: Chart, path: Path) -> None:
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    data = chart.data
    groups = dict(iter(data.groupby(chart.by, sort=False))) if chart.by else {"": data}
    places = {value: at for at, value in enumerate(dict.fromkeys(data[chart.x]))}
    for index, (name, colour) in enumerate(colours(groups).items()):
        x, y = groups[name][chart.x], groups[name][chart.y]
        style = {"color": colour, "label": _literal(name)}
        if chart.kind == "bar":
            width = 0.8 / len(groups)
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
