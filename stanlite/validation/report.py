"""What a validation found."""

from dataclasses import asdict, dataclass
from typing import Any

from stanlite.errors import Location


@dataclass(frozen=True, slots=True)
class Comparison:
    """The worst relative `difference` in one quantity of one program, over `points` points.

    It is infinite where only one side has a number. `where` says where it was, with both values.
    """

    program: str
    quantity: str
    difference: float
    tolerance: float
    points: int
    where: str

    @property
    def passed(self) -> bool:
        return self.points > 0 and self.difference <= self.tolerance


@dataclass(frozen=True, slots=True)
class Mismatch:
    """The first statement that differs, if one could be singled out."""

    problem: str
    location: Location | None = None

    def __str__(self) -> str:
        if self.location is None:
            return self.problem
        return f"{self.location}: {self.problem}\n{self.location.underlined()}"


@dataclass(frozen=True, slots=True)
class Validation:
    """A model's numbers beside CmdStan's. It is true if it `passed`."""

    comparisons: tuple[Comparison, ...]
    cmdstan_version: str
    notes: tuple[str, ...] = ()
    mismatch: Mismatch | None = None

    @property
    def passed(self) -> bool:
        return all(comparison.passed for comparison in self.comparisons)

    def __bool__(self) -> bool:
        return self.passed

    @property
    def worst_difference(self) -> float:
        return max(comparison.difference for comparison in self.comparisons)

    def to_dict(self) -> dict[str, Any]:
        """The attributes by name."""
        return {
            "passed": self.passed,
            "worst_difference": self.worst_difference,
            "cmdstan_version": self.cmdstan_version,
            "comparisons": [asdict(item) | {"passed": item.passed} for item in self.comparisons],
            "notes": list(self.notes),
            "mismatch": self.mismatch and asdict(self.mismatch),
        }

    def __str__(self) -> str:
        width = max(len(item.quantity) for item in self.comparisons)
        lines = [f"{'program':<12}{'quantity':<{width}}  points  worst difference"]
        for item in self.comparisons:
            verdict = "" if item.passed else f"  FAILED: {item.where}"
            size = f"{item.difference:.1e}" if item.points or item.difference else "none"
            lines.append(f"{item.program:<12}{item.quantity:<{width}}  {item.points:>6}  {size}{verdict}")
        lines += [f"note: {note}" for note in self.notes]
        if self.mismatch:
            lines.append(str(self.mismatch))
        tolerance = max(item.tolerance for item in self.comparisons)
        verdict = "passed" if self.passed else "FAILED"
        return "\n".join(
            [*lines, f"{verdict} against CmdStan {self.cmdstan_version}, tolerance {tolerance:.0e}"]
        )
