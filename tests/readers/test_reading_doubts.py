"""Files that could be read in a plausible but wrong way: each is read right, or it is said."""

import numpy as np
import pandas as pd
import pytest

import evplat
from evplat.case.messages import validate
from evplat.readers.series import read_series
from evplat.readers.sessions import read_sessions
from evplat.readers.sources import SeriesFile, SessionsFile
from support import small_case

ZONE = "Europe/Berlin"
STAMP = "%Y-%m-%d %H:%M"
PLUGGED = pd.date_range("2024-06-14 18:07", periods=30, freq="1439min")
CHARGED, UNPLUGGED = (PLUGGED + pd.Timedelta(hours=hours) for hours in (2, 12))
HOURS = pd.date_range("2024-06-14", periods=48, freq="h")


@pytest.fixture
def save(tmp_path):
    def write(columns, name="data.csv", title=""):
        (tmp_path / name).write_text(title + pd.DataFrame(columns).to_csv(index=False), "utf-8")
        return str(tmp_path / name)

    return write


def charging(**more):
    return {"Charge start": PLUGGED, "Charge end": CHARGED, "kWh": 10} | more


def prices(path, start="2024-06-14 00:00Z", count=48, **keys):
    edges = pd.Timestamp(start).timestamp() + 3600 * np.arange(count + 1)
    series = read_series(validate(SeriesFile, {"file": path} | keys))
    return series.resample(edges, "per MWh", edges[0])


def said(path, **keys):
    return " ".join(evplat.inspect(path, **keys)["warnings"])


@pytest.mark.parametrize(
    "names",
    [
        "Angesteckt/Abgesteckt",
        "Ingeplugd/Uitgeplugd",
        "Branchement/Débranchement",
        "Verbunden/Getrennt",
        "Cable inserted/Cable removed",
        "Collegato/Scollegato",
        "Inkopplad/Urkopplad",
        "Enchufado/Desenchufado",
        "LatchDateTime/UnlatchDateTime",
    ],
)
def test_plug_times_come_before_charging_times(save, names):
    plug = dict(zip(names.split("/"), (PLUGGED, UNPLUGGED), strict=True))
    for columns in (charging(**plug), plug | {"kWh": 10}):
        found = evplat.inspect(save(columns), timezone=ZONE)
        assert (found["median_stay_h"], found["warnings"]) == (12, [])


def test_the_time_plugged_in_comes_before_the_end_of_charging(save):
    path = save(charging(**{"Plugged in duration": "12:00:00"}))
    assert evplat.inspect(path)["median_stay_h"] == 12


@pytest.mark.parametrize(
    ("name", "values", "key", "hours"),
    [
        ("Standzeit (min)", 720, "duration", 12),
        ("Libération", UNPLUGGED, "departure", 12),
        ("Badge", PLUGGED - pd.Timedelta(hours=10), "arrival", 12),
    ],
)
def test_an_unused_column_that_would_lengthen_stays_is_named(save, name, values, key, hours):
    path = save(charging(**{name: values}))
    assert "by 10.0 hours at the median" in said(path) and f'set {key} = "{name}"' in said(path)
    found = evplat.inspect(path, timezone=ZONE, **{key: name})
    assert (found["median_stay_h"], found["warnings"]) == (hours, [])


def test_the_same_times_in_another_zone_do_not_lengthen_stays(save):
    early = pd.Timedelta(hours=2)
    utc = {"Start (UTC)": PLUGGED - early, "End (UTC)": CHARGED - early}
    assert said(save({"Start": PLUGGED, "End": CHARGED, "kWh": 10} | utc), timezone=ZONE) == ""


@pytest.mark.parametrize(("end", "hours"), [("End", 12), ("End (local)", 10)])
def test_a_zone_in_one_name_holds_for_both_ends(save, end, hours):
    path = save({"Start (UTC)": PLUGGED, end: UNPLUGGED, "kWh": 10})
    assert evplat.inspect(path, timezone=ZONE)["median_stay_h"] == hours


