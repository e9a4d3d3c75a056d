"""The report of `evplat size`."""

from pathlib import Path

from evplat.report import sizing_tables as words
from evplat.report.bill import load_parts
from evplat.report.figures import COLOURS, GREY, INK, Figure, across
from evplat.report.page import Section, write_page
from evplat.report.sources import ReportedSizing

_LEAST_RANGE = 0.05
_FLAT = 0.01
_LEGEND_ABOVE = {"orientation": "h", "y": 1, "yanchor": "bottom"}


def write_sizing_report(study: ReportedSizing, path: Path) -> None:
    summary = study.summary
    varied = [key for key in words.SIZE_NAMES if key in set(study.curves.varied)]
    curves_text = (
        "On each line, one size is held and the others are chosen anew, with foresight. A line "
        f"ends where vehicles go short. The shaded band is within {_FLAT:.0%} of the least cost."
    )
    sections = [
        Section(figures=[_costs(study)], text=words.findings(study), notes=summary["notes"]),
        Section("The options", [words.options_table(study)]),
        Section("The money", [words.returns_table(study)], [_money_text(study)]),
        Section("Lines for the case", text=[words.pasted(study)], code=summary["case_lines"]),
        Section(
            "Cost against each size",
            text=[curves_text],
            figures=[_curve(study, key) for key in varied],
        ),
        Section("The hardest day", figures=[_hardest_day(study)]),
        Section("Notes on the recommended run", notes=summary["run_notes"], is_folded=True),
    ]
    title = f"evplat size: {summary['case_file'] or summary['aggregator']}"
    write_page(path, title, words.answer(study), sections)


def _money_text(study: ReportedSizing) -> str:
    return (
        "Doing nothing is charging on arrival. Managed charging alone is "
        f"{study.summary['managed']['strategy']}, with no new battery or solar. Each buys a "
        "connection or chargers only if the site has none. Equipment is renewed as it wears out."
    )


def _costs(study: ReportedSizing) -> Figure:
    rows, money = words.options(study), study.summary["currency"]
    layout = {
        "barmode": "relative",
        "height": 130 + 34 * len(rows),
        "yaxis": {"autorange": "reversed", "type": "category"},
        "legend": _LEGEND_ABOVE | {"traceorder": "normal"},
    }
    figure = Figure("Yearly cost", f"Cost, {money} a year", "", layout)
    parts = {
        "Bill": ("annual_bill", COLOURS[0]),
        "Equipment": ("annual_equipment", COLOURS[1]),
        "Fines for drivers left short": ("annual_fines", COLOURS[5]),
        "Other costs less income": ("annual_other", GREY),
    }
    for name, (key, colour) in parts.items():
        if rows[key].round().any():
            figure.bars(name, rows[key], rows.index, colour, orientation="h")
    return figure


def _curve(study: ReportedSizing, key: str) -> Figure:
    summary, name = study.summary, words.SIZE_NAMES[key]
    line, best = study.curves[study.curves.varied == key], summary["recommended"]
    least, scale = summary["annual_cost"], abs(summary["annual_cost"])
    style = {"layer": "below", "line": {"width": 0}, "fillcolor": COLOURS[2] + "22"}
    band = across("rect", least, least + _FLAT * scale, **style)
    # The scale is never so fine that a flat optimum looks sharp.
    highest = max(line.annual_cost.max(), best["annual_cost"], least + _LEAST_RANGE * scale)
    lowest = min(line.annual_cost.min(), best["annual_cost"])
    margin = (highest - lowest) / 10
    layout = {
        "height": 300,
        "shapes": [band],
        "yaxis": {"range": [lowest - margin, highest + margin]},
        "legend": _LEGEND_ABOVE,
    }
    figure = Figure(name, name, f"Cost, {summary['currency']} a year", layout)
    figure.line("With foresight", line[key], line.annual_cost, COLOURS[0], steps=False)
    tried = study.trials[(study.trials.days == summary["days"]) & study.trials.serves]
    if len(tried) > 1:
        marker = {"color": GREY, "size": 6, "opacity": 0.6}
        figure.points(f"Tried under {best['strategy']}", tried[key], tried.annual_cost, marker)
    star = {"color": COLOURS[5], "size": 14, "symbol": "star"}
    figure.points("Recommended", [best[key]], [best["annual_cost"]], star)
    return figure


def _hardest_day(study: ReportedSizing) -> Figure:
    day, summary = study.hardest_day.set_index("time"), study.summary
    title = f"The day that is longest at the peak, from {day.index[0]:%a %Y-%m-%d}"
    layout = {"legend": _LEGEND_ABOVE, "height": 400}
    figure = Figure(title, f"Time, {summary['timezone']}", "Power, kW", layout)
    figure.line("Meter, doing nothing", day.index, day.uncontrolled_kw, GREY, "dot")
    load_parts(figure, day)
    if limit_kw := summary["recommended"]["connection_kw"]:
        figure.line("Connection", day.index[[0, -1]], [limit_kw] * 2, INK, "dash")
    return figure
