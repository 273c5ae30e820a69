"""Modes, measurements, states and events over time."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from hybridest import Event, Model, Trajectory
from hybridest.arrays import Vector
from hybridest.formula.graph import Symbol
from hybridest.model.model import equations_of
from hybridest_nodes.plots.canvas import canvas, colour
from hybridest_sim import Simulation

ModeNames: TypeAlias = Sequence[str] | NDArray[np.str_]
MOST_PANELS = 16
ESTIMATE, READING, JUMP = "#1f4e9c", "0.65", "#c0392b"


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


def _panels(model: Model) -> dict[str, tuple[list[str], str | None]]:
    """Label to (measurements, state). A sensor that reads a state directly shares its panel."""
    equations, direct = equations_of(model), {}
    for k, name in enumerate(model.measurements):
        nodes = {equations.graph.nodes[sensors[k]] for sensors in equations.sensors}
        if isinstance(node := nodes.pop(), Symbol) and node.array == "state" and not nodes:
            direct[name] = model.states[node.position]
    panels: dict[str, tuple[list[str], str | None]] = {
        f"{m} ": ([m], None) for m in model.measurements if m not in direct
    }
    panels |= {state: ([m for m in direct if direct[m] == state], state) for state in model.states}
    return dict(list(panels.items())[:MOST_PANELS])


def _draw(
    path: Path,
    model: Model,
    t: Vector,
    data: Mapping[str, Vector],
    true_states: Mapping[str, Vector],
    true_modes: ModeNames | None,
    estimate: Trajectory | None,
    events: Sequence[Event],
) -> None:
    panels, strips = _panels(model), dict[str, tuple[Vector, ModeNames]]()
    if estimate:
        strips["mode"] = estimate.t, estimate.mode
    if true_modes is not None:
        strips["true mode"] = t, true_modes
    with canvas(path, 10, 1.2 + 1.35 * len(panels)) as figure:
        top, *rest = figure.subplots(
            1 + len(panels), sharex=True, height_ratios=[0.2 * len(strips)] + [1] * len(panels)
        )
        key: list[Artist] = [*mode_strips(top, model.modes, strips)]
        for axes, (label, (sensors, state)) in zip(rest, panels.items(), strict=True):
            for sensor in sensors:
                axes.plot(t, data[sensor], ".", color=READING, markersize=3, rasterized=True)
            if estimate and state:
                mean, band = (
                    one[:, model.states.index(state)]
                    for one in (estimate.mean, 1.96 * estimate.std)
                )
                axes.plot(estimate.t, mean, color=ESTIMATE, linewidth=1.6)
                axes.set_ylim(axes.get_ylim())  # the first samples' bands would dwarf the rest
                axes.fill_between(
                    estimate.t,
                    mean - band,
                    mean + band,
                    color=ESTIMATE,
                    alpha=0.25,
                    linewidth=0,
                    rasterized=True,
                )
            if state and state in true_states:
                axes.plot(
                    t,
                    true_states[state],
                    color="orange" if estimate else ESTIMATE,
                    linewidth=0.7 if estimate else 1.2,
                )
            jumps = [event.t for event in events if event.reset]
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
        key += [Line2D([], [], color="orange" if estimate else ESTIMATE, label="truth")] * bool(
            true_states
        )
        key.append(Line2D([], [], color=JUMP, linestyle=":", label="jump"))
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
) -> None:
    _draw(path, model, t, data, true_states, true_modes, estimate, estimate.events)


def plot_simulation(path: Path, run: Simulation) -> None:
    states = dict(zip(run.model.states, run.state.T, strict=True))
    _draw(path, run.model, run.t, run.data, states, run.mode, None, run.events)
