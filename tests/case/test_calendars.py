"""Calendars against worked examples, and against a plain reading of the clock minute by minute."""

import json
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import evplat
from evplat.case.calendars import WEEKDAYS, Window
from evplat.case.inputs import Inputs
from evplat.case.messages import validate
from support import CASES, NODAL, command, small_case

KEY = "aggregators.a.terms.network_tariff"
BERLIN = ZoneInfo("Europe/Berlin")


def profile(series, start, zone="Europe/Berlin", days=1, step_minutes=60):
    time = {"start": start, "timezone": zone, "days": days, "step_minutes": step_minutes}
    case = small_case({KEY: series, "time": time})
    return Inputs(case).profile(KEY, case.aggregators["a"].terms.network_tariff)


def values(period, start, **time):
    found = profile({"default": 0, "periods": [period | {"value": 1}]}, start, **time)
    return found.between(0, found.timeline.slots).tolist()


def test_a_repeated_hour_counts_twice_and_a_skipped_one_never():
    period = {"from": "02:00", "to": "03:30"}
    assert values(period, "2025-10-26") == [0, 0, 1, 1, 0.5] + [0] * 20
    assert values(period, "2025-03-30") == [0, 0, 0.5] + [0] * 20


def test_a_night_belongs_to_the_day_on_which_it_starts():
    friday_night = {"months": [1], "weekdays": ["fri"], "from": "22:00", "to": "06:00"}
    assert values(friday_night, "2025-01-31", days=2) == [0] * 22 + [1] * 8 + [0] * 18


@pytest.mark.parametrize(
    ("period", "days"),
    [
        ({"weekdays": ["mon", "fri"]}, [22, 26]),
        ({"dates": ["12-25", "2024-12-26", "2025-12-24"]}, [24, 25]),
        ({"weekdays": ["Saturday", "SUN"], "dates": "12-25"}, [25, 27, 28]),
        ({"weekdays": ["wed", "thu"], "except_dates": ["12-25"]}, [24]),
        ({"months": 11}, []),
    ],
)
def test_the_days_that_a_period_names(period, days):
    by_day = np.reshape(values(period, "2025-12-22", days=7), (7, 24))
    assert by_day.tolist() == [[day in days] * 24 for day in range(22, 29)]


def plain_value(calendar, moment):
    """Lays each period out from the day on which it starts, today or yesterday."""
    value, moment = calendar["default"], moment.replace(tzinfo=None)
    today = moment.replace(hour=0, minute=0)
    for period in calendar["periods"]:
        for day in (today, today - timedelta(days=1)):
            start, end = (
                day + timedelta(hours=int(period[key][:2]), minutes=int(period[key][3:]))
                for key in ("from", "to")
            )
            end += timedelta(days=end <= start)
            named = WEEKDAYS[day.weekday()] in period["weekdays"] and day.month in period["months"]
            if named and start <= moment < end:
                value = period["value"]
    return value


@pytest.mark.parametrize(
    ("zone", "start", "step_minutes"),
    [
        ("Europe/Berlin", "2025-03-29 12:10", 60),
        ("America/Los_Angeles", "2025-10-31 07:00", 15),
        ("America/Santiago", "2025-04-04 12:00", 5),  # the clock goes back over midnight
        ("Australia/Lord_Howe", "2025-10-03 12:00", 30),  # by half an hour
        ("Asia/Kathmandu", "2024-02-28 00:00", 60),
    ],
)
def test_random_calendars_agree_with_the_clock_read_each_minute(zone, start, step_minutes):
    random = np.random.default_rng(step_minutes)
    periods = [
        {
            "months": (random.choice(12, 9, replace=False) + 1).tolist(),
            "weekdays": random.choice(WEEKDAYS, 5).tolist(),
            "from": f"{random.integers(24):02}:{random.integers(60):02}",
            "to": f"{random.integers(24):02}:{random.integers(60):02}",
            "value": random.uniform(0, 300),
        }
        for _ in range(4)
    ]
    calendar = {"default": 60.0, "periods": periods}
    found = profile(calendar, start, zone, days=2, step_minutes=step_minutes)
    timeline = found.timeline
    first, end = timeline.first_slot(-1), timeline.first_slot(3)
    minutes_s = timeline.origin_s + 60 * np.arange(first * step_minutes, end * step_minutes)
    plain = [plain_value(calendar, datetime.fromtimestamp(one, timeline.zone)) for one in minutes_s]
    expected = np.reshape(plain, (-1, step_minutes)).mean(axis=1)
    assert len(set(plain)) > 2
    assert found.between(first, end) == pytest.approx(expected)
    assert found.between(0, timeline.slots) == pytest.approx(expected[-first:][: timeline.slots])


def test_a_window_covers_any_instants_and_intervals():
    window = validate(Window, {"from": "12:20", "to": "18:00"})
    noon_s = int(datetime(2025, 7, 1, 12, tzinfo=BERLIN).timestamp())
    instants_s = noon_s + np.array([0, 1199, 1200, 6 * 3600 - 1, 6 * 3600])
    assert window.covers(instants_s, BERLIN).tolist() == [False, False, True, True, False]
    edges_s = noon_s + 3600 * np.array([0, 1, 2, 10])
    assert window.share(edges_s, BERLIN) == pytest.approx([2 / 3, 1, 0.5])
    assert Window().share(edges_s, BERLIN).tolist() == [1, 1, 1]


