"""The free variables and the tight rows of a program, with the inverse of their KKT matrix.

It is kept by Goodnight's symmetric sweep, so the table holds minus that inverse. An index that is
not a member can be bordered on first, and two are swept together where one alone is singular.
"""

import numpy as np

from hybridest.arrays import Ints, Matrix, Vector, ints
from hybridest.native.kernels import inline, kernel
from hybridest.native.record import Record
from hybridest.portfolio.program import Program, curvature


class Basis(Record):
    """An index is a variable's number, or the number of variables plus a row's."""

    members: Ints
    place: Ints  # by index; −1 if it is not there
    swept: int = 0
    count: int = 0  # with those that are only bordered
    table: Matrix
    first: Vector
    second: Vector


def new_basis(variables: int, rows: int, most_free: int) -> Basis:
    room = most_free + min(rows, most_free) + 4
    return Basis(
        members=ints(room),
        place=np.full(variables + rows, -1),
        table=np.zeros((room, room)),
        first=np.zeros(room),
        second=np.zeros(room),
    )


@inline
def empty(basis: Basis) -> None:
    for k in range(basis.count):
        basis.place[basis.members[k]] = -1
    basis.swept = basis.count = 0


@inline
def _entry(program: Program, one: int, other: int) -> float:
    variables, low, high = len(program.x), min(one, other), max(one, other)
    if high < variables:
        return curvature(program, low, high)
    return program.columns[low, high - variables] if low < variables else 0.0


@kernel
def border(basis: Basis, program: Program, index: int) -> int:
    """Returns the index's place, whether or not it had one."""
    if basis.place[index] >= 0:
        return basis.place[index]
    table, own, swept, new = basis.table, basis.first, basis.swept, basis.count
    basis.members[new], basis.place[index], basis.count = index, new, new + 1
    column = table[new]
    for k in range(new + 1):
        own[k], column[k] = _entry(program, basis.members[k], index), 0.0
    for j in range(swept):
        row, factor = table[j], own[j]
        for k in range(swept if factor else 0):
            column[k] -= factor * row[k]
    for k in range(swept, new + 1):
        total = own[k]
        for j in range(swept):
            total -= own[j] * table[k, j]
        column[k] = total
    for k in range(new):
        table[k, new] = column[k]
    return new


@kernel
def drop(basis: Basis, index: int) -> None:
    at, last, table = basis.place[index], basis.count - 1, basis.table
    for k in range(last + 1):
        table[at, k] = table[last, k]
    for k in range(last):
        table[k, at] = table[k, last]
    basis.members[at] = basis.members[last]
    basis.place[basis.members[at]] = at
    basis.place[index], basis.count = -1, last


@kernel
def toggle(basis: Basis, program: Program, one: int, other: int) -> bool:
    """Members leave, and others join; `other` may be −1. False if the result would be singular."""
    a = border(basis, program, one)
    b = border(basis, program, other) if other >= 0 else a
    table, u, v, count = basis.table, basis.first, basis.second, basis.count
    aa, ab, bb = table[a, a], table[a, b] * (a != b), table[b, b] if a != b else 1.0
    determinant = aa * bb - ab * ab
    if not abs(determinant) > 1e-200:
        return False
    aa, ab, bb = bb / determinant, -ab / determinant, aa / determinant
    for k in range(count):
        u[k], v[k] = table[a, k], table[b, k] * (a != b)
    for k in range(count):
        row, first, second = table[k], u[k] * aa + v[k] * ab, u[k] * ab + v[k] * bb
        for j in range(count if first or second else 0):
            row[j] -= first * u[j] + second * v[j]
    for k in range(count):
        table[k, b] = table[b, k] = u[k] * ab + v[k] * bb
        table[k, a] = table[a, k] = u[k] * aa + v[k] * ab
    table[b, b], table[a, b], table[b, a] = -bb, -ab, -ab
    table[a, a] = -aa
    one_leaves, other_leaves = a < basis.swept, a != b and b < basis.swept
    if one_leaves:
        drop(basis, one)
    if other_leaves:
        drop(basis, other)
    basis.swept = basis.count
    return True
