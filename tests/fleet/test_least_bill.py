"""The least bill of random sites, against a plain model that shares no code with evplat."""

from itertools import combinations

import highspy
import linopy
import numpy as np
import pytest

import evplat
from sites import figures, site_case

DAYS = 4
HOURS = 24 * DAYS
SHARE = DAYS / 31


class RandomSite:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        arrivals = rng.integers(0, HOURS - 12, 14)
        stays = rng.integers(2, 12, 14)
        self.sessions = [
            (int(at), int(at + stay), round(rng.uniform(1, 6 * stay), 2))
            for at, stay in zip(arrivals, stays, strict=True)
        ]
        self.price, self.tariff = rng.uniform(20, 200, 24), rng.uniform(10, 80, 24)
        self.building = rng.uniform(2, 12, 24)
        self.solar = np.clip(rng.uniform(10, 30) * np.sin((np.arange(24) - 6) / 4), 0, None)
        self.battery = {
            "kwh": rng.uniform(5, 40),
            "kw": rng.uniform(3, 15),
            "charge_efficiency": rng.uniform(0.85, 1),
            "discharge_efficiency": rng.uniform(0.85, 1),
            "discharge_wear": rng.uniform(0, 30),
        }
        self.edges = np.cumsum(rng.uniform(3, 7, 6)).tolist()
        self.fees = np.cumsum(rng.uniform(2, 25, 7)).tolist()
        self.evening_price = rng.uniform(0, 8)

    def case(self, folder, strategy):
        steps = [
            {"up_to_kw": kw, "price": fee}
            for kw, fee in zip(self.edges, self.fees[:-1], strict=True)
        ]
        charges = [
            {"steps": [*steps, {"price": self.fees[-1]}], "highest_days": 3},
            {"price_per_kw": self.evening_price, "interval_minutes": 120, "from": "16:00"},
        ]
        return site_case(
            folder,
            self.sessions,
            days=DAYS,
            strategy=strategy,
            market__day_ahead_price=self.price.tolist(),
            building_kw=self.building.tolist(),
            solar_kw=self.solar.tolist(),
            battery=self.battery,
            terms={"import_tariff": self.tariff.tolist(), "demand_charges": charges},
        )

    def least_bill(self):
        model, battery = highspy.Highs(), self.battery
        model.silent()
        model.setOptionValue("mip_rel_gap", 1e-9)
        load = [[] for _ in range(HOURS)]
        for arrival, departure, kwh in self.sessions:
            powers = [model.addVariable(0, 10) for _ in range(arrival, departure)]
            model.addConstr(sum(powers) == kwh)
            for hour, kw in enumerate(powers, arrival):
                load[hour].append(kw)
        bill, stored, meter = 0, 0, []
        daily = [model.addVariable() for _ in range(DAYS)]
        for hour in range(HOURS):
            into, out = model.addVariable(0, battery["kw"]), model.addVariable(0, battery["kw"])
            gain = into * battery["charge_efficiency"] - out * (1 / battery["discharge_efficiency"])
            before, stored = stored, model.addVariable(0, battery["kwh"])
            model.addConstr(stored == before + gain)
            clock, imported = hour % 24, model.addVariable()
            net = into - out + sum(load[hour]) + float(self.building[clock] - self.solar[clock])
            model.addConstr(imported >= net)
            model.addConstr(daily[hour // 24] >= net)
            bill += net * (self.price[clock] / 1000) + imported * (self.tariff[clock] / 1000)
            bill += out * (battery["discharge_wear"] / 1000)
            meter.append(net)
        evening = model.addVariable()
        for hour in range(0, HOURS, 2):
            if hour % 24 >= 16:
                model.addConstr(2 * evening >= meter[hour] + meter[hour + 1])
        chosen = [model.addBinary() for _ in self.fees]
        model.addConstr(sum(chosen) == 1)
        edge = sum(one * kw for one, kw in zip(chosen, [*self.edges, 500], strict=True))
        for three in combinations(daily, 3):
            model.addConstr(sum(three) <= 3 * edge)
        fee = sum(one * fee for one, fee in zip(chosen, self.fees, strict=True))
        model.minimize(bill + (fee + evening * self.evening_price) * SHARE)
        assert model.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return model.getObjectiveValue()


@pytest.mark.parametrize("seed", range(8))
def test_perfect_foresight_pays_the_least_bill(tmp_path, seed):
    site = RandomSite(seed)
    own = figures(evplat.run(site.case(tmp_path, "perfect-foresight")))
    assert own["sessions_short"] == 0
    assert -own["profit"] == pytest.approx(site.least_bill(), abs=1e-4)


def test_the_fleet_block_finds_the_same_plan_by_either_method(tmp_path):
    plans = []

    class Solver(evplat.Strategy):
        foresight = True

        def bid(self, view):
            whole = view.whole_run
            plans.append(whole.cheapest_plan())
            for method in ("columns", "vehicles"):
                fleet = whole.fleet(linopy.Model())
                fleet.model.add_objective(-fleet.cost(whole.price), sense="max")
                plans.append(fleet.solve(method))
            raise evplat.InputError("enough")

    with pytest.raises(evplat.InputError, match="enough"):
        evplat.run(RandomSite(1).case(tmp_path, "uncontrolled"), strategies={"a": Solver()})
    cheapest, *blocks = plans
    assert [-plan.objective for plan in blocks] == pytest.approx([cheapest.objective] * 2, abs=1e-3)
