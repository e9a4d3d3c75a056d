"""What a reader tells the user about a file."""

from dataclasses import dataclass, field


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

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def leave_out(self, reason: str, rows: list[int]) -> None:
        if rows:
            self.left_out[reason] = self.left_out.get(reason, 0) + len(rows)
            self.examples.setdefault(reason, [row + 1 for row in rows[:5]])
