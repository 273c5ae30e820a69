"""Typed values from a binary file, as the cells of a raw table."""

from datetime import date, time

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hybridest_nodes.tables.raw import Cells


def as_cell(value: object) -> str:
    return (
        "" if value is None else value.isoformat() if isinstance(value, date | time) else str(value)
    )


def as_column(values: ArrayLike) -> Cells:
    values = np.asarray(values)
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    return values if values.dtype.kind in "biufM" else [as_cell(value) for value in values.tolist()]


def as_text_column(padded: NDArray[np.bytes_]) -> list[str]:
    """Strings from C, which end at their first zero."""
    return [text.partition(b"\0")[0].decode(errors="replace") for text in padded.tolist()]
