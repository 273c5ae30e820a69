"""Command `smooth`."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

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
from hybridest_nodes.cli.terminal import finish, working
from hybridest_nodes.cli.verdicts import (
    agreement,
    has_own_modes,
    mode_line,
    mode_shares,
    part_summary,
    verdict,
)

if TYPE_CHECKING:
    from hybridest import Model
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


@dataclass
class Windowing:
    hypotheses: Annotated[int, Option(metavar="N", help="Gaussians kept for each mode.")] = 4
    gate: Annotated[
        float, Option(metavar="SIGMAS", help="Readings further out are wild; inf trusts all.")
    ] = 5.0
    max_gap: Annotated[
        float | None, Option(metavar="SECONDS", help="Start afresh after a longer silence.")
    ] = None
    history: Annotated[
        int, Option(metavar="N", help="With --lag: how many samples late one may be.")
    ] = 256
    max_ahead: Annotated[
        float | None,
        Option(metavar="SECONDS", help="With --lag: a stamp further ahead must be confirmed."),
    ] = None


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


def smooth(
    log: Log,
    model: ModelName,
    reading: Reading,
    windowing: Windowing,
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
        hybridest.SmootherOptions(**vars(windowing)),
    )
    table, data = samples_for(system, reading.read(log), predicting=True)
    with working("Smoothing") as progress:
        estimate = hybridest.smooth(
            system, table.t, data, lag=lag, method=method, options=options, progress=progress
        )
    agreed = agreement(table, truth, estimate)
    judged, judgement = verdict(system, estimate, table.origin)
    true_parts = {
        part: table.text(f"true_{part}_mode")
        for part in system.parts
        if table.position(f"true_{part}_mode") is not None
    }
    parts = {
        part: part_summary(estimate, part, table, true_parts.get(part)) for part in system.parts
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
    resets = sum(event.reset for event in estimate.events)
    result = {
        "samples": len(estimate.t),
        "modes": mode_shares(estimate.mode),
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
        mode_line(estimate.mode),
        "" if agreed is None else f"Agreement with the true modes: {agreed:.1%}.",
    ]
    lines = [
        f"{len(estimate.t):,} samples, with {len(estimate.events):,} events of which "
        f"{resets:,} {'is a jump' if resets == 1 else 'are jumps'}.",
        *(own if has_own_modes(system) else ()),
        *(line for _, line in parts.values()),
    ]
    notes = [
        f"{estimate.counts[key]:,} {text}" for key, text in _COUNTS.items() if estimate.counts[key]
    ]
    notes = table.notes + notes + estimate.warnings
    if plot:
        from hybridest_nodes.plots.page.timeline import epoch_of
        from hybridest_nodes.plots.trajectories import plot_estimate

        true_states = {
            s: table[f"true_{s}"]
            for s in estimate.states
            if table.position(f"true_{s}") is not None
        }
        true_modes = table.text(truth or "true_mode") if agreed is not None else None
        summary = outputs.summary(
            "smooth", [log, model], lines + judgement, notes, estimate.problems
        )
        truths = true_states, true_modes, true_parts
        plot_estimate(
            plot, system, estimate, table.t, data, *truths, summary, epoch_of(table), options.gate
        )
    lines.append(outputs.report(output, "the estimates", events, plot))
    finish(as_json, result | judged | {"seconds": estimate.seconds}, lines + judgement, notes)
