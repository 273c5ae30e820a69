"""Command `demo`."""

import importlib
import tempfile
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from typer import Argument, Option

from hybridest_nodes.cli import outputs
from hybridest_nodes.cli.dashboard import dashboard
from hybridest_nodes.cli.options import AsJson, Seed
from hybridest_nodes.cli.terminal import finish, say


class Demo(NamedTuple):
    launch: str
    smoother: str  # its node's name
    story: str


DEMOS = {
    "hopper": Demo(
        "demo",
        "leg",
        "A simulated leg hops for {:g} s. The smoother sees two noisy positions, and is told "
        "nothing of impacts.",
    ),
    "quadruped": Demo(
        "quadruped",
        "robot",
        "A quadruped walks in MuJoCo for {:g} s. The smoother sees its IMU and joint angles at "
        "500 Hz, and is told nothing of contacts.",
    ),
}


def demo(
    system: Annotated[
        Literal["hopper", "quadruped"],
        Argument(metavar="[SYSTEM]", help='hopper, or quadruped with the "mujoco" extra.'),
    ] = "hopper",
    duration: Annotated[float, Option(metavar="SECONDS", min=1, help="How long it moves.")] = 10.0,
    plot: Annotated[
        Path,
        Option(
            metavar="FILE",
            help="Draw the result: .png, .svg, .pdf, or .html for a page that zooms.",
        ),
    ] = Path("demo.png"),
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Run a simulated hopping leg, or a quadruped, and the smoother as real nodes."""
    from hybridest.scratch import scratch_folder
    from hybridest_nodes import Launch, launch
    from hybridest_nodes.cli.demos.recorded import Topics
    from hybridest_nodes.launch_file import shipped_files
    from hybridest_nodes.tables.feed import Feed

    outputs.check([], plot=plot)
    name, node, story = DEMOS[system]
    say(story.format(duration))
    topics: Topics = {}
    with scratch_folder(tempfile.gettempdir()) as folder:
        recording = folder / "demo.mcap"
        file = Launch.load(
            shipped_files()[name], {"sim.duration": duration, "log.file": str(recording)}, seed
        )
        with dashboard() as show:
            status = launch(file, on_change=show)[node].status
        for topic, message in Feed(recording).messages() if recording.exists() else ():
            topics.setdefault(topic, []).append(message)
    if len(topics.get(f"{node}/smoothed", ())) < 100:
        say("Stopped too early to score.")
        raise SystemExit(130)
    report = importlib.import_module(f"{__package__}.demos.{system}").report(topics)
    samples, times = len(topics["sim/truth"]), status["step_time"]
    lost = status["lost"] + status["dropped"]
    lines = [
        f"{samples:,} samples, {report.happened}, {lost} messages lost.",
        report.table,
        f"Latency from a sample in to its estimates out: median {times['p50'] * 1e6:.0f} "
        f"µs, 99th percentile {times['p99'] * 1e6:.0f} µs.",
    ]
    problems = status.get("problems")
    verdict = [f"Not healthy: {problem}." for problem in problems or ()]
    notes = status.get("warnings", ())
    report.draw(plot, outputs.summary("demo", [system], lines + verdict, notes, problems))
    result = {"samples": samples, "lost": lost, "step_time": times, "plot": str(plot)}
    finish(as_json, report.scores | result, [*lines, f"Wrote {plot}."])
