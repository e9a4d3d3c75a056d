"""Tables written in random dialects read back as they were. No doubt is settled silently."""

import csv
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import evplat
from evplat.case.files import SeriesFile, SessionsFile
from evplat.case.inputs import Inputs
from evplat.case.messages import validate
from evplat.readers import limits
from evplat.readers.series import read_series
from evplat.readers.sessions import read_sessions
from support import small_case

ZONE = "Europe/Berlin"
DATES = [
    "%Y-%m-%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d-%m-%Y",
    "%Y/%m/%d",
    "%d %b %Y",
    "%b %d, %Y",
    "%d.%m.%y",
    "%a, %d %B %Y",
]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p"]
LOG_NAMES = [
    ("Arrival", "Departure", "Energy"),
    ("Ankunft", "Abfahrt", "Energiemenge"),
    ("Début", "Fin", "Énergie"),
    ("Inicio", "Fin", "Energía"),
    ("Starttijd", "Eindtijd", "Verbruik"),
    ("plug_in", "plug_out", "delivered energy"),
    ("Inizio", "Fine", "Energia"),
    ("connectionTime", "disconnectTime", "consumption"),
]


def save(rng, path, table):
    """A random container, and for text a random encoding, separator, decimal mark and preamble."""
    table = table.rename(columns=rng.choice([str, str, str.upper, str.lower]))
    kind = rng.choice(["text"] * 6 + ["zip", "xlsx", "json", "parquet"])
    if kind == "xlsx":
        with pd.ExcelWriter(path := path.with_suffix(".xlsx")) as book:
            for sheet, part in enumerate((table[:20], table[20:])):
                part.to_excel(book, sheet_name=f"part {sheet}", index=False, startrow=2)
    elif kind == "json":
        path.write_text(json.dumps({"meta": {"n": 1}, "rows": table.to_dict("records")}))
    elif kind == "parquet":
        table.to_parquet(path)
    else:
        separator, ending = rng.choice(list(",;\t|")), rng.choice(["\n", "\r\n", "\r"])
        lines = table.to_csv(
            sep=separator,
            index=False,
            decimal=rng.choice([".", ","]),
            lineterminator="\n",
            quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]).item(),
        ).splitlines()
        lines.insert(5, rng.choice(["", separator * (table.shape[1] - 1)]))
        titles = ["Export für Köln", f"Created{separator}2024-05-06 07:08", ""][: rng.integers(4)]
        data = ending.join(titles + lines).encode(
            rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
        )
        path.write_bytes(data)
        if kind == "zip":
            with zipfile.ZipFile(path, "w") as archive:
                archive.writestr("export/data.csv", data)
    return {"file": str(path), "timezone": ZONE}


def seconds(times):
    return pd.DatetimeIndex(times).as_unit("s").asi8


@pytest.mark.parametrize("seed", range(40))
def test_a_log_in_any_dialect(seed, tmp_path):
    rng = np.random.default_rng(seed)
    arrival = pd.Timestamp("2024-03-20", tz=ZONE) + pd.to_timedelta(
        np.sort(rng.choice(30000, 40, replace=False)), "min"
    )
    departure = arrival + pd.to_timedelta(rng.integers(20, 2000, 40), "min")
    energy = rng.uniform(2, 60, 40).round(2)
    names, date, clock, form = (
        LOG_NAMES[seed % 8],
        str(rng.choice(DATES)),
        str(rng.choice(CLOCKS)),
        rng.integers(4),
    )
    table = pd.DataFrame({"Nr": range(40)})
    for name, times in zip(names, (arrival, departure), strict=False):
        if form == 0:
            table[name] = times.tz_convert(rng.choice(["UTC", ZONE])).map(pd.Timestamp.isoformat)
        elif form == 1:
            table[f"{name} date"], table[f"{name} time"] = (
                times.strftime(date),
                times.strftime(clock),
            )
        elif form == 2 and times is departure:
            table["Duration (min)"] = (departure - arrival).total_seconds() / 60
        else:
            table[name] = times.strftime(f"{date} {clock}")
    unit = rng.choice(["kWh", "Wh"])
    table[f"{names[2]} [{unit}]"] = energy if unit == "kWh" else (energy * 1000).round()
    log = read_sessions(
        validate(SessionsFile, save(rng, tmp_path / "log", table.sample(frac=1, random_state=seed)))
    )
    assert (log.arrival_s == seconds(arrival)).all() and (
        log.departure_s == seconds(departure)
    ).all()
    assert log.energy_kwh == pytest.approx(energy)


