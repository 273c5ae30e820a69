"""Which inputs a start and a row must wait for."""

import numpy as np

from hybridest.arrays import Flags, Ints, Vector
from hybridest.model.equations import Equations
from hybridest.model.formulas import positions_in
from hybridest.model.readings import CONSTRAINT
from hybridest.native.kernels import inline, kernel
from hybridest.native.record import Record

# When an input was last given.
NEVER, EARLIER, AT_THIS_STAMP = range(3)
# What is kept of an input that change() or interval() asks about: the seconds since its last
# reading, and how far and how long that was from the one before.
AGE, CHANGE, INTERVAL, PAST_FIELDS = range(4)


class Needs(Record):
    of_start: Ints
    # By pair of a row and an input of it that is not held.
    rows: Ints
    inputs: Ints

    completed: Flags  # by row


def _others_inputs(equations: Equations) -> dict[int, set[int]]:
    """By part: those that only other parts read. Its stds and log-odds take the latest, so that
    parts may report at different stamps."""
    read = {part: set[int]() for part in range(len(equations.parts))}
    for row in equations.rows:
        if row.part in read and not row.log_odds:
            read[row.part] |= positions_in(equations.graph, row.values, "input")
    return {part: set().union(*read.values()) - own for part, own in read.items()}


def new_needs(equations: Equations) -> Needs:
    others = _others_inputs(equations)
    pairs = [
        (number, k)
        for number, row in enumerate(equations.rows)
        for k in positions_in(equations.graph, row.formulas, "input")
        if k in equations.unheld_inputs and k not in others.get(row.part, ())
    ]
    return Needs(
        of_start=np.array(equations.start_inputs, np.int64),
        rows=np.array([row for row, _ in pairs], np.int64),
        inputs=np.array([k for _, k in pairs], np.int64),
        completed=np.zeros(len(equations.rows), bool),
    )


@inline
def can_start(needs: Needs, given: Ints) -> bool:
    for k in needs.of_start:
        if given[k] == NEVER:
            return False
    return True


@kernel
def keep_to_fresh_inputs(
    needs: Needs, sensors: Ints, given: Ints, before: Ints, repeated: bool, readings: Vector
) -> None:
    """A row is read once a stamp, by the sample that brings the last of its inputs."""
    for row in needs.rows:
        needs.completed[row] = not repeated
        readings[row] = 0.0 if sensors[row] == CONSTRAINT else readings[row]
    for pair, row in enumerate(needs.rows):
        needs.completed[row] |= before[needs.inputs[pair]] != AT_THIS_STAMP
    for pair, row in enumerate(needs.rows):
        if given[needs.inputs[pair]] != AT_THIS_STAMP or not needs.completed[row]:
            readings[row] = np.nan
