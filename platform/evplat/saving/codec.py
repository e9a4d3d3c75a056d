"""Values as a JSON tree and raw array memory, and back.

Unlike a pickle, it holds no function, and reading it calls no constructor that it names. What was
shared is shared again, and an array keeps its strides and whether it is read-only, so arithmetic on
it rounds as before.
"""

import json
from collections import deque
from collections.abc import Callable, Mapping
from datetime import date, datetime, timedelta, tzinfo
from enum import Enum
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from scipy import sparse

from evplat.saving.classes import KnownClasses, StateError, slots_of

_ATOMS = {type(None), bool, int, float, str}
_UNFINISHED = object()
_READING_FAULTS = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    RecursionError,
    OverflowError,
)


class Encoded(NamedTuple):
    tree: bytes
    memory: list[np.ndarray]
    """Bytes. They are the live arrays' own, so write or copy them before those change."""

    @property
    def size(self) -> int:
        return len(self.tree) + sum(map(len, self.memory))

    def copy(self) -> "Encoded":
        return Encoded(self.tree, [one.copy() for one in self.memory])


class _Form(NamedTuple):
    """How a class that cannot be filled in afterwards is taken apart, and made again."""

    kind: type
    parts: Callable[[Any], Any]
    make: Callable[..., Any]


def _zone_name(zone: tzinfo | None) -> str | None:
    if zone is None:
        return None
    if not (isinstance(zone, ZoneInfo) or hasattr(zone, "zone") or str(zone) == "UTC"):
        _refuse(zone)
    return str(zone)


def _refuse(value: object) -> None:
    raise StateError(f"{value!r:.60} is not plain data")


def _times(utc: np.ndarray, zone: str | None) -> pd.DatetimeIndex:
    times = pd.DatetimeIndex(utc)
    return times.tz_localize("UTC").tz_convert(ZoneInfo(zone)) if zone else times


def _generator(state: dict[str, Any]) -> np.random.Generator:
    bits = np.random.PCG64()
    bits.state = state  # type: ignore[assignment]
    return np.random.Generator(bits)


def _generator_state(rng: np.random.Generator) -> list[Any]:
    if type(rng.bit_generator) is not np.random.PCG64:
        _refuse(rng)
    return [rng.bit_generator.state]


def _compressed(kind: type) -> _Form:
    return _Form(
        kind,
        lambda one: [(one.data, one.indices, one.indptr), tuple(map(int, one.shape))],
        lambda arrays, shape: kind(arrays, shape),
    )


_FORMS = {
    "tuple": _Form(tuple, list, lambda *items: items),
    "set": _Form(set, list, lambda *items: set(items)),
    "frozenset": _Form(frozenset, list, lambda *items: frozenset(items)),
    "deque": _Form(deque, lambda one: [list(one), one.maxlen], deque),
    "proxy": _Form(MappingProxyType, lambda one: [dict(one)], MappingProxyType),
    "range": _Form(range, lambda one: [one.start, one.stop, one.step], range),
    "slice": _Form(slice, lambda one: [one.start, one.stop, one.step], slice),
    "bytes": _Form(bytes, lambda one: [one.hex()], bytes.fromhex),
    "path": _Form(type(Path()), lambda one: [str(one)], Path),
    "date": _Form(date, lambda one: [one.toordinal()], date.fromordinal),
    "timedelta": _Form(timedelta, lambda one: [one.days, one.seconds, one.microseconds], timedelta),
    "zone": _Form(ZoneInfo, lambda one: [one.key], ZoneInfo),
    "datetime": _Form(datetime, lambda one: [pd.Timestamp(one)], pd.Timestamp.to_pydatetime),
    "timestamp": _Form(
        pd.Timestamp,
        lambda one: [one.to_datetime64(), _zone_name(one.tz)],
        lambda utc, zone: _times(np.array([utc]), zone)[0],
    ),
    "duration": _Form(pd.Timedelta, lambda one: [one.to_timedelta64()], pd.Timedelta),
    "times": _Form(pd.DatetimeIndex, lambda one: [one.values, _zone_name(one.tz)], _times),
    "generator": _Form(np.random.Generator, _generator_state, _generator),
    "csc": _compressed(sparse.csc_array),
    "csr": _compressed(sparse.csr_array),
}
_TAGS = {form.kind: tag for tag, form in _FORMS.items()}


def encode(value: object, classes: KnownClasses, rebuilt: Mapping[str, object] = {}) -> Encoded:
    """The objects in `rebuilt` are saved by name alone. Raises StateError for what is not data."""
    encoder = _Encoder(classes, rebuilt)
    try:
        tree = json.dumps(encoder.node(value), separators=(",", ":"), check_circular=False)
    except RecursionError:
        raise StateError("it is nested too deeply") from None
    return Encoded(tree.encode(), encoder.memory)


def decode(encoded: Encoded, classes: KnownClasses, rebuilt: Mapping[str, object] = {}) -> Any:
    """The value, whose arrays take over the encoded memory."""
    try:
        return _Decoder(classes, rebuilt, encoded.memory).value(json.loads(encoded.tree))
    except _READING_FAULTS as error:
        raise StateError(f"it cannot be read ({error!r})") from None


