"""Running the jobs of any study, and keeping each run as it finishes."""

import json
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from evplat.errors import EvplatError, InputError
from evplat.results.folder import check_destination, staging
from evplat.simulation.checkpoints import FOLDER
from evplat.simulation.running import Progress
from evplat.simulation.stopping import signals_raised
from evplat.studies.jobs import Job, Outcome
from evplat.studies.workers import Workers


class Runner:
    """Runs rounds of jobs on the same workers, and equal jobs only once. Close it after the last.

    Each run that succeeds is kept in `out/finished`, where the same command finds it again.
    """

    def __init__(
        self,
        out: str | Path | None,
        processes: int | None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.out = None if out is None else Path(out)
        self.outcomes: dict[str, Outcome] = {}
        """Of the rounds so far, by their jobs' fingerprints."""
        self._workers = Workers(processes, scheduler)
        self._progress = progress

    def check(self, files: list[str]) -> None:
        """Refuse, before any work, a bad `--jobs` or a folder that cannot take these files."""
        if self._workers.processes is not None and self._workers.processes < 1:
            raise InputError("--jobs must be at least 1")
        if self.out:
            check_destination(self.out, files)

    @property
    def reused(self) -> int:
        """How many runs were found finished in `out`."""
        return sum("is_reused" in outcome for outcome in self.outcomes.values())

    def run(self, jobs: list[Job]) -> list[Outcome]:
        """Each job's outcome, which may be an error. Equal jobs share one object."""
        checksums: dict[Path, str] = {}
        keys = [job.fingerprint(checksums) for job in jobs]
        outcomes = {
            key: kept for key in keys if (kept := self.outcomes.get(key) or self._load(key))
        }
        pending = {
            key: replace(job, checkpoints=self.out and self.out.absolute() / FOLDER / key)
            for key, job in zip(keys, jobs, strict=True)
            if key not in outcomes
        }
        with signals_raised(), closing(self._workers.finish(pending)) as finished:
            for key, outcome in finished:
                outcomes[key] = outcome
                self._keep(key, outcome)
                if self._progress:
                    self._progress(len(outcomes), len(set(keys)))
        if self.out:
            with suppress(OSError):  # it is kept unless it is empty
                (self.out / FOLDER).rmdir()
        self.outcomes |= outcomes
        return [outcomes[key] for key in keys]

    def run_or_raise(self, jobs: list[Job]) -> list[Outcome]:
        outcomes = self.run(jobs)
        for outcome in outcomes:
            if "error" in outcome:
                kind = InputError if outcome.get("is_bad_input") else EvplatError
                raise kind(outcome["error"])
        return outcomes

    def close(self) -> None:
        self._workers.close()

    def _load(self, key: str) -> Outcome | None:
        if self.out:
            with suppress(OSError, ValueError):
                saved = json.loads((self.out / "finished" / f"{key}.json").read_bytes())
                return {**saved, "is_reused": True}
        return None

    def _keep(self, key: str, outcome: Outcome) -> None:
        if self.out and "error" not in outcome:
            with staging(self.out) as stage:
                written = stage / f"{key}.json"
                written.write_text(json.dumps(outcome), encoding="utf-8")
                (self.out / "finished").mkdir(exist_ok=True)
                written.replace(self.out / "finished" / written.name)
