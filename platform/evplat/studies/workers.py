"""Running jobs in this process, in local processes, or on a Dask cluster."""

import logging
import os
import queue
import signal
import threading
import warnings
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, Future, wait
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

from evplat.errors import EvplatError, InputError
from evplat.studies.jobs import Job, Outcome, work, work_on_parcel

Finished: TypeAlias = Generator[tuple[str, Outcome], None, None]

_CONNECT_S = 10
_FIRST_WORKER_S = 60
_SAVING_S = 10
_WATCH_S = 2.0
_SINGLE_THREADED = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
# loky takes a worker that has grown by 0.3 GB for one that leaks, and the imports alone do that.
_WORKER_ENVIRONMENT = _SINGLE_THREADED | {"LOKY_MAX_MEMORY_LEAK_SIZE": "3e9"}


class Workers:
    """Where jobs run. Local processes last between rounds, since starting them takes seconds."""

    def __init__(self, processes: int | None, scheduler: str | None) -> None:
        self.processes = processes
        self._scheduler = scheduler
        self._local: list[_Worker] = []

    def finish(self, jobs: dict[str, Job]) -> Finished:
        """Each job's key and outcome, as it finishes."""
        if self._scheduler and jobs:
            yield from _on_cluster(jobs, self._scheduler)
        elif (count := min(self.processes or _cores(), len(jobs))) > 1:
            self._local += [_Worker() for _ in range(count - len(self._local))]
            yield from _in_processes(jobs, self._local[:count])
        else:
            for key, job in jobs.items():
                yield key, work(job.case, job.subjects, job.checkpoints, job.task)

    def close(self) -> None:
        saving = [run for worker in self._local if (run := worker.ask_to_save())]
        wait(saving, timeout=_SAVING_S)
        for worker in self._local:
            worker.stop()


def _cores() -> int:
    from loky import cpu_count

    return int(cpu_count())


def _in_processes(jobs: dict[str, Job], workers: "list[_Worker]") -> Finished:
    # No job is lost when loky replaces a worker, so there is nothing to tell the user.
    warnings.filterwarnings("ignore", "A worker (was restarted|stopped) while", module="loky")
    waiting: queue.SimpleQueue[tuple[str, Job] | None] = queue.SimpleQueue()
    done: queue.SimpleQueue[tuple[str, Outcome]] = queue.SimpleQueue()
    for item in [*jobs.items(), *[None] * len(workers)]:
        waiting.put(item)

    def serve(worker: _Worker) -> None:
        while item := waiting.get():
            key, job = item
            done.put((key, worker.run(job)))

    for worker in workers:
        threading.Thread(target=serve, args=[worker], daemon=True).start()
    for _ in jobs:
        yield done.get()


class _Worker:
    """A process with an executor of its own, so that its death takes only its own job with it."""

    def __init__(self) -> None:
        self._executor: Any = None
        self._is_stopped = False
        self._process_id = 0
        self._running: Future[Outcome] | None = None

    def run(self, job: Job) -> Outcome:
        from loky import ProcessPoolExecutor

        for _ in range(2):
            if self._is_stopped:
                return {"error": "the study was interrupted"}
            try:
                if self._executor is None:
                    self._executor = ProcessPoolExecutor(1, timeout=30, env=_WORKER_ENVIRONMENT)
                # A process that was idle for long has been replaced.
                self._process_id = self._executor.submit(os.getpid).result()
                running = self._executor.submit(
                    work, job.case, job.subjects, job.checkpoints, job.task
                )
                self._running = running if job.checkpoints else None
                return dict(running.result())
            except KeyboardInterrupt:
                self._is_stopped = True
            except BrokenExecutor:
                self._executor = None
            except Exception as error:
                return {"error": repr(error)}
        return {"error": "its process died twice. It may have run out of memory"}

    def ask_to_save(self) -> "Future[Outcome] | None":
        """Returns the run under way, if there is one that will now save itself and end."""
        self._is_stopped = True
        if self._running is None or self._running.done():
            return None
        with suppress(OSError):
            os.kill(self._process_id, signal.SIGTERM)
        return self._running

    def stop(self) -> None:
        self._is_stopped = True
        if executor := self._executor:
            executor.shutdown(kill_workers=True)


def _on_cluster(jobs: dict[str, Job], address: str) -> Finished:
    """Run jobs on a Dask cluster. Each carries its files, so any worker can take it over."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise InputError(
            "--scheduler needs the package `distributed`: pip install distributed"
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler: no Dask scheduler answers at {address} ({error})") from None
    with client, _watching_workers(client, address):
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
        except TimeoutError:
            raise InputError(
                f"--scheduler: {address} has no workers. Start one with `dask worker {address}`"
            ) from None
        keys = {
            client.submit(work_on_parcel, job.parcel(), pure=False): key
            for key, job in jobs.items()
        }
        for future in as_completed(keys, loop=client.loop):
            if future.cancelled():
                raise EvplatError(
                    "the Dask scheduler went away. Run the same command again to do the rest"
                )
            try:
                yield keys[future], future.result()
            except KilledWorker:
                died = "every worker that tried it died. It may have run out of memory"
                yield keys[future], {"error": died}
            except Exception as error:
                yield keys[future], {"error": f"a worker could not run it: {error!r}"}


@contextmanager
def _watching_workers(client: Any, address: str) -> Iterator[None]:
    """Say so whenever the cluster has no workers, since Dask would wait for one in silence."""
    stopping = threading.Event()

    def watch() -> None:
        had_workers = True
        # If the scheduler goes away, the thread that waits for results reports it.
        with suppress(Exception):
            while not stopping.is_set():
                has_workers = bool(client.nthreads())
                if had_workers and not has_workers:
                    logging.getLogger(__name__).warning(
                        f"{address} has no workers. Waiting for one: `dask worker {address}`"
                    )
                had_workers = has_workers
                stopping.wait(_WATCH_S)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        stopping.set()
        watcher.join(_WATCH_S)