@pytest.mark.parametrize(
    "columns",
    [
        {
            "Date": PLUGGED.date,
            "Connected Time": PLUGGED.time,
            "Disconnected Time": UNPLUGGED.time,
            "Charge Duration (min)": 120,
            "Connected Duration (min)": 720,
            "Energy (kWh)": 10,
        },
        {
            "Date": PLUGGED.date,
            "Connected Time": PLUGGED.time,
            "Disconnected Time": UNPLUGGED.time,
            "Energy (kWh)": 10,
        },
        {
            "ChargeStartDateTime": PLUGGED,
            "ChargeStopDateTime": CHARGED,
            "Total": 2.5,
            "UnlatchDateTime": UNPLUGGED,
            "QuantityBase": "10.0 kwh",
            "UnitCostBase": "0.25/kwh",
        },
        {
            "Inicio": PLUGGED.strftime("%d/%m/%Y %I:%M p. m."),
            "kWh": 10,
            "Fin": UNPLUGGED.strftime("%d/%m/%Y %I:%M a.\xa0m."),
        },
        {
            "Start": PLUGGED,
            "End": UNPLUGGED,
            "Energy": [0.01, 10, 10_000] * 10,
            "Unit": ["MWh", "kWh", "Wh"] * 10,
        },
    ],
    ids=["clocks and durations", "clocks", "unit in the cells", "p. m.", "unit column"],
)
def test_logs_of_twelve_hour_stays(save, columns):
    found = evplat.inspect(save(columns))
    assert (found["median_stay_h"], found["total_kwh"], found["first"]) == (
        12,
        pytest.approx(300),
        "2024-06-14T18:07:00+00:00",
    )


def test_mean_power_is_no_limit_and_grid_energy_may_be_a_part(save):
    path = save(charging(**{"Gem. vermogen (kW)": 3}))
    assert "power" not in evplat.inspect(path)["understood"]
    parts = {"Start": PLUGGED, "End": UNPLUGGED, "Grid (kWh)": 6, "Solar (kWh)": 4, "Total": 10}
    assert "may leave out a site's own generation" in said(save(parts))


def test_a_wrapped_counter_is_left_out_and_a_large_session_is_named(save):
    found = evplat.inspect(save(charging(kWh=[10] * 28 + [720, 4_294_967.2])), timezone=ZONE)
    assert (found["total_kwh"], sum(found["left_out"].values())) == (1000, 1)
    assert "72.0% of the energy. The largest is 720 kWh, in row 29" in found["warnings"][0]


@pytest.mark.parametrize(("start", "empty"), [("06-11", 3), ("06-14", 0), ("07-11", 2)])
def test_a_run_that_reaches_beyond_its_log_says_so(save, start, empty):
    case = small_case(
        time={"start": f"2024-{start} 12:00", "days": 5},
        aggregators__a={
            "strategy": "uncontrolled",
            "fleet": {"sessions": {"file": save(charging())}},
        },
    )
    notes = [note for note in evplat.run(case).summary["notes"] if "without vehicles" in note]
    assert [f"leaves {empty} of the run's days" in note for note in notes] == [True] * bool(empty)


@pytest.mark.parametrize(
    "name",
    [
        "Prix (cts/kWh)",
        "Prix (cts€/kWh)",
        "Prix (centimes d'euro par kWh)",
        "EURct/kWh",
        "Precio (céntimos/kWh)",
        "Prezzo (centesimi/kWh)",
        "Hind (senti/kWh)",
        "Cena (hal./kWh)",
        "Pret (bani/kWh)",
        "priceCtKwh",
        "Hinta (snt/kWh)",
        "c€/kWh",
    ],
)
def test_cents(save, name):
    assert prices(save({"Time": HOURS, name: 5})) == pytest.approx(50)


