"""Modes, measurements, states and events over time."""

from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from hybridest import Event, Model, Trajectory
from hybridest.arrays import Vector
from hybridest.model.model import equations_of
from hybridest.model.readings import sensor_columns
from hybridest_nodes.plots.canvas import ESTIMATE, TRUTH, canvas, colour
from hybridest_nodes.plots.robots import is_robot, plot_robot
from hybridest_sim import Simulation

ModeNames: TypeAlias = Sequence[str] | NDArray[np.str_]
FEW_PANELS, MOST_PANELS = 9, 16
READING, JUMP = "0.65", "#c0392b"
ELEMENTS = (ESTIMATE, "#1b7837", "#762a83", "0.25", "#8c510a", "#01858e")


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


class Panel(NamedTuple):
    sensors: list[str]
    columns: list[str]  # of the estimate
    labels: list[str]  # of its lines, if it has several


def _panels(model: Model) -> dict[str, Panel]:
    """A sensor that reads a state directly shares its panel. Past a few panels, so do the elements
    of a vector. A rotation is shown by its angles."""
    equations, names, direct = (
        equations_of(model),
        (*model.states, *model.outputs),
        dict[str, str](),
    )
    shown = [*equations.declared.states.values(), *equations.outputs.values()]
    for name, row in zip(model.measurements, equations.rows, strict=False):
        nodes = {one.value for one in row.by_mode if one}
        if len(nodes) == 1 and nodes <= {*equations.published}:
            column = names[equations.published.index(nodes.pop())]
            direct |= {name: column} if any(column in one.readable for one in shown) else {}
    apart = (
        len(model.measurements) - len(direct) + sum(len(k.readable) for k in shown) <= FEW_PANELS
    )
    panels: dict[str, Panel] = {}
    for sensor in equations.measurements.values():
        columns = [name for name in sensor_columns(sensor) if name not in direct]
        if apart:
            panels |= {f"{name} ": Panel([name], [], []) for name in columns}
        elif columns:
            panels[f"{sensor.name} "] = Panel(columns, [], _ends(sensor.name, columns))
    for one in shown:
        for label, columns in (
            {k: [k] for k in one.readable} if apart else {one.name: one.readable}
        ).items():
            sensors = [name for name, column in direct.items() if column in columns]
            panels[label] = Panel(sensors, columns, _ends(one.name, columns))
    return dict(list(panels.items())[:MOST_PANELS])


def _ends(name: str, columns: list[str]) -> list[str]:
    return [column.removeprefix(f"{name}_") for column in columns] * (len(columns) > 1)


def _draw_panel(
    axes: Axes,
    panel: Panel,
    t: Vector,
    data: Mapping[str, Vector],
    truth: Mapping[str, Vector],
    estimate: Trajectory | None,
) -> None:
    shades = [ELEMENTS[k % len(ELEMENTS)] for k in range(len(panel.labels) or 1)]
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


def _draw(
    path: Path,
    model: Model,
    t: Vector,
    data: Mapping[str, Vector],
    true_states: Mapping[str, Vector],
    true_modes: ModeNames | None,
    true_parts: Mapping[str, ModeNames],
    estimate: Trajectory | None,
    events: Sequence[Event],
) -> None:
    if is_robot(model):
        plot_robot(path, model, estimate, t, true_states, true_modes, true_parts)
        return
    panels, strips = _panels(model), dict[str, tuple[Vector, ModeNames]]()
    own_modes = model.modes if len(model.modes) > 1 or not model.parts else ()
    if estimate and own_modes:
        strips["mode"] = estimate.t, estimate.mode
    if true_modes is not None and own_modes:
        strips["true mode"] = t, true_modes
    for part in model.parts:
        strips |= {f"{part} ": (estimate.t, estimate.part_mode(part))} if estimate else {}
        strips |= {f"true {part} ": (t, true_parts[part])} if part in true_parts else {}
    modes = list(dict.fromkeys(chain(own_modes, *model.parts.values())))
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
) -> None:
    _draw(
        path, model, t, data, true_states, true_modes, true_parts or {}, estimate, estimate.events
    )


def plot_simulation(path: Path, run: Simulation) -> None:
    states = dict(zip((*run.model.states, *run.model.outputs), run.state.T, strict=True))
    _draw(path, run.model, run.t, run.data, states, run.mode, run.parts, None, run.events)
