"""A subspace among outliers: minimises Σ min(distance², ε²)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Flags, Matrix, Vector
from hybridest.errors import require, unknown
from hybridest.regression.data import as_numbers, whitening
from hybridest.robust.exact import enumerate_all, widened
from hybridest.robust.losses import SaturatedLoss
from hybridest.robust.sweep import SUBSPACE, Sweep, compile_sweep, new_sweep, sweep_sample
from hybridest.search.certificate import NOT_SEARCHED, Certificate, SearchLimits
from hybridest.search.driver import Clock

# Above this many columns a random line of the lifted arrangement is rarely any use.
MOST_LIFTED = 3


@dataclass(frozen=True, kw_only=True)
class SubspaceFit(Certificate):
    basis: Matrix
    """Orthonormal rows. The subspace passes through the origin."""
    inliers: Flags
    epsilon: float
    notes: list[str]

    def distance(self, points: ArrayLike) -> Vector:
        return distances(as_numbers("points", points, 2), self.basis)


def distances(points: Matrix, basis: Matrix) -> Vector:
    return np.linalg.norm(points - points @ basis.T @ basis, axis=1)


def _leading(scatter: Matrix, dim: int) -> Matrix:
    return np.linalg.eigh(scatter)[1].T[::-1][:dim]


def refine_subspace(points: Matrix, basis: Matrix, epsilon: float) -> Matrix:
    """Alternates inliers and their principal directions; the cost cannot rise."""
    inliers = np.zeros(len(points), bool)
    for _ in range(100):
        inliers, before = distances(points, basis) <= epsilon, inliers
        if (inliers == before).all():
            break
        basis = np.linalg.svd(np.linalg.qr(points[inliers], mode="r"))[2][: len(basis)]
    return basis


def _lifted(points: Matrix, dim: int, epsilon: float) -> Sweep:
    """distance² = xᵀHx is linear in the projector H, whose trace is known."""
    d = points.shape[1]
    mean_square = np.mean(points**2, 1)
    products = points[:, :, None] * points[:, None] - mean_square[:, None, None] * np.eye(d)
    normals = products[:, *np.tril_indices(d)][:, :-1]
    high = epsilon**2 * (1 + widened(len(points), 1e-7)) - (d - dim) * mean_square
    return new_sweep(
        normals @ whitening(normals)[0],
        np.full(len(points), -np.inf),
        high,
        SUBSPACE,
        epsilon,
        points,
        dim,
    )


def subspace(
    points: ArrayLike,
    dim: int,
    epsilon: float,
    *,
    method: Literal["exact", "sampled"] = "sampled",
    samples: int = 3000,
    limits: SearchLimits | None = None,
    seed: int = 0,
) -> SubspaceFit:
    """`exact` takes time like N^(d(d+1)/2 − 1) for d columns; `sampled` proves nothing."""
    if method not in ("exact", "sampled"):
        raise unknown("method", method, ("exact", "sampled"))
    every = as_numbers("points", points, 2)
    used, d, rng = np.isfinite(every).all(1), every.shape[1], np.random.default_rng(seed)
    require(
        dim in range(1, d), f"the dimension must be from 1 to {d - 1}, since there are {d} columns"
    )
    require(used.sum() >= dim, f"{used.sum()} complete rows are too few for {dim} dimensions")
    require(1 <= samples <= 10**7, "samples must be from 1 to 10,000,000")
    x = np.ascontiguousarray(every[used])
    loss = SaturatedLoss.of(x.ravel(), epsilon, 2)
    compile_sweep()
    clock, few = Clock(limits or SearchLimits()), x[rng.permutation(len(x))[:1000]]

    def polish(scatter: Vector) -> tuple[float, Vector]:
        basis = refine_subspace(x, _leading(scatter.reshape(d, d), dim), loss.reach)
        return loss.total(distances(x, basis)), (basis.T @ basis).ravel()

    starts, lengths = [x.T @ x], np.sum(few**2, 1)
    for first in range(0, samples, 250):
        spans = np.linalg.qr(
            few[rng.integers(len(few), size=(min(250, samples - first), dim))].swapaxes(1, 2)
        )[0]
        span = spans[
            np.minimum(lengths - np.sum((few @ spans) ** 2, 2), epsilon**2).sum(1).argmin()
        ]
        starts.append(span @ span.T)
    cost, best = min((polish(start.ravel()) for start in starts), key=lambda pair: pair[0])
    if method == "sampled" and d <= MOST_LIFTED and len(x) <= 1000 and x.any():
        found = sweep_sample(_lifted(x, dim, epsilon), min(samples, 300), cost, rng)
        cost, best = (
            (cost, best)
            if found is None
            else min((cost, best), polish(found), key=lambda pair: pair[0])
        )
    certificate = clock.certify(cost, 0.0, NOT_SEARCHED)
    if method == "exact" and x.any():
        require(
            d <= 10, f"the exact method would take too long on {d} columns. Use --method sampled."
        )
        best, certificate, _ = enumerate_all(
            lambda: _lifted(x, dim, epsilon), best, polish, clock, "--method sampled"
        )
    basis = _leading(best.reshape(d, d), dim)
    basis *= np.sign(basis[np.arange(dim), np.abs(basis).argmax(1)])[:, None]
    with np.errstate(invalid="ignore"):
        inliers = distances(every, basis) <= loss.reach
    notes = [f"{np.sum(~used)} rows are incomplete, and were left out"] * (not used.all())
    return SubspaceFit(
        **vars(certificate), basis=basis, inliers=inliers, epsilon=epsilon, notes=notes
    )
