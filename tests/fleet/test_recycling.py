import numpy as np

from evplat.fleet.physics.recycling import recycled_copy


def _address(values):
    return values.__array_interface__["data"][0]


def test_memory_is_used_again_only_when_no_part_of_a_copy_is_held():
    ones, twos = np.ones((15, 70_000)), np.full((15, 70_000), 2.0)
    first = recycled_copy(ones)
    address, one_row = _address(first), first[3, ::2]
    del first
    second = recycled_copy(twos)
    assert (one_row == 1).all()
    assert (second == 2).all()
    del one_row
    third = recycled_copy(ones[:, 1:])
    assert _address(third) == address
    assert (second == 2).all()
    assert np.array_equal(third, ones[:, 1:])
