"""A walker's path from above, height, velocity and gait."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse, Patch
from numpy.typing import ArrayLike

from hybridest import Model, Trajectory
from hybridest.arrays import Flags, Vector
from hybridest.model.model import equations_of
from hybridest_nodes.plots.canvas import ESTIMATE, TRUTH, canvas
from hybridest_nodes.plots.layout import shade_unhealthy

STANCE, OWN = "stance", "stance "  # the mode; and the row for the model's own, which no part has
STRIDES = 4  # in the close-up


class Foot(NamedTuple):
    t: Vector
    down: Flags


def _feet(model: Model) -> dict[str, Sequence[str]]:
    every = {OWN: model.modes, **model.parts}
    return {name: modes for name, modes in every.items() if STANCE in modes}


def is_robot(model: Model) -> bool:
    states = equations_of(model).declared.states
    vectors = (states[name].columns if name in states else () for name in ("position", "velocity"))
    return (
        all(len(columns) == 3 for columns in vectors)
        and "attitude" in states
        and bool(_feet(model))
    )


def _labelled(t: Vector, labels: ArrayLike, modes: Sequence[str]) -> Foot:
    """Labels are names or indices, and may be missing."""
    labels = np.asarray(labels)
    known = labels != ""
    return Foot(t[known], np.isin(labels[known], [STANCE, str(modes.index(STANCE))]))


def _column(estimate: Trajectory, name: str) -> tuple[Vector, Vector]:
    """The mean, and half the width of the 95% band."""
    k = estimate.states.index(name)
    return estimate.mean[:, k], 1.96 * estimate.std[:, k]


def draw_path(axes: Axes, estimate: Trajectory | None, truth: Mapping[str, Vector]) -> None:
    paths = []
    if estimate:
        (x, across), (y, along) = _column(estimate, "position_x"), _column(estimate, "position_y")
        paths.append((x, y, ESTIMATE, 1.8))
        for k in np.linspace(0, len(x) - 1, 9).astype(int)[1:]:
            band = Ellipse((x[k], y[k]), 2 * across[k], 2 * along[k], color=ESTIMATE, alpha=0.15)
            band.set_linewidth(0)
            axes.add_artist(band)  # which leaves the limits to the path
    if "position_x" in truth and "position_y" in truth:
        known = np.isfinite(truth["position_x"] + truth["position_y"])
        paths.append((truth["position_x"][known], truth["position_y"][known], TRUTH, 1.0))
    for x, y, shade, width in paths:
        axes.plot(x, y, color=shade if estimate else ESTIMATE, linewidth=width)
    x, y, *_ = paths[0]
    axes.plot(x[0], y[0], "o", color=ESTIMATE, markerfacecolor="white", markersize=6)
    axes.annotate("start", (x[0], y[0]), (7, 5), textcoords="offset points")
    axes.set_aspect("equal", "datalim")
    axes.margins(0.1)
    axes.grid(color="0.92")
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_title("Path from above", loc="left")


def _series(
    axes: Axes, name: str, estimate: Trajectory | None, t: Vector, truth: Mapping[str, Vector]
) -> None:
    if name in truth:
        known, shade = np.isfinite(truth[name]), TRUTH if estimate else ESTIMATE
        axes.plot(t[known], truth[name][known], color=shade, linewidth=0.7, zorder=3)
    if estimate:
        mean, reach = _column(estimate, name)
        axes.plot(estimate.t, mean, color=ESTIMATE)
        axes.set_ylim(axes.get_ylim())  # a band that grows for ever would dwarf the rest
        band = estimate.t, mean - reach, mean + reach
        axes.fill_between(*band, color=ESTIMATE, alpha=0.18, linewidth=0, rasterized=True)
    axes.margins(x=0)


def _stances(foot: Foot) -> list[tuple[float, float]]:
    """Each one's start and length."""
    edges = np.flatnonzero(np.diff(np.r_[False, foot.down, False]))
    start, end = foot.t[np.minimum(edges, len(foot.t) - 1)].reshape(-1, 2).T
    return list(zip(start.tolist(), (end - start).tolist(), strict=True))


