"""GTFS feeds, and how their trips are given to vehicles."""

import shutil
import zipfile

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

import evplat
from depots import timetable_case
from evplat import InputError

DEGREE_KM = 111.195
WEEK = "monday,tuesday,wednesday,thursday,friday,saturday,sunday"
DATES = "service_id,date,exception_type\n"
# Each is a block, a first stop, a start, a last stop and an end.
THERE_AND_BACK = [("b", "A", "06:00", "B", "06:30"), ("b", "B", "06:40", "A", "07:10")]


def feed(folder, trips=THERE_AND_BACK, along="", zone="UTC", **files):
    """Stops A and B are a tenth of a degree apart. The stop between them has no times."""
    listed = "route_id,service_id,trip_id,block_id,shape_id\n"
    calls = "trip_id,arrival_time,departure_time,stop_id,stop_sequence,shape_dist_traveled\n"
    for number, (block, first, start, last, end) in enumerate(trips):
        listed += f"r,week,t{number},{block},s\n"
        calls += f"t{number},{end}:00,{end}:00,{last},10,{along}\nt{number},,,M,2,\n"
        calls += f"t{number},{start}:00,{start}:00,{first},1,{along and 0}\n"
    texts = {
        "agency": f"agency_id,agency_name,agency_timezone\na,Town,{zone}\n",
        "routes": "route_id,agency_id,route_short_name,route_type\nr,a,1,3\n",
        "stops": "stop_id,stop_lat,stop_lon\nA,50,7\nM,50.05,7\nB,50.1,7\n",
        "calendar": f"service_id,{WEEK},start_date,end_date\n"
        "week,1,1,1,1,1,0,0,20250101,20251231\n",
        "trips": listed,
        "stop_times": calls,
    }
    (path := folder / "feed").mkdir()
    for name, text in (texts | files).items():
        (path / f"{name}.txt").write_text(text, encoding="utf-8-sig")
    return path


def trips_of(path, **keys):
    return evplat.run(timetable_case(path, **keys)).trips


def test_a_zip_reads_as_its_folder_and_a_block_is_a_vehicle(tmp_path):
    folder = feed(tmp_path)
    for path in (folder, shutil.make_archive(tmp_path / "city", "zip", tmp_path, "feed")):
        found = evplat.inspect(path)
        assert (found["kind"], found["trips"], found["vehicles"]) == ("timetable", 10, 1)
        assert found["total_km"] == pytest.approx(DEGREE_KM, rel=1e-4)


def test_a_zip_may_list_its_files_under_a_dot(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "city.zip", "w") as archive:
        for file in feed(tmp_path).iterdir():
            archive.writestr(f"./{file.name}", file.read_bytes())
    assert evplat.inspect(path)["trips"] == 10


@pytest.mark.parametrize("along", [12, 12_000, 12 / 1.609344, 12_000 / 0.3048])
def test_the_unit_of_distance_is_found_from_the_map(tmp_path, along):
    assert evplat.inspect(feed(tmp_path, along=along))["total_km"] == pytest.approx(120)


def test_without_distances_the_shape_is_measured(tmp_path):
    points = "s,50,7,1\ns,50.1,7,3\ns,50.2,7,2\n"
    shapes = f"shape_id,shape_pt_lat,shape_pt_lon,shape_pt_sequence\n{points}"
    found = evplat.inspect(feed(tmp_path, shapes=shapes))
    assert found["total_km"] == pytest.approx(3 * DEGREE_KM, rel=1e-4)


@pytest.mark.parametrize(
    ("files", "days"),
    [
        ({"calendar_dates": DATES + "week,20250107,2\nweek,20250111,1\n"}, [6, 8, 9, 10, 11]),
        ({"calendar_dates": DATES + "week,20250106,1\nweek,20250112,1\n", "calendar": ""}, [6, 12]),
    ],
)
def test_dates_are_added_and_removed_and_may_stand_alone(tmp_path, files, days):
    assert trips_of(feed(tmp_path, **files), days=7).start.dt.day.unique().tolist() == days


def test_times_pass_midnight_and_count_from_noon_less_twelve_hours(tmp_path):
    night = [("b", "A", "01:00", "B", "01:30"), ("b", "B", "24:30", "A", "25:00")]
    path = feed(tmp_path, night, zone="Europe/Berlin", calendar_dates=DATES + "week,20250330,1\n")
    trips = trips_of(path, start="2025-03-29 12:00", days=2)
    # Berlin's clocks go forward that night, so its noon is at 10:00 UTC.
    assert trips.start.dt.strftime("%d %H:%M").tolist()[:2] == ["29 23:00", "30 22:30"]


def test_frequencies_repeat_a_trip(tmp_path):
    headways = "trip_id,start_time,end_time,headway_secs\nt0,08:00:00,09:00:00,1200\n"
    trips = trips_of(feed(tmp_path, THERE_AND_BACK[:1], frequencies=headways))
    assert trips.end.dt.strftime("%H:%M").tolist() == ["08:30", "08:50", "09:10"]


