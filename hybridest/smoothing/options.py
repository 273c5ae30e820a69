"""The smoother's settings."""

from dataclasses import dataclass
from numbers import Real

from hybridest import limits
from hybridest.errors import require
from hybridest.times import one_number


@dataclass(frozen=True)
class SmootherOptions:
    """Settings that few models need to change."""

    hypotheses: int = 4
    """Gaussians kept for each mode."""
    gate: float = 5.0
    """A reading this many standard deviations from its prediction is wild. `inf` trusts all."""
    max_gap: float | None = None
    """Seconds of silence after which to start afresh. By default, a pause is predicted through."""
    history: int = 256
    """A late sample is used if at most this many, or `lag`, have later stamps."""
    max_ahead: float | None = None
    """A stamp more seconds ahead than this waits for the next to confirm it. By default, ten usual
    intervals. `inf` trusts all."""

    def __post_init__(self) -> None:
        require(
            isinstance(self.hypotheses, Real) and self.hypotheses in range(1, 33),
            "hypotheses must be a whole number from 1 to 32",
        )
        require(
            isinstance(self.gate, Real) and self.gate >= 2,
            "gate must be at least 2 standard deviations",
        )
        require(
            isinstance(self.history, Real) and self.history in range(limits.LAG + 1),
            f"history must be a whole number of samples from 0 to {limits.LAG:,}",
        )
        for name in "max_gap", "max_ahead":
            if (given := getattr(self, name)) is not None:
                seconds = one_number(name, given)[1]
                require(seconds > 0, f"{name} must be positive")
                object.__setattr__(self, name, seconds)
