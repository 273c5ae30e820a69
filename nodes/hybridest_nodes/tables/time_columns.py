"""Which column is the time."""

import re

import numpy as np

from hybridest.errors import InputError, unknown
from hybridest_nodes.tables import dates
from hybridest_nodes.tables.names import match
from hybridest_nodes.tables.numbers import canonical, is_missing, is_number
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.raw import Cell, Cells, Chunk, RawTable
from hybridest_nodes.tables.time_units import NAMES, name_and_unit

_VAGUE = ("seconds", "secs", "millis", "micros", "epoch", "elapsed", "temps")
COUNTERS = ("sample", "samples", "samplenumber", "frame", "index", "n", "k", "step")


def present(column: Cells) -> list[Cell]:
    if isinstance(column, np.ndarray):
        return list(column[:200][column[:200] == column[:200]])
    return [cell for cell in column[:200] if not is_missing(cell)]


def holds_dates(column: Cells) -> bool:
    if isinstance(column, np.ndarray):
        return column.dtype.kind == "M"
    cells = [str(cell) for cell in present(column)[:20]]
    return 2 * sum(not is_number(cell) and dates.is_date(cell) for cell in cells) > len(cells)


def _steady(column: Cells) -> bool:
    cells = (
        canonical(str(cell), "point") or canonical(str(cell), "comma") for cell in present(column)
    )
    steps = np.diff([float(cell) for cell in cells if cell])
    return bool(min(np.sum(steps > 0), np.sum(steps < 0)) <= len(steps) / 20)


def find_time_columns(raw: RawTable, first: Chunk, options: ReadOptions) -> list[int]:
    """One column; or a date and a clock time; or none."""
    if options.time is not None:
        found = match(options.time, raw.names)
        if found is None:
            raise InputError(f"--time: {unknown('column', options.time, raw.names)}")
        return [found]
    if raw.time is not None:
        return [raw.time]
    bases = [name_and_unit(name)[0] for name in raw.names]
    filled = [k for k in range(len(bases)) if present(first.cells(k))]
    dated = [k for k in filled if holds_dates(first.cells(k))]
    named = [k for name in NAMES.split() for k in filled if bases[k] == name]
    # T may be a temperature or a ticker, and seconds a duration.
    named = [
        k
        for k in named
        if not ((raw.names[k][0] == "T" and bases[k] == "t") or bases[k] in _VAGUE)
        or (k < 2 and not dated and _steady(first.cells(k)))
    ]
    if raw.unit != "message":
        named.sort(key=lambda k: (raw.names[k] != "t", k not in dated))
    named += [k for k in filled if re.search("/(t|time|timestamp)$", bases[k])]
    clocks = [k for k in dated if dates.is_clock(str(present(first.cells(k))[0]))]
    if len(clocks) == 1 and len(dated) == 2 and (not named or named[0] in dated):
        return [*(set(dated) - set(clocks)), *clocks]
    if options.rate:
        return named[:1] or [k for k in filled if bases[k] in COUNTERS][:1]
    if not (named or dated) and raw.names[0] == "column1" and 0 in filled:
        cell = str(present(first.cells(0))[0])
        return [0] if re.fullmatch(r"1\d{9}(\d{3})*(\.\d*)?", cell) else []
    return (named or dated)[:1]
