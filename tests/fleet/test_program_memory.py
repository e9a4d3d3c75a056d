import gc
import weakref

import numpy as np

from evplat import FleetProgram, Vehicles


def test_a_program_with_cells_is_freed_without_a_garbage_collection():
    vehicles = Vehicles(departure_slot=[2, 3], target_kwh=5, charge_kw=4, discharge_kw=4)
    program = FleetProgram(vehicles, np.full(3, -1.0), np.ones(3), None)
    program.add_cells()
    alive = weakref.ref(program)
    gc.disable()
    try:
        del program
        assert alive() is None
    finally:
        gc.enable()
