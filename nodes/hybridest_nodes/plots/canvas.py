"""A figure that is saved whole, with users' names drawn as plain text."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib as mpl
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from hybridest.files import replacing

ESTIMATE, TRUTH, READING = "#1f4e9c", "#ffa500", "#a6a6a6"
UNHEALTHY = "#fbe0dd"
_STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.use_mathtext": False,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "agg.path.chunksize": 10_000,
}


def colour(index: int) -> tuple[float, float, float, float]:
    return mpl.colormaps["tab10"](index % 10)


def hex_colour(index: int) -> str:
    return to_hex(colour(index))


@contextmanager
def canvas(path: str | Path, width: float, height: float) -> Iterator[Figure]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure((width, height), dpi=110, layout="constrained")
        yield figure
        with replacing(path) as scratch:
            figure.savefig(scratch, format=Path(path).suffix[1:].lower())
