"""A minimax fit, and the boxes that hold its parameters."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from hybridest import Enclosure, MinimaxFit
from hybridest.arrays import Array3, Vector
from hybridest.minimax.problem import Formula
from hybridest_nodes.plots.canvas import colour
from hybridest_nodes.plots.page.description import NO_SUMMARY, Charts, Summary
from hybridest_nodes.plots.page.writing import sheet
from hybridest_nodes.plots.row_charts import regression_charts


def _draw_boxes(axes: Axes, boxes: Array3, pair: tuple[int, int], **style: Any) -> None:
    corners = np.stack([boxes[:, pair[0], [0, 1, 1, 0]], boxes[:, pair[1], [0, 0, 1, 1]]], 2)
    axes.add_collection(PolyCollection(list(corners), rasterized=True, **style))


def plot_enclosure(
    path: Path,
    formula: Formula,
    data: Mapping[str, Vector],
    target: str,
    y: Vector,
    result: MinimaxFit | Enclosure,
    error: float,
    summary: Summary = NO_SUMMARY,
) -> None:
    def charts() -> Charts:
        labels = -np.isin(np.arange(len(y)), getattr(result, "outliers", [])).astype(int)
        fitted = formula({**data, **(result.best or {})}) + np.zeros(len(y))
        return regression_charts(y[:, None], fitted[:, None], labels, 1, [target], error)

    names, count = formula.parameters, len(formula.parameters)
    pairs = [(k, (k + 1) % count) for k in range(0, count, 2)][:3]
    label, across = next(iter(data.items())) if len(data) == 1 else ("row", np.arange(len(y)))
    with sheet(path, 5 + 3.5 * len(pairs), 4, summary, charts if result.best else None) as figure:
        left, *rest = figure.subplots(1, 1 + len(pairs), width_ratios=[1.4] + [1] * len(pairs))
        left.plot(across, y, "o", color="0.3", markersize=4, label="data")
        if result.best:
            grid = (
                np.linspace(np.nanmin(across), np.nanmax(across), 400) if len(data) == 1 else across
            )
            curve = (
                formula({**({label: grid} if len(data) == 1 else data), **result.best}) + 0 * grid
            )
            left.plot(grid, curve, color=colour(0), label="best fit")
            left.fill_between(
                grid, curve - error, curve + error, color=colour(0), alpha=0.2, linewidth=0
            )
        if ignored := getattr(result, "outliers", None):
            left.plot(
                across[ignored], y[ignored], "x", color=colour(3), markersize=10, label="outliers"
            )
        left.set(xlabel=label, ylabel=target)
        left.legend()
        for axes, pair in zip(rest, pairs, strict=True):
            _draw_boxes(axes, result.boxes, pair, color=colour(0), alpha=0.4, linewidth=1)
            _draw_boxes(
                axes, result.clusters, pair, facecolor="none", edgecolor=colour(1), linewidth=1
            )
            if result.best:
                axes.plot(*(result.best[names[k]] for k in pair), "+", color="black")
            axes.margins(0.15)
            axes.autoscale_view()
            axes.locator_params(nbins=3)
            axes.set(xlabel=names[pair[0]], ylabel=names[pair[1]], title="boxes and their clusters")
