"""A log's columns as the numbers that a regression takes. Dates are seconds since 1970."""

import numpy as np

from hybridest.arrays import Vector
from hybridest.errors import InputError, located, quote, require
from hybridest_nodes.tables import dates
from hybridest_nodes.tables.numbers import is_missing
from hybridest_nodes.tables.table import Table


def numbers_or_dates(table: Table, name: str, date_order: str | None) -> tuple[Vector, list[str]]:
    """The column, and a note if it held dates or times of day."""
    try:
        return table[name], []
    except InputError:
        cells = table.text(name)
        present = [cell for cell in cells if not is_missing(cell)]
        if not (present and dates.is_date(present[0])):
            raise
    with located(f"{table.path}: column {quote(name)}"):
        day_first = date_order == "day-first" if date_order else dates.has_day_first([present])
        seconds, of_day = {}, dates.is_clock(present[0])
        for cell in dict.fromkeys(present):
            moment = dates.nanoseconds(cell, day_first)
            require(
                moment is not None and dates.is_clock(cell) == of_day,
                f"{quote(cell)} is not a {'time of day' if of_day else 'date'}, as the first is",
            )
            seconds[cell] = (moment or 0) / dates.SECOND
    note = f"{name} is read as seconds since {'midnight' if of_day else '1970'}"
    return np.array([seconds.get(cell, np.nan) for cell in cells]), [note]
