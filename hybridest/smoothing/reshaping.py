"""What some evidence says about a Gaussian, expressed for another one.

It is a pull λ with an information Λ: the mean becomes x + P λ, and the covariance P − P Λ P.
"""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.native.kernels import inline
from hybridest.native.matrices import (
    add,
    copy,
    dot,
    mix_rows,
    multiply,
    quadratic,
    subtract,
)
from hybridest.native.record import Record
from hybridest.native.solving import solve_near_identity


class Reshaping(Record):
    states: int
    unit: Matrix
    offset: Vector  # Δx
    widening: Matrix  # ΔP

    bend: Vector
    equations: Matrix
    solved_pull: Vector
    solved_information: Matrix


def new_reshaping(states: int, size: int) -> Reshaping:
    return Reshaping.with_scratch(size, states=states, unit=np.eye(size))


@inline
def move_pull(reshaping: Reshaping, pull: Vector, information: Matrix) -> float:
    """Λ ← (I + Λ ΔP)⁻¹ Λ and λ ← (I + Λ ΔP)⁻¹ (λ − Λ Δx), in place.

    Returns how much better the new Gaussian explains the evidence.
    """
    offset, bend, solved_pull = reshaping.offset, reshaping.bend, reshaping.solved_pull
    widening, equations, solved = (
        reshaping.widening,
        reshaping.equations,
        reshaping.solved_information,
    )
    log_ratio = dot(pull, offset) - quadratic(information, offset, bend) / 2
    subtract(pull, pull, bend)
    multiply(equations, information, widening)
    add(equations, equations, reshaping.unit)
    copy(solved, information)
    copy(solved_pull, pull)
    determinant = solve_near_identity(equations, solved, solved_pull, reshaping.states)
    if not 1e-12 < determinant < np.inf:  # rounding has made it claim more than certainty
        return 1.0
    mix_rows(bend, pull, widening)
    ratio = np.exp(log_ratio + dot(bend, solved_pull) / 2) / np.sqrt(determinant)
    copy(information, solved)
    copy(pull, solved_pull)
    return min(ratio, 100.0) if ratio > 1e-6 else 1e-6
