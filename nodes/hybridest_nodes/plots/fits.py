"""Regressions and subspaces."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hybridest import SubspaceFit
from hybridest.arrays import Ints, Matrix, Vector
from hybridest_nodes.plots.canvas import canvas, colour


def plot_regression(
    path: Path,
    x: Matrix,
    y: Vector,
    predictions: Matrix,
    labels: Ints,
    regressors: Sequence[str],
    target: str,
    epsilon: float | None,
) -> None:
    rows, modes = np.arange(len(y)), predictions.shape[1]
    chosen = np.where(
        labels >= 0, labels, np.nan_to_num(np.abs(y[:, None] - predictions)).argmin(1)
    )
    predicted = predictions[rows, chosen]
    across = x[:, 0] if len(regressors) == 1 else predicted
    with canvas(path, 10, 4.6) as figure:
        axes = figure.subplot_mosaic("ab;ac")
        for label in range(-1, modes):
            if (own := labels == label).any():
                name = "outliers" if label < 0 else f"mode{label}" if modes > 1 else "inliers"
                style: dict[str, Any] = {
                    "color": "0.6" if label < 0 else colour(label),
                    "markersize": 6 if len(y) < 300 else 2.5,
                    "rasterized": True,
                }
                axes["a"].plot(across[own], y[own], ".", label=name, **style)
                axes["b"].plot(rows[own], y[own], ".", **style)
                axes["c"].plot(rows[own], (y - predicted)[own], ".", **style)
        for mode in range(modes if len(regressors) == 1 else 0):
            order = np.argsort(across)
            axes["a"].plot(across[order], predictions[order, mode], color=colour(mode))
        if epsilon:
            axes["c"].axhspan(-epsilon, epsilon, color="0.92", zorder=0)
            axes["c"].set_ylim(-5 * epsilon, 5 * epsilon)
        axes["a"].set(xlabel=regressors[0] if len(regressors) == 1 else "predicted", ylabel=target)
        axes["a"].legend(loc="lower right")
        axes["b"].set(ylabel=target)
        axes["c"].set(xlabel="row", ylabel="residual")


def plot_subspace(path: Path, points: Matrix, fit: SubspaceFit) -> None:
    distance, rows = fit.distance(points), np.arange(len(points))
    with canvas(path, 10, 4) as figure:
        left, right = figure.subplots(1, 2, sharey=True)
        for own, name, shade in (
            (fit.inliers, "inliers", colour(0)),
            (~fit.inliers, "outliers", "0.6"),
        ):
            left.plot(
                points[own] @ fit.basis[0],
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