def test_a_calendar_is_known_in_advance():
    weekend = {"weekdays": ["sat", "sun"], "value": 0.1}
    found = profile({"default": 74.92, "periods": [weekend]}, "2025-01-06")
    assert found.known_in_advance
    assert found.expected(0, 0, 24).tolist() == [74.92] * 24
    assert found.past_days(0)[:, 0].tolist() == ([74.92] * 5 + [0.1] * 2) * 4
    assert profile([1, 2], "2025-01-06").known_in_advance
    case = evplat.load_case(CASES / "backtest.toml", {"time.days": 1})
    assert not Inputs(case).profile("price", case.market.day_ahead_price).known_in_advance


def test_strategies_see_a_calendars_prices_and_calls_before_they_bid():
    """Saturday is unlike any day of the week before it."""
    seen = []

    class Watcher(evplat.Strategy):
        def bid(self, view):
            seen.append((view.price[:24].tolist(), view.reserve_up.call_probability[:24].tolist()))
            return super().bid(view)

    def on_saturday(default, value):
        return {"default": default, "periods": [{"weekdays": ["sat"], "value": value}]}

    case = small_case(
        time={"start": "2025-01-10", "days": 2},
        market__day_ahead_price=on_saturday(0.25, 0.125),
        reserve__up={"capacity_price": 5, "calls": on_saturday(0, 1)},
    )
    results = evplat.run(case, strategies={"a": Watcher()})
    assert seen == [([0.25] * 24, [0] * 24), ([0.125] * 24, [1] * 24)]
    assert any("look like prices per kWh" in note for note in results.summary["notes"])


def test_through_set_a_sweep_and_the_saved_case(tmp_path):
    key = "aggregators.garage.terms.network_tariff"
    periods = "[{from=07:00:00, to='7:00', dates=[2025-01-01], weekdays=%s, value=20}]"
    settings = ["time.days=1", f"{key}={{periods={periods % list(WEEKDAYS)}}}"]
    flags = [f"--set={setting}" for setting in settings]
    done = command("run", CASES / "backtest.toml", *flags, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    saved = json.loads((tmp_path / "run.json").read_text())["case"]
    assert (
        saved["aggregators"]["garage"]["terms"]["network_tariff"]["periods"][0]["from"] == "07:00"
    )
    first = evplat.load_results(tmp_path).aggregators.loc["garage"]
    study = evplat.sweep(
        saved,
        {f"{key}.periods.0.value": [20, 50]},
        jobs=1,
    )
    expected = [first.profit, first.profit - 30 * first.charged_mwh]
    assert first.charged_mwh > 0 and study.runs.profit.tolist() == pytest.approx(expected)


def one_period(**keys):
    return {"default": 1, "periods": [{"value": 2} | {key.rstrip("_"): keys[key] for key in keys}]}


@pytest.mark.parametrize(
    ("calendar", "message"),
    [
        (
            {"periods": [{"from": "08:00", "to": "20:00", "value": 1}]},
            "without a value, first from Mon 2025-01-06 20:00 to Tue 2025-01-07 08:00",
        ),
        ({"periods": [{"months": [1], "value": 1}]}, "without a value, first from Sat 2025-02-01"),
        ({"periods": []}, "needs a default"),
        ({"defualt": 1}, "Did you mean 'default'"),
        ({"files": "prices.csv"}, "Did you mean 'file'"),
        ({"from": "08:00", "value": 1}, "Choose from: default, periods"),
        ([{"from": "08:00", "value": 1}], "A calendar is given as"),
        ({"default": 1, "periods": [{"months": [1]}]}, r"periods\.0\.value: this key is required"),
        (one_period(form="08:00"), "Did you mean 'from'"),
        (one_period(weekdays=["mon", "fry"]), r"weekdays\.1: 'fry' is not a weekday.*mon, tue"),
        (one_period(weekdays="mon-fri"), "not a weekday"),
        (one_period(weekdays=[1]), "not a weekday"),
        (one_period(weekdays=[]), "matches no day"),
        (one_period(months=[0]), "not a month"),
        (one_period(from_=8), r"periods\.0\.from: write '8' as hours and minutes"),
        (one_period(to="24:30"), "hours and minutes"),
        (one_period(from_="24:00"), "end of the day"),
        (one_period(dates=["2025-02-29"]), "not a date"),
        (one_period(dates=["25-12"]), "not a date"),
        (one_period(dates=["12-25"], months=[6]), "none of these dates"),
        (one_period(months=[6], value=-5), "must be at least 0, but one is -5"),
    ],
)
def test_bad_calendars_name_their_cause(calendar, message):
    with pytest.raises(evplat.InputError, match=message) as caught:
        evplat.run(small_case(aggregators__a__site_limit_kw=calendar))
    assert "aggregators.a.site_limit_kw" in str(caught.value)


@pytest.mark.parametrize("market", [{}, NODAL], ids=["historical", "nodal"])
def test_a_calendar_that_states_a_list_gives_its_results(market):
    halves = {
        "aggregators.a.site_limit_kw": [20, 60],
        "aggregators.a.price_forecast": [90, 40],
        "aggregators.a.base_load_kw": [300, 100],
        "aggregators.a.terms.retail_price": [200, 150],
        "aggregators.a.terms.network_tariff": [30, 5],
        "reserve.up.capacity_price": [12, 4],
        "reserve.up.call_probability": [0.5, 0.1],
        "network.load_scale" if market else "market.day_ahead_price": [1.1, 0.7],
    }
    calendars = {
        key: {"default": morning, "periods": [{"from": "12:00", "value": afternoon}]}
        for key, (afternoon, morning) in halves.items()
    }
    listed, dated = (evplat.run(small_case(market, keys)) for keys in (halves, calendars))
    assert dated.schedule.equals(listed.schedule) and dated.ledger.equals(listed.ledger)
