"""The page of an estimate or a simulation: every state, sensor, input and innovation."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hybridest import Event, SmootherOptions
from hybridest.arrays import Flags, Ints, Vector
from hybridest.model.model import equations_of
from hybridest.model.readings import sensor_columns
from hybridest.smoothing.stamps import in_time_order
from hybridest_nodes.plots import layout
from hybridest_nodes.plots.canvas import READING, TRUTH, hex_colour
from hybridest_nodes.plots.layout import Run, element_names, shade
from hybridest_nodes.plots.page.description import Charts, Mark, Panel, Series, Strip, Summary
from hybridest_nodes.plots.page.timeline import UNDATED, Epoch, Timeline
from hybridest_nodes.plots.page.writing import sheet, write_page
from hybridest_nodes.plots.robots import draw_path, is_robot

GATE = SmootherOptions().gate
NAMED_JUMPS = 4


class Places(NamedTuple):
    """Where on the timeline the rows are."""

    rows: Ints  # of the log, in the order drawn
    logged: Vector
    estimated: Vector


def _rows_in_order(run: Run) -> Ints:
    """As the smoother sorts a whole log: clock by clock, and without strays."""
    rows = np.arange(len(run.t))
    if (np.diff(run.t) >= 0).all():
        return rows
    given = [run.data[k] for k in (*run.model.measurements, *run.model.inputs) if k in run.data]
    table = np.column_stack([run.t, *given, rows])
    return in_time_order(table, len(run.model.measurements)).table[:, -1].astype(int)


def _paler(colour: str) -> str:
    return "#" + bytes((byte + 255) // 2 for byte in bytes.fromhex(colour[1:])).hex()


def _series(run: Run, at: Places, panel: layout.Panel) -> Iterator[Series]:
    estimate, several = run.estimate, bool(panel.labels)
    for k, sensor in enumerate(panel.sensors):
        if sensor in run.data:
            colour = shade(k) if not panel.columns else _paler(shade(k)) if several else READING
            yield Series(sensor, at.logged, run.data[sensor][at.rows], colour, "dots")
    for k, column in enumerate(panel.columns):
        if estimate:
            mean, std = (a[:, estimate.states.index(column)] for a in (estimate.mean, estimate.std))
            name = panel.labels[k] if several else "estimate"
            yield Series(name, at.estimated, mean, shade(k), std=std)
        if column in run.true_states:
            name = f"true {panel.labels[k]}" if several else "truth"
            truth = Series(name, at.logged, run.true_states[column][at.rows], shade(k))
            yield truth._replace(colour=_paler(TRUTH), style="broad") if estimate else truth


def _innovations(run: Run, at: Places, gate: float) -> Iterator[Panel]:
    found = run.estimate.innovations if run.estimate else {}
    guides, reach = ((-gate, gate), 1.6 * gate) if np.isfinite(gate) else ((), 1.6 * GATE)
    for sensor in equations_of(run.model).measurements.values() if found else ():
        columns = sensor_columns(sensor)
        names = element_names(sensor.name, columns) or ["deviations"]
        series = [
            Series(name, at.estimated, found[column], shade(k), "dots", rough=True)
            for k, (name, column) in enumerate(zip(names, columns, strict=True))
        ]
        yield Panel(f"{sensor.name}: innovation", series, guides, (-reach, reach))


def _inputs(run: Run, at: Places) -> Iterator[Panel]:
    for one in equations_of(run.model).declared.inputs.values():
        series = [
            Series(column, at.logged, run.data[column][at.rows], shade(k), "thin")
            for k, column in enumerate(sensor_columns(one))
            if column in run.data
        ]
        yield Panel(f"{one.name}: input", series)


def _strips(run: Run, at: Places, modes: Sequence[str]) -> Iterator[Strip]:
    for name, labels in layout.strips_of(run).items():
        names = np.asarray(labels.names)
        x, names = (at.estimated, names) if labels.estimated else (at.logged, names[at.rows])
        known = np.isfinite(x) & (names != "")
        places = {str(k): modes.index(mode) for k, mode in enumerate(labels.modes)}
        places |= {mode: modes.index(mode) for mode in labels.modes}
        yield Strip.of(name.strip(), x[known], names[known], places)


def _told(event: Event) -> str:
    switch = f"{event.from_mode} → {event.to_mode}" * (event.from_mode != event.to_mode)
    if not event.reset:
        return switch
    largest = sorted(event.jump.items(), key=lambda pair: -abs(pair[1]))[:NAMED_JUMPS]
    least = 1e-9 * max(map(abs, event.jump.values()), default=0)  # below it is rounding
    sizes = ", ".join(f"{name} {size:+.3g}" for name, size in largest if abs(size) > least)
    return f"{switch or event.to_mode}, with a jump{': ' * bool(sizes)}{sizes}"


def _marks(events: Sequence[Event], timeline: Timeline, strips: Sequence[Strip]) -> list[Mark]:
    switches = np.sort(np.concatenate([[], *(strip.edges[1:-1] for strip in strips)]))
    near = 5 * timeline.interval
    stays = np.array([event.from_mode == event.to_mode for event in events], bool)

    def seen(x: Vector) -> Flags:
        return stays | (np.searchsorted(switches, x + near) > np.searchsorted(switches, x - near))

    places = timeline.place_events(np.array([event.t for event in events]), seen).tolist()
    return [Mark(x, _told(one), one.reset) for x, one in zip(places, events, strict=True)]


def run_charts(run: Run, epoch: Epoch = UNDATED, gate: float = GATE) -> Charts:
    rows, modes = _rows_in_order(run), layout.modes_of(run.model)
    timeline = Timeline(run.t[rows], epoch)
    logged = timeline.place(run.t[rows])
    at = Places(rows, logged, timeline.place(run.estimate.t) if run.estimate else logged)
    panels = [
        Panel(title.strip(), list(_series(run, at, panel)))
        for title, panel in layout.panels_of(run.model).items()
    ]
    panels += [*_innovations(run, at, gate), *_inputs(run, at)]
    strips = list(_strips(run, at, modes))
    return Charts(
        timeline,
        [panel for panel in panels if panel.series],
        strips,
        [(mode, hex_colour(k)) for k, mode in enumerate(modes)],
        _marks(run.events, timeline, strips),
        layout.unhealthy_stretches(run.estimate, at.estimated).tolist(),
    )


def write_run_page(
    path: Path, run: Run, summary: Summary, epoch: Epoch = UNDATED, gate: float = GATE
) -> None:
    charts = run_charts(run, epoch, gate)
    if not is_robot(run.model):
        write_page(path, summary, charts)
        return
    with sheet(path, 7, 6, summary, lambda: charts) as figure:
        draw_path(figure.subplots(), run.estimate, run.true_states)