@pytest.mark.parametrize("seed", range(48))
def test_a_series_in_any_dialect_through_a_clock_change(seed, tmp_path):
    rng = np.random.default_rng(seed)
    step = pd.Timedelta(minutes=rng.choice([15, 60]))
    first, last = [("2024-03-30", "2024-04-02"), ("2024-10-26", "2024-10-29")][rng.integers(2)]
    start = pd.date_range(first, last, freq=step, tz=ZONE, inclusive="left")
    local, date, price = (
        start.tz_localize(None),
        str(rng.choice(DATES)),
        rng.normal(60, 50, len(start)).round(2),
    )
    stamp = f"{date} {rng.choice(CLOCKS)}"
    hours = {
        "Date": start.strftime(date),
        "Hour Ending": start.hour + 1,
        "Interval": start.minute // 15 + 1,
    }
    forms = [
        {"Time": start.map(pd.Timestamp.isoformat)},
        {"Timestamp": seconds(start)},
        {"Start (UTC)": start.tz_convert("UTC").strftime(stamp)},
        hours | {"Repeated Hour Flag": np.where(local.duplicated(), "Y", "N")},
        {"Time": start.strftime(stamp), "Time Zone": start.strftime("%Z")},
        {
            "Date": start.strftime(date),
            "Period": pd.Series(start.date).groupby(start.date).cumcount().values + 1,
        },
        hours,
        {"Datum von": start.strftime(stamp), "Datum bis": (start + step).strftime(stamp)},
        {"MTU": start.strftime(stamp) + " - " + (local + step).strftime(stamp)},
        {"Interval end": (start + step).strftime(stamp)},
        {"Interval end": (local + step).strftime(stamp)},
        {
            "Date": start.strftime(date),
            "Time": start.strftime("%H:%M") + "-" + (local + step).strftime("%H:%M"),
        },
    ]
    form = seed % len(forms)
    unit, factor = [("EUR/MWh", 1), ("€/kWh", 1e-3), ("ct/kWh", 0.1)][rng.integers(3)]
    table = pd.DataFrame(
        forms[form] | {"Area": "north", f"Price ({unit})": (price * factor).round(5)}
    )
    table = pd.concat(
        [table, table.assign(**{"Area": "south", table.columns[-1]: 1.5})]
    ).sort_index(kind="stable")
    table = table.sample(frac=1, random_state=seed) if form < 6 else table[:: rng.choice([1, -1])]
    series = read_series(
        validate(SeriesFile, save(rng, tmp_path / "series", table) | {"where": {"area": "north"}})
    )
    edges = np.r_[seconds(start), seconds(start + step)[-1]]
    assert series.resample(edges, "per MWh", edges[0]) == pytest.approx(price)


def write(tmp_path, text, name="data.csv"):
    (tmp_path / name).write_text(text.replace(" / ", "\n"), encoding="utf-8")
    return tmp_path / name


HOURS = " / ".join(f"2025-01-06 {hour:02}:00,{hour + 10}" for hour in range(24))


@pytest.mark.parametrize(
    ("text", "message", "keys"),
    [
        (
            "start,end,kWh / 01/02/2024 08:00,01/02/2024 09:30,5",
            "Set date_order",
            {"date_order": "dmy"},
        ),
        (
            "start;end;kWh / 2024-02-01 08:00;2024-02-01 09:30;1.234",
            "1.234 or 1234. Set decimal",
            {"decimal": "."},
        ),
        (
            "start,end,energy / 2024-02-01 08:00,2024-02-01 09:30,400 / 2024-02-01 "
            "08:00,2024-02-01 10:12,400",
            "Set unit",
            {"unit": "Wh"},
        ),
        (
            "arrival,duration,kWh / 2024-02-01 08:00,90,4",
            "Set duration_unit",
            {"duration_unit": "min"},
        ),
        (
            "arrival,departure,kWh A,kWh B / 2024-02-01 08:00,2024-02-01 09:00,4,5",
            "Set energy",
            {"energy": "kWh B"},
        ),
        ("time,a,b / 2024-02-01 08:00,4,5 / 2024-02-01 09:00,4,5", "Set column", {"column": "b"}),
        (
            "time,p / 01/02/2024 08:00,4 / 01/02/2024 09:00,4",
            "Set date_order",
            {"date_order": "mdy"},
        ),
        (
            "time,p / 2024-10-27 01:00,4 / 2024-10-27 02:00,4 / 2024-10-27 02:00,5",
            "set timezone",
            {"timezone": ZONE},
        ),
        ("start,end,kWh / 2024-02-01 08:00,2024-02-01 09:30,5,5", "line 2 has 4 fields", None),
        ("start,end,kWh", "no table with rows", None),
        ("<html></html>", "not a table", None),
    ],
)
def test_a_doubt_names_the_key_that_settles_it(tmp_path, text, message, keys):
    path = write(tmp_path, text)
    with pytest.raises(evplat.InputError, match=f"data.csv: .*{message}"):
        evplat.inspect(path)
    if keys:
        assert evplat.inspect(path, **keys)["first"].startswith("2024")


