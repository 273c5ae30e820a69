"""What a search may spend, and what it proves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from hybridest.errors import require

FINISHED, NOT_SEARCHED = "finished", "not searched"
TIME_LIMIT, NODE_LIMIT, MEMORY_LIMIT, INTERRUPTED = (
    "time limit",
    "node limit",
    "memory limit",
    "interrupted",
)


class SearchState(NamedTuple):
    cost: float
    lower_bound: float
    nodes: int
    seconds: float


@dataclass(frozen=True)
class SearchLimits:
    """A search that no time limit cuts short gives the same answer on any number of threads."""

    tolerance: float | None = None
    """The relative gap that counts as proof. By default 0.001, or 0.01 for minimax."""
    time_limit: float | None = 60.0
    node_limit: int | None = None
    threads: int | None = None
    """By default every core, up to eight."""
    progress: Callable[[SearchState], None] | None = None

    def __post_init__(self) -> None:
        require(
            self.tolerance is None or 0 <= self.tolerance < 1,
            "the tolerance must be from 0 to below 1",
        )
        require(
            self.time_limit is None or self.time_limit >= 0, "the time limit must be zero or more"
        )
        require(
            self.node_limit is None or self.node_limit >= 0, "the node limit must be zero or more"
        )
        require(self.threads is None or self.threads >= 1, "threads must be at least 1")


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """Nothing in the region searched costs less than `lower_bound`."""

    cost: float
    lower_bound: float
    certified: bool
    """The cost is within the tolerance of the lower bound, or is zero but for rounding."""
    stopped: str
    """finished, time limit, node limit, memory limit, interrupted, or not searched"""
    nodes: int
    seconds: float

    @property
    def gap(self) -> float:
        return (
            (self.cost - self.lower_bound) / abs(self.cost)
            if self.cost
            else float(self.lower_bound < 0)
        )


def rounding_notes(proof: Certificate) -> list[str]:
    """For a search that would have closed its gap in exact arithmetic."""
    note = (
        "double precision cannot settle whether this is the optimum: the errors are too small "
        "beside the numbers. Subtract any large offset, or allow a larger tolerance"
    )
    return [note] * (proof.stopped == FINISHED and not proof.certified)
