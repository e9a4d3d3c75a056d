"""Files laid out as publishers and back ends lay them out, with made-up values."""

import gzip
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

import evplat
from evplat.case.messages import validate
from evplat.readers import limits
from evplat.readers.series import read_series
from evplat.readers.sessions import read_sessions
from evplat.readers.sources import SeriesFile, SessionsFile
from support import command

ZONE = "Europe/Berlin"
STAMP = "%Y-%m-%d %H:%M"


def saved(tmp_path, content):
    if isinstance(content, dict):
        content = pd.DataFrame(content).to_csv(index=False)
    path = tmp_path / "data"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(path)


def numbered(start):
    return pd.Series(start.date).groupby(start.date).cumcount().to_numpy() + 1


def marked(start, mark):
    second = start.tz_localize(None).duplicated().tolist()
    return [f"{hour + 1:02}{mark * again}" for hour, again in zip(start.hour, second, strict=True)]


def with_record_types(start, end, price):
    rows = {
        "a": "D",
        "b": start.strftime("%m/%d/%Y"),
        "c": marked(start, "X"),
        "d": "HUB",
        "e": price,
    }
    head = "C,Report generated: 10/13/2024 12:40:01 EDT\nH,Date,Hour Ending,Name,Price\n"
    body = pd.DataFrame(rows).to_csv(index=False, header=False)
    return f"{head}H,Date,HE,String,String\n{body}T,73 lines\n"


def without_a_header(start, end, price):
    rows = zip(start.strftime("%Y;%m;%d"), numbered(start), price, strict=True)
    return "MARGINAL;\n" + "".join(f"{day};{hour};{one};\n" for day, hour, one in rows) + "*\n"


def a_row_a_day(start, end, price):
    hours = [1, 2, "3A", "3B", *range(4, 25)]
    lines = ["Delivery day," + ",".join(f"Hour {hour}" for hour in hours) + ",Value"]
    for day, own in pd.Series(price.astype(str)).groupby(start.date):
        cells = list(own)
        cells = {23: [*cells[:2], "", "", *cells[2:]], 24: [*cells[:3], "", *cells[3:]]}.get(
            len(cells), cells
        )
        lines.append(f"{day}," + ",".join(cells) + ",1.5")
    return "\n".join(lines)


def half_hours_among_quarters(start, end, price):
    later = start + pd.Timedelta(minutes=15)
    rows = zip(start.strftime(STAMP), later.strftime(STAMP), price, strict=True)
    return "Time,Price\n" + "".join(f"{a},{one}\n{b},\n" for a, b, one in rows)


