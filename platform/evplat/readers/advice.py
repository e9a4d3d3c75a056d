"""Input errors that offer keys as remedies, each of which is first tested on the file."""

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Generic, Protocol, Self, TypeAlias, TypeVar

from evplat.errors import InputError, listing

Remedy: TypeAlias = Mapping[str, str | int | list[str] | dict[str, str]]
"""Keys to add to a file's table."""

MOST_REMEDIES = 30
_MOST_STEPS = 4
_MOST_FOLLOWED = 6
_NAMING = ("column", "time", "arrival", "departure", "duration", "energy", "power", "sheet")


class AmbiguityError(InputError):
    """An input error that further keys may resolve. `Adviser` tries them before they are offered.

    `lead` and `after` stand around the remedies that work, and `otherwise` replaces them if none
    does. With `best_only`, only the remedies with the fewest defects are offered.
    """

    def __init__(
        self,
        cause: str,
        remedies: Iterable[Remedy] = (),
        *,
        lead: str = "Set",
        after: str = "",
        otherwise: str = "",
        best_only: bool = False,
    ) -> None:
        super().__init__(cause)
        self.remedies = list(remedies)[:MOST_REMEDIES]
        self.lead = lead
        self.after = after
        self.otherwise = otherwise
        self.best_only = best_only

    def offering(self, remedies: Sequence[Remedy]) -> InputError:
        advice = (
            f"{self.lead} {format_remedies(remedies)}{self.after}" if remedies else self.otherwise
        )
        return InputError(f"{self}. {advice}" if advice else str(self))


def choices(key: str, values: Iterable[str]) -> list[Remedy]:
    return [{key: value} for value in values]


def format_remedies(remedies: Sequence[Remedy]) -> str:
    """Format alternative remedies as the keys would be written in a case."""
    key, *more = {key for remedy in remedies for key in remedy}
    if more:
        return ", or ".join(
            " and ".join(f"{key} = {to_toml(value)}" for key, value in remedy.items())
            for remedy in remedies
        )
    values = [remedy[key] for remedy in remedies]
    if len(values) > 1 and key == "timezone" and not all(map(_is_fixed_offset, values)):
        return "timezone to the file's own zone"  # zones that change their clocks together
    if len(values) > 1 and key in _NAMING and all(isinstance(one, str) for one in values):
        return f"{key} to one of: {listing(map(repr, values), most=MOST_REMEDIES)}"
    return f"{key} = {' or '.join(map(to_toml, values))}"


def _is_fixed_offset(zone: object) -> bool:
    return str(zone).startswith(("UTC", "Etc/"))


def to_toml(value: object) -> str:
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{to_toml(key)} = {to_toml(one)}" for key, one in value.items())
        return "{ " + pairs + " }"
    return json.dumps(value, ensure_ascii=False)


class _Keyed(Protocol):
    def with_keys(self, remedy: Remedy) -> Self: ...


File = TypeVar("File", bound=_Keyed)
Reading = TypeVar("Reading")


class Adviser(Generic[File, Reading]):
    """Reads a file. On an ambiguity, it tests each remedy by reading the file again with it.

    `defects` counts a reading's faults, such as gaps. Infinity rules the reading out.
    """

    def __init__(
        self, read: Callable[[File], Reading], defects: Callable[[Reading], float]
    ) -> None:
        self._read = read
        self._defects = defects

    def read(self, file: File) -> Reading:
        try:
            return self._read(file)
        except AmbiguityError as ambiguity:
            remedies = self.working_remedies(file, ambiguity)
            if ambiguity.remedies and not (remedies or ambiguity.otherwise):
                raise self._underlying_error(file, ambiguity) from None
            raise ambiguity.offering(remedies) from None

    def _underlying_error(self, file: File, ambiguity: AmbiguityError) -> InputError:
        """Follow the first remedy to the error that it ends in, when no remedy works."""
        for _ in range(_MOST_STEPS):
            try:
                file = file.with_keys(ambiguity.remedies[0])
                self._read(file)
                break
            except AmbiguityError as further:
                if not further.remedies or further.otherwise:
                    return further.offering([])
                ambiguity = further
            except InputError as error:
                return error
        return ambiguity.offering([])

    def attempt(self, file: File, remedy: Remedy) -> Reading | None:
        try:
            return self._read(file.with_keys(remedy))
        except InputError:
            return None

    def working_remedies(self, file: File, ambiguity: AmbiguityError) -> list[Remedy]:
        """The remedies under which the file can be read, alone or with further keys."""
        steps = (
            _MOST_STEPS if len(ambiguity.remedies) <= _MOST_FOLLOWED or ambiguity.best_only else 0
        )
        defects = [
            self._defects_after(file, remedy, ambiguity, steps) for remedy in ambiguity.remedies
        ]
        most = min(defects, default=0) if ambiguity.best_only else float("inf")
        return [
            remedy
            for remedy, count in zip(ambiguity.remedies, defects, strict=True)
            if count <= most and count < float("inf")
        ]

    def _defects_after(
        self, file: File, remedy: Remedy, ambiguity: AmbiguityError, steps: int
    ) -> float:
        """Count the defects under a remedy, plus one for each of up to `steps` further keys."""
        try:
            file = file.with_keys(remedy)
            return self._defects(self._read(file))
        except AmbiguityError as further:
            if _signature(further) == _signature(ambiguity) and "where" not in remedy:
                return float("inf")
            # Skip further remedies that would set this remedy's keys again.
            taken = remedy.keys() - {"where"}
            following = [one for one in further.remedies if not taken & one.keys()]
            if not steps:
                return 1 if following else float("inf")
            defects = (
                self._defects_after(file, one, further, steps - 1)
                for one in following[:_MOST_FOLLOWED]
            )
            return 1 + next((count for count in defects if count < float("inf")), float("inf"))
        except InputError:
            return float("inf")


def _signature(ambiguity: AmbiguityError) -> tuple[str, set[str]]:
    keys = {key for remedy in ambiguity.remedies for key in remedy}
    return re.sub(r"\d", "", str(ambiguity)), keys
