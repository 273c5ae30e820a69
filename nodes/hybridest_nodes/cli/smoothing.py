"""Commands `simulate` and `smooth`."""

import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from hybridest_nodes.cli import outputs
from hybridest_nodes.cli.options import (
    AsJson,
    Guards,
    Log,
    ModelName,
    Output,
    Plot,
    Reading,
    Seed,
    numbers_or_lists,
)
from hybridest_nodes.cli.terminal import finish, grid, working

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from hybridest import Model, SensorHealth, Trajectory
    from hybridest.arrays import Vector
    from hybridest_nodes.tables.table import Table
    from hybridest_nodes.tables.writing import Values

Parameters = Annotated[
    list[str] | None, Option("--param", metavar="NAME=VALUE", help="Override a model parameter.")
]
Truth = Annotated[
    str | None,
    Option(
        metavar="COLUMN", help="True modes, to report agreement with. [default: true_mode, if any]"
    ),
]
_COUNTS = {
    "reordered": "samples were out of order, and were put in place",
    "late": "samples came too late to be used, and have no row",
    "stray": "samples had stray stamps, and have no row",
    "gaps": "long gaps: the estimate starts afresh after each",
    "clock_resets": "times the clock was set back: the estimate starts afresh after each",
    "failures": "times the track was lost or the numbers overflowed: the estimate starts afresh",
}


def open_model(name: str, parameters: list[str] | None = None, guards: bool = True) -> "Model":
    from hybridest import UnevenTimesWarning
    from hybridest.errors import located
    from hybridest_sim import load_model

    warnings.simplefilter("ignore", UnevenTimesWarning)  # commands give it as a note
    model = load_model(name)
    with located(name):
        model = (
            model.with_parameters(**numbers_or_lists("--param", parameters))
            if parameters
            else model
        )
        return model if guards else model.without_guards()