def _gait(axes: Axes, feet: Mapping[str, Foot], true_feet: Mapping[str, Foot]) -> None:
    for row, (name, foot) in enumerate(feet.items()):
        low = -0.12 if name in true_feet else -0.35
        axes.broken_barh(_stances(foot), (low - row, 0.35 - low), facecolors=ESTIMATE)
        if name in true_feet:
            axes.broken_barh(_stances(true_feet[name]), (-0.37 - row, 0.2), facecolors=TRUTH)
    axes.set_yticks(-np.arange(len(feet)), ["foot" if name == OWN else name for name in feet])
    axes.set_ylim(0.4 - len(feet), 0.6)
    axes.spines["left"].set_visible(False)
    axes.tick_params(axis="y", length=0)
    axes.set_xlabel("time (s)")
    axes.margins(x=0)


def _few_strides(feet: Mapping[str, Foot]) -> tuple[float, float]:
    """From the middle of the walk. Flickers are not strides."""
    foot = next(iter(feet.values()))
    starts, lengths = np.reshape(_stances(foot), (-1, 2)).T
    starts = starts[lengths >= np.percentile(lengths, 75) / 2] if len(starts) else starts
    if len(starts) <= STRIDES:
        return foot.t[0], foot.t[-1] + (foot.t[-1] == foot.t[0])
    first = (len(starts) - STRIDES - 1) // 2
    return starts[first], starts[first + STRIDES]


def _draw(
    path: Path,
    estimate: Trajectory | None,
    t: Vector,
    truth: Mapping[str, Vector],
    feet: Mapping[str, Foot],
    true_feet: Mapping[str, Foot],
) -> None:
    # The base's frame reads as forward, left and up; but it is not worth losing the truth for.
    own_frame = "base_velocity_x" in (estimate.states if estimate else truth)
    own_frame &= "base_velocity_x" in truth or "velocity_x" not in truth
    velocity = "base_velocity" if own_frame else "velocity"
    gait_height = 0.4 + 0.25 * len(feet)
    with canvas(path, 13, 6.4 + gait_height) as figure:
        grid = figure.add_gridspec(
            5, 2, width_ratios=[2, 3.4], height_ratios=[1.3, 1, 1, 1, gait_height]
        )
        draw_path(figure.add_subplot(grid[:4, 0]), estimate, truth)
        gait, close = figure.add_subplot(grid[4, 1]), figure.add_subplot(grid[4, 0])
        panels = [figure.add_subplot(grid[row, 1], sharex=gait) for row in range(4)]
        labels = {"position_z": "z (m)"} | {f"{velocity}_{k}": f"{k} (m/s)" for k in "xyz"}
        for axes, (name, label) in zip(panels, labels.items(), strict=True):
            _series(axes, name, estimate, t, truth)
            axes.set_ylabel(label)
            axes.tick_params(labelbottom=False)
        panels[0].set_title("Height", loc="left")
        frame = "base's frame" if own_frame else "world"
        panels[1].set_title(f"Velocity, in the {frame}", loc="left")
        for axes, title in (gait, "Gait: a bar is a stance"), (close, "A few strides"):
            _gait(axes, feet, true_feet)
            axes.set_title(title, loc="left")
        close.set_xlim(_few_strides(feet))
        if estimate:
            key: list[Artist] = [
                Line2D([], [], color=ESTIMATE, label="estimate"),
                Patch(color=ESTIMATE, alpha=0.18, linewidth=0, label="95% band"),
            ]
            key += [Line2D([], [], color=TRUTH, label="truth")] * bool(truth or true_feet)
            key += shade_unhealthy([*panels, gait], estimate)
            figure.legend(handles=key, loc="outside upper center", ncols=len(key))
        figure.align_ylabels(panels)


def plot_robot(
    path: Path,
    model: Model,
    estimate: Trajectory | None,
    t: Vector,
    true_states: Mapping[str, Vector],
    true_modes: ArrayLike | None,
    true_parts: Mapping[str, ArrayLike],
) -> None:
    """The truths are at the times `t`. With no estimate, they are drawn in its place."""
    labels, modes = {OWN: true_modes, **true_parts}, _feet(model)
    true_feet = {
        name: _labelled(t, given, modes[name])
        for name, given in labels.items()
        if name in modes and given is not None
    }
    if estimate is None:
        _draw(path, None, t, true_states, true_feet, {})
        return
    feet = {
        name: Foot(
            estimate.t, (estimate.mode if name == OWN else estimate.part_mode(name)) == STANCE
        )
        for name in modes
    }
    _draw(path, estimate, t, true_states, feet, true_feet)
