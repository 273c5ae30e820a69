"""Which states the sensors cannot tell."""

import numpy as np

from hybridest.dynamics.system import compile_system, evaluate
from hybridest.model.model import Model, equations_of
from hybridest.model.points import points_of
from hybridest.smoothing.results import Trajectory

_POINTS_A_MODE = 8


def unobserved_states(model: Model, estimate: Trajectory) -> list[str]:
    """The states that can be changed, along the estimate, without any reading ever changing.

    The directions that sensors see, in any mode that was visited, are closed under the modes'
    dynamics; a state is observed if it lies among them. A reset that sets a state to a known value
    counts as seeing it.
    """
    system, count, index = (
        compile_system(model),
        equations_of(model).declared.states.size,
        estimate.mode_index,
    )
    size, sensors, points = (
        len(system.jump_covariance),
        system.rows,
        points_of(model, estimate.mean),
    )
    system.parameters[system.dt_slot] = system.period or np.diff(estimate.t).max(initial=0)
    system.inputs[:] = 1.0
    reporting = [k < 0 or model.measurements[k] in estimate.health for k in system.sensing.sensor]
    rows, dynamics = [], []

    def slopes(address: int, sample: int, height: int) -> np.ndarray:
        x, out = np.pad(points[sample], (0, size - count)), np.zeros((height, size))
        evaluate(system, address, estimate.t[sample], x, np.zeros(2 * height), out)
        return out[:, :count]

    for mode in np.unique(index):
        samples = np.flatnonzero(index == mode)
        for sample in samples[np.linspace(0, len(samples) - 1, _POINTS_A_MODE).astype(int)]:
            rows += list(slopes(system.sensors_at[mode], sample, sensors)[reporting])
            dynamics.append(slopes(system.rate_and_slope_at[mode], sample, size)[:count])
        for transition in range(system.first_exit[mode], system.first_exit[mode + 1]):
            if any(
                event.reset and event.from_mode == model.modes[mode] for event in estimate.events
            ):
                forgotten = ~slopes(system.reset_at[transition], samples[-1], size)[:count].any(1)
                rows += list(np.eye(count)[forgotten])
    basis = np.zeros((0, count))
    while rows:
        row = rows.pop()
        rest = row - row @ basis.T @ basis
        rest -= rest @ basis.T @ basis
        if np.linalg.norm(rest) > 1e-9 * np.linalg.norm(row):
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            for a in dynamics:
                moved = basis[-1] @ a
                rows.append(
                    np.where(np.abs(moved) > 1e-11 * (np.abs(basis[-1]) @ np.abs(a)), moved, 0)
                )
    names = equations_of(model).declared.states.coordinates
    return [name for name, seen in zip(names, (basis**2).sum(0), strict=True) if seen < 1 - 1e-6]
