"""What there is to say about one input, in sentences that begin with its name."""

from __future__ import annotations

from dataclasses import dataclass, field

from mrseg.errors import InputError


@dataclass
class Remarks:
    """Collects warnings and notes while an input is read, and words its refusal."""

    name: str
    path: str | None = None  # a refusal gives the whole path, since names repeat in a cohort
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def warn(self, predicate: str) -> None:
        self.warnings.append(f"{self.name} {predicate}")

    def note(self, predicate: str) -> None:
        self.notes.append(f"{self.name} {predicate}")

    def refusal(self, predicate: str) -> InputError:
        return InputError(f"{self.path or self.name} {predicate}")
