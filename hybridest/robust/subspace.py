"""A subspace among outliers: minimises Σ min(distance², ε²)."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Flags, Matrix, Vector
from hybridest.errors import require, unknown
from hybridest.regression.data import as_numbers, whitening
from hybridest.regression.residuals import ROUNDING
from hybridest.robust.exact import WIDENING, enumerate_all, widened
from hybridest.robust.losses import SaturatedLoss
from hybridest.robust.sweep import SUBSPACE, Sweep, compile_sweep, new_sweep, sweep_sample
from hybridest.search.certificate import NOT_SEARCHED, Certificate, SearchLimits, rounding_notes
from hybridest.search.driver import Clock

# Above this many columns a random line of the lifted arrangement is rarely any use.
MOST_LIFTED = 3


@dataclass(frozen=True, kw_only=True)
class SubspaceFit(Certificate):
    basis: Matrix
    """Orthonormal rows."""
    inliers: Flags
    epsilon: float
    notes: list[str]
    offset: Vector | None = None
    """With an intercept, a point of the subspace: its inliers' mean. Else it holds the origin."""

    def distance(self, points: ArrayLike) -> Vector:
        matrix = as_numbers("points", points, 2)
        return distances(matrix if self.offset is None else matrix - self.offset, self.basis)


class Flat(NamedTuple):
    offset: Vector
    basis: Matrix


def distances(points: Matrix, basis: Matrix) -> Vector:
    return np.linalg.norm(points - points @ basis.T @ basis, axis=1)


def through(points: Matrix, dim: int, intercept: bool) -> Flat:
    """The least-squares fit."""
    offset = points.mean(0) if intercept else np.zeros(points.shape[1])
    return Flat(offset, np.linalg.svd(np.linalg.qr(points - offset, mode="r"))[2][:dim])


def refine_subspace(points: Matrix, flat: Flat, epsilon: float, intercept: bool) -> Flat:
    """Alternates inliers and their principal directions; the cost cannot rise."""
    inliers = np.zeros(len(points), bool)
    for _ in range(100):
        inliers, before = distances(points - flat.offset, flat.basis) <= epsilon, inliers
        if (inliers == before).all() or not inliers.any():
            break
        flat = through(points[inliers], len(flat.basis), intercept)
    return flat


def _lifted(points: Matrix, dim: int, epsilon: float, intercept: bool) -> Sweep:
    """distance² = xᵀHx − 2b·x + c is linear in b, c and the projector H, whose trace is known."""
    d = points.shape[1]
    mean_square = np.mean(points**2, 1)
    products = points[:, :, None] * points[:, None] - mean_square[:, None, None] * np.eye(d)
    features = np.c_[points, np.ones(len(points))] if intercept else points
    normals = np.c_[products[:, *np.tril_indices(d)][:, :-1], features[:, : (d + 1) * intercept]]
    extra = widened(len(points)) * (WIDENING * epsilon**2 + 1e-14 * mean_square)
    high = epsilon**2 + extra - (d - dim) * mean_square
    # Each point's inequality may be scaled freely, so a far one need not dwarf the rest.
    size = mean_square + np.median(mean_square) + epsilon**2
    normals, high = normals / size[:, None], high / size
    low = np.full(len(points), -np.inf)
    return new_sweep(
        normals @ whitening(normals)[0], low, high, SUBSPACE, epsilon, features, dim, intercept
    )


def _from_sums(sums: Vector, d: int, dim: int, intercept: bool) -> Flat:
    """From the lower half of a cell's Σ f fᵀ."""
    gram = sums.reshape(d + intercept, -1)
    offset = gram[d, :d] / max(gram[d, d], 1) if intercept else np.zeros(d)
    scatter = gram[:d, :d] - (gram[d, d] * np.outer(offset, offset) if intercept else 0)
    return Flat(offset, np.linalg.eigh(scatter)[1].T[::-1][:dim])


