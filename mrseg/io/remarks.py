"""What there is to say about one input, in sentences that begin with its name."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace

from mrseg.errors import InputError
from mrseg.warning_codes import Code, CodedWarning

COPY_AGAIN = "Copy, download or convert it again."


@dataclass
class Remarks:
    """Collects warnings and notes while an input is read, and words its refusal."""

    name: str
    path: str | None = None  # a refusal gives the whole path, since names repeat in a cohort
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def warn(self, code: Code, predicate: str) -> None:
        self.warnings.append(CodedWarning(code, f"{self.name} {predicate}"))

    def note(self, predicate: str) -> None:
        self.notes.append(f"{self.name} {predicate}")

    def refusal(self, predicate: str) -> InputError:
        return InputError(f"{self.path or self.name} {predicate}")

    def about(self, path: str) -> Remarks:
        """Return remarks that share these lists, for another file of the same image."""
        if path == self.path:
            return self
        return replace(self, path=f"{path} (part of {self.name})")

    @classmethod
    def on_file(cls, path: str) -> Remarks:
        return cls(os.path.basename(path), path)
