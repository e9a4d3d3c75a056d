"""Refusals that name a remedy, which is first tried on the file."""

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Generic, Protocol, Self, TypeAlias, TypeVar

from evplat.errors import InputError, listing

Remedy: TypeAlias = Mapping[str, str | int | list[str] | dict[str, str]]
"""Keys to add to a file's table."""

MOST_REMEDIES = 30
_MOST_STEPS = 4
_FEW = 6
_NAMING = ("column", "time", "arrival", "departure", "duration", "energy", "power", "sheet")


class Doubt(InputError):
    """A refusal that keys may settle. Its message is the cause alone until they are tried.

    `lead` and `after` stand around the remedies that work, and `otherwise` in their place if none
    does. `best_only` is for guesses at one truth, of which only the best fit may be offered.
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
        advice = f"{self.lead} {spelt(remedies)}{self.after}" if remedies else self.otherwise
        return InputError(f"{self}. {advice}" if advice else str(self))


def choices(key: str, values: Iterable[str]) -> list[Remedy]:
    return [{key: value} for value in values]


def spelt(remedies: Sequence[Remedy]) -> str:
    """Alternatives as a case would have them."""
    key, *more = {key for remedy in remedies for key in remedy}
    if more:
        return ", or ".join(
            " and ".join(f"{key} = {toml(value)}" for key, value in remedy.items())
            for remedy in remedies
        )
    values = [remedy[key] for remedy in remedies]
    if len(values) > 1 and key == "timezone" and not all(map(_keeps_its_clock, values)):
        return "timezone to the file's own zone"  # zones that change their clocks together
    if len(values) > 1 and key in _NAMING and all(isinstance(one, str) for one in values):
        return f"{key} to one of: {listing(map(repr, values), most=MOST_REMEDIES)}"
    return f"{key} = {' or '.join(map(toml, values))}"


def _keeps_its_clock(zone: object) -> bool:
    return str(zone).startswith(("UTC", "Etc/"))


def toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{toml(key)} = {toml(one)}" for key, one in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


class _Keyed(Protocol):
    def with_keys(self, remedy: Remedy) -> Self: ...


File = TypeVar("File", bound=_Keyed)
Reading = TypeVar("Reading")


class Adviser(Generic[File, Reading]):
    """Reads a file, and reads it again under each remedy before offering that.

    `flaws` counts what is wrong with a reading, such as gaps; infinity rules it out.
    """

    def __init__(self, read: Callable[[File], Reading], flaws: Callable[[Reading], float]) -> None:
        self._read = read
        self._flaws = flaws

    def read(self, file: File) -> Reading:
        try:
            return self._read(file)
        except Doubt as doubt:
            remedies = self.working(file, doubt)
            if doubt.remedies and not (remedies or doubt.otherwise):
                raise self._dead_end(file, doubt) from None
            raise doubt.offering(remedies) from None

    def _dead_end(self, file: File, doubt: Doubt) -> InputError:
        """No remedy works, so name the fault that the likeliest one comes to."""
        for _ in range(_MOST_STEPS):
            try:
                file = file.with_keys(doubt.remedies[0])
                self._read(file)
                break
            except Doubt as further:
                if not further.remedies or further.otherwise:
                    return further.offering([])
                doubt = further
            except InputError as error:
                return error
        return doubt.offering([])

    def attempt(self, file: File, remedy: Remedy) -> Reading | None:
        try:
            return self._read(file.with_keys(remedy))
        except InputError:
            return None

    def working(self, file: File, doubt: Doubt) -> list[Remedy]:
        """The remedies that give a sound reading, alone or with those offered next."""
        steps = _MOST_STEPS if len(doubt.remedies) <= _FEW or doubt.best_only else 0
        flaws = [self._flaws_after(file, remedy, doubt, steps) for remedy in doubt.remedies]
        most = min(flaws, default=0) if doubt.best_only else float("inf")
        return [
            remedy
            for remedy, count in zip(doubt.remedies, flaws, strict=True)
            if count <= most and count < float("inf")
        ]

    def _flaws_after(self, file: File, remedy: Remedy, doubt: Doubt, steps: int) -> float:
        """Each further key that is needed counts as a flaw. Past `steps`, they are not tried."""
        try:
            file = file.with_keys(remedy)
            return self._flaws(self._read(file))
        except Doubt as further:
            if _gist(further) == _gist(doubt) and "where" not in remedy:
                return float("inf")
            # A remedy that the next one takes back is none.
            taken = remedy.keys() - {"where"}
            following = [one for one in further.remedies if not taken & one.keys()]
            if not steps:
                return 1 if following else float("inf")
            flaws = (self._flaws_after(file, one, further, steps - 1) for one in following[:_FEW])
            return 1 + next((count for count in flaws if count < float("inf")), float("inf"))
        except InputError:
            return float("inf")


def _gist(doubt: Doubt) -> tuple[str, set[str]]:
    return re.sub(r"\d", "", str(doubt)), {key for remedy in doubt.remedies for key in remedy}
