"""Each value belongs to its own interval, through changes of step and of the clock."""

import numpy as np
import pandas as pd
import pytest

import evplat
from exports import (
    STAMP,
    TIMES,
    ZONE,
    as_csv,
    assert_reads_as,
    day_report,
    market_days,
    read,
    save,
    seconds,
)

SPANS = {
    "hours, then quarters": ("2025-09-29", [60, 60, 15]),
    "quarters from a short day": ("2025-03-29", [60, 15, 15]),
    "hours to a long day": ("2025-10-25", [60, 60, 15]),
    "a long day alone": ("2025-10-26", [15]),
}


@pytest.mark.parametrize("span", SPANS)
@pytest.mark.parametrize("layout", TIMES)
def test_every_way_of_giving_the_time(tmp_path, layout, span):
    truth = market_days(*SPANS[span])
    assert_reads_as(read(save(tmp_path, as_csv(TIMES[layout](truth), truth)), ZONE), truth)


@pytest.mark.parametrize("layout", ["starts with offsets", "ends with offsets"])
@pytest.mark.parametrize("rows", [slice(20, None), slice(None, 27)])
def test_a_file_that_holds_little_of_one_step(tmp_path, layout, rows):
    truth = market_days("2025-09-30", [60, 15])[rows]
    assert_reads_as(read(save(tmp_path, as_csv(TIMES[layout](truth), truth))), truth)


@pytest.mark.parametrize("first", ["2025-03-29", "2025-10-25"])
def test_counted_hours_added_to_their_date(tmp_path, first):
    truth = market_days(first, [60] * 3)
    stamps = pd.to_datetime(truth.day) + pd.to_timedelta(truth.period, "h")
    date = truth.start.dt
    columns = {"year": date.year, "month": date.month, "day": date.day, "hour": truth.period}
    path = save(tmp_path, as_csv(columns | {"datetime": stamps}, truth))
    assert_reads_as(read(path, ZONE, stamp="end"), truth)
    assert_reads_as(read(path, ZONE, time=list(columns)), truth)


def test_a_publisher_that_skips_an_hour_in_spring_and_counts_in_autumn(tmp_path):
    truth = pd.concat([market_days(day, [60] * 2) for day in ("2025-03-30", "2025-10-26")])
    hour = np.where(truth.day < "2025-06", truth.start.dt.hour, truth.period - 1)
    columns = {"Dia": truth.day, "Hora": [f"{one:02}-{one + 1:02}" for one in hour]}
    assert_reads_as(read(save(tmp_path, as_csv(columns, truth)), ZONE), truth)


def test_hour_25_in_the_place_of_the_repeated_hour(tmp_path):
    truth = market_days("2025-10-26", [60] * 2)
    hour = np.where(truth.start.dt.tz_localize(None).duplicated(), 25, truth.start.dt.hour + 1)
    assert_reads_as(
        read(save(tmp_path, as_csv({"Date": truth.day, "HE": hour}, truth)), ZONE), truth
    )


@pytest.mark.parametrize("first", ["2025-03-29", "2025-10-25"])
def test_days_padded_to_25_hours_with_zeros(tmp_path, first):
    truth = market_days(first, [60] * 3)
    wide = truth.pivot(index="day", columns="period", values="price")
    text = wide.reindex(columns=range(1, 26)).fillna(0).add_prefix("H").to_csv()
    assert_reads_as(read(save(tmp_path, text), ZONE), truth)


def test_a_long_day_without_its_repeated_hour_has_a_gap_there(tmp_path):
    truth = market_days("2025-10-26", [60]).drop(index=3)
    columns = {"Date": truth.day, "Hour": truth.start.dt.hour + 1}
    assert_reads_as(read(save(tmp_path, as_csv(columns, truth)), ZONE), truth)


def test_a_download_that_stops_early_is_not_a_day_of_hours(tmp_path):
    for rows in (96 + 20, 96 + 24):
        truth = market_days("2025-10-01", [15, 15])[:rows]
        series = read(save(tmp_path, as_csv(TIMES["periods from 1"](truth), truth)), ZONE)
        assert_reads_as(series, truth)
    assert "a part of a day in periods of 15 minutes" in " ".join(series.findings.warnings)


def test_hourly_values_among_quarters_until_the_market_has_quarters(tmp_path):
    truth, quarters = market_days("2025-09-30", [60, 15]), market_days("2025-09-30", [15, 15])
    quarters["price"] = truth.set_index("start").price.reindex(quarters.start).to_numpy()
    path = save(tmp_path, as_csv(TIMES["starts and ends"](quarters), quarters))
    assert_reads_as(read(path), truth)


