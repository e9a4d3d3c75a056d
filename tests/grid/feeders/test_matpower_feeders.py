"""MATPOWER cases as feeders, against MATPOWER's own branch equations."""

import numpy as np
import pytest
from scipy.optimize import fsolve

import evplat
from streets import EVENING, notes
from support import small_case

# From, to, r, x, b, rating, tap, shift. The second is a transformer that is tapped on its low side.
BRANCHES = [
    (1, 2, 0.01, 0.03, 0.02, 5, 0, 0),
    (3, 2, 0.02, 0.2, 0.01, 2, 0.97, 0),
    (3, 7, 0.3, 0.1, 0, 0, 0, 0),
]
LOADS_KVA = {1: 0, 2: 900 + 300j, 3: 200 + 50j, 7: 400 + 100j}
KV = {1: 11, 2: 11, 3: 0.4, 7: 0.4}


def written(folder):
    buses = [
        f"{bus} {3 if bus == 1 else 1} {kva.real} {kva.imag} 0 0 1 1 0 {KV[bus]} 1 1.1 0.9;"
        for bus, kva in LOADS_KVA.items()
    ]
    branches = [
        f"{a} {b} {r} {x} {c} {mva} 0 0 {tap} {shift} 1 -360 360;"
        for a, b, r, x, c, mva, tap, shift in BRANCHES
    ]
    text = ["function mpc = town", "mpc.baseMVA = 10;", "mpc.bus = [", *buses, "];"]
    text += ["mpc.gen = [1 0 0 10 -10 1.02 100 1 10 0];", "mpc.branch = [", *branches, "];"]
    (folder / "town.m").write_text("\n".join([*text, "mpc.bus(:, 3:4) = mpc.bus(:, 3:4) / 1e3;"]))
    return str(folder / "town.m")


def voltages_pu(vehicles_kw):
    at, admittance = list(LOADS_KVA).index, np.zeros((4, 4), complex)
    for one, other, r, x, b, _, tap, _ in BRANCHES:
        series, ratio, ends = 1 / (r + 1j * x), tap or 1, [at(one), at(other)]
        own = series + 0.5j * b
        admittance[np.ix_(ends, ends)] += [
            [own / ratio**2, -series / ratio],
            [-series / ratio, own],
        ]
    load = (np.array(list(LOADS_KVA.values())) + np.array([0, 0, 0, vehicles_kw])) / 1e4

    def mismatch(parts):
        volts = np.r_[1.02, parts.view(complex)]
        return (volts * (admittance @ volts).conj() + load)[1:].view(float)

    return np.abs(np.r_[1.02, fsolve(mismatch, np.tile([1.0, 0], 3), xtol=1e-12).view(complex)])


def test_a_case_in_kw_without_costs_is_a_feeder(tmp_path):
    fleet = {"strategy": "uncontrolled", "feeder": "f", "node": 7, "fleet": EVENING}
    results = evplat.run(small_case(feeders__f={"source": written(tmp_path)}, aggregators__a=fleet))
    evening = results.voltages[results.voltages.time.dt.hour == 18]
    assert evening.node.tolist() == ["1", "2", "3", "7"]
    assert evening.vm_pu.values == pytest.approx(voltages_pu(60), abs=1e-7)
    assert set(results.table("loadings").element) == {"line 1-2", "transformer 3-2"}
    assert "without a rating" in notes(results)