@pytest.mark.parametrize(
    ("keys", "first_charge", "km"),
    [
        ({}, "06:30", 24),
        ({"min_stay_minutes": 100}, "08:30", 24),
        ({"depot_km": 3, "depot_minutes": 10}, "06:40", 36),
        ({"depot_km": 3, "depot_minutes": 20}, "08:50", 30),
    ],
)
def test_a_long_pause_is_a_stay_with_runs_to_the_depot(tmp_path, keys, first_charge, km):
    path = feed(tmp_path, [THERE_AND_BACK[0], ("b", "B", "08:00", "A", "08:30")], along=12)
    results = evplat.run(timetable_case(path, timetable=keys))
    assert f"{results.charging.start.min():%H:%M}" == first_charge
    assert results.aggregators.driven_km.item() == pytest.approx(km)


def test_routes_and_agencies_are_chosen_and_trams_left_out(tmp_path):
    path = feed(
        tmp_path,
        [*THERE_AND_BACK, ("c", "A", "09:00", "B", "09:30")],
        agency="agency_id,agency_name,agency_timezone\na,Town,UTC\nz,County,UTC\n",
        routes="route_id,agency_id,route_short_name,route_type\nr,a,1,3\nq,z,2,700\np,a,T,0\n",
    )
    (path / "trips.txt").write_text("route_id,service_id,trip_id\nr,week,t0\nq,week,t1\np,week,t2")
    for keys, chosen in (
        ({}, ["t0", "t1"]),
        ({"agency": "county"}, ["t1"]),
        ({"routes": "T"}, ["t2"]),
    ):
        assert trips_of(path, timetable=keys).trip.tolist() == chosen


@pytest.mark.parametrize("seed", range(4))
def test_trips_without_blocks_take_as_few_vehicles_as_a_matching_does(tmp_path, seed):
    rng = np.random.default_rng(seed)
    start, first = rng.integers(300, 800, 40), rng.integers(2, size=40)
    end, last = start + rng.integers(20, 60, 40), 1 - first
    clock = [f"{minute // 60}:{minute % 60:02}" for minute in range(900)]
    rows = zip(first, start, last, end, strict=True)
    path = feed(tmp_path, [("", "AB"[a], clock[s], "AB"[b], clock[e]) for a, s, b, e in rows])
    pause = start - end[:, None]
    may_follow = (pause >= 60) | ((pause >= 0) & (last[:, None] == first))
    fewest = (maximum_bipartite_matching(sparse.csr_array(may_follow)) < 0).sum()
    results = evplat.run(timetable_case(path))
    assert results.trips.vehicle.nunique() == fewest
    assert any("are chained" in note for note in results.summary["notes"])


def test_trips_of_an_unknown_route_or_service_are_not_dropped_silently(tmp_path):
    path = feed(tmp_path, [*THERE_AND_BACK, ("c", "A", "09:00", "B", "09:30")])
    (path / "trips.txt").write_text("route_id,service_id,trip_id\nr,week,t0\nR,week,t1\nr,wek,t2")
    warnings = " ".join(evplat.inspect(path)["warnings"])
    assert "route_id is not in routes.txt: 'R'" in warnings
    assert "service_id is not in either calendar: 'wek'" in warnings


def test_chains_stay_within_the_battery(tmp_path):
    shuttle = [("", "AB"[h % 2], f"{h}:00", "BA"[h % 2], f"{h}:55") for h in range(6, 12)]
    trips = trips_of(feed(tmp_path, shuttle, along=12), fleet={"kwh_per_km": 5})
    assert trips.groupby("vehicle").size().tolist() == [3, 3]
    assert not trips.failed.any()


@pytest.mark.parametrize(
    ("made", "keys", "message"),
    [
        ({}, {"start": "2026-01-05"}, "2026-01-05 is outside .* to 2025-12-31. Change time.start"),
        (
            {"calendar": f"service_id,{WEEK},start_date,end_date\nweek,x,1,1,1,1,0,0,1,1"},
            {},
            "calendar.txt, line 2: monday is 'x', but must be 0 or 1",
        ),
        ({"along": 500}, {}, "no known unit: trip 't0' .* distance_unit"),
        ({}, {"fleet": {"kwh_per_km": 10}}, "'t0' to that 't1'.* Raise battery_kwh to 248"),
        ({}, {"timetable": {"routes": "9"}}, "routes: the feed has no '9'"),
        ({"trips": [("b", "A", "6h", "B", "07:00")]}, {}, "stop_times.txt, line 4: departure_time"),
        (
            {"trips": [*THERE_AND_BACK, ("b", "A", "07:00", "B", "07:30")]},
            {},
            "block 'b' has overlapping trips: trip 't2' .* trip 't1' .* ignore the blocks",
        ),
    ],
)
def test_bad_input_is_named_with_its_remedy(tmp_path, made, keys, message):
    with pytest.raises(InputError, match=message):
        trips_of(feed(tmp_path, **made), **keys)


def test_a_feed_past_the_limit_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr("evplat.readers.timetables.feed_files.MOST_FEED_BYTES", 300)
    with pytest.raises(InputError, match="once unpacked, the limit for a feed"):
        evplat.inspect(shutil.make_archive(tmp_path / "city", "zip", feed(tmp_path)))
