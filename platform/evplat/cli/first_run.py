"""A first run has its usual loops compiled on another core, while it reads its case.

The other process only fills Numba's cache. Whatever it has not done in time, the run does itself.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from evplat.arrays import compile_kernel, is_kernel_cached
from evplat.fleet.physics import kernels as physics


@contextmanager
def compiling_ahead() -> Iterator[None]:
    helper = _start_helper()
    try:
        yield
    finally:
        if helper:
            helper.kill()  # Numba's files appear whole or not at all
            helper.wait()


def _start_helper() -> subprocess.Popen[bytes] | None:
    try:
        if (os.cpu_count() or 1) == 1 or is_kernel_cached(physics.run):
            return None
        # -P keeps the user's folder out of the module path.
        command = [sys.executable, "-P", "-m", __name__]
        return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    except (OSError, RuntimeError):  # the second is Numba's, where no cache can be written
        return None


def _compile_usual_loops() -> None:
    """Those that a run needs last come first, so that the two seldom work on the same one."""
    from evplat.fleet.physics import splitting
    from evplat.fleet.planning.methods import kernels as planning

    leaving = physics.satisfaction, physics.remove
    charging = splitting._level, physics.sample_soc, physics.run, splitting._bounds
    for loop in (*leaving, *charging, physics.admit, planning.fill, planning.tabulate):
        compile_kernel(loop)


if __name__ == "__main__":
    _compile_usual_loops()
