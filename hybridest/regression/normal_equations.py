"""Least squares from running sums. A Gram matrix here is Σ f fᵀ for f = (x, y), lower half."""

from hybridest.arrays import Matrix, Vector
from hybridest.native.kernels import inline, kernel


@inline
def accumulate(gram: Matrix, features: Vector, weight: float) -> None:
    for i in range(len(gram)):
        scaled = weight * features[i]
        for j in range(i + 1):
            gram[i, j] += scaled * features[j]


@inline
def fill(matrix: Matrix, value: float) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = value


@kernel
def factor_gram(gram: Matrix, factor: Matrix) -> float:
    """L D Lᵀ, passing over dependent columns. Returns the least sum of squared residuals."""
    last = len(gram) - 1
    for i in range(last + 1):
        for j in range(i + 1):
            total = gram[i, j]
            for k in range(j):
                total -= factor[i, k] * factor[j, k] * factor[k, k]
            if j < i:
                factor[i, j] = total / factor[j, j] if factor[j, j] > 0 else 0.0
            else:
                factor[i, i] = total if total > 1e-12 * (gram[i, i] + 1e-3) or i == last else 0.0
    return max(factor[last, last], 0.0)


@kernel
def back_substitute(factor: Matrix, w: Vector) -> None:
    last = len(factor) - 1
    for i in range(last - 1, -1, -1):
        w[i] = factor[last, i]
        for k in range(i + 1, last):
            w[i] -= factor[k, i] * w[k]