def _sampled(
    points: Matrix, dim: int, epsilon: float, intercept: bool, tries: int, rng: np.random.Generator
) -> Flat:
    """The best of some subspaces through random points."""
    picks = points[rng.integers(len(points), size=(tries, dim + intercept))]
    offsets = picks[:, dim:] if intercept else np.zeros((tries, 1, points.shape[1]))
    spans = np.linalg.qr((picks[:, :dim] - offsets).swapaxes(1, 2))[0]
    moved = points - offsets if intercept else points
    squared = np.sum(moved**2, -1) - np.sum((moved @ spans) ** 2, 2)
    best = np.clip(squared, 0, epsilon**2).sum(1).argmin()
    return Flat(offsets[best, 0], spans[best].T)


def subspace(
    points: ArrayLike,
    dim: int,
    epsilon: float,
    *,
    intercept: bool = False,
    method: Literal["exact", "sampled"] = "sampled",
    samples: int = 3000,
    limits: SearchLimits | None = None,
    seed: int = 0,
) -> SubspaceFit:
    """With `intercept` it need not pass through the origin. For d columns, `exact` takes time like
    N^(d(d+1)/2 − 1), and N^(d+1) times that with an intercept; `sampled` proves nothing."""
    if method not in ("exact", "sampled"):
        raise unknown("method", method, ("exact", "sampled"))
    every, intercept = as_numbers("points", points, 2), bool(intercept)
    used, d, rng = np.isfinite(every).all(1), every.shape[1], np.random.default_rng(seed)
    require(
        dim in range(1, d), f"the dimension must be from 1 to {d - 1}, since there are {d} columns"
    )
    require(
        used.sum() >= dim + intercept,
        f"{used.sum()} complete rows are too few for {dim} dimensions",
    )
    require(1 <= samples <= 10**7, "samples must be from 1 to 10,000,000")
    centre = np.quantile(every[used], 0.5, 0, method="lower") if intercept else np.zeros(d)
    x, loss = np.ascontiguousarray(every[used] - centre), SaturatedLoss.of(epsilon, 2)
    compile_sweep()
    clock, few = Clock(limits or SearchLimits()), x[rng.permutation(len(x))[:1000]]

    def improved(flat: Flat) -> tuple[float, Vector]:
        offset, basis = refine_subspace(x, flat, loss.reach, intercept)
        offset = offset + centre - centre  # as it will be reported
        return loss.total(distances(x - offset, basis)), np.r_[offset, basis.ravel()]

    def polish(sums: Vector) -> tuple[float, Vector]:
        return improved(_from_sums(sums, d, dim, intercept))

    starts = [through(x, dim, intercept)]
    for first in range(0, samples, 250):
        starts.append(_sampled(few, dim, epsilon, intercept, min(250, samples - first), rng))
    found = list(map(improved, starts))
    if method == "sampled" and d <= MOST_LIFTED and len(x) <= 1000 and x.any() and not intercept:
        enough = min(cost for cost, _ in found)
        sums = sweep_sample(_lifted(x, dim, epsilon, False), min(samples, 300), enough, rng)
        found += [] if sums is None else [polish(sums)]
    cost, best = min(found, key=lambda pair: pair[0])
    certificate = clock.certify(cost, 0.0, NOT_SEARCHED)
    if method == "exact" and x.any():
        require(
            d <= 10, f"the exact method would take too long on {d} columns. Use --method sampled."
        )
        best, certificate = enumerate_all(
            lambda: _lifted(x, dim, epsilon, intercept),
            (cost, best),
            polish,
            clock,
            "--method sampled",
        )
    offset, basis = best[:d] + centre, best[d:].reshape(dim, d)
    basis = basis * np.sign(basis[np.arange(dim), np.abs(basis).argmax(1)])[:, None]
    with np.errstate(invalid="ignore"):
        distance, sizes = distances(every - offset, basis), np.linalg.norm(every[used], axis=1)
    exact = (distance[used] <= 16 * d * ROUNDING * np.maximum(sizes, np.median(sizes))).all()
    certificate = clock.certify(
        certificate.cost, certificate.lower_bound, certificate.stopped, certificate.cost * exact
    )
    notes = [f"{np.sum(~used)} rows are incomplete, and were left out"] * (not used.all())
    return SubspaceFit(
        **vars(certificate),
        basis=basis,
        inliers=distance <= loss.reach,
        epsilon=epsilon,
        notes=notes + rounding_notes(certificate),
        offset=offset if intercept else None,
    )
