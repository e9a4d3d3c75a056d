"""Each kind of report, opened in a browser."""

import json
import os
import re
import shutil
import subprocess

import pandas as pd
import pytest

import evplat
from evplat import Chart, Finding, Paper
from evplat.report.figures import thinned
from evplat.report.run import _RunReport
from evplat.report.run_tables import aggregator_table
from evplat.studies.reproduce import save_findings
from support import NODAL, small_case

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
NAME = '</script><img src=x onerror="console.error(1)"><a href="x">'


def make(kind, folder):
    own = {"feeder": "town", "node": 611, "strategy": "uncontrolled", "fleet": {"vehicles": 30}}
    case = small_case(
        NODAL,
        aggregators={NAME: own},
        feeders__town={"bus": 7, "engine": "opendss"},
        market__rounds=2,
        time__days=3,
        currency=NAME,
    )
    if kind == "run":
        evplat.run(case, folder)
    elif kind == "compare":
        evplat.compare(case, "uncontrolled,perfect-foresight", seeds=2, jobs=1, out=folder)
    elif kind == "sweep":
        evplat.sweep(
            small_case(currency=NAME),
            {"aggregators.a.fleet.vehicles": [5, 9], "time.step_minutes": [60, 30]},
            jobs=1,
            out=folder,
        )
    else:
        data = pd.DataFrame({"x, $": [1, 2], "y, $": [3.0, 4], "by": NAME})
        charts = [
            Chart(kind, data, "x, $", "y, $", "by", kind)
            for kind in ("line", "step", "bar", "points")
        ]
        save_findings(Paper("paper", NAME, list), [Finding(NAME, data, [NAME], charts)], folder)


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
@pytest.mark.parametrize("kind", ["run", "compare", "sweep", "reproduce"])
def test_charts_are_drawn_without_errors_or_requests(kind, tmp_path):
    make(kind, tmp_path / "out")
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking "
        "disable-component-update disable-sync enable-logging=stderr dump-dom"
    )
    flags += " no-sandbox" * (os.geteuid() == 0)
    line = [
        CHROMIUM,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    line += [
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--log-net-log={tmp_path / 'net.json'}",
        (tmp_path / "out" / "report.html").as_uri(),
    ]
    done = subprocess.run(line, capture_output=True, text=True, timeout=200, check=True)
    assert "CONSOLE" not in done.stderr
    page = re.sub(r"(?s)<script.*?</script>", "", done.stdout)
    charts = page.split('<div class="chart')[1:]
    assert len(charts) >= 4
    assert all(re.search(r'class="(js-line|point)"', chart) for chart in charts)
    assert "<img" not in page and not re.search(r"<a [^>]*href", page)
    assert "&lt;/script&gt;&lt;img" in page
    # The browser makes requests of its own. Those of a page name it as their initiator.
    events = [
        event.get("params", {})
        for event in json.loads((tmp_path / "net.json").read_text())["events"]
    ]
    assert [
        one["url"]
        for one in events
        if one.get("initiator", "not an origin") != "not an origin"
        and "google" not in one["initiator"]
    ] == []


def test_a_long_series_is_thinned_and_says_so():
    year = pd.DataFrame({"mw": range(35040)}, pd.date_range("2025", periods=35040, freq="15min"))
    short, remark = thinned(year)
    assert (len(short), remark) == (2190, " (mean of each 4 h)")
    assert short.mw.mean() == year.mw.mean()


@pytest.mark.parametrize(
    ("retail_price", "ending"), [(0, r"kWh for [\d.]+ EUR\. "), (500, r"EUR, at a profit of")]
)
def test_the_opening_sentence_gives_the_profit_only_if_it_is_news(retail_price, ending, tmp_path):
    evplat.run(small_case(aggregators__a__terms={"retail_price": retail_price})).save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.search(ending, re.search(r'class="answer">(.*)', page)[1])


@pytest.mark.parametrize(
    ("vehicles", "power", "energy", "factor"), [(20, "kW", "kWh", 1000), (900, "MW", "MWh", 1)]
)
def test_a_fleet_below_a_megawatt_is_shown_in_kilowatts(vehicles, power, energy, factor):
    results = evplat.run(small_case(aggregators__a__fleet={"vehicles": vehicles}))
    shown, saved = aggregator_table(results).set_index(" ").a, results.summary["aggregators"]["a"]
    assert shown[f"Charged, {energy}"] == pytest.approx(saved["charged_mwh"] * factor)
    assert shown[f"Peak, {power}"] == pytest.approx(saved["peak_mw"] * factor)
    (meter,) = (one for one in charts(results) if "award and meter" in one.title)
    assert meter.y_title == f"Power, {power}"
    assert max(meter.traces[0]["y"]) == pytest.approx(saved["peak_mw"] * factor, rel=1e-5)


def test_prices_that_are_all_zero_get_no_chart():
    for price, drawn in ((0, False), (50, True)):
        results = evplat.run(small_case(market__day_ahead_price=price))
        assert ("Prices" in [one.title for one in charts(results)]) == drawn


def charts(results):
    return [figure for section in _RunReport(results).sections() for figure in section.figures]
