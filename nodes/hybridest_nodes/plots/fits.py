"""Regressions and subspaces."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hybridest import SubspaceFit
from hybridest.arrays import Array3, Ints, Matrix, Vector
from hybridest_nodes.plots.canvas import colour
from hybridest_nodes.plots.page.description import NO_SUMMARY, Summary
from hybridest_nodes.plots.page.writing import sheet
from hybridest_nodes.plots.row_charts import regression_charts, subspace_charts

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_regression(
    path: Path,
    x: Matrix,
    y: Matrix,
    predictions: Array3,
    labels: Ints,
    regressors: Sequence[str],
    targets: Sequence[str],
    epsilon: float | None,
    summary: Summary = NO_SUMMARY,
) -> None:
    """`predictions` is by row, mode and output. Each output gets a row of panels."""
    y = y.reshape(len(y), -1)
    nearest = np.nan_to_num(np.sum((y[:, None] - predictions) ** 2, 2)).argmin(1)
    predicted = predictions[np.arange(len(y)), np.where(labels >= 0, labels, nearest)]
    layout: list[Any] = [[f"a{k}", f"{panel}{k}"] for k in range(len(targets)) for panel in "bc"]
    charts = partial(
        regression_charts, y, predicted, labels, predictions.shape[1], targets, epsilon
    )
    with sheet(path, 10, 4.6 * len(targets), summary, charts) as figure:
        every = figure.subplot_mosaic(layout)
        for k, target in enumerate(targets):
            scatter, series, residuals = (every[f"{panel}{k}"] for panel in "abc")
            across = x[:, 0] if len(regressors) == 1 else predicted[:, k]
            rows, modes = np.arange(len(y)), predictions.shape[1]
            _by_label(scatter, across, y[:, k], labels, modes)
            _by_label(series, rows, y[:, k], labels, modes)
            _by_label(residuals, rows, (y - predicted)[:, k], labels, modes)
            for mode in range(modes if len(regressors) == 1 else 0):
                order = np.argsort(across)
                scatter.plot(across[order], predictions[order, mode, k], color=colour(mode))
            if epsilon:
                residuals.axhspan(-epsilon, epsilon, color="0.92", zorder=0)
                residuals.set_ylim(-5 * epsilon, 5 * epsilon)
            scatter.set(
                xlabel=regressors[0] if len(regressors) == 1 else "predicted", ylabel=target
            )
            scatter.legend(loc="best")
            series.set(ylabel=target)
            residuals.set(xlabel="row", ylabel="residual")


def _by_label(axes: "Axes", across: np.ndarray, up: Vector, labels: Ints, modes: int) -> None:
    for label in range(-1, modes):
        if (own := labels == label).any():
            axes.plot(
                across[own],
                up[own],
                ".",
                label="outliers" if label < 0 else f"mode{label}" if modes > 1 else "inliers",
                color="0.6" if label < 0 else colour(label),
                markersize=6 if len(up) < 300 else 2.5,
                rasterized=True,
            )


def plot_subspace(
    path: Path, points: Matrix, fit: SubspaceFit, summary: Summary = NO_SUMMARY
) -> None:
    distance, rows = fit.distance(points), np.arange(len(points))
    charts = partial(subspace_charts, distance, fit.inliers, fit.epsilon)
    with sheet(path, 10, 4, summary, charts) as figure:
        left, right = figure.subplots(1, 2, sharey=True)
        for own, name, shade in (
            (fit.inliers, "inliers", colour(0)),
            (~fit.inliers, "outliers", "0.6"),
        ):
            left.plot(
                (points[own] - (0 if fit.offset is None else fit.offset)) @ fit.basis[0],
                distance[own],
                ".",
                color=shade,
                label=name,
                rasterized=True,
            )
            right.plot(rows[own], distance[own], ".", color=shade, rasterized=True)
        for axes in left, right:
            axes.axhline(fit.epsilon, color="black", linestyle=":")
        left.set(xlabel="along the first direction", ylabel="distance from the subspace")
        left.legend()
        right.set(xlabel="row")