@pytest.mark.parametrize(("name", "value"), [("NOK/kWh", 2.5), ("kr/kWh", 2.5), ("円/kWh", 12)])
def test_whole_currencies_per_kwh(save, name, value):
    assert prices(save({"Time": HOURS, name: value})) == pytest.approx(1000 * value)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"spotPerKwh": 5}, "a typical value is 5. Set unit"),
        ({"value_inc_vat": 25}, "look like prices per kWh"),
        ({"Volume (MWh)": 900}, "is in MWh, but this key needs"),
        ({"Price": [50, 5] * 24, "Unit": ["EUR/MWh", "ct/kWh"] * 24}, "several units"),
        ({"Price": ["50 €/MWh", "0.05 €/kWh"] * 24}, "several units"),
        ({"Price": [50] * 47 + [-99999]}, "has no values from 2024-06-15T23:00"),
    ],
)
def test_prices_that_are_refused(save, columns, cause):
    with pytest.raises(evplat.InputError, match=cause):
        prices(save({"Time": HOURS} | columns))


def test_inspect_foresees_a_refusal_of_the_unit(save):
    assert "would be refused" in said(save({"Time": HOURS, "value_inc_vat": 25}))


def test_files_whose_titles_give_different_units_are_refused(save):
    files = [
        save({"Time": HOURS[:24], "Price": 50}, "a.csv", "Prices in EUR/MWh\n"),
        save({"Time": HOURS[24:], "Price": 5}, "b.csv", "Prices in ct/kWh\n"),
    ]
    with pytest.raises(evplat.InputError, match="titles of its tables give several units"):
        prices(files)


def test_a_price_that_may_be_a_code_is_kept_and_named(save):
    path = save({"Time": HOURS, "Price": [30] * 47 + [-999]})
    assert prices(path)[-1] == -999
    assert "such as -999, which look like a code" in said(path)


@pytest.mark.parametrize(
    ("name", "case_currency", "noted"),
    [
        ("SpotPriceDKK", "EUR", "DKK"),
        ("PTF (TL/MWh)", "EUR", "TRY"),
        ("$/MWh", "EUR", "dollars"),
        ("$/MWh", "AUD", None),
        ("SpotPriceEUR", "EUR", None),
        ("EUR/MWh", "€", None),
    ],
)
def test_another_currency_is_noted(save, name, case_currency, noted):
    case = small_case(
        currency=case_currency,
        time={"start": "2024-06-14 00:00"},
        market__day_ahead_price={"file": save({"Time": HOURS, name: 50})},
    )
    notes = [note for note in evplat.run(case).summary["notes"] if "Nothing is converted" in note]
    assert [f"the file is in {noted}," in note for note in notes] == [True] * bool(noted)


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("Time (GMT/BST)", "13T23:00"),
        ("Time (BST/GMT)", "13T23:00"),
        ("Time (GMT/IST)", "13T23:00"),
        ("Time (UTC+1/UTC+2)", "13T22:00"),
        ("Time (GMT+01:00/+02:00)", "13T22:00"),
        ("Time (UTC+1)", "13T23:00"),
        ("Time (UTC\u22125)", "14T05:00"),
        ("Time (UTC+5:30)", "13T18:30"),
        ("Time (EST/EDT)", "14T04:00"),
        ("MKTHOUR_EST", "14T05:00"),
        ("Time (UTC+00:00)", "14T00:00"),
        *(
            (name, "13T23:00")
            for name in (
                "Sluttid",
                "Päättymisaika",
                "Loppuaika",
                "Koniec",
                "Hasta",
                "Till",
                "Do",
                "INTERVAL_DATETIME",
                "endtime",
            )
        ),
    ],
)
def test_what_a_time_columns_name_says(save, name, first):
    found = evplat.inspect(save({name: HOURS, "Price": 50}))
    assert found["first"] == f"2024-06-{first}:00+00:00"


