"""Constraints on single vehicles, through the fleet block."""

import linopy
import numpy as np
import pytest

from evplat import Vehicles, testing

PRICE = [90, 80, 70, 60, 10, 20]


def block(cars):
    view = testing.bid_view(PRICE, cars)
    fleet = view.fleet(linopy.Model())
    fleet.model.add_objective(fleet.cost(view.price))
    return fleet


def two_cars():
    return testing.vehicles([8, 4], 6, 5, arrival_slot=[0, 1], id=[7, 3], charge_efficiency=1.0)


@pytest.mark.parametrize("method", ["auto", "columns", "vehicles"])
def test_half_of_each_need_comes_within_three_hours(method):
    cars = two_cars()
    fleet = block(cars)
    soon = fleet.by_vehicle(np.arange(6) < cars.arrival_slot[:, None] + 3)
    early_kwh = (fleet.vehicle_charge_kw * soon).sum("slot")
    fleet.model.add_constraints(early_kwh >= fleet.by_vehicle(cars.need_kwh / 2))
    plan = fleet.solve(method)
    assert plan.schedule_kw == pytest.approx(np.array([[0, 0, 4, 0, 4, 0], [0, 0, 0, 2, 2, 0]]))
    assert fleet.vehicle_energy_kwh.solution.sel(vehicle=3).values == pytest.approx(
        [0, 0, 0, 2, 4, 4]
    )


def test_a_floor_on_one_battery_binds_and_a_redundant_one_changes_nothing():
    cars = testing.vehicles(0, 6, 5, energy_kwh=[10, 10], discharge_kw=5, discharge_efficiency=0.8)
    free = block(cars).solve()
    fleet = block(cars)
    fleet.model.add_constraints(fleet.vehicle_discharge_kw >= 0)
    assert fleet.solve().objective == pytest.approx(free.objective)
    fleet.model.add_constraints(fleet.vehicle_energy_kwh.sel(vehicle=1) >= 7.5)
    assert np.minimum(fleet.solve().schedule_kw, 0).sum(axis=1) == pytest.approx([-8, -2])


def test_a_day_without_vehicles_still_solves():
    fleet = block(Vehicles.none(1.0))
    assert fleet.vehicle_charge_kw.shape == (0, 6)
    assert not fleet.solve().net_mw.any()


def test_other_vehicles_cannot_silently_drop_the_constraints():
    fleet = block(two_cars())
    fleet.model.add_constraints(fleet.vehicle_charge_kw <= 3)
    with pytest.raises(ValueError, match="new model"):
        fleet.update(two_cars())