def on_timeline(path, unit="per MWh", step=60, start="2025-01-06", **keys):
    inputs = Inputs(small_case(time__start=start, time__step_minutes=step))
    source = validate(SeriesFile, {"file": path if isinstance(path, list) else str(path)} | keys)
    return inputs.profile("key", source, unit).between(0, inputs.timeline.slots)


def test_a_gap_is_an_error_that_names_its_times_unless_filled(tmp_path):
    path = write(
        tmp_path,
        "time,price / "
        + HOURS.replace("03:00,13", "03:00,-").replace("2025-01-06 04:00,14 / ", ""),
    )
    assert evplat.inspect(path)["missing"] == 2
    with pytest.raises(
        evplat.InputError, match=r"no values from 2025-01-06T03:00.* to 2025-01-06T05:00.*fill"
    ):
        on_timeline(path)
    for fill, expected in (("previous", [12, 12]), ("linear", [13, 14]), (0, [0, 0])):
        assert on_timeline(path, fill=fill)[2:6].tolist() == [12, *expected, 15]


def test_resampling_weights_prices_by_time_and_conserves_energy(tmp_path):
    times = pd.date_range("2025-01-06", periods=96, freq="15min")
    path = write(
        tmp_path, "time,load [kWh] / " + " / ".join(f"{time},{at}" for at, time in enumerate(times))
    )
    assert on_timeline(path, "MW").sum() == pytest.approx(sum(range(96)) / 1000)
    assert on_timeline(path, "kW", 5).sum() / 12 == pytest.approx(sum(range(96)))
    hourly_then_quarterly = [*times[:56:4], *times[56:]]
    path = write(
        tmp_path,
        "time,EUR/MWh / " + " / ".join(f"{time},{time.minute}" for time in hourly_then_quarterly),
    )
    assert on_timeline(path).tolist() == [0] * 14 + [22.5] * 10
    with pytest.raises(evplat.InputError, match="is in per MWh, but this key needs values in MW"):
        on_timeline(path, "MW")


def test_small_prices_without_a_unit_are_not_taken_for_prices_per_mwh(tmp_path):
    path = write(tmp_path, "time,price / " + HOURS.replace(",", ",0."))
    with pytest.raises(evplat.InputError, match="look like prices per kWh"):
        on_timeline(path)
    assert on_timeline(path, scale=1000)[0] == pytest.approx(100)


def test_several_files_make_one_series_and_it_can_be_shifted(tmp_path):
    rows = HOURS.split(" / ")
    files = [
        str(write(tmp_path, " / ".join(["time,price", *part]), name))
        for name, part in (("b.csv", rows[10:]), ("a.csv", rows[:12]))
    ]
    assert on_timeline(files, start="2025-07-07", shift_weeks=26).tolist() == list(range(10, 34))


def test_a_day_a_row_and_an_hour_a_column(tmp_path):
    header = ",".join(f"H{hour}" for hour in range(1, 25))
    path = write(tmp_path, f"Date,{header} / 2025-01-06," + ",".join(map(str, range(10, 34))))
    assert on_timeline(path).tolist() == list(range(10, 34))


def test_a_log_is_shifted_by_the_clock_resampled_and_its_bad_rows_counted(tmp_path):
    path = write(
        tmp_path,
        "arrival,departure,kWh / 2019-07-08 14:00,2019-07-08 15:00,30 / 2019-07-08 14:00,,3 / "
        "2019-07-08 14:00,2019-07-08 15:00,0",
    )
    sessions = {"file": str(path), "shift_weeks": 287, "resample": 5}
    results = evplat.run(
        small_case(time__timezone=ZONE, aggregators__a__fleet={"sessions": sessions})
    )
    assert results.sessions.arrival.tolist() == [pd.Timestamp("2025-01-06 14:00", tz=ZONE)] * 5
    assert results.sessions.charged_kwh.tolist() == pytest.approx(
        [30] * 5
    )  # at the power its record implies
    assert list(results.summary["rows_left_out"]["aggregators.a.fleet.sessions"].values()) == [1, 1]
    with pytest.raises(evplat.InputError, match="add shift_weeks = 287"):
        evplat.run(
            small_case(
                aggregators__a__fleet={"sessions": {"file": str(path)}},
                time__start="2025-01-06 15:00",
            )
        )


def test_size_is_limited_before_anything_is_unzipped(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 10**6)
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("big.csv", "0" * 2 * 10**6)
    (tmp_path / "big.zip").write_bytes(data.getvalue())
    with pytest.raises(evplat.InputError, match="holds more than 1 MB"):
        evplat.inspect(tmp_path / "big.zip")
