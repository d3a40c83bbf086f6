"""What reading a log has to tell."""

from dataclasses import dataclass, field

from offline_linrl._util import warn


@dataclass
class Notes:
    every: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # Those that could make a verdict false, and stand beside it.
    quiet: bool = False

    def add(self, *notes: str) -> None:
        """A rule that was applied."""
        self.every += notes

    def assume(self, note: str) -> None:
        """A guess that the user should check."""
        self.add(note)
        if not self.quiet:
            warn(note)

    def alarm(self, note: str) -> None:
        self.assume(note)
        self.warnings.append(note)
