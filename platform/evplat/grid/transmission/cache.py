"""Converted networks, kept in the user's cache folder so that later runs need not import PyPSA."""

import hashlib
import os
import pickle
import secrets
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from platformdirs import user_cache_path

from evplat.bundled_files import bundled
from evplat.errors import blame
from evplat.grid.transmission.loading import is_pypsa_format, load_network, refuse_unreadable

_LIBRARIES = ("evplat", "numpy", "pandapower", "pandas", "pypsa", "scipy")
_MOST_KEPT = 50
_DIGEST_BYTES = 32


class NetworkTables:
    """What the market reads of a converted `pypsa.Network`, under the same names."""

    def __init__(self, network: Any) -> None:
        self.snapshots = network.snapshots
        self.snapshot_weightings = network.snapshot_weightings
        self.meta = dict(network.meta)
        self.components = {}
        for one in network.components.values():
            if one.name != "Shape":  # it would import GeoPandas
                self.components[one.name] = SimpleNamespace(
                    static=one.static, dynamic=dict(one.dynamic), defaults=one.defaults
                )
                setattr(self, one.list_name, one.static)


def market_network(source: str) -> Any:
    """A `pypsa.Network` from PyPSA's own formats, and `NetworkTables` from any other."""
    if is_pypsa_format(source):
        return _with_per_unit_values(source)
    folder = Path(os.environ.get("EVPLAT_CACHE") or user_cache_path("evplat", appauthor=False))
    path = folder / f"{_fingerprint(source)}.network"
    if (tables := _read(path)) is None:
        tables = NetworkTables(_with_per_unit_values(source))
        with suppress(OSError):
            _write(tables, path)
    return tables


def _with_per_unit_values(source: str) -> Any:
    network = load_network(source)
    network.calculate_dependent_values()
    return network


def _fingerprint(source: str) -> str:
    """A digest of the source, of the code that converts it, and of the libraries' versions."""
    if source == "ieee30":
        files = sorted((bundled("networks") / source).glob("*.csv"))
    else:
        files = [Path(source)]
        with blame(source):
            refuse_unreadable(files[0])
    files += sorted(Path(__file__).parent.glob("*.py"))
    digest = hashlib.sha256(repr([files[0].suffix, *map(version, _LIBRARIES)]).encode())
    for file in files:
        digest.update(file.read_bytes())
    return digest.hexdigest()


def _read(path: Path) -> NetworkTables | None:
    """None if it is absent or damaged. Loading a pickle runs code, so it must be the user's own."""
    with suppress(Exception):
        is_own = not hasattr(os, "getuid") or path.stat().st_uid == os.getuid()
        content = path.read_bytes()
        digest, pickled = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if is_own and digest == hashlib.sha256(pickled).digest():
            tables: NetworkTables = pickle.loads(pickled)
            return tables
    return None


def _write(tables: NetworkTables, path: Path) -> None:
    """The file appears whole or not at all, since other runs may be reading it."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    for old in sorted(path.parent.glob("*.network"), key=os.path.getmtime)[:-_MOST_KEPT]:
        old.unlink()
    pickled, partial = pickle.dumps(tables), path.with_stem(secrets.token_hex())
    partial.write_bytes(hashlib.sha256(pickled).digest() + pickled)
    partial.replace(path)
