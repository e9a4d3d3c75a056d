"""A sweep under several strategies, and the hosting capacity that it gives."""

import pytest

import evplat
from evplat.report.study_tables import answer
from streets import BASES, EVENING, STREET, case_on
from support import NODAL, small_case

COUNT = "aggregators.ev.fleet.vehicles"


def test_each_strategy_runs_at_each_point():
    entries, key = "uncontrolled,price-taker[large_fleet=5]", "aggregators.a.fleet.vehicles"
    study = evplat.sweep(small_case(), {key: [2, 4]}, strategies=entries, jobs=1)
    assert study.runs.strategy.tolist() == ["uncontrolled"] * 2 + ["price-taker[large_fleet=5]"] * 2
    alone = evplat.run(small_case({key: 4}, aggregators__a__strategy="uncontrolled"))
    assert study.runs.profit[1] == pytest.approx(alone.aggregators.profit["a"])
    with pytest.raises(evplat.InputError, match=r"--strategies uncontroled: .*uncontrolled"):
        evplat.sweep(small_case(), {key: [2]}, strategies="uncontroled")


def test_hosting_ends_at_a_violation_or_at_a_driver_who_is_short(tmp_path):
    """The transformer has 53 kW to spare for 13 hours. A vehicle takes 10 kW, and needs 20 kWh."""
    case = case_on(tmp_path, STREET + BASES, {"ev": {"node": "b", "fleet": EVENING}})
    vary = {COUNT: [5, 6, 30, 40], "feeders.f.enforce_limits": [False, True]}
    study = evplat.sweep(case, vary, strategies="uncontrolled", jobs=1)
    assert answer(study) == (
        "With no added violation and nobody short, of 5 to 40 vehicles: uncontrolled with "
        "enforce_limits=False hosts 5; uncontrolled with enforce_limits=True hosts 30."
    )


def test_a_fleet_that_makes_the_network_shed_load_is_not_hosted():
    """Bus 26 hangs on one line of 16 MW. 10,000 vehicles that charge on arrival take about 45."""
    case = small_case(NODAL, aggregators__a__bus=26)
    vary = {"aggregators.a.fleet.vehicles": [100, 10_000]}
    assert answer(evplat.sweep(case, vary, strategies="uncontrolled", jobs=1)) == (
        "With no load shed and nobody short, of 100 to 10,000 vehicles: uncontrolled hosts 100."
    )