def test_a_rows_own_end_shows_both_long_blocks_and_gaps(tmp_path):
    truth = market_days("2025-05-14", [60]).drop(index=[3, 4, 10, 23])
    truth.loc[2, "end"] = truth.start[5]
    truth.loc[22, "end"] += pd.Timedelta(hours=1)
    path = save(tmp_path, as_csv(TIMES["starts and ends"](truth), truth))
    assert_reads_as(read(path), truth)
    assert evplat.inspect(path)["missing"] == 1


def test_an_end_that_is_not_the_intervals_is_ignored(tmp_path):
    truth = market_days("2025-05-14", [60])
    columns = TIMES["starts with offsets"](truth) | {"Contract end": "2026-01-01 06:00"}
    assert_reads_as(read(save(tmp_path, as_csv(columns, truth))), truth)


def test_energy_an_interval_is_conserved_across_a_change_of_step(tmp_path):
    truth = market_days("2025-09-30", [60, 15])
    path = save(tmp_path, as_csv(TIMES["ends with offsets"](truth), truth, "Load (MWh)"))
    edges = seconds(truth.start)[0] + 3600 * np.arange(49)
    assert read(path).resample(edges, "MW", edges[0]).sum() == pytest.approx(truth.price.sum())
    assert evplat.inspect(path)["understood"]["step"].startswith("60 minutes, then 15 from")


@pytest.mark.parametrize(
    ("first", "minutes"),
    [
        ("2025-03-29", [60] * 3),
        ("2025-09-30", [60, 15]),
        ("2025-10-26", [15]),
        ("2025-05-03", [60]),
    ],
)
def test_day_reports(tmp_path, first, minutes):
    truth = market_days(first, minutes)
    paths = [save(tmp_path, day_report(day), name) for name, day in truth.groupby("day")]
    for keys in ({"column": "español"}, {"where": {"Name": "Precio español (EUR/MWh)"}}):
        series = read(paths, ZONE, **keys)
        assert_reads_as(series, truth)
        assert (series.unit, series.currency) == ("per MWh", "EUR")
    assert (
        'column = "español"'
        in evplat.inspect(paths[0], column="español", timezone=ZONE)["case_lines"]
    )


@pytest.mark.parametrize(
    "title",
    [
        "Day-ahead prices for 14 May 2025",
        "Published 2025-05-13\nDelivery day: 2025-05-14",
        "Precios del 14 de mayo de 2025,,,",
        '"Wednesday, May 14th, 2025",Report created 13.05.2025 12:55',
    ],
)
def test_a_date_anywhere_in_a_title(tmp_path, title):
    truth = market_days("2025-05-14", [60])
    across = truth.set_index("period")[["price"]].T.to_csv()
    for table in (across, as_csv({"Hour": truth.period}, truth)):
        assert_reads_as(read(save(tmp_path, f"{title}\n{table}"), ZONE), truth)


def test_ends_under_a_plain_header_are_a_doubt_across_a_change_of_step(tmp_path):
    truth = market_days("2025-09-30", [60, 15])
    for ends in (truth.end, truth.end.dt.tz_convert("UTC")):
        path = save(tmp_path, as_csv({"Time": ends.dt.strftime(STAMP + "%z")}, truth))
        with pytest.raises(evplat.InputError, match='Set stamp = "end"'):
            read(path)


def test_stamps_at_the_ends_of_another_columns_ranges(tmp_path):
    truth = market_days("2025-09-30", [60, 15])
    ranges = truth.start.dt.strftime("%H:%M - ") + truth.end.dt.strftime("%H:%M")
    columns = {"dtime": truth.end.dt.strftime(STAMP), "period": ranges}
    assert_reads_as(read(save(tmp_path, as_csv(columns, truth)), ZONE), truth)


def test_hours_and_quarters_of_the_same_day(tmp_path):
    hours, quarters = (market_days("2025-03-30", [step], seed=step) for step in (60, 15))
    both = pd.concat([hours, quarters], ignore_index=True)
    path = save(tmp_path, as_csv(TIMES["starts and ends"](both), both))
    with pytest.raises(evplat.InputError, match='"Interval minutes" = "15"'):
        evplat.inspect(path)
    for minutes, truth in ((60, hours), (15, quarters)):
        assert_reads_as(read(path, where={"Interval minutes": minutes}), truth)


def test_days_in_json_that_each_hold_their_intervals(tmp_path):
    truth = market_days("2025-09-30", [60, 15])
    days = [
        {"date": name, "values": [{"at": str(r.start), "price": r.price} for r in day.itertuples()]}
        for name, day in truth.groupby("day")
    ]
    assert_reads_as(read(save(tmp_path, {"days": days})), truth)


def test_periods_as_a_spreadsheet_leaves_them(tmp_path):
    truth = market_days("2025-09-30", [60, 15])
    for period in (truth.period, truth.period.astype(float)):
        text = as_csv({"Date": truth.day, "Period": period}, truth) + f"Total,{period.sum()},9\n"
        assert_reads_as(read(save(tmp_path, text), ZONE), truth)
