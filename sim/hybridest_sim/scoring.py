"""How well an estimate matches the truth."""

from dataclasses import dataclass, field

import numpy as np

from hybridest import Event, Trajectory
from hybridest.arrays import Matrix
from hybridest.errors import require
from hybridest.model.model import equations_of
from hybridest_sim.simulator import Simulation


@dataclass(frozen=True)
class Score:
    mode_accuracy: float
    rms_error: dict[str, float]
    coverage: dict[str, float]
    """The share of true states inside the 95% band."""
    part_accuracy: dict[str, float] = field(default_factory=dict)


def _errors(truth: Simulation, estimate: Trajectory) -> Matrix:
    """Angles differ the short way round, and q and −q are one rotation."""
    errors, equations, at = estimate.mean - truth.state, equations_of(truth.model), 0
    for one in (*equations.declared.states.values(), *equations.outputs.values()):
        own, at = slice(at, at + len(one.columns)), at + len(one.columns)
        if one.kind == "rotation":
            ours, true = estimate.mean[:, own][:, :4], truth.state[:, own][:, :4]
            errors[:, own][:, :4] = ours - true * np.copysign(
                1, np.sum(ours * true, 1, keepdims=True)
            )
        if one.kind in ("rotation", "angle"):
            errors[:, own] = (errors[:, own] + np.pi) % (2 * np.pi) - np.pi
    return errors


def separate_events(truth: Simulation) -> list[Event]:
    """Without those within a sample of the one before, which no estimate can tell from it."""
    interval = np.ptp(truth.t) / max(len(truth.t) - 1, 1)
    gaps = np.diff([-np.inf, *(event.t for event in truth.events)])
    return [event for event, gap in zip(truth.events, gaps, strict=True) if gap >= interval]


def score(truth: Simulation, estimate: Trajectory, skip: float = 0.5) -> Score:
    """Leaves out the first `skip` seconds; and, for states, the sample on either side of a reset,
    where the error says only on which side of a sample the reset was put."""
    require(np.array_equal(truth.t, estimate.t), "the estimate is not for this simulation's times")
    settled = truth.t >= truth.t[0] + skip
    clear = settled.copy()
    for after in np.searchsorted(truth.t, [event.t for event in truth.events if event.reset]):
        clear[max(after - 1, 0) : after + 1] = False
    require(clear.any(), "no samples are left to score")
    error = _errors(truth, estimate)[clear]
    inside = np.abs(error) <= 1.96 * estimate.std[clear]
    return Score(
        float(np.mean((estimate.mode == truth.mode)[settled])),
        dict(zip(estimate.states, np.sqrt(np.mean(error**2, 0)).tolist(), strict=True)),
        dict(zip(estimate.states, inside.mean(0).tolist(), strict=True)),
        {
            part: float(np.mean((estimate.part_mode(part) == modes)[settled]))
            for part, modes in truth.parts.items()
        },
    )
