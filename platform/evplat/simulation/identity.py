"""What tells one run's code, case and files from another's."""

import hashlib
import sys
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

from evplat.bundled_files import bundled
from evplat.case.references import input_files
from evplat.case.schema import Case
from evplat.saving.classes import KnownClasses, StateError
from evplat.saving.codec import encode
from evplat.simulation.loop import Simulation
from evplat.strategy.registry import Registry

LIBRARIES = ("evplat", "numpy", "pandas", "linopy", "highspy", "clarabel", "pypsa", "pandapower")


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def input_checksums(case: Case) -> dict[str, str]:
    """Of every file that a run reads, by its path."""
    return {str(path): checksum(path) for path in input_files(case)}


@cache
def library_versions() -> dict[str, str]:
    return {name: version(name) for name in LIBRARIES}


@cache
def code_version() -> str:
    """A hash of the source of evplat and its plugins, and of the numerical libraries' versions."""
    digest = hashlib.sha256(repr(library_versions()).encode())
    plugins = {
        getattr(plugin, "__name__", "").partition(".")[0]
        for plugin in Registry().manager.get_plugins()
    }
    sources = sorted(bundled("networks").rglob("*.csv"))
    for package in ["evplat", *sorted(plugins)]:
        sources += source_files(package)
    for path in sources:
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def source_files(package: str) -> list[Path]:
    """Of a package or a module that is loaded."""
    file = Path(getattr(sys.modules.get(package), "__file__", None) or "")
    files = sorted(file.parent.rglob("*.py")) if file.name == "__init__.py" else [file]
    return list(filter(Path.is_file, files))


def identity_of(simulation: Simulation, given: Collection[str]) -> dict[str, str]:
    """A hash of each key and file of a new simulation.

    `given` names the aggregators whose strategy is an object, which is hashed too.
    """
    case = simulation.inputs.case
    identity = case_identity(case) | input_checksums(case)
    for name in given:
        strategy = simulation.participants[name].controller.strategy
        kind, digest = type(strategy.instance), hashlib.sha256(repr(strategy.options).encode())
        for base in kind.__mro__:
            digest.update(base.__qualname__.encode())
            for path in source_files(base.__module__):
                digest.update(path.read_bytes())
        # What it was built with may differ too.
        with suppress(StateError):
            memory = encode(vars(strategy.instance), KnownClasses([strategy.instance]))
            digest.update(b"".join([memory.tree, *map(bytes, memory.memory)]))
        identity[f"the strategy given to {name}"] = digest.hexdigest()
    return identity


def case_identity(case: Case) -> dict[str, str]:
    """A hash of the value of each key, by its dotted name."""

    def entries(place: str, value: object) -> Iterator[tuple[str, str]]:
        if isinstance(value, dict):
            for key, inner in value.items():
                yield from entries(f"{place}.{key}" if place else key, inner)
        else:
            yield place, hashlib.sha256(repr(value).encode()).hexdigest()[:16]

    return dict(entries("", case.model_dump(mode="json")))
