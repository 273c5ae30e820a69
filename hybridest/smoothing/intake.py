"""A sample that comes as a dict, read and pushed in one call from Python."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hybridest.arrays import Ints
from hybridest.native.cpython import (
    address_of_object,
    as_float,
    failure,
    forget_failure,
    let_go,
    lock,
    look_up,
    taking_objects,
    type_of,
    unlock,
)
from hybridest.native.indirect import address_for, call_int_entry
from hybridest.native.kernels import inline, locked_entry
from hybridest.native.record import Record
from hybridest.smoothing.window import PUSH_SAMPLE, Window, solver_of

DECLINED = -1
_PLAIN_NUMBERS = float, np.float64, int, bool, np.float32, np.int64, np.int32, np.bool_
_PLAIN_TIMES = 3  # the first of those


class Intake(Record):
    window: Window
    run_at: int
    names: Ints  # the addresses of the columns' names
    kinds: Ints
    dict_kind: int
    least_found: int
    origin: float


def new_intake(window: Window, columns: Sequence[str], has_vectors: bool, origin: float) -> Intake:
    """The caller keeps `columns` alive. A column that is absent may have come in a vector."""
    return Intake(
        window=window,
        run_at=address_for(solver_of(window), window, 0, 0, 0),
        names=np.array([id(name) for name in columns]),
        kinds=np.array([id(kind) for kind in _PLAIN_NUMBERS]),
        least_found=len(columns) if has_vectors else 1,
        dict_kind=id(dict),
        origin=origin,
    )


@inline
def _kind_of(value: int) -> int:
    kind = type_of(value)
    let_go(kind)
    return kind


@inline
def _is_number(intake: Intake, value: int, kinds: int) -> bool:
    """Of one of the first so many kinds."""
    kind = _kind_of(value)
    for k in range(kinds):
        if intake.kinds[k] == kind:
            return True
    return False


@locked_entry
def _push_dict(intake: Intake, t: Any, values: Any) -> int:
    stamp, address = address_of_object(t), address_of_object(values)
    sample, found = intake.window.sample, -1  # the time is no column
    if _kind_of(address) != intake.dict_kind or not _is_number(intake, stamp, _PLAIN_TIMES):
        return DECLINED
    for k in range(len(intake.names) + 1):
        value = look_up(address, intake.names[k - 1]) if k else stamp
        sample[k] = np.nan
        if value:
            if not _is_number(intake, value, len(intake.kinds)):
                return DECLINED
            sample[k], found = as_float(value), found + 1
            if sample[k] == -1.0 and failure():  # a whole number past a double's range
                forget_failure()
                return DECLINED
    if found < intake.least_found or not abs(sample[0]) < 2.0**53:  # or it may have lost digits
        return DECLINED
    sample[0], thread = sample[0] - intake.origin, unlock()
    outcome = call_int_entry(intake.run_at, (intake.window, PUSH_SAMPLE, 0, 0))
    lock(thread)
    return outcome


def dict_pusher() -> Callable[[Intake, object, object], int]:
    """It takes a time and values, and gives the outcome of the push; or DECLINED, with nothing
    pushed, if either needs more care."""
    return taking_objects(_push_dict, Intake, object, object)
