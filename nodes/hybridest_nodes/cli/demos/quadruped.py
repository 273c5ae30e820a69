"""The quadruped."""

from collections.abc import Mapping

import numpy as np

from hybridest import Trajectory
from hybridest.arrays import Vector
from hybridest_nodes.cli.demos.recorded import Report, Topics, by_name, column, estimate
from hybridest_nodes.cli.terminal import grid
from hybridest_nodes.plots.trajectories import plot_estimate
from hybridest_sim import load_model


def _score(
    ours: Trajectory, t: Vector, truth: Mapping[str, Vector], feet: Mapping[str, np.ndarray]
) -> dict[str, float]:
    """Over the samples that both have, and in the trunk's frame, which yaw's drift leaves alone."""
    _, rows, true_rows = np.intersect1d(ours.t, t, return_indices=True)
    columns = dict(zip(ours.states, ours.mean.T, strict=True))
    right = [
        (ours.part_mode(foot)[rows] == "stance") == (modes[true_rows] == "stance")
        for foot, modes in feet.items()
    ]
    names = [f"base_velocity_{axis}" for axis in "xyz"]
    error = np.array([columns[name][rows] - truth[name][true_rows] for name in names])
    return {
        "contact_accuracy": float(np.mean(right)),
        "velocity_error": float(np.sqrt(np.mean(np.sum(error**2, 0)))),
    }


def report(topics: Topics) -> Report:
    model, true = load_model("quadruped"), topics["sim/truth"]
    t, truth, feet = column(true, "timestamp"), by_name(true, "state"), by_name(true, "parts")
    estimates = {name: estimate(model, topics, "robot", name) for name in ("now", "smoothed")}
    scores = {name: _score(one, t, truth, feet) for name, one in estimates.items()}
    rows = [
        (f"robot/{name}", f"{one['contact_accuracy']:.1%}", f"{one['velocity_error']:.3f} m/s")
        for name, one in scores.items()
    ]
    down = np.array(list(feet.values())) == "stance"
    return Report(
        dict(scores),
        f"{np.sum(down[:, 1:] & ~down[:, :-1])} footfalls",
        grid(("topic", "contacts right", "velocity error (RMS)"), rows),
        lambda path, summary: plot_estimate(
            path, model, estimates["smoothed"], t, {}, truth, None, feet, summary
        ),
    )
