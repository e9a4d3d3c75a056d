"""Copies of a large fleet, in the memory of earlier copies that nobody holds any more.

A view gets a copy in every slot. The system hands out large blocks afresh each time, and clearing
their pages takes longer than the copying.
"""

import weakref

import numpy as np

from evplat.arrays import Floats

_FEWEST_VALUES = 1_000_000
_spare: list[Floats] = []


def recycled_copy(values: Floats) -> Floats:
    if values.size < _FEWEST_VALUES:
        if _spare:
            _spare.clear()
        return values.copy()
    try:
        memory = _spare.pop()
    except IndexError:
        memory = np.empty(0)
    if len(memory) < values.size:
        memory = np.empty(2 * values.size)  # pages that are never written cost nothing
    # Every slice of an array on a buffer keeps that array alive, so it ends only with the last.
    lent = np.frombuffer(memory.data, count=values.size)
    weakref.finalize(lent, _spare.append, memory)
    copy = lent.reshape(values.shape)
    copy[...] = values
    return copy
