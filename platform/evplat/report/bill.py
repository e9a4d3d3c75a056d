"""A site's bill by part, and its load against the peaks that set it."""

import pandas as pd

from evplat.report.figures import COLOURS, DASHES, GREY, INK, Figure, thinned
from evplat.report.page import Section
from evplat.report.run_tables import bill_table, load_kw
from evplat.report.sources import ReportedRun
from evplat.report.tariffs import statement_table

_MOST_POINTS = 3100
_MONTHLY = (
    "A share beside a month is the part of it that the run covers. Energy at the market's price, "
    "and network_tariff, are not on these bills."
)


def bill_sections(results: ReportedRun, names: list[str], time_title: str) -> list[Section]:
    bills, peaks = results.table("bill"), results.table("peaks")
    statements, currency = results.table("statements"), results.summary["currency"]
    sections = []
    for name in names:
        if name not in set(bills.aggregator):
            continue
        own = peaks[peaks.aggregator == name]
        load = load_kw(results, name)
        figures = [_parts(bills[bills.aggregator == name], currency), _load(load, own, time_title)]
        if len(own):
            figures.append(_peak_day(load, own, time_title))
        tables = [bill_table(results, name), _peak_table(own, currency)]
        sections.append(Section(f"The bill of {name}", tables, figures=figures))
        monthly = statement_table(statements[statements.aggregator == name], currency)
        sections.append(Section(f"The utility's bills to {name}, by month", [monthly], [_MONTHLY]))
    return sections


def _parts(bill: pd.DataFrame, currency: str) -> Figure:
    parts = bill.groupby("part", sort=False)[["amount", "without_vehicles"]].sum()
    labels = parts.index.str.replace("_", " ")
    figure = Figure("The bill by part", "Part", f"Paid, {currency}", {"height": 280})
    figure.bars("With vehicles", labels, parts.amount, COLOURS[0])
    if parts.without_vehicles.any():
        figure.bars("Without vehicles", labels, parts.without_vehicles, GREY)
    return figure


def _peak_table(peaks: pd.DataFrame, currency: str) -> pd.DataFrame:
    rows = peaks.assign(time=peaks.time.dt.strftime("%a %Y-%m-%d %H:%M"))
    labels = {
        "charge": "Demand charge",
        "period": "Period",
        "time": "Set at",
        "interval_kw": "Then, kW",
        "peak_kw": "Peak, kW",
        "billed_kw": "Billed, kW",
        "without_vehicles_kw": "Without vehicles, kW",
        "amount": f"Paid, {currency}",
    }
    if (rows.interval_kw == rows.peak_kw).all():
        del labels["interval_kw"]
    if not (rows.billed_kw > rows.peak_kw + 1e-6).any():
        del labels["billed_kw"]
    return rows[list(labels)].rename(columns=labels)


def _load(load: pd.DataFrame, peaks: pd.DataFrame, time_title: str) -> Figure:
    net, remark = thinned(load[["net_kw"]], _MOST_POINTS, how="max")
    against = ", against the peaks that set the bill" * bool(len(peaks))
    figure = Figure(f"The meter{remark}{against}", time_title, "Power, kW")
    figure.line("Meter", net.index, net.net_kw, INK)
    for index, (charge, own) in enumerate(peaks.groupby("charge", sort=False)):
        colour, group = COLOURS[(index + 1) % len(COLOURS)], str(index)
        periods = own.drop_duplicates("period")
        times = periods[["start", "end"]].stack()
        figure.line(charge, times, periods.peak_kw.repeat(2), colour, DASHES[1], legendgroup=group)
        marker = {"color": colour, "size": 10}
        figure.points(
            charge, own.time, own.interval_kw, marker, showlegend=False, legendgroup=group
        )
    return figure


def _peak_day(load: pd.DataFrame, peaks: pd.DataFrame, time_title: str) -> Figure:
    dearest = peaks.loc[peaks.amount.idxmax()]
    day = load[load.index.date == dearest.time.date()]
    figure = Figure(
        f"The day of the dearest peak, {dearest.time:%a %Y-%m-%d}", time_title, "Power, kW"
    )
    load_parts(figure, day)
    figure.line(dearest.charge, day.index[[0, -1]], [dearest.peak_kw] * 2, GREY, "dash")
    return figure


def load_parts(figure: Figure, day: pd.DataFrame) -> None:
    """Draw the meter, and whatever shares it."""
    if "vehicles_kw" in day:
        parts = {
            "Vehicles": day.vehicles_kw,
            "Building": day.building_kw,
            "Solar": day.curtailed_kw - day.solar_kw,
            "Battery": day.battery_kw,
        }
        for colour, (part, kw) in zip(COLOURS, parts.items(), strict=False):
            if kw.any():
                figure.line(part, day.index, kw, colour)
    figure.line("Meter", day.index, day.net_kw, INK)
