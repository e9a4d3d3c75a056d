"""A run that is stopped goes on to the same results, or says why it cannot."""

import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import evplat
from depots import depot_case, random_trips
from evplat.saving.classes import KnownClasses, StateError
from evplat.saving.codec import Encoded, decode, encode
from evplat.simulation import checkpoints
from evplat.simulation.stopping import Stopped
from sites import series_file
from support import ROOT, command, small_case

DAYS = {"time.days": 3, "time.step_minutes": 60}


@pytest.fixture(autouse=True)
def _saving_at_every_step(monkeypatch):
    monkeypatch.setattr(checkpoints, "EVERY_S", 0)
    monkeypatch.setattr(checkpoints, "MOST_SHARE", np.inf)


class Crash(Exception):
    pass


class Forgetful(evplat.Strategy):
    """It has a memory, and does not say how to save it."""

    def dispatch(self, view):
        self.calls = getattr(self, "calls", 0) + 1
        return view.flat_out_kw * (self.calls % 5) / 4


class Careful(Forgetful):
    def save_state(self):
        return getattr(self, "calls", 0)

    def restore_state(self, state):
        self.calls = state


class Heir(Careful):
    pass


class Hoarder(Forgetful):
    resumable = True

    def bid(self, view):
        self.rule = lambda kw: kw
        return super().bid(view)


def crash(case, out, step=50, **arguments):
    def progress(done, total):
        if done == step:
            raise Crash

    with pytest.raises(Crash):
        evplat.run(case, out, progress=progress, **arguments)


def resume(case, out, **arguments):
    """The results, and the step at which the run took up its work."""
    steps = []
    results = evplat.run(
        case, out, resume=True, progress=lambda done, _: steps.append(done), **arguments
    )
    return results, steps[0]


def assert_same(results, expected):
    for table in ("ledger", "schedule", "sessions"):
        pd.testing.assert_frame_equal(
            getattr(results, table), getattr(expected, table), check_exact=True
        )
    assert results.summary["aggregators"] == expected.summary["aggregators"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_goes_on_from_its_last_save_and_then_removes_it(tmp_path):
    case = small_case(DAYS)
    crash(case, tmp_path, 30)
    crash(case, tmp_path, 60, resume=True)
    results, start = resume(case, tmp_path)
    assert start == 59
    assert_same(results, evplat.run(case))
    assert not (tmp_path / checkpoints.FOLDER).exists()


@pytest.mark.parametrize(("damaged", "start"), [(1, 48), (2, 0)])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(tmp_path, caplog, damaged, start):
    case = small_case(DAYS)
    crash(case, tmp_path)
    for path in sorted(tmp_path.glob(".checkpoint/state-*"))[-damaged:]:
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
    results, started = resume(case, tmp_path)
    assert started == start
    assert "damaged" in caplog.text
    assert_same(results, evplat.run(case))


def test_a_checkpoint_of_another_case_file_or_version_is_refused_and_kept(tmp_path, monkeypatch):
    prices, out = tmp_path / "prices.csv", tmp_path / "out"
    keys = DAYS | {"market.day_ahead_price": series_file(prices, "2025-01-01", np.arange(240))}
    crash(small_case(keys), out)
    before = contents(out)
    with pytest.raises(evplat.InputError, match="differ: seed"):
        resume(small_case(keys, seed=5), out)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "code_version", lambda: "later")
        with pytest.raises(evplat.InputError, match="another version"):
            resume(small_case(keys), out)
    series_file(prices, "2025-01-01", np.arange(240) + 1)
    with pytest.raises(evplat.InputError, match=r"prices\.csv"):
        resume(small_case(keys), out)
    assert contents(out) == before


@pytest.mark.parametrize(
    ("kind", "start"), [(Careful, 49), (Forgetful, 0), (Heir, 0), (Hoarder, 0)]
)
def test_a_plugin_is_resumed_only_if_it_saves_its_memory(tmp_path, caplog, kind, start):
    case = small_case(DAYS)
    crash(case, tmp_path, strategies={"a": kind()})
    results, started = resume(case, tmp_path, strategies={"a": kind()})
    assert started == start
    assert ("Resuming" if start else "since") in caplog.text
    assert_same(results, evplat.run(case, strategies={"a": kind()}))


