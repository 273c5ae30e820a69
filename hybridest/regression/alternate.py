"""Alternating labels and least squares: k-LinReg, and with a threshold the bounded-error heuristic
(Lauer 2018, section 4.2). Neither step can raise the cost."""

import numpy as np

from hybridest.arrays import Array3, Ints, Matrix, Vector
from hybridest.native.kernels import prepare, vectorised_entry
from hybridest.regression.normal_equations import accumulate, back_substitute, factor_gram

MOST_ROUNDS = 200


@vectorised_entry
def _alternate(
    points: Matrix,
    w: Matrix,
    ceiling: float,
    labels: Ints,
    grams: Array3,
    factor: Matrix,
    sizes: Ints,
) -> float:
    """Only the points that change their label touch the Gram matrices."""
    modes, d = w.shape
    for turn in range(MOST_ROUNDS + 1):
        cost, changed = 0.0, False
        for i in range(len(points)):
            least, label = ceiling, -1
            for mode in range(modes):
                error = points[i, d]
                for k in range(d):
                    error -= w[mode, k] * points[i, k]
                if error * error < least:
                    least, label = error * error, mode
            cost += least
            if label != labels[i]:
                for mode, sign in ((labels[i], -1), (label, 1)):
                    if mode >= 0:
                        accumulate(grams[mode], points[i], 1.0 * sign)
                        sizes[mode] += sign
                labels[i], changed = label, True
        if not changed or turn == MOST_ROUNDS:
            break
        for mode in range(modes):
            if sizes[mode]:
                factor_gram(grams[mode], factor)
                back_substitute(factor, w[mode])
    return cost


def alternate(
    x: Matrix, y: Vector, start: Matrix, epsilon: float = np.inf
) -> tuple[float, Matrix, Ints]:
    """The cost, the coefficients and the labels (-1 beyond epsilon). x should be well scaled."""
    (modes, d), w = start.shape, np.array(start, float, order="C")
    labels, points = np.full(len(y), -1), np.empty((len(y), d + 1))
    points[:, :d], points[:, d] = x, y
    work = np.zeros((modes, d + 1, d + 1)), np.zeros((d + 1, d + 1)), np.zeros(modes, np.int64)
    return _alternate(points, w, float(epsilon) ** 2, labels, *work), w, labels


def compile_alternation() -> None:
    matrix, whole = np.zeros((1, 1)), np.zeros(1, np.int64)
    prepare(_alternate, matrix, matrix, 0.0, whole, matrix[None], matrix, whole)


def squared_errors(x: Matrix, y: Vector, w: Matrix) -> Matrix:
    """By mode, then point."""
    return (y - w @ x.T) ** 2
