"""The smoother's settings."""

from dataclasses import dataclass

from hybridest.errors import require


@dataclass(frozen=True)
class SmootherOptions:
    """Settings that few models need to change."""

    hypotheses: int = 4
    """Gaussians kept for each mode."""
    gate: float = 5.0
    """A reading this many standard deviations from its prediction is wild. `inf` trusts all."""
    max_gap: float | None = None
    """Seconds of silence after which to start afresh. By default, 200 typical intervals."""

    def __post_init__(self) -> None:
        require(self.hypotheses in range(1, 33), "hypotheses must be a whole number from 1 to 32")
        require(self.gate >= 2, "gate must be at least 2 standard deviations")
        require(self.max_gap is None or self.max_gap > 0, "max_gap must be positive")
