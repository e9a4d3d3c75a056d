"""Saving a run as it goes, and going on from the latest save."""

import logging
import shutil
import signal
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import pyarrow as pa
from filelock import FileLock, Timeout

from evplat.errors import InputError, listing
from evplat.saving.classes import StateError
from evplat.saving.codec import Encoded
from evplat.saving.files import read_state, write_state
from evplat.simulation import snapshots
from evplat.simulation.identity import code_version
from evplat.simulation.loop import Simulation
from evplat.simulation.row_journal import JournalEnd, RowJournal
from evplat.simulation.stopping import Stopped

FOLDER = ".checkpoint"
EVERY_S = 3.0
"""The least work between two saves."""
MOST_SHARE = 0.02
"""Of a run's time, that saving may take. A large state is saved less often."""
_BYTES_A_SECOND = 2e8
_MOST_UNWRITTEN_BYTES = 8_000_000
_log = logging.getLogger(__name__)


class Position(NamedTuple):
    done: int = 0
    """The steps that are done."""
    simulate_s: float = 0.0


class Checkpoints:
    """One run's folder of checkpoints: its two latest states, and its result rows so far.

    Entering restores the new simulation, if asked to. The folder goes when the block ends well.
    `identity` holds all that the results depend on beside the code, each under a name for messages.
    """

    def __init__(
        self,
        folder: Path,
        simulation: Simulation,
        identity: Mapping[str, str],
        *,
        resume: bool,
        is_quiet: bool = False,
    ) -> None:
        self._folder = folder
        self._simulation = simulation
        self._identity = dict(identity)
        self._resumes = resume
        self._is_quiet = is_quiet
        self._tell = _log.info if is_quiet else _log.warning
        self._journal = RowJournal(folder / "rows")
        self._lock = FileLock(folder / "lock", timeout=0, thread_local=False)
        self._made = [path for path in (folder, *folder.parents) if not path.exists()]
        self._latest: Path | None = None
        self._started = self._last = time.perf_counter()
        self._next_cost_s = 0.0
        self._problem = snapshots.why_unsavable(simulation)
        """Why the latest save failed, or none can be made."""
        self.is_on = self._problem is None
        self.spent_s = 0.0
        """On saving, so far."""
        self.saved: Position | None = None

    def __enter__(self) -> Self:
        try:
            if self._states() and not self._acquire():
                if self._resumes and not self._is_quiet:
                    raise InputError(f"the run cannot be resumed: {self._problem}")
            elif self._resumes:
                self._resume()
            elif self._states():
                self._set_aside()
        except BaseException:
            self._lock.release()
            raise
        if self.is_on:
            self._simulation.tables.on_append = self._add_rows
        self._started = self._last = time.perf_counter()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.keep_no_more_rows()
        if self._lock.is_locked and (error is None or not self._states()):
            shutil.rmtree(self._folder, ignore_errors=True)
        self._lock.release()
        for path in self._made:
            with suppress(OSError):  # it is kept unless it is empty
                path.rmdir()
        if isinstance(error, KeyboardInterrupt):
            number = error.number if isinstance(error, Stopped) else signal.SIGINT
            raise Stopped(self._what_is_saved(), number) from None

    @property
    def is_due(self) -> bool:
        now = time.perf_counter()
        return self.is_on and now - self._last >= EVERY_S and self._is_cheap(now)

    def save(self, position: Position, *, only_if_cheap: bool = False) -> None:
        """If it fails, the run goes on and the last checkpoint stays.

        Before the first save, its cost is judged by the state's size.
        """
        started = time.perf_counter()
        try:
            encoded = snapshots.take(self._simulation, self._simulation.tables.waiting)
            self._next_cost_s = self._next_cost_s or encoded.size / _BYTES_A_SECOND
            if self.is_on and (self._is_cheap(started) or not only_if_cheap) and self._acquire():
                self._write(position, encoded)
                self._next_cost_s = time.perf_counter() - started
        except StateError as error:
            if self._problem is None:
                self._tell(f"No checkpoint could be saved, since {error}. The run goes on.")
            self._problem = str(error)
        except OSError as error:
            self._give_up(f"{self._folder} cannot be written: {error.strerror}")
        self._last = time.perf_counter()
        self.spent_s += self._last - started

    def keep_no_more_rows(self) -> None:
        self._simulation.tables.on_append = None

    def _write(self, position: Position, encoded: Encoded) -> None:
        self._journal.write()
        header = {"code": code_version(), "identity": self._identity}
        path = self._folder / f"state-{position.done:09d}"
        write_state(path, header | {"at": position, "rows": self._journal.end}, encoded)
        for old in set(self._states()) - {path, self._latest}:
            old.unlink()
        self._latest, self.saved, self._problem = path, position, None

    def _what_is_saved(self) -> str:
        if self.saved:
            share = self.saved.done / self._simulation.step_count
            return f"The run is saved at {share:.0%}. To go on, repeat the command with --resume."
        return "Nothing is saved" + (f", since {self._problem}." if self._problem else ".")

    def _is_cheap(self, now: float) -> bool:
        return self.spent_s + self._next_cost_s <= MOST_SHARE * (now - self._started)

    def _add_rows(self, table: str, rows: pa.Table) -> None:
        self._journal.add(table, rows)
        if self._journal.unwritten_bytes > _MOST_UNWRITTEN_BYTES:
            started = time.perf_counter()
            try:
                if self._acquire():
                    self._journal.write(durably=False)
            except OSError as error:
                self._give_up(f"{self._folder} cannot be written: {error.strerror}")
            self.spent_s += time.perf_counter() - started

    def _acquire(self) -> bool:
        try:
            if not self._lock.is_locked:
                self._folder.mkdir(parents=True, exist_ok=True)
                self._lock.acquire()
        except Timeout:
            self._give_up(f"another run is writing to {self._folder}")
        except (OSError, NotImplementedError) as error:
            self._give_up(f"{self._folder} cannot be locked: {error}")
        return self._lock.is_locked

    def _give_up(self, problem: str) -> None:
        self._tell(f"This run saves no more checkpoints, since {problem}.")
        self._problem, self.is_on = problem, False
        self.keep_no_more_rows()

    def _states(self) -> list[Path]:
        """The latest first."""
        return sorted(self._folder.glob("state-*"), reverse=True)

    def _resume(self) -> None:
        simulation, states = self._simulation, self._states()
        for path in states:
            try:
                header, encoded = read_state(path)
                self._refuse_another(header)
                self._journal.check(end := JournalEnd(*header["rows"]))
                snapshot = snapshots.opened(simulation, encoded)
            except StateError as error:
                instead = (
                    "The run starts afresh" if path == states[-1] else "The one before is used"
                )
                _log.warning(f"{path} is of no use: {error}. {instead}.")
                continue
            snapshots.put(simulation, snapshot)
            self._journal.replay(end, simulation.tables)
            simulation.tables.waiting = snapshot.extra
            self._latest, self.saved = path, Position(*header["at"])
            self._tell(f"Resuming at {self.saved.done / simulation.step_count:.0%} of the run.")
            return
        if self._problem:
            self._tell(f"The run starts from its beginning, since {self._problem}.")

    def _refuse_another(self, header: dict[str, Any]) -> None:
        theirs, ours = header["identity"], self._identity
        if changed := sorted(key for key in theirs | ours if theirs.get(key) != ours.get(key)):
            cause = f"of another case or other files. These differ: {listing(changed)}"
        elif header["code"] != code_version():
            cause = "from another version of evplat, its plugins or its libraries"
        else:
            return
        raise InputError(
            f"the checkpoint in {self._folder} is {cause}. It is left as it is. To start afresh, "
            "leave out --resume, or choose another --out"
        )

    def _set_aside(self) -> None:
        """Hours of work must not go because a flag was forgotten."""
        aside = self._folder.with_name(f"{self._folder.name}-earlier")
        self._lock.release()
        shutil.rmtree(aside, ignore_errors=True)
        self._folder.rename(aside)
        _log.warning(
            f"This run starts afresh, as --resume was not given. The checkpoint of an earlier one "
            f"is now in {aside}. To go on from it, stop this run and rename it to "
            f"{self._folder.name}."
        )
