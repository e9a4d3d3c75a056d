"""Taking large fleets through a step at the same time, each on a thread of its own.

Their work is in NumPy, kernels and solvers, which let other threads run. Within a step they do not
depend on each other, so the results are those of taking them in turn.
"""

import os
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeAlias

from evplat.case.inputs import Inputs
from evplat.simulation.participant import Participant

_FEWEST_VEHICLES = 50_000
"""For each fleet. Below it, the time goes to Python itself, which runs one thread at a time."""

Map: TypeAlias = Callable[[Callable[[Participant], Any], Iterable[Participant]], Iterable[Any]]
"""As the built-in `map`."""


def choose_map(inputs: Inputs, participants: Collection[Participant]) -> Map:
    """On threads if every aggregator gains by it, and no feeder joins them."""

    def on_threads(work: Callable[[Participant], Any], each: Iterable[Participant]) -> list[Any]:
        earlier = len(inputs.notes)
        futures = [threads.submit(work, one) for one in each]
        wait(futures)  # for all, also if one has failed
        inputs.notes[earlier:] = sorted(set(inputs.notes[earlier:]))  # in a fixed order
        return [one.result() for one in futures]

    cores = os.cpu_count() or 1
    threads = ThreadPoolExecutor(2 * cores)  # they start at first use, and end with the map
    is_worth_it = min(cores, len(participants)) > 1 and all(map(_suits_a_thread, participants))
    return on_threads if is_worth_it and not inputs.case.feeders else map


def _suits_a_thread(one: Participant) -> bool:
    is_large = (one.context.settings.fleet.vehicles or 0) >= _FEWEST_VEHICLES
    return is_large and vars(type(one.controller.strategy.instance)).get("thread_safe", False)
