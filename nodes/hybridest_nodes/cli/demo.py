"""Command `demo`."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from hybridest_nodes.cli import outputs
from hybridest_nodes.cli.dashboard import dashboard
from hybridest_nodes.cli.options import AsJson, Seed
from hybridest_nodes.cli.terminal import finish, grid, say

if TYPE_CHECKING:
    import numpy as np

    from hybridest import Event, Model, Trajectory
    from hybridest_nodes.message import Message
    from hybridest_sim import Simulation

Topics = dict[str, list["Message"]]


def _column(messages: list["Message"], field: str) -> "np.ndarray":
    import numpy as np

    return np.array(
        [list(m[field].values()) if isinstance(m[field], dict) else m[field] for m in messages]
    )


def _events(messages: list["Message"]) -> list["Event"]:
    from hybridest import Event

    return [Event(m["timestamp"], m["from"], m["to"], m["reset"], m["jump"]) for m in messages]


def _truth(model: "Model", topics: Topics) -> "Simulation":
    from hybridest_sim import Simulation

    t, mode, state = (
        _column(topics["sim/truth"], field) for field in ("timestamp", "mode", "state")
    )
    data = {name: _column(topics["sim/sensors"], name) for name in model.measurements}
    return Simulation(model, t, data, mode, state, _events(topics.get("sim/event", [])), 0.0)


def _estimate(model: "Model", topics: Topics, output: str) -> "Trajectory":
    from hybridest import Trajectory

    t, chances, mean, std = (
        _column(topics[f"leg/{output}"], f) for f in ("timestamp", "probability", "state", "std")
    )
    return Trajectory(
        model.modes,
        model.states,
        t,
        chances,
        mean,
        std,
        _events(topics.get("leg/event", [])),
        {},
        {},
        0.0,
        0.0,
    )


def demo(
    duration: Annotated[
        float, Option(metavar="SECONDS", min=1, help="How long the leg hops.")
    ] = 10.0,
    plot: Annotated[
        Path, Option(metavar="FILE", help="Draw the result: .png, .svg or .pdf.")
    ] = Path("demo.png"),
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Run a simulated hopping leg and the smoother as real nodes."""
    from hybridest_nodes import Launch, launch
    from hybridest_nodes.launch_file import shipped_files
    from hybridest_nodes.tables.feed import Feed
    from hybridest_sim import load_model, score

    outputs.check([], plot=plot)
    say(
        f"A simulated leg hops for {duration:g} s. The smoother sees two noisy positions, "
        "and is told nothing of impacts."
    )
    topics: Topics = {}
    with tempfile.TemporaryDirectory() as folder:
        recording = Path(folder, "demo.mcap")
        file = Launch.load(
            shipped_files()["demo"], {"sim.duration": duration, "log.file": str(recording)}, seed
        )
        with dashboard() as show:
            status = launch(file, on_change=show)["leg"].status
        for topic, message in Feed(recording).messages() if recording.exists() else ():
            topics.setdefault(topic, []).append(message)
    if len(topics.get("leg/smoothed", ())) < 100:
        say("Stopped too early to score.")
        raise SystemExit(130)
    from hybridest_nodes.plots.trajectories import plot_estimate

    model = load_model("hopper")
    truth, estimates = (
        _truth(model, topics),
        {name: _estimate(model, topics, name) for name in ("now", "smoothed")},
    )
    scores = {name: score(truth, estimate) for name, estimate in estimates.items()}
    true_states = dict(zip(model.states, truth.state.T, strict=True))
    plot_estimate(plot, model, estimates["smoothed"], truth.t, truth.data, true_states, truth.mode)
    rows = [
        (f"leg/{name}", f"{one.mode_accuracy:.1%}", f"{one.rms_error['foot_vel']:.3f} m/s")
        for name, one in scores.items()
    ]
    times = status["step_time"]
    lines = [
        f"{len(truth.t):,} samples, {sum(event.reset for event in truth.events)} impacts, "
        f"{status['lost']} messages lost.",
        grid(("topic", "modes right", "foot velocity error (RMS)"), rows),
        f"Latency from a sample in to its estimates out: median {times['p50'] * 1e6:.0f} "
        f"µs, 99th percentile {times['p99'] * 1e6:.0f} µs.",
        f"Wrote {plot}.",
    ]
    finish(
        as_json, scores | {"samples": len(truth.t), "step_time": times, "plot": str(plot)}, lines
    )