class _Encoder:
    """A node is a JSON atom, or a list that starts with a tag. Objects are numbered as met."""

    def __init__(self, classes: KnownClasses, rebuilt: Mapping[str, object]) -> None:
        self.memory: list[np.ndarray] = []
        self._classes = classes
        self._known: dict[int, list[Any]] = {
            id(one): ["rebuilt", name] for name, one in rebuilt.items()
        }
        self._met: list[object] = []
        """Keeps each alive, so that no id is used twice."""
        self._unfinished: set[int] = set()
        self._memory_at: dict[int, int] = {}

    def node(self, value: Any) -> Any:
        kind = type(value)
        if kind in _ATOMS:
            return value
        if known := self._known.get(key := id(value)):
            if key in self._unfinished:
                raise StateError(f"a {kind.__name__} holds itself")
            return known
        self._known[key] = ["same", len(self._met)]
        self._met.append(value)
        if kind is np.ndarray:
            return self._array(value)
        if kind is list:
            return ["list", *map(self.node, value)]
        if kind is dict:
            return ["dict", [*map(self.node, value)], [*map(self.node, value.values())]]
        if isinstance(value, np.generic):
            return ["scalar", _plain(value.dtype).str, value.tobytes().hex()]
        if tag := _TAGS.get(kind):
            return [tag, *self._parts(key, _FORMS[tag].parts(value))]
        name = self._classes.name_of(kind)
        if isinstance(value, Enum):
            return ["member", name, value.name]
        if isinstance(value, tuple):
            return ["record", name, *self._parts(key, value)]
        own = getattr(value, "__dict__", {})
        try:
            slots = [one.__get__(value) for one in slots_of(kind)]
        except AttributeError as error:
            raise StateError(str(error)) from None
        return ["object", name, list(own), [*map(self.node, own.values())], *map(self.node, slots)]

    def _parts(self, key: int, parts: Any) -> list[Any]:
        self._unfinished.add(key)
        nodes = [*map(self.node, parts)]
        self._unfinished.remove(key)
        return nodes

    def _array(self, array: np.ndarray) -> list[Any]:
        """A view is saved as a place in its base, so that writing to either still shows in both."""
        dtype, base = _plain(array.dtype), array
        while isinstance(base.base, np.ndarray):
            base = base.base
        offset = 0 if base is array or not array.size else array.ctypes.data - base.ctypes.data
        is_writable = array.flags.writeable
        if not base.flags.forc and not np.may_share_memory(base, base.ravel("K")):
            array = base = array.copy()
            offset = 0
        if id(base) not in self._memory_at:
            self._memory_at[id(base)] = len(self.memory)
            self.memory.append(base.ravel("K").view(np.uint8))
        place = self._memory_at[id(base)]
        return ["array", place, dtype.str, array.shape, array.strides, offset, is_writable]


class _Decoder:
    def __init__(
        self, classes: KnownClasses, rebuilt: Mapping[str, object], memory: list[np.ndarray]
    ) -> None:
        self._classes = classes
        self._rebuilt = rebuilt
        self._memory = memory
        self._met: list[Any] = []

    def value(self, node: Any) -> Any:
        if type(node) is not list:
            return node
        tag, *parts = node
        if tag == "same":
            return self._met[parts[0]]
        if tag == "rebuilt":
            return self._rebuilt[parts[0]]
        number = len(self._met)
        self._met.append(_UNFINISHED)
        if tag == "list":
            items = self._met[number] = list[Any]()
            items.extend(map(self.value, parts))
        elif tag == "dict":
            entries = self._met[number] = dict[Any, Any]()
            entries.update(
                zip([*map(self.value, parts[0])], map(self.value, parts[1]), strict=True)
            )
        elif tag == "object":
            self._object(number, *parts)
        else:
            self._met[number] = self._built_from_parts(tag, parts)
        return self._met[number]

    def _object(self, number: int, name: str, keys: list[str], values: Any, *slots: Any) -> None:
        made: Any = object.__new__(self._classes.named(name))
        self._met[number] = made
        if keys:
            vars(made).update(zip(keys, map(self.value, values), strict=True))
        for slot, node in zip(slots_of(type(made)), slots, strict=True):
            slot.__set__(made, self.value(node))

    def _built_from_parts(self, tag: str, parts: list[Any]) -> Any:
        if tag == "array":
            return self._array(*parts)
        if tag == "scalar":
            dtype = _plain(np.dtype(parts[0]))
            return np.frombuffer(bytes.fromhex(parts[1]), dtype)[0] if parts[1] else np.str_()
        if tag == "member":
            return vars(self._classes.named(parts[0]))["_member_map_"][parts[1]]
        if tag == "record":
            return tuple.__new__(self._classes.named(parts[0]), [*map(self.value, parts[1:])])
        return _FORMS[tag].make(*map(self.value, parts))

    def _array(
        self, place: int, dtype: str, shape: Any, strides: Any, offset: int, is_writable: bool
    ) -> np.ndarray:
        kind, memory = _plain(np.dtype(dtype)), self._memory[place]
        # NumPy checks that the strides stay inside the memory, unless that is empty.
        if not len(memory) and np.prod(shape, dtype=object):
            raise ValueError("an array has no memory")
        array: np.ndarray = np.ndarray(shape, kind, memory, offset, strides)
        array.setflags(write=is_writable)
        return array


def _plain(dtype: np.dtype) -> np.dtype:
    if dtype.kind not in "biufcMmUS":
        raise StateError(f"an array of {dtype} is not plain data")
    return dtype