SERIES = {
    "record types, 02X": (60, with_record_types),
    "no header": (60, without_a_header),
    "a row a day": (60, a_row_a_day),
    "empty rows between": (30, half_hours_among_quarters),
    "02*": (
        60,
        lambda start, end, price: {
            "Date (HE)": start.strftime("%m/%d/%Y ") + marked(start, "*"),
            "Price": price,
        },
    ),
    "the end in UTC": (
        60,
        lambda start, end, price: {
            "Interval": end.strftime(STAMP),
            "GMTIntervalEnd": end.tz_convert("UTC").strftime(STAMP),
            "LMP": price,
        },
    ),
    "settlement date as end": (
        30,
        lambda start, end, price: {
            "SETTLEMENTDATE": end.strftime(STAMP),
            "RRP": price,
            "LASTCHANGED": start.strftime(STAMP),
        },
    ),
    "settlement periods": (
        30,
        lambda start, end, price: {
            "Settlement Date": start.strftime("%d/%m/%Y"),
            "Settlement Period": numbered(start),
            "PointOfConnection": "A",
            "Price": price,
        },
    ),
    "hours beside quarters": (
        15,
        lambda start, end, price: {
            "Data": start.strftime("%Y%m%d"),
            "Ora": (numbered(start) + 3) // 4,
            "Periodo": numbered(start),
            "€/MWh": price,
        },
    ),
    "year, month, day": (
        60,
        lambda start, end, price: {
            "Year": start.year,
            "Month": start.month,
            "Day": start.day,
            "Hour": start.hour,
            "Price": price,
        },
    ),
    "00:00 for 24:00": (
        15,
        lambda start, end, price: {
            "Datum": start.strftime("%d.%m.%Y"),
            "Uhrzeit": end.strftime("%H:%M"),
            "Preis": price,
        },
    ),
    "hhmm": (
        30,
        lambda start, end, price: {
            "Date": start.date,
            "Time": 100 * start.hour + start.minute,
            "Price": price,
        },
    ),
    "fractions of a day": (
        60,
        lambda start, end, price: {"Date": start.date, "Time": start.hour / 24, "Price": price},
    ),
    "CET for summer time too": (
        60,
        lambda start, end, price: {
            "Time": start.strftime(STAMP),
            "Time zone": "CET",
            "Price": price,
        },
    ),
    "hours that end at :59": (
        60,
        lambda start, end, price: {"Period end": start.strftime("%Y-%m-%d %H:59"), "Price": price},
    ),
    "1 PM": (
        60,
        lambda start, end, price: {
            "Date": start.date,
            "Hour": start.strftime("%I %p"),
            "Price": price,
        },
    ),
    "eurocents": (
        60,
        lambda start, end, price: {
            "Time": start.strftime(STAMP),
            "Price (Eurocent/kWh)": price / 10,
        },
    ),
    "trailing minus": (
        60,
        lambda start, end, price: {
            "Time": start.strftime(STAMP),
            "Price": [f"{abs(one)}{'-' * int(one < 0)}" for one in price],
        },
    ),
    "JSON keyed by time": (
        60,
        lambda start, end, price: json.dumps(
            dict(zip(start.map(pd.Timestamp.isoformat), price, strict=True))
        ),
    ),
}


@pytest.mark.parametrize("day", ["2024-03-30", "2024-10-26"])
@pytest.mark.parametrize("layout", SERIES)
def test_a_series_through_a_clock_change(tmp_path, layout, day):
    minutes, write = SERIES[layout]
    last = pd.Timestamp(day) + pd.Timedelta(days=3)
    edges = pd.date_range(day, last, freq=f"{minutes}min", tz=ZONE)
    price = np.random.default_rng(1).normal(40, 40, len(edges) - 1).round(2)
    path = saved(tmp_path, write(edges[:-1], edges[1:], price))
    assert evplat.inspect(path, timezone=ZONE)["count"] == len(price)
    series, edges_s = (
        read_series(validate(SeriesFile, {"file": path}), ZONE),
        edges.as_unit("s").asi8,
    )
    assert series.resample(edges_s, "per MWh", edges_s[0]) == pytest.approx(price)


def test_a_daily_report_gives_its_date_and_zone_above_the_table(tmp_path):
    hours = range(1, 25)
    text = "Day Ahead LMPs\n06/14/2024\n\n,,All Hours-Ending are Eastern Standard Time (EST)\n"
    text += "Node,Value," + ",".join(f"HE {hour}" for hour in hours)
    text += "".join(f"\nA,{kind}," + ",".join(map(str, hours)) for kind in ("LMP", "MCC"))
    found = evplat.inspect(saved(tmp_path, text), where={"Value": "LMP"})
    assert (found["first"], found["count"], found["mean"]) == (
        "2024-06-14T05:00:00+00:00",
        24,
        12.5,
    )
    assert "read as Etc/GMT+5 (key: timezone)" in found["warnings"][0]


def test_equal_tables_in_json_and_equal_names_under_groups_are_a_doubt(tmp_path):
    times = ["2024-06-14T00:00Z", "2024-06-14T01:00Z"]
    areas = {"FR": 30, "DE": 40}
    content = {area: [{"time": time, "price": areas[area]} for time in times] for area in areas}
    path = saved(tmp_path, json.dumps(content))
    with pytest.raises(evplat.InputError, match=r'where = \{ "Path" = "FR" \}'):
        evplat.inspect(path)
    assert evplat.inspect(path, where={"Path": "DE"})["mean"] == 40
    path = saved(tmp_path, ",FR,DE\nTime,Price,Price" + "".join(f"\n{one},30,40" for one in times))
    with pytest.raises(evplat.InputError, match="'FR Price', 'DE Price'"):
        evplat.inspect(path)
    assert evplat.inspect(path, column="DE")["mean"] == 40


