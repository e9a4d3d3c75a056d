"""Series written as their publishers write them, from intervals that are known."""

import json

import numpy as np
import pandas as pd

from evplat.case.messages import validate
from evplat.readers.series import read_series
from evplat.readers.sources import SeriesFile

ZONE = "Europe/Madrid"
STAMP = "%Y-%m-%d %H:%M"


def market_days(first, minutes, seed=0):
    """A table of intervals and prices, with each day's step in `minutes`."""
    days = pd.date_range(first, periods=len(minutes) + 1, tz=ZONE)
    starts = [
        pd.date_range(day, following, freq=f"{step}min", inclusive="left")
        for day, following, step in zip(days, days[1:], minutes, strict=False)
    ]
    edges = starts[0].append([*starts[1:], days[-1:]])
    prices = np.random.default_rng(seed).uniform(20, 160, len(edges) - 1).round(2)
    table = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "price": prices})
    table["day"] = table.start.dt.strftime("%Y-%m-%d")
    table["minutes"] = ((table.end - table.start).dt.total_seconds() // 60).astype(int)
    table["period"] = table.groupby("day").cumcount() + 1
    table["elapsed"] = (table.period - 1) * table.minutes
    return table


def seconds(times):
    return pd.DatetimeIndex(times).as_unit("s").asi8


def read(path, zone="UTC", **keys):
    files = [str(one) for one in path] if isinstance(path, list) else str(path)
    return read_series(validate(SeriesFile, {"file": files} | keys), zone)


def assert_reads_as(series, truth):
    assert series.intervals.start_s.tolist() == seconds(truth.start).tolist()
    assert series.intervals.end_s.tolist() == seconds(truth.end).tolist()
    assert series.values.tolist() == truth.price.tolist()


def _clock(minutes):
    return [f"{one // 60:02}:{one % 60:02}" for one in minutes]


def _naive(times):
    return times.dt.tz_localize(None)


def _iso(times):
    return times.map(pd.Timestamp.isoformat)


def _quarter_names(t):
    names = "H" + (t.elapsed // 60 + 1).astype(str) + "Q" + (t.elapsed % 60 // 15 + 1).astype(str)
    return names.where(t.minutes < 60, t.period.astype(str))


TIMES = {
    "starts with offsets": lambda t: {"Time": _iso(t.start)},
    "starts on the clock": lambda t: {"Time": t.start.dt.strftime(STAMP)},
    "ends with offsets": lambda t: {"Interval end": _iso(t.end)},
    "ends on the clock": lambda t: {"Interval end": t.end.dt.strftime(STAMP)},
    "ends by the start's clock": lambda t: {
        "Period ending": _naive(t.start) + pd.to_timedelta(t.minutes, "min")
    },
    "ends up to 24:00": lambda t: {
        "Date": t.day,
        "Time": _clock(t.start.dt.hour * 60 + t.start.dt.minute + t.minutes),
    },
    "starts and ends": lambda t: {"deliveryStart": _iso(t.start), "deliveryEnd": _iso(t.end)},
    "ends to the second": lambda t: {
        "from": _iso(t.start),
        "till": _iso(t.end - pd.Timedelta(seconds=1)),
    },
    "Unix times": lambda t: {
        "start_timestamp": seconds(t.start) * 1000,
        "end_timestamp": seconds(t.end) * 1000,
    },
    "ranges": lambda t: {
        "MTU (CET/CEST)": t.start.dt.strftime("%d/%m/%Y %H:%M:%S - ")
        + t.end.dt.strftime("%d/%m/%Y %H:%M:%S")
    },
    "clock times from and to": lambda t: {
        "Datum": t.start.dt.strftime("%d.%m.%Y"),
        "von": t.start.dt.strftime("%H:%M"),
        "bis": t.end.dt.strftime("%H:%M"),
    },
    "a resolution": lambda t: {
        "DateTime (UTC)": t.start.dt.tz_convert("UTC").dt.strftime(STAMP),
        "ResolutionCode": "PT" + t.minutes.astype(str) + "M",
    },
    "periods from 1": lambda t: {"Date": t.day, "Period": t.period},
    "periods from 0": lambda t: {"Date": t.day, "Period": t.period - 1},
    "H1Q1": lambda t: {"Fecha": t.day, "Periodo": _quarter_names(t)},
    "counted hours and quarters": lambda t: {
        "Date": t.day,
        "Hour": t.elapsed // 60 + 1,
        "Quarter": t.elapsed % 60 // 15 + 1,
    },
    "quarters left blank for hours": lambda t: {
        "Date": t.day,
        "Hour Ending": t.start.dt.hour + 1,
        "Interval": (t.start.dt.minute // 15 + 1).astype(str).where(t.minutes < 60, ""),
    },
    "hours and minutes": lambda t: {
        "Date": t.day,
        "Hour": t.start.dt.hour,
        "Minute": t.start.dt.minute,
    },
    "periods at 0 for hours": lambda t: {
        "Data": t.start.dt.strftime("%Y%m%d"),
        "Ora": t.elapsed // 60 + 1,
        "Periodo": t.period.where(t.minutes < 60, 0),
    },
    "counted ranges": lambda t: {
        "Dia": t.day,
        "Hora": [
            f"{a}-{b}"
            for a, b in zip(_clock(t.elapsed), _clock(t.elapsed + t.minutes), strict=True)
        ],
    },
    "counted ends": lambda t: {"Date": t.day, "Hour ending": _clock(t.elapsed + t.minutes)},
}


def as_csv(columns, truth, name="Price (EUR/MWh)"):
    return pd.DataFrame(columns | {name: truth.price}).to_csv(index=False)


def day_report(day):
    """One day of `market_days`, with the periods across and the date in the title."""
    date = pd.Timestamp(day.day.iloc[0])
    issued = date - pd.Timedelta(days=1)

    def row(name, values):
        return f"{name};" + "".join(f"{value:8.2f};".replace(".", ",") for value in values)

    volume = "Energía (MWh)" if day.minutes.iloc[0] == 60 else "Potencia (MW)"
    lines = [
        f"Operador;Fecha Emisión :{issued:%d/%m/%Y} - 13:20;;{date:%d/%m/%Y};Precio (EUR/MWh);;;;",
        "",
        ";" + "".join(f"{name};" for name in _quarter_names(day)),
        row("Precio español (EUR/MWh)", day.price),
        row("Precio portugués (EUR/MWh)", day.price + 1),
        row(volume, day.price * 100),
        ";" * (len(day) + 1),
    ]
    return "\r\n".join(lines).encode("cp1252")


def period_xml(day, curve="A03", value="price.amount", more=""):
    first, last = (
        time.tz_convert("UTC").strftime("%Y-%m-%dT%H:%MZ")
        for time in (day.start.iloc[0], day.end.iloc[-1])
    )
    points = day[day.price.diff() != 0] if curve == "A03" else day
    return (
        f"<Period><timeInterval><start>{first}</start><end>{last}</end></timeInterval>"
        f"<resolution>PT{day.minutes.iloc[0]}M</resolution>"
        + "".join(
            f"<Point><position>{row.period}</position><{value}>{row.price}</{value}>{more}</Point>"
            for row in points.itertuples()
        )
        + "</Period>"
    )


PRICE_UNIT = {"currency_Unit.name": "EUR", "price_Measure_Unit.name": "MWH"}


def series_xml(truth, fields=PRICE_UNIT, curve="A03", **point):
    head = "".join(f"<{key}>{text}</{key}>" for key, text in fields.items())
    periods = "".join(period_xml(day, curve, **point) for _, day in truth.groupby("day"))
    return f"<TimeSeries>{head}<curveType>{curve}</curveType>{periods}</TimeSeries>\n"


def document_xml(*series, root="Publication_MarketDocument"):
    return (
        f'<?xml version="1.0" encoding="utf-8"?>\n<{root} xmlns="urn:iec62325.351:tc57wg16:451-3">'
        f"<mRID>1</mRID><createdDateTime>2025-01-01T10:00:00Z</createdDateTime>{''.join(series)}"
        f"</{root}>"
    )


def save(folder, content, name="data"):
    if isinstance(content, dict | list):
        content = json.dumps(content)
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name
