"""The charts of fits, row by row."""

from collections.abc import Sequence

import numpy as np

from hybridest.arrays import Flags, Ints, Matrix, Vector
from hybridest_nodes.plots.canvas import ESTIMATE, READING, hex_colour
from hybridest_nodes.plots.page.description import Charts, Mark, Panel, Series, Strip
from hybridest_nodes.plots.page.timeline import Timeline


def _label_names(modes: int) -> dict[int, tuple[str, str]]:
    fitted = {k: (f"mode{k}" if modes > 1 else "inliers", hex_colour(k)) for k in range(modes)}
    return fitted | {-1: ("outliers", READING)}


def _by_label(values: Vector, labels: Ints, modes: int) -> list[Series]:
    rows = np.arange(len(values), dtype=float)
    return [
        Series(name, rows, np.where(labels == label, values, np.nan), colour, "dots")
        for label, (name, colour) in _label_names(modes).items()
        if (labels == label).any()
    ]


def _labelled(panels: Sequence[Panel], labels: Ints, modes: int) -> Charts:
    """The events are the changes of mode, and the starts of runs of outliers."""
    names, rows = _label_names(modes), np.arange(len(labels), dtype=float)
    strip = Strip.of("label", rows, labels, {str(label): k for k, label in enumerate(names)})
    marks = [
        Mark(float(row), f"{names[labels[row - 1]][0]} → {names[labels[row]][0]}")
        for row in np.flatnonzero(np.diff(labels)) + 1
        if modes > 1 or labels[row] < 0
    ]
    return Charts(Timeline.of_rows(len(labels)), panels, [strip], list(names.values()), marks)


def regression_charts(
    y: Matrix,
    predicted: Matrix,
    labels: Ints,
    modes: int,
    targets: Sequence[str],
    epsilon: float | None,
) -> Charts:
    """A label is a row's mode, or −1 for an outlier."""
    rows, panels = np.arange(len(y), dtype=float), []
    bound = float(epsilon) if epsilon and np.isfinite(epsilon) else 0.0
    guides, limits = ((-bound, bound), (-5 * bound, 5 * bound)) if bound else ((), None)
    for target, given, fitted in zip(targets, y.T, predicted.T, strict=True):
        line = Series("predicted", rows, fitted, f"{ESTIMATE}70", "thin")
        panels.append(Panel(target, [*_by_label(given, labels, modes), line]))
        residuals = _by_label(given - fitted, labels, modes)
        panels.append(Panel(f"{target}: residual", residuals, guides, limits))
    return _labelled(panels, labels, modes)


def subspace_charts(distance: Vector, inliers: Flags, epsilon: float) -> Charts:
    labels = inliers.astype(int) - 1
    panel = Panel("distance from the subspace", _by_label(distance, labels, 1), [float(epsilon)])
    return _labelled([panel], labels, 1)
