"""What a page shows. Every `x` is a place on its timeline, and never falls."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from hybridest.arrays import Ints, Vector
from hybridest_nodes.plots.page.timeline import Timeline


def is_page(path: str | Path) -> bool:
    return Path(path).suffix.lower() == ".html"


class Summary(NamedTuple):
    """What the command says of its result."""

    title: str = "hybridest"
    lines: Sequence[str] = ()
    notes: Sequence[str] = ()
    problems: Sequence[str] | None = None
    """Empty if it is healthy, and None if health was not judged."""


NO_SUMMARY = Summary()


class Series(NamedTuple):
    name: str
    x: Vector
    y: Vector
    colour: str
    style: Literal["line", "thin", "broad", "dots"] = "line"
    """A broad line lies beneath the others."""
    std: Vector | None = None
    """For a 95% band."""
    rough: bool = False
    """Whether single precision is enough."""


class Panel(NamedTuple):
    title: str
    series: Sequence[Series]
    guides: Sequence[float] = ()
    """Levels to rule."""
    limits: tuple[float, float] | None = None
    """Without them, the panel fits what is in view."""


class Strip(NamedTuple):
    name: str
    edges: Vector
    """Where each run starts, and then where the last one ends."""
    modes: Ints
    """Each run's place in the page's modes, or −1 for none."""

    @classmethod
    def of(cls, name: str, x: Vector, labels: np.ndarray, modes: Mapping[str, int]) -> "Strip":
        """From a label for each sample. It is blank through a pause, where lines break too."""
        steps = np.diff(x, prepend=x[:1])
        usual = np.quantile(steps[steps > 0], 0.9) if steps.any() else 0.0
        resumes = steps > 20 * usual
        starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]][: len(x)] | resumes)
        found = np.array([modes.get(str(label), -1) for label in labels[starts].tolist()], int)
        blanks = np.flatnonzero(resumes[starts])
        edges = np.insert(np.r_[x[starts], x[-1:]], blanks, x[starts[blanks] - 1] + usual)
        return cls(name, edges, np.insert(found, blanks, -1))


class Mark(NamedTuple):
    """An event."""

    x: float
    text: str
    jump: bool = False


class Charts(NamedTuple):
    timeline: Timeline
    panels: Sequence[Panel]
    strips: Sequence[Strip] = ()
    modes: Sequence[tuple[str, str]] = ()
    """Each one's name and colour."""
    marks: Sequence[Mark] = ()
    unhealthy: Sequence[Sequence[float]] = ()
    """The start and end of each stretch to shade."""
