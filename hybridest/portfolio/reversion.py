"""Mean-reverting baskets of a few assets."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Matrix, Vector
from hybridest.errors import require
from hybridest.native.kernels import prepare
from hybridest.portfolio.ou_likelihood import (
    Moments,
    exact_on,
    moments_of,
    projected_gradient,
    value_of,
)
from hybridest.portfolio.sparse import named_columns

LEAST_HELD_OUT = 20
STARTS = 8


@dataclass(frozen=True)
class HeldOut:
    """A separate basket, fitted to the earlier rows alone and tried on the later ones."""

    weights: dict[str, float]
    rows: int
    train_nll: float
    test_nll: float
    statistic: float
    """Dickey-Fuller's t, on the held-out spread."""
    critical: float
    """Its 5% value."""
    reverts: bool


@dataclass(frozen=True)
class Basket:
    """The spread x = Σ w·price follows dx = μ(θ − x)dt + σ dB, with time in rows."""

    weights: dict[str, float]
    """Their sizes add up to 1."""
    objective: float
    nll: float
    """The mean negative log-likelihood of a row, without its constant."""
    mu: float
    theta: float
    sigma: float
    half_life: float
    """Infinite if μ is not positive."""
    spread_std: float
    """The deviation that a z-score divides by: the spread's over the rows given."""
    held_out: HeldOut | None
    notes: list[str]
    seconds: float


