"""Files as a script saves them from a publisher's API: a day or a page at a time."""

import json

import pytest

import evplat
from exports import assert_reads_as, market_days, read, save

DAYS = market_days("2025-09-30", [60, 15])


def answers():
    return [
        {
            "deliveryDate": date,
            "exchangeRate": 11.6,
            "entries": [
                {"start": row.start.isoformat(), "end": row.end.isoformat(), "price": row.price}
                for row in day.itertuples()
            ],
        }
        for date, day in DAYS.groupby("day")
    ]


def test_a_days_own_numbers_do_not_hide_its_intervals(tmp_path):
    assert_reads_as(read(save(tmp_path, answers())), DAYS)


def test_answers_that_follow_each_other_in_one_file_are_joined(tmp_path):
    text = "\n".join(json.dumps(answer, indent=2) for answer in answers())
    assert_reads_as(read(save(tmp_path, text)), DAYS)


def test_an_ocpi_energy_in_quotes_has_a_decimal_point(tmp_path):
    record = {
        "start_date_time": "2025-06-02T18:04:00Z",
        "end_date_time": "2025-06-03T06:31:00Z",
        "auth_method": "WHITELIST",
        "total_energy": "25.394",
    }
    assert evplat.inspect(save(tmp_path, record))["total_kwh"] == 25.394


def test_a_colon_may_join_a_compact_date_to_its_time(tmp_path):
    rows = "".join(f"20200613:{hour:02}10,{hour}.5\n" for hour in range(24))
    found = evplat.inspect(save(tmp_path, "time,P\n" + rows))
    assert (found["first"], found["count"]) == ("2020-06-13T00:10:00+00:00", 24)


def test_no_column_is_offered_as_the_time_unless_it_holds_dates(tmp_path):
    names = ["Month", "Hour", *"ABCDEF"]
    rows = [names, *([1, hour, *(hour + at / 8 for at in range(6))] for hour in range(24))]
    with pytest.raises(evplat.InputError, match="Its columns are Month, Hour"):
        read(save(tmp_path, "\n".join(",".join(map(str, row)) for row in rows)))
