"""Saying what a reader left out, in one note for each cause."""

from collections.abc import Sequence

MOST_NAMED = 12


def listed(names: Sequence[str]) -> str:
    more = len(names) - MOST_NAMED
    return ", ".join(names[:MOST_NAMED]) + f" and {more} more" * (more > 0)


class Omissions:
    def __init__(self) -> None:
        self._names: dict[str, list[str]] = {}

    def add(self, name: str, cause: str) -> None:
        self._names.setdefault(cause, []).append(name)

    def notes(self) -> dict[str, None]:
        return {f"left out {listed(names)}: {cause}": None for cause, names in self._names.items()}

    def explain(self, refusal: str) -> str:
        """Where nothing is left, the notes are the reason."""
        return "; ".join([refusal, *self.notes()])
