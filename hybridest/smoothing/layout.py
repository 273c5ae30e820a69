"""A row of results as an Estimate. A kernel builds one faster than Python does."""

from functools import partial
from typing import Any

import numpy as np

from hybridest.arrays import Ints
from hybridest.native.cpython import (
    address_of_object,
    copy_dict,
    doubles_in,
    give_to_tuple,
    hold,
    let_go,
    new_float,
    new_instance,
    new_int,
    object_at,
    set_in_dict,
    taking_objects,
)
from hybridest.native.kernels import inline, locked_entry
from hybridest.native.record import Record
from hybridest.smoothing.backward.rows import HEAD, TIME
from hybridest.smoothing.results import Estimate, Names


class _Reading(Record):
    """Objects are here as their addresses."""

    origin: float
    modes: int
    row_length: int
    estimate_class: int
    # The probabilities, the states and the deviations: a dict of each to copy, and their entries.
    blanks: Ints
    first: Ints
    keys: Ints
    places: Ints


@inline
def _named(reading: _Reading, which: int, rows: Any, start: int) -> int:
    named = copy_dict(reading.blanks[which])
    for k in range(reading.first[which], reading.first[which + 1] if named else 0):
        number = new_float(rows[start + reading.places[k]])
        if not number:
            let_go(named)
            return 0
        set_in_dict(named, reading.keys[k], number)
        let_go(number)
    return named


@locked_entry
def _read(reading: _Reading, given: Any, second: bool) -> Any:
    rows, index = doubles_in(address_of_object(given)), 0
    start = reading.row_length if second else 0
    for mode in range(1, reading.modes):
        index = mode if rows[start + HEAD + mode] > rows[start + HEAD + index] else index
    hold(reading.keys[index])
    fields = (
        new_float(rows[start + TIME] + reading.origin),
        reading.keys[index],
        new_int(index),
        _named(reading, 0, rows, start),
        _named(reading, 1, rows, start),
        _named(reading, 2, rows, start),
    )
    estimate = new_instance(reading.estimate_class, len(fields))
    whole = estimate != 0
    for k in range(len(fields) if whole else 0):
        give_to_tuple(estimate, k, fields[k])
        whole &= fields[k] != 0
    if not whole:  # out of memory
        let_go(estimate)
    return object_at(estimate if whole else 0)


def places_of(names: Names) -> Ints:
    """Where in a row an estimate's probabilities, states and deviations are."""
    mean = HEAD + len(names.modes)
    places = np.r_[HEAD:mean, [*names.part_modes.values()], mean : mean + 2 * len(names.states)]
    return np.asarray(places, np.int64)


class Layout:
    """How to read the rows of one stream."""

    __slots__ = ("names", "read", "row_bytes")

    def __init__(self, names: Names, row_bytes: int) -> None:
        self.names, self.row_bytes = names, row_bytes
        named = (*names.modes, *names.part_modes), names.states, names.states
        blanks = [dict.fromkeys(one) for one in named]
        reading = _Reading(
            origin=names.origin,
            modes=len(names.modes),
            row_length=row_bytes // 8,
            estimate_class=id(Estimate),
            blanks=np.array([id(one) for one in blanks]),
            first=np.cumsum([0, *map(len, named)]),
            keys=np.array([id(name) for one in named for name in one]),
            places=places_of(names),
        )
        vars(reading)["kept alive"] = blanks, named
        self.read = partial(taking_objects(_read, _Reading, object, bool), reading)
        """Takes the bytes of one or two rows, and whether to read the second."""

    def __reduce__(self) -> tuple[type["Layout"], tuple[Names, int]]:
        return Layout, (self.names, self.row_bytes)
