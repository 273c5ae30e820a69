"""What a user can say about a log that the file does not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from hybridest.errors import require

TimeUnit = Literal["s", "ms", "us", "ns", "min", "h"]
DateOrder = Literal["day-first", "month-first"]
Alignment = Literal["linear", "hold", "nearest"]
DecimalMark = Literal["point", "comma"]


@dataclass(frozen=True)
class ReadOptions:
    time: str | None = None
    """The time column."""
    map: Mapping[str, str] = field(default_factory=dict)
    """The column that stands for each name."""
    rate: float | None = None
    """Samples a second, for a log that has a sample number or no time at all."""
    time_unit: TimeUnit | None = None
    dates: DateOrder | None = None
    decimal: DecimalMark | None = None
    separator: str | None = None
    encoding: str | None = None
    topic: Sequence[str] = ()
    """The topics of a recording, or the sheet of a workbook."""

    def __post_init__(self) -> None:
        require(self.rate is None or 0 < self.rate < float("inf"), "--rate must be positive")
