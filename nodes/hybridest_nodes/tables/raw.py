"""A file's cells before they are interpreted. Every format is first brought to this."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

CHUNK_ROWS = 8192


class Chunk(NamedTuple):
    lines: Sequence[int]
    columns: Sequence[Any]  # each a sequence of strings, or an array of numbers or dates


@dataclass
class RawTable:
    names: list[str]
    chunks: Callable[[], Iterator[Chunk]]
    facts: dict[str, Any]  # how the file was understood
    notes: dict[str, None] = field(default_factory=dict)  # an ordered set, filled while reading
    unit: str = "line"
    rate: float | None = None  # if the file states one