def hours(header, first="2024-06-14", value=50):
    times = pd.date_range(first, periods=48, freq="h").strftime(STAMP)
    return header + "".join(f"\n{time},{value}" for time in times)


@pytest.mark.parametrize(
    ("text", "message", "keys", "first", "value"),
    [
        (hours("Time,Price", "2024-06-14 01:00"), "Set stamp", {"stamp": "end"}, "06-14 00:00", 50),
        (
            hours("Time (CET),Price", "2024-03-30"),
            "Etc/GMT-1",
            {"timezone": "Etc/GMT-1"},
            "03-29 23:00",
            50,
        ),
        (hours("Time,value_exc_vat"), "Set unit", {"unit": "cents per kWh"}, "06-14 00:00", 500),
        (hours("Time,Price per kWh"), "Set unit", {"unit": "cents per kWh"}, "06-14 00:00", 500),
    ],
    ids=["ends", "no summer time", "retail", "cents"],
)
def test_a_doubt_about_a_series_and_its_key(tmp_path, text, message, keys, first, value):
    source, start = {"file": saved(tmp_path, text)}, pd.Timestamp(f"2024-{first}Z").timestamp()
    edges = start + 3600 * np.arange(49)
    with pytest.raises(evplat.InputError, match=message):
        read_series(validate(SeriesFile, source)).resample(edges, "per MWh", start)
    series = read_series(validate(SeriesFile, source | keys))
    assert series.resample(edges, "per MWh", start) == pytest.approx(value)


# Each is one session of 12.5 kWh, from 18:30 on 14 June in Berlin until 20:45 the next day.
A, B = "2024-06-14 18:30", "2024-06-15 20:45"
LOGS = [
    f"start_timestamp,start_value,stop_timestamp,stop_value\n{A},40000,{B},52500",
    f"Beginn,Ende,Zählerstand Anfang (kWh),Zählerstand Ende (kWh)\n{A},{B},100.5,113",
    f"Start,End,Energy (kWh),Meter total (kWh)\n{A},{B},12.5,900",
    f"Start,End,Green energy (kWh),MID Energy (kWh),Energy (kWh)\n{A},{B},3,0,12.5",
    f"Start,End,Energy (K Wh)\n{A},{B},12.5",
    f"Start,End,Energy\n,,kWh\n{A},{B},\uff11\uff12.\uff15",
    f"carConnected,carDisconnected,kiloWattHours\n{A},{B},12.5",
    f"createdAt,startedAt,completedAt,kwhLimit,consumedKwh\n2024-06-14 18:00,{A},{B},80,12.5",
    f"Plug in,Charge End,Session End,kWh\n{A},2024-06-14 21:00,{B},12.5",
    f"Start,End,kWh,Power (kW)\n{A},{B},12.5,0.476",
    f"End time,Duration (min),kWh\n{B},1575,12.5",
    f"Start,Total time (s),kWh\n{A},94500,12.5",
    f"Start,Duration (mm:ss),kWh\n{A},1575:00,12.5",
    *(
        f"Start,Duration,kWh\n{A},{stay},12.5"
        for stay in (
            "26:15",
            "1 days 02:15:00",
            "1.02:15:00",
            "1d 2h 15m",
            "26 h 15 min",
            "PT26H15M",
        )
    ),
    *(
        f"Start,End,kWh\n{pd.Timestamp(A):{spelling}},{pd.Timestamp(B):{spelling}},12.5"
        for spelling in (
            "%a %b %d %Y %H:%M:%S GMT+0200 (Central European Summer Time)",
            "%a %b %d %H:%M:%S CEST %Y",
            "%H:%M %d/%m/%Y",
            "%d.%m.%Y - %H:%M",
        )
    ),
]