def _best_pairs(moments: Moments, count: int) -> list[Vector]:
    """By the variance of the hedged change, which is most of the likelihood."""
    change = moments.change
    own, starts = np.diag(change), []
    total = own[:, None] + own + 2 * np.abs(change) + moments.floor
    variance = (np.outer(own, own) - change**2) / total + np.where(np.tri(len(own)), np.inf, 0)
    for i, j in zip(
        *np.unravel_index(
            np.argsort(variance, axis=None)[: min(count, len(own) * (len(own) - 1) // 2)],
            variance.shape,
        ),
        strict=True,
    ):
        starts.append(np.zeros(len(own)))
        share = np.clip((own[j] + abs(change[i, j])) / total[i, j], 1e-3, 1 - 1e-3)
        starts[-1][[i, j]] = share, -np.copysign(1 - share, change[i, j])
    return starts


def _likely_joiners(moments: Moments, w: Vector, count: int) -> list[int]:
    """The names that would raise sᵀM⁻¹s most, by the Schur complement."""
    value_of(moments, w)
    names, pull = np.flatnonzero(w), moments.pull
    m = (
        moments.change
        + pull * (2 * moments.cross + pull * moments.level)
        + moments.floor * np.eye(len(w))
    )
    hedge = np.linalg.solve(m[names[:, None], names], m[names])
    gain = (1 + np.abs(np.sign(w[names]) @ hedge)) ** 2 / np.maximum(
        np.diag(m) - (m[names] * hedge).sum(0), moments.floor
    )
    return [name for name in np.argsort(-gain).tolist() if not w[name]][:count]


def _improve(moments: Moments, w: Vector, most: int, seen: set[bytes]) -> tuple[float, Vector]:
    best = exact_on(moments, np.flatnonzero(w), w)
    while (support := np.flatnonzero(best[1])).tobytes() not in seen:
        seen.add(support.tobytes())
        bases = (
            [best[1]]
            if len(support) < most
            else [
                np.where(np.arange(len(w)) == name, 0, best[1])
                for name in support[np.argsort(np.abs(best[1][support]))][:10]
            ]
        )
        for base in filter(np.any, bases):
            for joiner in _likely_joiners(moments, base, 3):
                found = exact_on(
                    moments, np.union1d(np.flatnonzero(base), joiner), base / np.abs(base).sum()
                )
                best = found if found[0] < best[0] - 1e-9 else best
    return best


def _fit(
    prices: Matrix, most: int, gamma: float, warm: list[Vector], rng: np.random.Generator
) -> tuple[Vector, Moments]:
    moments, assets, seen = moments_of(prices, gamma), prices.shape[1], set[bytes]()
    quietest = np.eye(assets)[np.argsort(np.diag(moments.change))[:3]]
    starts = [
        *warm,
        *quietest,
        *_best_pairs(moments, STARTS if most > 1 else 0),
        *rng.standard_normal((STARTS, assets)),
    ]
    reached = sorted(((projected_gradient(moments, w, most), k) for k, w in enumerate(starts)))
    value, w = min(
        (_improve(moments, starts[k], most, seen) for _, k in reached[:STARTS]),
        key=lambda pair: pair[0],
    )
    value_of(moments, w)
    require(
        value < np.inf and (gamma == 0 or moments.pull < 1),
        f"gamma = {gamma:g} is too large: no basket of these prices reverts as fast as it "
        "asks. Try a smaller one.",
    )
    return w * np.sign(w[np.abs(w).argmax()]), moments


def _nll(spread: Vector, pull: float, drift: float, variance: float) -> float:
    errors = np.diff(spread) + pull * spread[:-1] - drift
    return float(np.log(variance) / 2 + np.mean(errors**2) / (2 * variance))


def _drift(spread: Vector, pull: float) -> float:
    """θ(1 − c), which unlike θ exists at c = 1."""
    return float(np.mean(np.diff(spread) + pull * spread[:-1]))


def dickey_fuller(spread: Vector) -> tuple[float, float]:
    """The t statistic with a constant, and its 5% value by MacKinnon's response surface."""
    level, change = spread[:-1] - spread[:-1].mean(), np.diff(spread) - np.diff(spread).mean()
    rows, size = len(level), level @ level + 1e-300
    slope = level @ change / size
    error = math.sqrt(np.sum((change - slope * level) ** 2) / (rows - 2) / size) + 1e-300
    return float(slope / error), -2.86154 - 2.8903 / rows - 4.234 / rows**2


def reverting_basket(
    prices: ArrayLike,
    names: Sequence[str] | None = None,
    max_assets: int | None = None,
    *,
    gamma: float = 0.0,
    holdout: float = 0.3,
    start: Mapping[str, float] | None = None,
    seed: int = 0,
) -> Basket:
    """The basket whose value is likeliest under an Ornstein-Uhlenbeck process; `gamma` rewards
    faster reversion. The weights use every row. The verdict comes from a second fit, which leaves
    out the last `holdout` share."""
    table, labels = named_columns("prices", prices, names, 10)
    require(max_assets is None or max_assets >= 1, "max-assets must be at least 1")
    require(
        0 <= gamma < np.inf and 0 <= holdout <= 0.9,
        "gamma must be zero or more, and holdout from 0 to 0.9",
    )
    moving = np.ptp(table, axis=0) > 0
    require(moving.any(), "no price ever changes")
    notes = [
        f"{name} never moves, and was left out"
        for name, moves in zip(labels, moving, strict=True)
        if not moves
    ]
    table, labels = table[:, moving], np.array(labels)[moving].tolist()
    most, rng = min(max_assets or len(labels), len(labels)), np.random.default_rng(seed)
    require(
        len(table) > most + 3, f"{len(table)} rows are too few for {most} assets. Lower max-assets."
    )
    for function, *more in (value_of,), (projected_gradient, 1):
        prepare(function, moments_of(table[:3, :1], 0.0), np.zeros(1), *more)
    started, warm = time.perf_counter(), np.array([(start or {}).get(name, 0.0) for name in labels])

    def named(w: Vector) -> dict[str, float]:
        return {labels[k]: float(w[k]) for k in np.argsort(-np.abs(w), kind="stable") if w[k]}

    w, moments = _fit(table, most, gamma, [warm] * bool(warm.any()), rng)
    spread, pull, variance, cut = (
        table @ w,
        moments.pull,
        moments.variance,
        round((1 - holdout) * len(table)),
    )
    held_out = None
    if len(table) - cut >= LEAST_HELD_OUT and cut > most + 3:
        early, fitted = _fit(table[:cut], most, gamma, [], rng)
        train, test = table[:cut] @ early, table[cut - 1 :] @ early
        model, (statistic, critical) = (
            (fitted.pull, _drift(train, fitted.pull), fitted.variance),
            dickey_fuller(test),
        )
        held_out = HeldOut(
            named(early),
            len(table) - cut,
            _nll(train, *model),
            _nll(test, *model),
            statistic,
            critical,
            statistic < critical,
        )
    elif holdout:
        notes.append("there are too few rows to hold any out, so reversion is untested")
    mu = -math.log(max(1 - pull, 1e-6)) or 1e-300
    notes += ["the spread does not revert even on the rows it was fitted to"] * (mu <= 0)
    notes += ["the spread reverts within one row, so mu is only a lower limit"] * (pull >= 1)
    notes += ["some prices are exact combinations of others"] * (variance < 100 * moments.floor)
    nll = _nll(spread, pull, _drift(spread, pull), variance)
    return Basket(
        named(w),
        nll + gamma * (1 - pull),
        nll,
        mu,
        _drift(spread, pull) / pull if pull > 0 else float(spread.mean()),
        math.sqrt(variance * 2 * mu / -math.expm1(-2 * mu)),
        math.log(2) / mu if mu > 0 else math.inf,
        float(spread.std(ddof=1)),
        held_out,
        notes,
        time.perf_counter() - started,
    )
