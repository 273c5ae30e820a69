"""How well an estimate matches the truth."""

from dataclasses import dataclass

import numpy as np

from hybridest import Trajectory
from hybridest.errors import require
from hybridest_sim.simulator import Simulation


@dataclass(frozen=True)
class Score:
    mode_accuracy: float
    rms_error: dict[str, float]
    coverage: dict[str, float]
    """The share of true states inside the 95% band."""


def score(truth: Simulation, estimate: Trajectory, skip: float = 0.5) -> Score:
    """Leaves out the first `skip` seconds; and, for states, the sample on either side of a reset,
    where the error says only on which side of a sample the reset was put."""
    require(np.array_equal(truth.t, estimate.t), "the estimate is not for this simulation's times")
    settled = truth.t >= truth.t[0] + skip
    clear = settled.copy()
    for after in np.searchsorted(truth.t, [event.t for event in truth.events if event.reset]):
        clear[max(after - 1, 0) : after + 1] = False
    require(clear.any(), "no samples are left to score")
    error = (estimate.mean - truth.state)[clear]
    inside = np.abs(error) <= 1.96 * estimate.std[clear]
    return Score(
        float(np.mean((estimate.mode == truth.mode)[settled])),
        dict(zip(estimate.states, np.sqrt(np.mean(error**2, 0)).tolist(), strict=True)),
        dict(zip(estimate.states, inside.mean(0).tolist(), strict=True)),
    )
