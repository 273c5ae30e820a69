"""Charts as JSON, and their arrays as compressed text. `assets/arrays.js` undoes it."""

import base64
import hashlib
import zlib

import numpy as np

from hybridest.arrays import Vector
from hybridest.smoothing.frames import UNKNOWN
from hybridest_nodes.plots.page.description import Charts, Series

FINENESS = 4096


def _packed(values: np.ndarray) -> str:
    """Like bytes of neighbouring samples are alike, so their differences compress well."""
    planes = np.ascontiguousarray(values.view(np.uint8).reshape(-1, values.itemsize).T)
    changes = np.diff(planes, prepend=np.uint8(0))
    return base64.b64encode(zlib.compress(changes.tobytes(), 1)).decode()


def _without_idle_digits(mean: Vector, std: Vector) -> Vector:
    """Digits far below both an estimate's deviation and its steps would double its size."""
    steps = np.abs(np.diff(mean))
    steps = steps[steps > 0]
    finest = min(np.median(steps), np.nanmin(std)) if len(steps) else 0.0
    if not 1e-100 < finest < np.inf:
        return mean
    unit = 2.0 ** np.floor(np.log2(finest / FINENESS))
    return np.round(mean / unit) * unit


class Packing:
    """`spec` refers to each array by its place in `arrays`, where equal ones are kept once."""

    def __init__(self, charts: Charts) -> None:
        self.arrays: list[tuple[int, str]] = []  # the bytes a number, and the text
        self._places: dict[tuple[int, bytes], int] = {}
        timeline = charts.timeline
        marks = sorted(mark for mark in charts.marks if np.isfinite(mark.x))
        self.spec = {
            "unknown": UNKNOWN / 2,
            "timeline": {
                "name": timeline.name,
                "interval": timeline.interval,
                **timeline.epoch._asdict(),
                **{k: getattr(timeline, k).tolist() for k in ("first", "last", "start", "clock")},
            },
            "panels": [
                panel._asdict() | {"series": [self._series(one) for one in panel.series]}
                for panel in charts.panels
            ],
            "strips": [
                {"name": name, "edges": self._add(edges), "modes": self._add(modes, 4)}
                for name, edges, modes in charts.strips
            ],
            "modes": [{"name": name, "colour": colour} for name, colour in charts.modes],
            "unhealthy": [ends for ends in charts.unhealthy if np.isfinite(ends).all()],
            "marks": {
                "x": self._add(np.array([mark.x for mark in marks])),
                "jump": self._add(np.array([mark.jump for mark in marks]), 4),
                "text": [mark.text for mark in marks],
            },
        }

    def _add(self, values: np.ndarray, size: int = 8) -> int:
        values = np.clip(values, -UNKNOWN, UNKNOWN) if size == 4 else values
        values = np.ascontiguousarray(values, f"<f{size}")
        key = size, hashlib.sha256(values.data).digest()
        if key not in self._places:
            self._places[key] = len(self.arrays)
            self.arrays.append((size, _packed(values)))
        return self._places[key]

    def _series(self, series: Series) -> dict[str, object]:
        y, std = series.y, series.std
        return series._asdict() | {
            "x": self._add(series.x),
            "y": self._add(
                y if std is None else _without_idle_digits(y, std), 8 - 4 * series.rough
            ),
            "std": None if std is None else self._add(std, 4),
        }
