"""The result of a check."""

from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class Problem:
    """Something that must be put right. `code` is stable, and `message` names cause and cure."""

    code: str
    message: str


@dataclass
class Findings:
    """What a path holds, as `facts` for programs and a `summary` for people."""

    kind: str
    facts: dict[str, Any] = field(default_factory=dict)
    summary: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)

    def add_problem(self, code: str, message: str) -> None:
        self.problems.append(Problem(code, message))

    def to_dict(self) -> dict[str, Any]:
        problems = [asdict(problem) for problem in self.problems]
        return {**self.facts, "kind": self.kind, "warnings": self.warnings, "problems": problems}

    def lines(self) -> list[str]:
        return [
            *self.summary,
            *(f"Warning: {warning}" for warning in self.warnings),
            *(f"Problem: {problem.message}" for problem in self.problems),
            *([] if self.problems else ["No problem found."]),
        ]
