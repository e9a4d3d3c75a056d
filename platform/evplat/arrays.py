"""Array types, and the few array helpers that every layer needs."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from math import isfinite
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]

KW_PER_MW = 1000.0

_Part = TypeVar("_Part", bound="DataclassInstance")
_Function = TypeVar("_Function", bound=Callable[..., Any])


def frozen(values: ArrayLike) -> Floats:
    """A read-only copy that keeps no link to the array it came from."""
    copy = np.array(values, dtype=float)
    copy.setflags(write=False)
    return copy


def all_finite(values: Floats) -> bool:
    """Judged by the extremes, which is quicker for a slot's few values. NaN counts as both."""
    if not len(values):
        return True
    return isfinite(values.item(values.argmax())) and isfinite(values.item(values.argmin()))


def padded(values: Floats, length: int) -> Floats:
    """With zeros added at the end. `np.pad` takes twenty times as long."""
    whole = np.zeros(length)
    whole[: len(values)] = values
    return whole


def summed_by(group: ArrayLike, values: Floats, groups: int) -> Floats:
    """Slots by items, summed to slots by groups. `group` is each item's."""
    total = np.zeros((len(values), groups))
    np.add.at(total.T, np.asarray(group, np.int64), values.T)
    return total


def distinct(traits: Sequence[Floats | Ints]) -> tuple[Ints, Ints]:
    """The first item with each combination of traits, and which combination each item has."""
    key = np.zeros(len(traits[0]), np.int64)
    for trait in traits:
        values, place = np.unique(trait, return_inverse=True)
        key = key * len(values) + place
    _, first, combination = np.unique(key, return_index=True, return_inverse=True)
    return first, combination


def total_by(group: Ints, values: Floats, size: int) -> Floats:
    """The sum of the values in each of `size` groups."""
    return np.asarray(np.bincount(group, values, size), float)


def sliced(part: _Part, slots: slice | Ints) -> _Part:
    """A dataclass of values by slot, cut to some of the slots."""
    fields = {
        name: values[slots] if type(values) is np.ndarray else values
        for name, values in vars(part).items()
    }
    return assembled(type(part), fields)


def assembled(kind: type[_Part], fields: dict[str, object]) -> _Part:
    """A frozen dataclass that takes over these fields. Its `__init__` is too slow for each slot."""
    part = object.__new__(kind)
    object.__setattr__(part, "__dict__", fields)
    return part


def stream(seed: int, *names: object) -> np.random.Generator:
    """The random stream of one named source. No other source's draws can move it."""
    digest = hashlib.sha256(repr((seed, *map(str, names))).encode()).digest()
    return np.random.default_rng(int.from_bytes(digest))


def kernel(signature: str, *, simd: bool = False) -> Callable[[_Function], _Function]:
    """Compile a loop with Numba when it is first called, and cache it on disk if possible.

    The signature lists the arguments' types. `F1` is a one-dimensional float array that is only
    read, `I1` and `B1` the same of 64-bit and 8-bit integers, `W1`, `N1` and `U1` arrays of floats,
    integers and unsigned integers that are written, and `f` a float.

    With `simd` a loop can take several items at once. Its arrays must be contiguous, and dividing
    by zero gives infinity, as in NumPy.

    Each NumPy function or array expression in a kernel adds up to half a second to a first run.
    """

    def lazily(function: _Function) -> _Function:
        return cast("_Function", _Kernel(function, signature, simd))

    return lazily


def compile_kernel(loop: object) -> None:
    """Compile a kernel now, without calling it."""
    _ = cast("_Kernel", loop)._compiled


def is_kernel_cached(loop: object) -> bool:
    """Whether some version of a kernel is on disk."""
    import numba

    function = cast("_Kernel", loop)._function
    folder = Path(numba.njit(cache=True)(function).stats.cache_path)
    return any(folder.glob(f"*.{function.__name__}_*.nbi"))


class _Kernel:
    def __init__(self, function: Callable[..., Any], signature: str, simd: bool) -> None:
        self._function = function
        self._simd = simd
        self._signature = signature

    __call__ = property(attrgetter("_compiled"))  # a method would add a Python call to each

    @property
    def _numba_type_(self) -> Any:
        """Numba asks for this where one kernel calls another."""
        return self._compiled._numba_type_

    @cached_property
    def _compiled(self) -> Any:
        import numba

        dtypes = {"F": numba.float64, "I": numba.int64, "B": numba.int8}
        dtypes |= {"W": numba.float64, "N": numba.int64, "U": numba.uint64}
        layout, errors = ("C", "numpy") if self._simd else ("A", "python")
        arguments = tuple(
            numba.float64
            if word == "f"
            else numba.types.Array(dtypes[word[0]], int(word[1]), layout, word[0] not in "WNU")
            for word in self._signature.split()
        )
        # Numba freezes constants into its cache, and misses a change to one from another module.
        function = self._function
        used = [function.__globals__.get(name) for name in function.__code__.co_names]
        constants = repr([value for value in used if isinstance(value, int | float)])
        function.__qualname__ += "_" + hashlib.sha256(constants.encode()).hexdigest()[:8]
        options = {"nogil": True, "no_cfunc_wrapper": True, "error_model": errors}
        try:
            return numba.njit([arguments], cache=True, **options)(function)
        except Exception:  # the cache is damaged or cannot be written. Other errors come again
            with suppress(RuntimeError, OSError):
                numba.njit(cache=True)(function).recompile()  # which empties it
            return numba.njit([arguments], **options)(function)
