"""Command `simulate`."""

import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hybridest.errors import require
from hybridest_nodes.cli import outputs
from hybridest_nodes.cli.options import AsJson, Output, Plot, Seed, numbers_or_lists
from hybridest_nodes.cli.smoothing import Parameters, open_model
from hybridest_nodes.cli.terminal import finish, working
from hybridest_nodes.cli.verdicts import has_own_modes, mode_line, mode_shares
from hybridest_sim.quadruped.description import FEET, IMU, QUADRUPED_URDF, GaitName, GroundName


def simulate(
    model: Annotated[
        str, Argument(metavar="MODEL", help="A model file, or a built-in model's name.")
    ],
    output: Output = None,
    duration: Annotated[float, Option(metavar="SECONDS", help="How long to simulate.")] = 30.0,
    rate: Annotated[
        float | None,
        Option(metavar="HZ", help="Samples a second. [default: 100; the quadruped, 500]"),
    ] = None,
    initial: Annotated[
        list[str] | None, Option(metavar="STATE=VALUE", help="Where a state starts.")
    ] = None,
    inputs: Annotated[
        list[str] | None,
        Option("--input", metavar="NAME=FORMULA", help="An input, as a formula of t."),
    ] = None,
    parameters: Parameters = None,
    sensor_noise: Annotated[
        float, Option(metavar="FACTOR", help="Scales the model's sensor noise.")
    ] = 1.0,
    process_noise: Annotated[
        float, Option(metavar="FACTOR", help="Scales the model's process noise.")
    ] = 1.0,
    dropouts: Annotated[float, Option(metavar="SHARE", help="Readings that go missing.")] = 0.0,
    outliers: Annotated[float, Option(metavar="SHARE", help="Readings that are wild.")] = 0.0,
    jitter: Annotated[
        float, Option(metavar="SHARE", help="Timing noise, in sample intervals.")
    ] = 0.0,
    random_events: Annotated[
        bool | None, Option(help="Draw [switching] and [jumps]. [default: only without guards]")
    ] = None,
    gait: Annotated[GaitName | None, Option(help="The quadruped's. [default: trot]")] = None,
    ground: Annotated[GroundName | None, Option(help="The quadruped's. [default: flat]")] = None,
    urdf: Annotated[Path | None, Option(metavar="FILE", help="Write the quadruped's URDF.")] = None,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Simulate a model: a log with measurements and true_* columns.

    The built-in `quadruped` is walked in MuJoCo, and not by its model's equations.
    """
    import hybridest_sim
    from hybridest_nodes.cli.options import pairs
    from hybridest_nodes.tables.writing import write_log
    from hybridest_sim.scoring import separate_events

    outputs.check([model], output, urdf, plot=plot)
    if model == "quadruped" and not Path(model).is_file():
        unused: dict[str, object] = {"--initial": initial, "--input": inputs, "--param": parameters}
        unused |= {"--process-noise": process_noise != 1, "--random-events": random_events}
        unused |= {"--dropouts": dropouts, "--outliers": outliers, "--jitter": jitter}
        _refuse("not for the quadruped, which MuJoCo simulates", unused)
        started = time.perf_counter()
        with working("Walking") as progress:
            columns = hybridest_sim.walk_quadruped(
                duration,
                gait or "trot",
                ground or "flat",
                500.0 if rate is None else rate,
                seed=seed,
                sensor_noise=sensor_noise,
                progress=progress,
            )
        _report_walk(columns, time.perf_counter() - started, output, urdf, plot, as_json)
        return
    _refuse("only for `simulate quadruped`", {"--gait": gait, "--ground": ground, "--urdf": urdf})
    conditions = hybridest_sim.Conditions(
        sensor_noise, process_noise, dropouts, outliers, jitter, random_events
    )
    with working("Simulating") as progress:
        run = hybridest_sim.simulate(
            open_model(model, parameters),
            duration,
            100.0 if rate is None else rate,
            conditions=conditions,
            initial=numbers_or_lists("--initial", initial),
            inputs=pairs("--input", inputs),
            seed=seed,
            progress=progress,
        )
    if output:
        write_log(output, run.columns())
    result = {
        "samples": len(run.t),
        "events": run.events,
        "modes": mode_shares(run.mode),
        "seconds": run.seconds,
    }
    close = len(run.events) - len(separate_events(run))
    lines = [f"{len(run.t):,} samples with {len(run.events):,} events."]
    lines += [f"{close:,} of those are within a sample of the event before."] * bool(close)
    lines += [mode_line(run.mode)] * has_own_modes(run.model)
    lines += [mode_line(modes, part) for part, modes in run.parts.items()]
    if plot:
        from hybridest_nodes.plots.trajectories import plot_simulation

        plot_simulation(plot, run, outputs.summary("simulate", [model], lines))
    finish(as_json, result, [*lines, outputs.report(output, "them", plot)])


def _refuse(reason: str, options: dict[str, object]) -> None:
    given = [option for option, value in options.items() if value]
    require(not given, f"{', '.join(given)}: {reason}")


def _report_walk(
    columns: dict,
    seconds: float,
    output: Path | None,
    urdf: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    from hybridest.files import replacing
    from hybridest_nodes.tables.writing import write_log

    if output:
        write_log(output, columns)
    if urdf:
        with replacing(urdf) as scratch:
            scratch.write_bytes(QUADRUPED_URDF.read_bytes())
    feet = {foot: columns[f"true_{foot}_mode"] for foot in FEET}
    result = {
        "samples": len(columns["t"]),
        "parts": {foot: mode_shares(modes) for foot, modes in feet.items()},
        "seconds": seconds,
    }
    lines = [
        f"{len(columns['t']):,} samples, walked in MuJoCo.",
        *(mode_line(modes, foot) for foot, modes in feet.items()),
    ]
    if plot:
        from hybridest_nodes.plots.trajectories import plot_walk

        plot_walk(plot, columns, FEET, outputs.summary("simulate", ["quadruped"], lines))
    lines += [
        outputs.report(output, "them", plot),
        f"Wrote {urdf}. Its IMU is the link {IMU}, and its feet are {','.join(FEET)}."
        if urdf
        else "",
    ]
    finish(as_json, result, lines)