@pytest.fixture
def ctrl_c_is_heard():
    """A shell's background jobs start with it ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c_is_heard")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_first_and_says_how_to_go_on(tmp_path, monkeypatch, number):
    monkeypatch.setattr(checkpoints, "EVERY_S", np.inf)
    case = small_case(DAYS)
    with pytest.raises(Stopped, match="--resume"):
        evplat.run(case, tmp_path, progress=lambda at, _: at == 40 and signal.raise_signal(number))
    assert resume(case, tmp_path)[1] == 40


KILLED_IN_A_SAVE = """
import os, sys, evplat, support
from evplat.simulation import checkpoints
checkpoints.EVERY_S, checkpoints.MOST_SHARE = 0, float("inf")
syncs = iter(range(99))
os.fsync = lambda file: next(syncs, None) is None and os._exit(9)
evplat.run(support.small_case({"time.days": 3, "time.step_minutes": 60}), sys.argv[1])
"""


def test_a_process_that_dies_during_a_save_leaves_the_one_before(tmp_path):
    line = [sys.executable, "-c", KILLED_IN_A_SAVE, tmp_path]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    assert subprocess.run(line, env=environment, check=False).returncode == 9
    assert list(tmp_path.glob(".checkpoint/*.partial"))
    results, start = resume(small_case(DAYS), tmp_path)
    assert start == 48
    assert_same(results, evplat.run(small_case(DAYS)))


def test_resume_starts_afresh_where_nothing_is_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "EVERY_S", np.inf)
    case = ROOT / "cases" / "backtest.toml"
    assert (
        command("run", case, "--set", "time.days=1", "--out", tmp_path, "--resume").returncode == 0
    )
    assert (tmp_path / "summary.json").exists()


def test_a_study_resumes_inside_a_run(tmp_path, monkeypatch, caplog):
    case, save = small_case(DAYS), checkpoints.Checkpoints.save

    def save_and_stop(self, position, **arguments):
        save(self, position, **arguments)
        if position.done == 60:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints.Checkpoints, "save", save_and_stop)
        with pytest.raises(KeyboardInterrupt):
            evplat.compare(case, ["mpc", "uncontrolled"], out=tmp_path, jobs=1)
    caplog.set_level("INFO", "evplat")
    study = evplat.compare(case, ["mpc", "uncontrolled"], out=tmp_path, jobs=1)
    assert "Resuming at 80%" in caplog.text
    whole = evplat.compare(case, ["mpc", "uncontrolled"], jobs=1)
    assert study.runs.profit.tolist() == whole.runs.profit.tolist()


def test_saved_values_keep_what_they_share():
    table, rng = np.arange(12.0).reshape(3, 4), np.random.default_rng(1)
    when = pd.Timestamp("2025-03-30 03:00", tz="Europe/Berlin")
    saved = encode([table, table[:, 1], rng, rng, {(1, "a"): when}], KnownClasses()).copy()
    same, column, first, second, times = decode(saved, KnownClasses())
    same += 1
    assert column.tolist() == [2, 6, 10]
    assert [first.random(), second.random()] == rng.random(2).tolist()
    assert times == {(1, "a"): when}


@pytest.mark.parametrize(
    "tree",
    [
        b'["object","subprocess:Popen",[],[]]',
        b'["record","evplat.cli:main"]',
        b'["object","evplat.__main__:Anything",[],[]]',
        b'["object","this:Anything",[],[]]',
        b'["array",0,"|O",[1],[8],0,true]',
        b'["array",0,"<f8",[9],[8],0,true]',
    ],
)
def test_a_saved_state_can_name_nothing_but_data(tree):
    with pytest.raises(StateError):
        decode(Encoded(tree, [np.zeros(8, np.uint8)]), KnownClasses())
    assert not {"this", "evplat.__main__"} & sys.modules.keys()


def test_a_new_process_finds_a_class_whose_module_it_has_not_loaded():
    name = "evplat.fleet.planning.methods.on_odds:OddsSubproblem"
    code = f"from evplat.saving.classes import KnownClasses; KnownClasses().named('{name}')"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_depot_goes_on_with_the_trips_that_it_has_recorded(tmp_path):
    case = depot_case(tmp_path, random_trips(0), time__days=2)
    crash(case, tmp_path / "out", step=45)
    results, start = resume(case, tmp_path / "out")
    assert start > 40
    pd.testing.assert_frame_equal(results.trips, evplat.run(case).trips)
