"""The quadruped in MuJoCo and the smoother, as real processes at 500 Hz."""

from pathlib import Path

import numpy as np

from hybridest import robot_model
from hybridest_nodes.tables.feed import Feed
from hybridest_sim import QUADRUPED_URDF, load_model
from hybridest_sim.quadruped.description import FEET
from support import ask, rms


def test_the_built_in_model_is_what_the_urdf_gives():
    made = robot_model(QUADRUPED_URDF, "imu", FEET)
    assert load_model("quadruped").to_dict() == made.to_dict()


def test_the_smoother_follows_the_quadruped_and_loses_nothing():
    status = ask("launch", "quadruped", "--set", "sim.duration=4")["nodes"]["robot"]["status"]
    assert (status["received"], status["lost"], status["dropped"]) == (2000, 0, 0)
    assert status["rejected"] == {}
    topics = {}
    for topic, message in Feed("quadruped.mcap").messages():
        topics.setdefault(topic, []).append(message)
    truth, now, smoothed = (topics[k] for k in ("sim/truth", "robot/now", "robot/smoothed"))
    for messages in truth, now, smoothed:
        assert [message["timestamp"] for message in messages] == [k / 500 for k in range(2000)]

    def vectors(messages, name):
        return np.array([[m["state"][f"{name}_{axis}"] for axis in "xyz"] for m in messages])

    error = vectors(now, "base_velocity") - vectors(truth, "base_velocity")
    assert rms(np.linalg.norm(error, axis=1)) < 0.02
    ours, true = vectors(smoothed, "position")[-1], vectors(truth, "position")[-1]
    assert np.linalg.norm(ours - true) < 0.05 * np.linalg.norm(true)
    right = [
        (ours["probability"][f"{foot}_stance"] > 0.5) == (true["parts"][foot] == "stance")
        for ours, true in zip(smoothed, truth, strict=True)
        for foot in FEET
    ]
    assert np.mean(right) > 0.94


def test_the_quadrupeds_demo_scores_itself_and_draws():
    result = ask("demo", "quadruped", "--duration", 2, "--plot", "walk.svg")
    assert (result["samples"], result["lost"]) == (1000, 0)
    assert result["smoothed"]["contact_accuracy"] > 0.9
    assert result["now"]["velocity_error"] < 0.02
    assert "Path from above" in Path("walk.svg").read_text()