def simulate(
    model: Annotated[
        str, Argument(metavar="MODEL", help="A model file, or a built-in model's name.")
    ],
    output: Output = None,
    duration: Annotated[float, Option(metavar="SECONDS", help="How long to simulate.")] = 30.0,
    rate: Annotated[float, Option(metavar="HZ", help="Samples a second.")] = 100.0,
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
    seed: Seed = 0,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Simulate a model: a log with measurements and true_* columns."""
    import hybridest_sim
    from hybridest_nodes.cli.options import pairs
    from hybridest_nodes.tables.writing import write_log

    outputs.check([model], output, plot=plot)
    conditions = hybridest_sim.Conditions(
        sensor_noise, process_noise, dropouts, outliers, jitter, random_events
    )
    with working("Simulating") as progress:
        run = hybridest_sim.simulate(
            open_model(model, parameters),
            duration,
            rate,
            conditions=conditions,
            initial=numbers_or_lists("--initial", initial),
            inputs=pairs("--input", inputs),
            seed=seed,
            progress=progress,
        )
    if output:
        write_log(output, run.columns())
    if plot:
        from hybridest_nodes.plots.trajectories import plot_simulation

        plot_simulation(plot, run)
    result = {
        "samples": len(run.t),
        "events": run.events,
        "modes": _shares(run.mode),
        "seconds": run.seconds,
    }
    lines = [f"{len(run.t):,} samples with {len(run.events):,} events."]
    lines += [_mode_line(run.mode)] * _has_own_modes(run.model)
    lines += [_mode_line(modes, part) for part, modes in run.parts.items()]
    finish(as_json, result, [*lines, f"Wrote {output}." if output else "Add -o FILE to keep them."])


def _shares(modes: "NDArray[np.str_]") -> dict[str, float]:
    return {name: count / len(modes) for name, count in Counter(modes.tolist()).most_common()}


def _has_own_modes(model: "Model") -> bool:
    return len(model.modes) > 1 or not model.parts


def _mode_line(modes: "NDArray[np.str_]", of: str = "Modes") -> str:
    shares = ", ".join(f"{name} {share:.0%}" for name, share in _shares(modes).items())
    return f"{of}: {shares}."


def _part_summary(
    estimate: "Trajectory", part: str, table: "Table", truth: list[str] | None
) -> tuple[dict[str, object], str]:
    modes = estimate.part_mode(part)
    agreed = (
        _share_agreeing(table.t, truth, estimate.t, modes, list(estimate.parts[part]))
        if truth
        else None
    )
    line = _mode_line(modes, part) + ("" if agreed is None else f" Agreement: {agreed:.1%}.")
    return {"modes": _shares(modes), "agreement": agreed}, line


def _share_agreeing(
    t: "Vector",
    truth: Sequence[str],
    times: "Vector",
    modes: "NDArray[np.str_]",
    known: Sequence[str],
) -> float | None:
    """Of the labelled samples. Labels are names or indices."""
    names = {str(k): name for k, name in enumerate(known)} | {name: name for name in known}
    labels = dict(zip(t.tolist(), map(names.get, truth), strict=True))
    same = [
        labels[t] == mode for t, mode in zip(times.tolist(), modes, strict=True) if labels.get(t)
    ]
    return float(sum(same) / len(same)) if same else None


def agreement(table: "Table", truth: str | None, estimate: "Trajectory") -> float | None:
    from hybridest.errors import require

    if truth is None and table.position("true_mode") is None:
        return None
    labels = table.text(truth or "true_mode")
    agreed = _share_agreeing(table.t, labels, estimate.t, estimate.mode, estimate.modes)
    require(
        agreed is not None or truth is None,
        f"--truth: {truth} holds neither the model's mode names nor their indices",
    )
    return agreed


def _judge(sensor: "SensorHealth") -> str:
    if sensor.rejected > 0.1:
        return "many readings do not fit: check its unit, its formula and the dynamics"
    if not 1 / 1.5 <= sensor.error_ratio <= 1.5:
        return (
            f"{'larger' if sensor.error_ratio > 1 else 'smaller'} than the model says: try "
            "`hybridest tune`"
        )
    return "as large as the model says"


def verdict(model: "Model", estimate: "Trajectory") -> tuple[dict[str, object], list[str]]:
    from hybridest import unobserved_states

    hidden = unobserved_states(model, estimate)
    rows = [
        (name, f"{one.error_ratio:.2f}", f"{one.rejected:.1%}", _judge(one))
        for name, one in estimate.health.items()
    ]
    lines = [
        "Is the model right?",
        grid(("sensor", "errors / expected", "rejected", "its errors are"), rows),
    ]
    lines.append(
        f"The sensors do not observe {', '.join(hidden)}."
        if hidden
        else "The sensors observe every state."
    )
    lines += [f"Not healthy: {problem}." for problem in estimate.problems]
    judged = {"healthy": estimate.healthy, "problems": estimate.problems}
    return judged | {"health": estimate.health, "unobserved": hidden}, lines


def smooth(
    log: Log,
    model: ModelName,
    reading: Reading,
    output: Output = None,
    lag: Annotated[
        int | None,
        Option(metavar="N", help="As a node with this lag would. [default: use the whole log]"),
    ] = None,
    method: Annotated[
        Literal["window", "varpro"], Option(help="varpro is variable projection.")
    ] = "window",
    guards: Guards = True,
    parameters: Parameters = None,
    hypotheses: Annotated[int, Option(metavar="N", help="Gaussians kept for each mode.")] = 4,
    gate: Annotated[
        float, Option(metavar="SIGMAS", help="Readings further out are wild; inf trusts all.")
    ] = 5.0,
    max_gap: Annotated[
        float | None, Option(metavar="SECONDS", help="Start afresh after a longer silence.")
    ] = None,
    history: Annotated[
        int, Option(metavar="N", help="With --lag: how many samples late one may be.")
    ] = 256,
    max_ahead: Annotated[
        float | None,
        Option(metavar="SECONDS", help="With --lag: a stamp further ahead must be confirmed."),
    ] = None,
    events: Annotated[
        Path | None, Option(metavar="FILE", help="Write the switches and jumps as CSV.")
    ] = None,
    truth: Truth = None,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Estimate modes and states over a log."""
    import numpy as np

    import hybridest
    from hybridest.model.model import equations_of
    from hybridest_nodes.tables.samples import samples_for
    from hybridest_nodes.tables.writing import absolute_times, write_csv, write_log

    outputs.check([log, model], output, events, plot=plot)
    system, options = (
        open_model(model, parameters, guards),
        hybridest.SmootherOptions(hypotheses, gate, max_gap, history, max_ahead),
    )
    table, data = samples_for(system, reading.read(log), predicting=True)
    with working("Smoothing") as progress:
        estimate = hybridest.smooth(
            system, table.t, data, lag=lag, method=method, options=options, progress=progress
        )
    agreed, (judged, judgement) = agreement(table, truth, estimate), verdict(system, estimate)
    true_parts = {
        part: table.text(f"true_{part}_mode")
        for part in system.parts
        if table.position(f"true_{part}_mode") is not None
    }
    parts = {
        part: _part_summary(estimate, part, table, true_parts.get(part)) for part in system.parts
    }
    if output:
        write_log(output, estimate.columns() | {"t": absolute_times(estimate.t, table.origin)})
    if events:
        found = estimate.events
        rows: dict[str, Values] = {
            "t": absolute_times(np.array([event.t for event in found]), table.origin)
        }
        rows |= {
            "from": [event.from_mode for event in found],
            "to": [event.to_mode for event in found],
        }
        for name in equations_of(system).declared.states.coordinates:
            rows[f"{name}_jump"] = [event.jump[name] for event in found]
        write_csv(events, rows)
    if plot:
        from hybridest_nodes.plots.trajectories import plot_estimate

        true_states = {
            s: table[f"true_{s}"]
            for s in estimate.states
            if table.position(f"true_{s}") is not None
        }
        true_modes = table.text(truth or "true_mode") if agreed is not None else None
        plot_estimate(plot, system, estimate, table.t, data, true_states, true_modes, true_parts)
    resets = sum(event.reset for event in estimate.events)
    result = {
        "samples": len(estimate.t),
        "modes": _shares(estimate.mode),
        "events": estimate.events,
        "origin": table.origin,
        "parts": {part: summary for part, (summary, _) in parts.items()},
    }
    result |= {
        "counts": estimate.counts,
        "agreement": agreed,
        "log_likelihood": estimate.log_likelihood,
    }
    own = [
        _mode_line(estimate.mode),
        "" if agreed is None else f"Agreement with the true modes: {agreed:.1%}.",
    ]
    lines = [
        f"{len(estimate.t):,} samples, with {len(estimate.events):,} events of which "
        f"{resets:,} are jumps.",
        *(own if _has_own_modes(system) else ()),
        *(line for _, line in parts.values()),
        f"Wrote {output}." if output else "Add -o FILE to keep the estimates.",
    ]
    notes = [
        f"{estimate.counts[key]:,} {text}" for key, text in _COUNTS.items() if estimate.counts[key]
    ]
    finish(
        as_json,
        result | judged | {"seconds": estimate.seconds},
        lines + judgement,
        table.notes + notes + estimate.warnings,
    )
