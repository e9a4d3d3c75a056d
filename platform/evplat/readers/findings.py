"""The choices, warnings and dropped rows that reading a file reports to the user."""

from collections.abc import Mapping
from dataclasses import dataclass, field

ALERT = "WARNING: "
"""Starts a warning of an assumption that would change the results greatly if it were wrong."""


@dataclass
class Findings:
    understood: dict[str, str] = field(default_factory=dict)
    guesses: list[str] = field(default_factory=list)
    """Choices that the data supports, each with the key that overrides it."""
    warnings: list[str] = field(default_factory=list)
    """Assumptions that the data cannot confirm. A run repeats these in its results."""
    left_out: dict[str, int] = field(default_factory=dict)
    examples: dict[str, list[int]] = field(default_factory=dict)
    """For each reason, the first rows left out, counted from 1 below the header."""
    default_zone: str | None = None
    """The zone that its times fell back on, if neither the file nor its keys give one."""
    local_zone: str | None = None
    """The zone or offset of its times, if the file or its keys give one other than UTC."""

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def record_columns(self, by_role: Mapping[str, str | list[str] | None]) -> None:
        for role, names in by_role.items():
            if names:
                named = " + ".join(names) if isinstance(names, list) else names
                self.understood[role.replace("_", " ")] = named

    def leave_out(self, reason: str, rows: list[int]) -> None:
        if rows:
            self.left_out[reason] = self.left_out.get(reason, 0) + len(rows)
            self.examples.setdefault(reason, [row + 1 for row in rows[:5]])
