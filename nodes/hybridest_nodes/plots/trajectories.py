"""Modes, measurements, states and events over time."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from hybridest import Event, Model, Trajectory
from hybridest.arrays import Vector
from hybridest.smoothing.frames import UNKNOWN
from hybridest_nodes.plots import layout
from hybridest_nodes.plots.canvas import ESTIMATE, READING, TRUTH, canvas, colour
from hybridest_nodes.plots.layout import ModeNames, Panel, Run
from hybridest_nodes.plots.page.description import NO_SUMMARY, Summary, is_page
from hybridest_nodes.plots.page.timeline import UNDATED, Epoch
from hybridest_nodes.plots.robots import is_robot, plot_robot
from hybridest_nodes.plots.run_page import GATE, write_run_page
from hybridest_sim import Simulation, load_model

MOST_PANELS = 16
JUMP = "#c0392b"


def mode_strips(
    axes: Axes, modes: Sequence[str], strips: Mapping[str, tuple[Vector, ModeNames]]
) -> list[Patch]:
    for row, (t, names) in enumerate(strips.values()):
        names = np.asarray(names)
        starts = np.r_[0, np.flatnonzero(names[1:] != names[:-1]) + 1]
        edges = np.r_[t[starts], t[-1]]
        colours = [
            colour(modes.index(name)) if name in modes else "white" for name in names[starts]
        ]
        axes.broken_barh(np.c_[edges[:-1], np.diff(edges)], (-row - 0.4, 0.8), facecolors=colours)
    axes.set_yticks(-np.arange(len(strips)), list(strips))
    axes.spines[["left", "bottom"]].set_visible(False)
    axes.tick_params(length=0)
    return [Patch(color=colour(k), label=f" {mode}") for k, mode in enumerate(modes)]


def _draw_panel(
    axes: Axes,
    panel: Panel,
    t: Vector,
    data: Mapping[str, Vector],
    truth: Mapping[str, Vector],
    estimate: Trajectory | None,
) -> None:
    shades = [layout.shade(k) for k in range(len(panel.labels) or 1)]
    for k, sensor in enumerate(panel.sensors):
        shade = shades[k] if panel.labels and not panel.columns else READING
        axes.plot(t, data[sensor], ".", color=shade, markersize=3, rasterized=True)
    bands = []
    for column, shade in zip(panel.columns, shades, strict=False):
        if estimate:
            mean, std = (
                one[:, estimate.states.index(column)] for one in (estimate.mean, estimate.std)
            )
            axes.plot(estimate.t, mean, color=shade, linewidth=1.6)
            bands.append((estimate.t, mean - 1.96 * std, mean + 1.96 * std, shade))
            if np.ptp(mean) < 1e-3 * std.min() < 1e-3 * UNKNOWN:  # or a constant shows its rounding
                axes.update_datalim(
                    [(estimate.t[0], mean[0] + side * std.min()) for side in (-3, 3)]
                )
        if column in truth:
            axes.plot(
                t,
                truth[column],
                color=TRUTH if estimate else shade,
                linewidth=0.7 if estimate else 1.2,
                linestyle=(0, (4, 4)) if estimate and panel.labels else "-",
            )
    axes.set_ylim(axes.get_ylim())  # the first samples' bands would dwarf the rest
    for times, low, high, shade in bands:
        axes.fill_between(times, low, high, color=shade, alpha=0.25, linewidth=0, rasterized=True)
    if panel.labels:
        lines = [Line2D([], [], color=shade) for shade in shades]
        axes.legend(
            lines,
            panel.labels,
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            ncols=1 + len(lines) // 6,
        )


def _draw(path: Path, run: Run) -> None:
    model, t, data, true_states, true_modes, true_parts, estimate, events = run
    if is_robot(model):
        plot_robot(path, model, estimate, t, true_states, true_modes, true_parts)
        return
    panels, modes = dict([*layout.panels_of(model).items()][:MOST_PANELS]), layout.modes_of(model)
    strips = {
        name: (estimate.t if estimate and labels.estimated else t, labels.names)
        for name, labels in layout.strips_of(run).items()
    }
    with canvas(path, 10, 1.2 + 1.35 * len(panels) + 0.27 * max(len(strips) - 2, 0)) as figure:
        top, *rest = figure.subplots(
            1 + len(panels), sharex=True, height_ratios=[0.2 * len(strips)] + [1] * len(panels)
        )
        key: list[Artist] = [*mode_strips(top, modes, strips)]
        top.margins(x=0)
        jumps = [event.t for event in events if event.reset]
        for axes, (label, panel) in zip(rest, panels.items(), strict=True):
            _draw_panel(axes, panel, t, data, true_states, estimate)
            axes.vlines(
                jumps,
                0,
                1,
                transform=axes.get_xaxis_transform(),
                color=JUMP,
                linewidth=0.6,
                linestyle=":",
            )
            axes.set_ylabel(label)
            axes.margins(x=0)
        rest[-1].set_xlabel("time (s)")
        key.append(Line2D([], [], color=READING, marker=".", linestyle="", label="measured"))
        key += [Line2D([], [], color=ESTIMATE, label="estimate, 95% band")] * bool(estimate)
        key += [Line2D([], [], color=TRUTH if estimate else ESTIMATE, label="truth")] * bool(
            true_states
        )
        key.append(Line2D([], [], color=JUMP, linestyle=":", label="jump"))
        key += layout.shade_unhealthy(rest, estimate)
        figure.legend(
            handles=key, loc="outside upper center", ncols=min(len(key), 8), columnspacing=1.2
        )
        figure.align_ylabels()


def plot_estimate(
    path: Path,
    model: Model,
    estimate: Trajectory,
    t: Vector,
    data: Mapping[str, Vector],
    true_states: Mapping[str, Vector],
    true_modes: ModeNames | None,
    true_parts: Mapping[str, ModeNames] | None = None,
    summary: Summary = NO_SUMMARY,
    epoch: Epoch = UNDATED,
    gate: float = GATE,
) -> None:
    run = Run(model, t, data, true_states, true_modes, true_parts or {}, estimate, estimate.events)
    if is_page(path):
        write_run_page(path, run, summary, epoch, gate)
    else:
        _draw(path, run)


def plot_simulation(path: Path, simulated: Simulation, summary: Summary = NO_SUMMARY) -> None:
    model, t, data = simulated.model, simulated.t, simulated.data
    states = dict(zip((*model.states, *model.outputs), simulated.state.T, strict=True))
    run = Run(model, t, data, states, simulated.mode, simulated.parts, None, simulated.events)
    if is_page(path):
        write_run_page(path, run, summary)
    else:
        _draw(path, run)


def plot_walk(
    path: Path, log: Mapping[str, np.ndarray], feet: Sequence[str], summary: Summary = NO_SUMMARY
) -> None:
    """The truth in the simulated quadruped's log."""
    truth = {name.removeprefix("true_"): log[name] for name in log if name.startswith("true_")}
    parts = {foot: truth[f"{foot}_mode"] for foot in feet}
    events = [
        Event(log["t"][k], f"{foot}_{modes[k - 1]}", f"{foot}_{modes[k]}", False, {})
        for foot, modes in parts.items()
        for k in np.flatnonzero(modes[1:] != modes[:-1]) + 1
    ]
    run = Run(load_model("quadruped"), log["t"], log, truth, None, parts, None, events)
    if is_page(path):
        write_run_page(path, run, summary)
    else:
        _draw(path, run)
