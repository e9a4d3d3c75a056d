"""Folders for work in progress, which the next run clears away if this one is killed."""

import secrets
import shutil
import weakref
from contextlib import suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock

# Some network file systems have no locks. Nothing is cleared away there.
_NO_LOCK = (OSError, NotImplementedError)
_RANDOM_PART = "[a-z0-9_]" * 8


class ScratchFolder:
    """A new folder in `parent`, in use for as long as the file beside it is locked.

    The system frees a lock however its process ends. So a folder whose lock is free was abandoned,
    and one that another run is still writing is left alone.
    """

    def __init__(self, parent: Path, prefix: str) -> None:
        _clear_abandoned(parent, prefix)
        self.path = parent / f"{prefix}{secrets.token_hex(4)}"
        lock = _lock_of(self.path)
        self._remove = weakref.finalize(self, _remove, self.path, lock)
        # The lock comes first, so that no other run ever finds the folder without it.
        with suppress(*_NO_LOCK):
            lock.acquire()
        try:
            self.path.mkdir(mode=0o700)
        except OSError:
            self.close()
            raise

    def close(self) -> None:
        """Remove it now. Otherwise it goes with this object."""
        self._remove()


def _clear_abandoned(parent: Path, prefix: str) -> None:
    for folder in parent.glob(prefix + _RANDOM_PART):
        with suppress(*_NO_LOCK):
            lock = _lock_of(folder)
            lock.acquire()
            _remove(folder, lock)


def _lock_of(folder: Path) -> BaseFileLock:
    return FileLock(f"{folder}.lock", timeout=0, thread_local=False)


def _remove(folder: Path, lock: BaseFileLock) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    lock.release()
    with suppress(OSError):
        Path(lock.lock_file).unlink()
