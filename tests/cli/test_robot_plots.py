"""Which models get the robot's plot, and what it shows."""

from contextlib import contextmanager

import numpy as np
import pytest

from hybridest import Model, Trajectory
from hybridest_nodes.plots import robots
from hybridest_nodes.plots.trajectories import plot_estimate
from hybridest_sim import load_model

STATES = {"position": 3, "velocity": 3, "attitude": "rotation"}
MODES = {"stance": {}, "swing": {}}
KEYS = {"states": STATES, "measurements": {"fix": {"value": "position", "std": 1.0}}}
SHOE = Model(**KEYS, modes=MODES, switching={"dwell": 1.0})
BIPED = Model(**KEYS, parts={"foot": {"each": ["left", "right"], "dwell": 1.0, "modes": MODES}})
T = np.arange(100) / 10


@pytest.fixture
def panels(monkeypatch):
    found, canvas = {}, robots.canvas

    @contextmanager
    def watched(*args):
        with canvas(*args) as figure:
            yield figure
        found.update({axes.get_title("left") or axes.get_ylabel(): axes for axes in figure.axes})

    monkeypatch.setattr(robots, "canvas", watched)
    return found


def walking(model, down):
    chances, mean = np.c_[down, ~down] * 1.0, np.outer(T, 1 + np.arange(len(model.states)))
    parts = {part: dict(zip(MODES, chances.T, strict=True)) for part in model.parts}
    own = chances[:, : len(model.modes)]
    return Trajectory(
        model.modes, model.states, T, own, mean, 0.1 + 0 * mean, [], {}, {}, 0, 0, parts=parts
    )


def bars(collection):
    return [
        (path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in collection.get_paths()
    ]


def test_only_a_model_that_walks_is_a_robot():
    assert robots.is_robot(SHOE) and robots.is_robot(BIPED)
    assert not robots.is_robot(load_model("hopper"))
    assert not robots.is_robot(Model(**KEYS, modes={"flying": {}}))


@pytest.mark.slow
def test_the_path_height_and_gait_are_the_estimates_and_the_truths(panels):
    true_height = np.where(np.arange(100) % 2, np.nan, T)  # as in a log of several rates
    labels = np.where(T < 4, "0", np.where(T < 9, "swing", ""))
    estimate = walking(BIPED, T % 5 < 2)
    plot_estimate(
        "p.png", BIPED, estimate, T, {}, {"position_z": true_height}, None, {"left": labels}
    )
    path, gait = panels["Path from above"], panels["Gait: a bar is a stance"]
    assert len(panels) == 7 and path.get_aspect() == 1
    assert np.array_equal(path.lines[0].get_xydata(), np.c_[T, 2 * T])
    truth, ours = (line.get_ydata() for line in panels["Height"].lines)
    assert np.array_equal(truth, T[::2]) and np.array_equal(ours, 3 * T)
    assert [label.get_text() for label in gait.get_yticklabels()] == ["left", "right"]
    stances = [(0, 2), (5, 7)]
    assert [bars(one) for one in gait.collections] == [stances, [(0, 4)], stances]


@pytest.mark.slow
@pytest.mark.parametrize("down, expected", [(T < 0, []), (T >= 0, [(0, 9.9)])])
def test_a_shoe_that_never_steps_is_drawn(panels, down, expected):
    plot_estimate("p.png", SHOE, walking(SHOE, down), T, {}, {}, None)
    assert bars(panels["A few strides"].collections[0]) == expected
