"""One direction for each slot of a stay, where a linear model would go both ways at once."""

import numpy as np

from evplat.arrays import Bools, Floats, Ints

# Slots at one price are interchangeable, so branching on more directions can take hours.
MOST_CELLS_WITH_DIRECTIONS = 20


def discharging_turns(vehicle: Ints, time_in: Floats, time_out: Floats) -> Bools:
    """The cells that are to discharge, if those that spend time on both ways take turns.

    A cell is a vehicle in a slot of its stay. They are in order of vehicle, and then of slot.
    """
    share = np.divide(time_out, time_in + time_out, out=0 * time_in, where=time_out > 1e-9)
    total = np.cumsum(share)
    total -= (total - share)[np.searchsorted(vehicle, vehicle)]
    # A turn to discharge comes late, since charging too little would leave a driver short.
    return np.asarray(np.floor(total + 0.25) > np.floor(total - share + 0.25))
