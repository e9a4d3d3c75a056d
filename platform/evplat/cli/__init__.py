"""The command line. It parses, calls and prints; heavy imports wait until a command needs them."""

import atexit
import gc
import logging
import os
import sys

from evplat.errors import EvplatError, InputError, describe_full_disk

_OBJECTS_BETWEEN_COLLECTIONS = 20_000


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from evplat.cli.terminal import complain

        complain(record.getMessage(), "yellow")


def main() -> None:
    # The matrices are small, and parallel work is done by processes. Threads only contend.
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    # Imports make a million objects that stay. Searching them for garbage would take a second.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    from evplat.cli.commands import app
    from evplat.cli.terminal import complain

    logger, handler = logging.getLogger("evplat"), _Warnings()
    logger.addHandler(handler)
    try:
        app()
    except EvplatError as error:
        complain(f"Error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        complain("Error: out of memory. Use fewer vehicles, or a longer step.")
        sys.exit(1)
    except OSError as error:
        if not (cause := describe_full_disk(error)):
            raise
        complain(f"Error: {cause}")
        sys.exit(1)
    finally:
        logger.removeHandler(handler)