def test_a_header_that_overrules_the_timezone_key_is_said(save):
    path = save({"Time (UTC+1)": HOURS, "Price": 50})
    assert "as the file says, and not as Europe/Berlin" in said(path, timezone=ZONE)


def test_irish_times_through_the_repeated_hour(save):
    times = pd.date_range("2024-10-26", periods=48, freq="h", tz="Europe/Dublin")
    path = save({"Time": times.strftime(STAMP + " %Z"), "Price": 10 + np.arange(48)})
    assert prices(path, times[0], timezone="Europe/Dublin") == pytest.approx(10 + np.arange(48))


def test_ends_in_utc_that_cover_whole_local_days_are_a_doubt(save):
    ends = pd.date_range("2024-06-13 22:15", periods=192, freq="15min")
    path = save({"dtime_utc": ends, "Price": np.repeat(10 + np.arange(48), 4)})
    with pytest.raises(evplat.InputError, match="Set stamp"):
        prices(path, "2024-06-13 22:00Z")
    assert prices(path, "2024-06-13 22:00Z", stamp="end") == pytest.approx(10 + np.arange(48))


def quarters_across(start, price):
    hour = [f"{one + 1}" for one in start.hour]
    again = start.tz_localize(None).duplicated()
    marks = np.where(start.hour == 2, np.where(again, "B", "A"), "")
    names = [
        f"Hour {h}{m} Q{q // 15 + 1}" for h, m, q in zip(hour, marks, start.minute, strict=True)
    ]
    long = pd.DataFrame({"Delivery day": start.date, "name": names, "price": price})
    return long.pivot(index="Delivery day", columns="name", values="price").reset_index()


def quarters_down(start, price):
    count = pd.Series(price).groupby(start.date).cumcount()
    period = [f"H{one // 4 + 1}Q{one % 4 + 1}" for one in count]
    return {"Fecha": start.date, "Periodo": period, "Precio": price}


@pytest.mark.parametrize("day", ["2024-03-30", "2024-10-26"])
@pytest.mark.parametrize("layout", [quarters_across, quarters_down])
def test_quarters_named_by_their_hour(save, layout, day):
    edges = pd.date_range(day, pd.Timestamp(day) + pd.Timedelta(days=3), freq="15min", tz=ZONE)
    price = np.random.default_rng(1).normal(40, 40, len(edges) - 1).round(2)
    series = read_series(validate(SeriesFile, {"file": save(layout(edges[:-1], price))}), ZONE)
    edges_s = edges.as_unit("s").asi8
    assert series.resample(edges_s, "per MWh", edges_s[0]) == pytest.approx(price)


@pytest.mark.parametrize("label", ["{1}h", "{0:02}h-{1:02}h"])
def test_hours_across_with_an_h(save, label):
    hours = {label.format(hour, hour + 1): 10 + hour for hour in range(24)}
    path = save({"Date": ["2024-06-14", "2024-06-15"]} | hours)
    assert prices(path) == pytest.approx(10 + np.arange(48) % 24)


