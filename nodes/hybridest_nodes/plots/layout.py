"""Which panels and strips a model's plot has, in a figure and on a page alike."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch
from numpy.typing import NDArray

from hybridest import Event, Model, Trajectory
from hybridest.arrays import Matrix, Vector
from hybridest.model.model import equations_of
from hybridest.model.readings import sensor_columns
from hybridest_nodes.plots.canvas import ESTIMATE, UNHEALTHY

ModeNames: TypeAlias = Sequence[str] | NDArray[np.str_]
FEW_PANELS = 9
ELEMENTS = (ESTIMATE, "#1b7837", "#762a83", "#404040", "#8c510a", "#01858e")


class Run(NamedTuple):
    """What there is to draw. The data and the truths are at the times `t`."""

    model: Model
    t: Vector
    data: Mapping[str, Vector]
    true_states: Mapping[str, Vector]
    true_modes: ModeNames | None
    true_parts: Mapping[str, ModeNames]
    estimate: Trajectory | None
    events: Sequence[Event]


class Labels(NamedTuple):
    """A strip's mode at each sample."""

    names: ModeNames
    modes: Sequence[str]  # that it may be in
    estimated: bool  # and so at the estimate's times


def unhealthy_stretches(estimate: Trajectory | None, x: Vector) -> Matrix:
    """The start and end of each, given where the rows are drawn. A row lasts until the next."""
    if estimate is None:
        return np.zeros((0, 2))
    edges = np.flatnonzero(np.diff(np.r_[True, estimate.healthy_rows, True]))
    return x[np.minimum(edges, len(x) - 1)].reshape(-1, 2)


def shade_unhealthy(panels: Iterable[Axes], estimate: Trajectory | None) -> list[Patch]:
    """Returns the entry for the legend, if anything was shaded."""
    if estimate is None or not estimate.unhealthy_spans:
        return []
    start, end = unhealthy_stretches(estimate, estimate.t).T
    for axes in panels:
        corners = [[(a, 0), (a, 1), (b, 1), (b, 0)] for a, b in zip(start, end, strict=True)]
        boxes = PolyCollection(corners, color=UNHEALTHY, linewidth=0.5, zorder=0)
        boxes.set_transform(axes.get_xaxis_transform())
        axes.add_collection(boxes, autolim=False)
    return [Patch(color=UNHEALTHY, label="not healthy")]


def shade(element: int) -> str:
    return ELEMENTS[element % len(ELEMENTS)]


def _own_modes(model: Model) -> Sequence[str]:
    return model.modes if len(model.modes) > 1 or not model.parts else ()


def modes_of(model: Model) -> list[str]:
    return list(dict.fromkeys(chain(_own_modes(model), *model.parts.values())))


def strips_of(run: Run) -> dict[str, Labels]:
    strips, own, estimate = dict[str, Labels](), _own_modes(run.model), run.estimate
    if estimate and own:
        strips["mode"] = Labels(estimate.mode, own, True)
    if run.true_modes is not None and own:
        strips["true mode"] = Labels(run.true_modes, own, False)
    for part, modes in run.model.parts.items():
        if estimate:
            strips[f"{part} "] = Labels(estimate.part_mode(part), modes, True)
        if part in run.true_parts:
            strips[f"true {part} "] = Labels(run.true_parts[part], modes, False)
    return strips


class Panel(NamedTuple):
    sensors: list[str]
    columns: list[str]  # of the estimate
    labels: list[str]  # of its lines, if it has several


def panels_of(model: Model) -> dict[str, Panel]:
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
            panels[f"{sensor.name} "] = Panel(columns, [], element_names(sensor.name, columns))
    for one in shown:
        for label, columns in (
            {k: [k] for k in one.readable} if apart else {one.name: one.readable}
        ).items():
            sensors = [name for name, column in direct.items() if column in columns]
            panels[label] = Panel(sensors, columns, element_names(one.name, columns))
    return panels


def element_names(name: str, columns: list[str]) -> list[str]:
    return [column.removeprefix(f"{name}_") for column in columns] * (len(columns) > 1)
