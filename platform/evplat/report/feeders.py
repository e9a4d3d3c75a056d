"""A run's feeders: what failed first, a map, and voltages over time and by node."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from evplat.report.figures import COLOURS, GREY, Figure, across, label, map_figure, thinned, values
from evplat.report.sources import ReportedRun

_MOST_DRAWN = 8
_MOST_NODES_NAMED = 40
_PALE = "#c3cad3"
_AMBER = "#E69F00"
_RED = "#D55E00"
_LOW_TO_HIGH = [[0, "#7a2e00"], [0.17, _RED], [0.5, "#dfe3e8"], [0.83, COLOURS[0]], [1, "#00304d"]]
_UNIT_OF_EXCESS = {"overload": 5.0, "low voltage": 0.005, "high voltage": 0.005}


def first_failures(results: ReportedRun) -> list[str]:
    """For each feeder, the first violation that vehicles add: in its slot, the one furthest out."""
    violations, slots = results.table("violations"), results.table("feeders")
    sentences = []
    for name in results.summary["feeders"] if results.summary["aggregators"] else ():
        added = violations[(violations.feeder == name) & violations.added]
        lost = slots[(slots.feeder == name) & slots.base_converged & ~slots.converged]
        if len(lost) and not added.time.min() <= lost.time.min():
            sentences.append(
                f"Feeder {name} first fails at {lost.time.min():%Y-%m-%d %H:%M}, when its power "
                "flow no longer converges."
            )
        else:
            solved = slots[(slots.feeder == name) & slots.converged]
            sentences.append(_feeder_sentence(name, solved, added))
    return sentences


def _feeder_sentence(name: str, solved: pd.DataFrame, added: pd.DataFrame) -> str:
    """Describe the first violation that vehicles add, and how they change any existing ones."""
    before, after, more = (int(solved[f"{key}violations"].sum()) for key in ("base_", "", "added_"))
    change = "lower" if after < before else "raise"
    anyway = f"Feeder {name} is past its limits even without vehicles. They " + (
        f"leave its violations at {before:,}."
        if after == before
        else f"{change} its violations from {before:,} to {after:,}."
    )
    if added.empty and before:
        return f"{anyway} None is new."
    if added.empty:
        return f"The vehicles add no violation to feeder {name}."
    added = added[added.time == added.time.min()]
    excess = (added.value - added.limit).abs() / added.kind.map(_UNIT_OF_EXCESS)
    first = _describe(added.loc[excess.idxmax()])
    if before:
        return (
            f"{anyway} Of those, {more:,} {'is' if more == 1 else 'are'} new, starting at {first}."
        )
    return f"The first to fail on feeder {name} is {first}."


def _describe(violation: pd.Series) -> str:
    when = f"{violation.time:%Y-%m-%d %H:%M}"
    if violation.kind == "overload":
        return f"{violation.element}, loaded to {violation.value:.1f}% at {when}"
    phase = f", phase {violation.phase}" if violation.phase else ""
    what = f"a {violation.kind} of {violation.value:.4f} pu"
    return f"node {violation.element}{phase}, with {what} at {when}"


def feeder_figures(results: ReportedRun, time_title: str) -> list[Figure]:
    figures = []
    all_nodes, all_elements = results.table("feeder_nodes"), results.table("feeder_elements")
    for name, rows in list(results.table("feeders").groupby("feeder"))[:_MOST_DRAWN]:
        settings = results.record["case"]["feeders"][name]
        limits_pu = settings["min_voltage_pu"], settings["max_voltage_pu"]
        nodes = all_nodes[all_nodes.feeder == name]
        if len(nodes):
            elements = all_elements[all_elements.feeder == name]
            figures.append(_map(name, nodes, elements, limits_pu, settings["max_loading_percent"]))
        else:
            nodes = _extremes(results.table("voltages"), name)  # saved by an earlier release
        figures.append(_lowest(name, rows, limits_pu[0], time_title))
        figures.append(_by_node(name, nodes, limits_pu))
    return figures


def _extremes(voltages: pd.DataFrame, name: str) -> pd.DataFrame:
    by_point = voltages[voltages.feeder == name].groupby(["node", "phase"], sort=False).vm_pu
    return by_point.agg(min_vm_pu="min", max_vm_pu="max").reset_index()


def _map(
    name: str,
    points: pd.DataFrame,
    elements: pd.DataFrame,
    limits_pu: tuple[float, float],
    limit_percent: float,
) -> Figure:
    nodes = points.groupby("node", sort=False).agg(
        x=("x", "first"), y=("y", "first"), low=("min_vm_pu", "min"), high=("max_vm_pu", "max")
    )
    is_schematic = bool((nodes[["x", "y"]] % 1 == 0).all(axis=None) and nodes.y.max() <= 0)
    # Figures keep six digits, which a national grid's coordinates would use up.
    nodes[["x", "y"]] -= nodes[["x", "y"]].min()
    low_pu, high_pu = limits_pu
    # The one that is past a limit, or else the one further from 1 pu.
    is_low = (nodes.low < low_pu) | ((nodes.high <= high_pu) & (1 - nodes.low >= nodes.high - 1))
    worst_pu = nodes.low.where(is_low, nodes.high)
    title = f"{name}: each node's worst voltage and each element's worst loading"
    figure = map_figure(title, height=560)
    if not is_schematic:
        figure.layout["yaxis"]["scaleanchor"] = "x"
    _draw_elements(figure, nodes, elements, limit_percent)
    named, margin_pu = len(nodes) <= _MOST_NODES_NAMED, (high_pu - low_pu) / 4
    is_out = (worst_pu < low_pu) | (worst_pu > high_pu)
    marker = {
        "color": values(worst_pu),
        "colorscale": _LOW_TO_HIGH,
        "cmin": low_pu - margin_pu,
        "cmax": high_pu + margin_pu,
        "symbol": np.where(is_out, "diamond", "circle").tolist(),
        "size": 13 if len(nodes) <= 150 else 5,
        "line": {"color": GREY, "width": 0.6 * (len(nodes) <= 150)},
        "colorbar": {"title": {"text": "pu"}, "thickness": 14},
    }
    hover = "Node %{text}: %{marker.color:.4f} pu"
    figure.nodes("Node; a diamond is past its limit", nodes, marker, hover, named=named)
    return figure


def _draw_elements(
    figure: Figure, nodes: pd.DataFrame, elements: pd.DataFrame, limit_percent: float
) -> None:
    start, end = (
        nodes.loc[elements[side], ["x", "y"]].to_numpy() for side in ("from_node", "to_node")
    )
    percent, near = elements.max_loading_percent.to_numpy(), 0.75 * limit_percent
    for words, some, colour, width in (
        (f"Loaded to {near:g}% or less", ~(percent > near), _PALE, 2),
        (f"To {limit_percent:g}%", (percent > near) & (percent <= limit_percent), _AMBER, 4),
        ("Overloaded", percent > limit_percent, _RED, 7),
    ):
        figure.segments(words, start[some], end[some], colour, width)
    # A transformer's two sides often share one position, where a line would not show.
    rated = np.isfinite(percent)
    shown = elements.element.str.startswith("transformer").to_numpy() & rated
    colours = np.select([percent > limit_percent, percent > near], [_RED, _AMBER], _PALE)
    x, y = ((start + end) / 2).T
    for words, some, size in (
        ("Transformer", shown, 18 if shown.sum() < 20 else 7),
        ("", rated & ~shown, 1),
    ):
        loaded = zip(elements.element[some], percent[some], strict=True)
        figure.points(
            words,
            x[some],
            y[some],
            {"color": colours[some].tolist(), "symbol": "square", "size": size},
            text=[f"{label(one)}: {most:.1f}%" for one, most in loaded],
            hovertemplate="%{text}<extra></extra>",
            showlegend=bool(words and some.any()),
        )


def _voltage_figure(title: str, x_title: str, limits_pu: Iterable[float]) -> Figure:
    line = {"color": _RED, "dash": "dot", "width": 1}
    limits = [across("line", pu, pu, line=line) for pu in limits_pu]
    return Figure(title, x_title, "Voltage, pu", {"shapes": limits})


def _lowest(name: str, rows: pd.DataFrame, limit_pu: float, time_title: str) -> Figure:
    table, remark = thinned(rows.set_index("time")[["min_vm_pu", "base_min_vm_pu"]], how="min")
    title = f"{name} ({rows.model.iloc[0]}): lowest voltage{remark}; the limit is dotted"
    figure = _voltage_figure(title, time_title, [limit_pu])
    figure.line("With vehicles", table.index, table.min_vm_pu, COLOURS[0])
    figure.line("Without", table.index, table.base_min_vm_pu, GREY, "dash")
    return figure


def _by_node(name: str, points: pd.DataFrame, limits_pu: tuple[float, float]) -> Figure:
    order = values(points.node.unique())
    figure = _voltage_figure(f"{name}: each node's lowest and highest voltage", "Node", limits_pu)
    figure.layout["xaxis"] = {"type": "category", "categoryarray": order}
    for index, (phase, own) in enumerate(points.groupby("phase")):
        both_pu = own[["min_vm_pu", "max_vm_pu"]].to_numpy().ravel()
        marker = {"color": COLOURS[index], "symbol": index, "size": 9 if len(order) < 150 else 3}
        figure.points(
            f"Phase {phase}" if phase else "Balanced", own.node.repeat(2), both_pu, marker
        )
    return figure