@pytest.mark.parametrize(("name", "periods"), [("Hodina", 24), ("時刻コード", 48)])
def test_numbered_hours_in_other_languages(save, name, periods):
    number = np.arange(periods)
    path = save({"Date": "2024-06-14", name: number + 1, "Price": 10 + number * 24 // periods})
    assert prices(path, count=24) == pytest.approx(10 + np.arange(24))


def test_one_value_a_day_is_said(save):
    assert "one value a day" in said(save({"Date": PLUGGED.date[:9], "Price": 50}))


@pytest.mark.parametrize(
    "columns",
    [
        {"Start": PLUGGED, "Charging time": "02:00:00", "Idle time": "10:00:00"},
        {"Start": PLUGGED, "Charge duration (h)": 11, "Idle (min)": 60, "Idle fee": 3},
        {"Start": PLUGGED, "Charging duration": "11:00", "Non-charging duration": "01:00"},
        {"Start": PLUGGED, "Charging time": "12:00", "Idle time": ["", "", "0:00"] * 10},
        {"Start": PLUGGED, "Ladedauer (min)": 660, "Blockierdauer (min)": 60},
        {"Start": PLUGGED, "Charging time (h)": 9, "Parking time (h)": 3},
        {"Start": PLUGGED, "Duration (h)": 2, "Idle time (h)": 10},
        {"End": UNPLUGGED, "Charging time (h)": 2, "Idle time (h)": 10},
        {"Charge end": CHARGED, "Charging time (h)": 2, "Idle time (h)": 10},
        {"Charge start": PLUGGED, "Charge end": CHARGED, "Idle time (h)": 10},
        # In these, the stay already holds both parts.
        {"Start": PLUGGED, "Charging time (h)": 2, "Parking time (h)": 12},
        {"Start": PLUGGED, "Duration (h)": 12, "Charging time (h)": 2, "Idle time (h)": 10},
        {"Start": PLUGGED, "End": UNPLUGGED, "Charging time (h)": 2, "Idle time (h)": 10},
    ],
    ids=", ".join,
)
def test_a_stay_is_the_time_charging_and_the_time_idle(save, columns):
    found = evplat.inspect(save(columns | {"kWh": 10}), timezone="UTC")
    assert (found["median_stay_h"], found["valid"], found["warnings"]) == (12, 30, [])
    assert pd.Timestamp(found["first"]) == PLUGGED[0].tz_localize("UTC")


def test_an_end_that_the_charging_time_reaches_is_followed_by_the_idle_time(save):
    path = save(charging(**{"Charging time (min)": 120, "Idle time (min)": 30}))
    assert evplat.inspect(path)["median_stay_h"] == 2.5
    assert evplat.inspect(path, departure="Charge end")["median_stay_h"] == 2


def test_a_charging_time_alone_is_named(save):
    path = save({"Start": PLUGGED, "Charging time (h)": 2, "Idle fee": 1.5, "kWh": 10})
    assert "is taken for the whole stay" in said(path, timezone=ZONE)


CDRS = {"start_date_time": PLUGGED, "end_date_time": UNPLUGGED, "total_energy": 10}


@pytest.mark.parametrize(
    "columns",
    [
        CDRS | {"total_time": 12, "total_parking_time": 10, "charger": ["a", "b"] * 15},
        CDRS | {"cdr_location.id": ["a", "b"] * 15, "cdr_location.evse_uid": 1},
        {
            "startDateTime": PLUGGED.strftime("%d/%m/%Y %H:%M"),
            "stopDateTime": UNPLUGGED.strftime("%d/%m/%Y %H:%M"),
            "totalEnergy": 10,
            "chargingPeriods.0.startDateTime": CHARGED,
            "evseId": ["a", "b"] * 15,
        },
    ],
)
def test_flattened_ocpi_records_are_in_utc_wherever_the_site_is(save, columns):
    found = evplat.inspect(save(columns), timezone=ZONE)
    assert pd.Timestamp(found["first"]) == PLUGGED[0].tz_localize("UTC")
    assert (found["median_stay_h"], found["stations"], found["warnings"]) == (12, 2, [])


def test_ocpis_three_names_alone_mean_utc_unless_a_key_says_otherwise(save):
    def first(columns, **keys):
        log = read_sessions(SessionsFile(file=save(columns), **keys), ZONE)
        return pd.Timestamp(log.arrival_s[0], unit="s")

    local = PLUGGED[0] - pd.Timedelta(hours=2)
    assert (first(CDRS), first(CDRS, timezone=ZONE)) == (PLUGGED[0], local)
    assert "named as in OCPI" in said(save(CDRS), timezone=ZONE)
    others = {"Start Date Time": PLUGGED, "End Date Time": UNPLUGGED, "Total Energy": 10}
    assert first(others | {"Total Time": 12}) == local