@pytest.mark.parametrize("text", LOGS, ids=range(len(LOGS)))
def test_a_log(tmp_path, text):
    log = read_sessions(validate(SessionsFile, {"file": saved(tmp_path, text)}), ZONE)
    times = [pd.Timestamp(one, tz=ZONE).timestamp() for one in (A, B)]
    assert [*log.arrival_s, *log.departure_s, *log.energy_kwh, log.rows] == [*times, 12.5, 1]
    assert np.isnan(log.power_kw).all()


def test_a_log_in_whole_hours_with_a_unit_in_each_cell(tmp_path):
    energies = ["850 Wh", "12 kWh", "900 Wh", "7 kWh", "1 kWh"]
    rows = [f"{A},2024-06-15 0{at}:30,{energy}" for at, energy in enumerate(energies)]
    found = evplat.inspect(saved(tmp_path, "\n".join(["start,end,energy", *rows])))
    assert (found["kind"], found["total_kwh"]) == ("sessions", pytest.approx(21.75))


def test_a_stay_may_end_in_the_second_pass_of_the_repeated_hour(tmp_path):
    path = saved(tmp_path, "start,end,kWh\n2024-10-27 02:40,2024-10-27 02:10,3")
    assert evplat.inspect(path, timezone=ZONE)["median_stay_h"] == 0.5


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (f"start,end,kWh\n{A},{B},5\n{A},{B},5\n", "1 rows repeat another"),
        (f"start,end,kWh\n{A},{B},5\n{A},2024-06-1", "last line stops short"),
        (f"start,Charging time,kWh\n{A},1:30:00,5", "taken for the whole stay"),
        (hours("time,price") + "\n2024-06-16 00:00,about 3", "such as 'about 3' in row 49"),
    ],
    ids=["repeats", "cut", "charging time", "words"],
)
def test_what_is_read_but_suspect_is_said(tmp_path, text, warning):
    assert warning in " ".join(evplat.inspect(saved(tmp_path, text))["warnings"])


def test_where_sees_through_accents_spaces_and_a_stray_byte(tmp_path):
    names = ["Köln Süd".encode(), "Ko\u0308ln\xa0Süd".encode(), b"K\xf6ln " + "Süd".encode()] * 2
    rows = [name + f",{A},{B},{at + 1}".encode() for at, name in enumerate([*names, b"Bonn"])]
    path = saved(tmp_path, b"\n".join([b"Station,Start,End,kWh", *rows]))
    found = evplat.inspect(path, where={"Station": "Köln Süd"})
    assert (found["total_kwh"], found["stations"]) == (21, 1)


def workbook_with_a_far_cell():
    book = Workbook()
    book.active["A1"], book.active["XFD1048576"] = "time", "x"
    book.save(data := io.BytesIO())
    return data.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\xef\xbb\xbf\n", "is empty"),
        (np.random.default_rng(1).bytes(3000), "is not a table"),
        (gzip.compress(hours("time,price").encode())[:100], "is damaged"),
        (gzip.compress(b"0" * 2 * 10**6), "holds more than 1 MB"),
        (b"0" * 2 * 10**6, "holds more than 1 MB"),
        (workbook_with_a_far_cell(), "more than 100,000,000 cells"),
        (workbook_with_a_far_cell()[:900], "is damaged"),
        ("," * 30000, "more than 20,000 columns"),
        ('{"columns": 3, "data": 3}', "is not valid JSON"),
        (f'note,start,end,kWh\n"a,{A},{B},1\nb",{A},{B},2\n', "takes in the rows after it"),
        (f"start,end,kWh\n{A},{B},12500", "a typical value is 12500. Set unit"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_bad_file_is_refused_by_cause(tmp_path, monkeypatch, content, cause):
    monkeypatch.setattr(limits, "MOST_BYTES", 10**6)
    with pytest.raises(evplat.InputError, match=cause):
        evplat.inspect(saved(tmp_path, content))


def test_the_command_refuses_a_zip_past_the_limit_without_unpacking_it(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "big.zip", "w") as archive:
        archive.writestr("big.csv", "0")
        archive.getinfo("big.csv").file_size = 10**9
    done = command("inspect", path)
    assert done.returncode == 2
    assert "more than 500 MB" in done.stderr and "Traceback" not in done.stderr
