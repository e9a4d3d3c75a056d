"""A feeder file's own shapes, on the run's clock."""

import numpy as np
import pandas as pd
import pytest
from pandapower import create_sgen
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import evplat
from streets import BASES, STREET, notes, pandapower_street, run_on

SHAPES = """\
new loadshape.day npts=4 interval=6 mult=[0.3 0.6 0.5 1.0]
batchedit load..* daily=day
new loadshape.sun npts=24 interval=1 mult=[0 0 0 0 0 0 0 .1 .3 .6 .8 1 1 .8 .6 .3 .1 0 0 0 0 0 0 0]
new pvsystem.roof bus1=b kv=0.4 kva=60 pmpp=60 irradiance=1 daily=sun %cutin=0 %cutout=0
"""
# OpenDSS's own daily run, from 12:00.
INTAKE_KW = [-32.614, -32.614, -20.807, -8.931, 4.509, 16.543, *[22.587] * 3, *[45.349] * 7]
INTAKE_KW += [*[13.531] * 4, 7.508, 9.016, -8.931, -20.807]


def load_kw(results):
    table = results.table("feeders")
    return (table.intake_kw - table.losses_kw).to_numpy()


def test_daily_shapes_give_opendss_own_run_on_every_day(tmp_path):
    time = {"days": 2, "timezone": "Asia/Tokyo"}
    results = run_on(tmp_path, STREET + SHAPES + BASES, time=time, file_profiles=True)
    assert results.table("feeders").intake_kw.values == pytest.approx(INTAKE_KW * 2, abs=1e-3)
    assert "file_profiles" not in notes(results)
    assert "file_profiles" in notes(run_on(tmp_path, STREET + SHAPES + BASES))


def ramp(tmp_path, hours):
    np.savetxt(tmp_path / "ramp.txt", np.arange(1, hours + 1) / 10_000)
    shape = f"new loadshape.ramp npts={hours} interval=1 mult=(file=ramp.txt)\n"
    return STREET + shape + "batchedit load..* yearly=ramp\n" + BASES


def test_a_yearly_shape_goes_by_the_date(tmp_path):
    time = {"start": "2025-02-01 06:00"}
    results = run_on(tmp_path, ramp(tmp_path, 8760), time=time, file_profiles=True)
    assert load_kw(results) == pytest.approx(45 * (31 * 24 + 6 + np.arange(24)) / 10_000, abs=1e-4)


def test_a_shape_that_does_not_cover_the_run_is_named_with_a_remedy_that_works(tmp_path):
    with pytest.raises(evplat.InputError, match=r"'ramp' covers .* 2025-01-04 .* profile_start"):
        run_on(tmp_path, ramp(tmp_path, 72), file_profiles=True)
    results = run_on(tmp_path, ramp(tmp_path, 72), file_profiles=True, profile_start="2025-01-06")
    assert load_kw(results) == pytest.approx(45 * (12 + np.arange(24)) / 10_000, abs=1e-4)


def simbench(first, last):
    """Load rises with the clock hour, and solar with the month. Times are as SimBench has them."""
    net = pandapower_street()
    times = pd.date_range(first, last, freq="15min", tz="Europe/Berlin", inclusive="left")
    stamps = times.strftime("%d.%m.%Y %H:%M")
    hours = times.hour + times.minute / 60
    net.load["profile"] = "H0"
    create_sgen(net, 3, 0.012, profile="PV")
    net["profiles"] = {
        "load": pd.DataFrame({"time": stamps, "H0_pload": hours / 24, "H0_qload": 0.0}),
        "renewables": pd.DataFrame({"time": stamps, "PV": times.month / 12}),
    }
    return net


def test_simbench_profiles_of_a_year_serve_any_year_by_date(tmp_path):
    time = {"start": "2025-07-01 00:00", "timezone": "Europe/Berlin"}
    results = run_on(tmp_path, simbench("2016", "2017"), time=time, file_profiles=True)
    assert load_kw(results) == pytest.approx(45 * (np.arange(24) + 0.375) / 24 - 7, abs=1e-3)
    assert "of 2016" in notes(results)


def test_dated_profiles_cross_a_clock_change_and_must_cover_the_run(tmp_path):
    net = simbench("2016-03-27", "2016-03-28")
    time = {"start": "2016-03-27 00:00", "timezone": "Europe/Berlin"}
    results = run_on(tmp_path, net, time=time, file_profiles=True, load_scale=2)
    hours = np.delete(np.arange(24), 2)
    assert load_kw(results) == pytest.approx(90 * (hours + 0.375) / 24 - 3, abs=1e-3)
    with pytest.raises(evplat.InputError, match="load profile covers 2016-03-27 00:00 to"):
        run_on(tmp_path, net, time=time | {"days": 2}, file_profiles=True)
    net.profiles["load"] = net.profiles["load"].drop(range(40, 60))
    with pytest.raises(evplat.InputError, match="no value for 2016-03-27 1"):
        run_on(tmp_path, net, time=time, file_profiles=True)


def test_a_controllers_data_is_followed(tmp_path):
    def street(rows):
        net = pandapower_street()
        data = DFData(pd.DataFrame({"x": np.arange(rows) / 1000, "y": 0.002}))
        ConstControl(net, "load", "p_mw", [1, 0], ["x", "y"], data, scale_factor=2)
        return net

    results = run_on(tmp_path, street(24), file_profiles=True)
    assert load_kw(results) == pytest.approx(4 + 2 * np.roll(np.arange(24), 12), abs=1e-3)
    assert "file_profiles" in notes(run_on(tmp_path, street(24)))
    with pytest.raises(evplat.InputError, match="profile_step_minutes and profile_start"):
        run_on(tmp_path, street(13), file_profiles=True)
    keys = {"profile_step_minutes": 120, "profile_start": "2025-01-06 12:00"}
    results = run_on(tmp_path, street(13), file_profiles=True, **keys)
    assert load_kw(results) == pytest.approx(4 + 2 * (np.arange(24) // 2), abs=1e-3)


@pytest.mark.parametrize("street", [STREET + BASES, pandapower_street()], ids=["dss", "json"])
def test_a_file_without_profiles_says_so(street, tmp_path):
    with pytest.raises(evplat.InputError, match=r"file_profiles: .* load_scale"):
        run_on(tmp_path, street, file_profiles=True)
