"""Every kind of input file gives on a Dask worker what it gives locally."""

import shutil
from types import SimpleNamespace

import pandapower as pp
import pandas as pd
import pytest
from distributed import LocalCluster
from scipy.io import savemat

import evplat
from evplat.grid.transmission.matpower import read_case
from evplat.studies.jobs import Job, work
from evplat.studies.workers import Workers
from streets import BASES, STREET, pandapower_street
from support import CASES, PRICES, small_case
from triangles import case_of, matpower_file

STRATEGY = """\
from pathlib import Path
import evplat

class Share(evplat.Strategy):
    class Options(evplat.Strategy.Options):
        weights: str

    def dispatch(self, view):
        return view.vehicles.charge_kw * float(Path(self.options.weights).read_text())
"""


def networks(folder):
    source = matpower_file(folder, "mpc.gencost = [2 0 0 2 20 500; 2 0 0 2 40 0; 2 0 0 2 90 0];")
    tables = read_case(source)
    arrays = {name: getattr(tables, name) for name in ("bus", "gen", "branch", "gencost")}
    savemat(folder / "triangle.mat", {"mpc": {"version": "2", "baseMVA": 100, **arrays}})
    network = evplat.load_network(source)
    network.export_to_csv_folder(folder / "pypsa")
    network.export_to_netcdf(folder / "triangle.nc")
    for name in ("triangle.m", "triangle.mat", "triangle.nc", "pypsa"):
        yield name, case_of(folder / name)


def feeders(folder):
    pp.to_json(pandapower_street(), str(folder / "street.json"))
    for name in ("scripts/a/b/c", "parts", "shapes"):
        (folder / name).mkdir(parents=True)
    (folder / "parts" / "Street.DSS").write_text(STREET)
    (folder / "shapes" / "day.csv").write_text("0.5\n1.5\n")
    master = folder / "scripts/a/b/c/master.dss"
    master.write_text(
        f"redirect {folder}/parts/street.dss\ncd {folder}/shapes\n"
        f"new loadshape.day npts=2 interval=12 mult=(file=day.csv)\nload.a.daily=day\n{BASES}"
    )
    for source in (folder / "street.json", master):
        feeder = {"source": str(source), "file_profiles": source == master}
        keys = {"feeders.f": feeder, "aggregators.a.feeder": "f", "aggregators.a.node": "a"}
        yield source.name, small_case(keys, aggregators__a__strategy="uncontrolled")


def data_files(folder):
    prices = pd.DataFrame({"time": pd.date_range("2025-01-06 12:00", periods=24, freq="h")})
    prices["price"] = PRICES
    prices[:12].to_csv(folder / "first.csv.zip", index=False)
    prices[12:].to_csv(folder / "second.csv", index=False)
    prices.to_excel(folder / "prices.xlsx", index=False)
    prices.to_parquet(folder / "prices.parquet")
    for names in (["first.csv.zip", "second.csv"], ["prices.xlsx"], ["prices.parquet"]):
        files = [str(folder / name) for name in names]
        yield names[0], small_case(market__day_ahead_price={"file": files})
    shutil.copytree(CASES, folder / "cases")
    keys = {"time.days": 1, "aggregators.*.strategy": "uncontrolled"}
    yield "a log, meters and a tariff", evplat.load_case(folder / "cases" / "site.toml", keys)
    (folder / "share.py").write_text(STRATEGY)
    (folder / "weights.txt").write_text("0.25")
    keys = {
        "strategy": f"{folder}/share.py:Share",
        "options.Share.weights": f"{folder}/weights.txt",
    }
    yield "a strategy", small_case({f"aggregators.a.{key}": one for key, one in keys.items()})


@pytest.mark.filterwarnings("ignore")
def test_a_worker_needs_none_of_the_files(tmp_path):
    (folder := tmp_path / "inputs").mkdir()
    cases = dict([*networks(folder), *feeders(folder), *data_files(folder)])
    jobs = {name: Job(name, case, tuple(case.aggregators)) for name, case in cases.items()}
    local = {name: work(job.case, job.subjects) for name, job in jobs.items()}
    packed = {name: SimpleNamespace(parcel=[job.parcel()].pop) for name, job in jobs.items()}
    shutil.rmtree(folder)
    # A worker in this process could crash: OpenDSS reads a stale `environ` in each new thread.
    where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=True, **where) as cluster:
        remote = dict(Workers(None, cluster.scheduler_address).finish(packed))
    assert local["pypsa"]["summary"]["system"] == local["triangle.m"]["summary"]["system"]
    for name in cases:
        for outcome in (local[name], remote[name]):
            assert "error" not in outcome, (name, outcome)
            del outcome["simulate_s"], outcome["summary"]["notes"]
        assert remote[name] == local[name], name
