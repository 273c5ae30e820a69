"""Small, awkward problems for every solver that prints a proof, and their optima in rationals."""

from fractions import Fraction
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

import hybridest

ROWS, LIMITS = 8, hybridest.SearchLimits(threads=1, node_limit=1_000_000, time_limit=None)
KINDS = ("plain", "offset", "scaled", "ties", "repeated", "glitch", "steep", "exact")
exactly = np.vectorize(Fraction, otypes=[object])


class Trial(NamedTuple):
    result: hybridest.Certificate
    optimum: Fraction
    achieved: Fraction  # by the model that was reported
    zero: float  # a cost that rounding the data could give
    tolerance: float = 1e-3


def false_claim(trial):
    """What the certificate says that is not so, if anything."""
    result, optimum, achieved, zero, tolerance = trial
    if result.lower_bound > optimum:
        return f"a bound of {result.lower_bound} over an optimum of {float(optimum)}"
    if abs(result.cost - achieved) > tolerance / 10 * achieved + zero:
        return f"a cost of {result.cost} for a model that costs {float(achieved)}"
    if result.certified and result.cost > zero and result.gap > tolerance * (1 + 1e-9):
        return f"certified with a gap of {result.gap}"
    return None


def awkward(rng, kind):
    """x, y and an epsilon, for two lines."""
    x, second, epsilon = rng.uniform(-1, 1, ROWS), rng.random(ROWS) < 0.4, 0.08
    slope = 10 ** rng.uniform(2, 5) if kind == "steep" else 2
    x = np.where(second, 0.3 + 2 * x / slope, x)
    y = np.where(second, slope * (x - 0.3), 0.5 - x) + rng.normal(0, 0.05, ROWS) * (kind != "exact")
    if kind == "offset":
        x, y = x + rng.choice([0, 4e5, 1.7e9]), y + rng.choice([5.3e6, 1.7e9])
    if kind == "scaled":
        unit = 10 ** rng.uniform(-12, 12)
        x, y, epsilon = x * 10 ** rng.uniform(-12, 12), y * unit, epsilon * unit
    if kind == "ties":
        x, y, epsilon = np.round(3 * x), np.round(3 * y), rng.choice([0.5, 1])
        x[:2] = -3, 3
    if kind == "repeated":
        x[:3], y[:3] = x[3:6], y[3:6]
    if kind == "glitch":
        y[rng.integers(ROWS)] = rng.choice([999999, -9999, 1e12])
    return x, y, epsilon


def _scatters(x, y, intercept=True):
    """Σuu, Σuv and Σvv of every subset of the rows, by its bit mask."""
    sums = [np.zeros(6, object)]
    for u, v in zip(exactly(x), exactly(y), strict=True):
        sums += [one + np.array([1, u, v, u * u, u * v, v * v]) for one in sums]
    weights = [Fraction(intercept, max(one[0], 1)) for one in sums]
    return [
        (uu - u * u * w, uv - u * v * w, vv - v * v * w)
        for (_, u, v, uu, uv, vv), w in zip(sums, weights, strict=True)
    ]


def _line_costs(x, y):
    return np.array([vv - (uv * uv / uu if uu else 0) for uu, uv, vv in _scatters(x, y)], object)


def _with_outliers(costs, epsilon):
    """By mask: the least cost when any of its rows may be left out, for epsilon squared each."""
    costs, price = costs.copy(), Fraction(epsilon) ** 2
    for mask in range(len(costs)):
        for row in range(ROWS):
            if mask >> row & 1:
                costs[mask] = min(costs[mask], costs[mask ^ 1 << row] + price)
    return costs


def _errors(lines, x, y):
    lines = exactly(lines)
    return exactly(y) - lines[..., :1] * exactly(x) - lines[..., 1:]


def _rounding(x, y, slopes):
    """Of one error. The median, so that a glitch excuses nothing."""
    return 1e-14 * float(np.median(np.abs(y)) + np.min(np.abs(slopes)) * np.median(np.abs(x)))


def switching(rng, kind, capped=False, outputs=1):
    x, y, epsilon = awkward(rng, kind)
    ys = np.array([y, epsilon * rng.integers(-1, 2, ROWS) - y][:outputs])
    options = {"epsilon": epsilon if capped else None, "intercept": True, "limits": LIMITS}
    result = hybridest.identify(x[:, None], ys.T if outputs > 1 else y, 2, **options)
    costs = sum(_line_costs(x, one) for one in ys)
    costs = _with_outliers(costs, epsilon) if capped else costs
    lines = result.coefficients.reshape(2, outputs, 2)
    squares = (_errors(lines, x, ys) ** 2).sum(1).min(0)
    achieved = sum(np.minimum(squares, Fraction(epsilon) ** 2) if capped else squares)
    zero = ROWS * _rounding(x, y, np.abs(lines[..., 0]).max()) ** 2
    return Trial(result, min(costs + costs[::-1]), achieved, zero)


def _lines_through_pairs(x, ys):
    points = [(u, v) for y in ys for u, v in zip(exactly(x), y, strict=True)]
    for (u, v), (other_u, other_v) in combinations(points, 2):
        slope = (other_v - v) / (other_u - u) if other_u != u else Fraction(0)
        yield slope, v - slope * u


def robust(rng, kind, method, loss):
    x, y, epsilon = awkward(rng, kind)
    options = {"loss": loss, "method": method, "intercept": True, "limits": LIMITS}
    result, reach = hybridest.fit(x[:, None], y, epsilon, **options), Fraction(epsilon)

    def cost(line, slack=0):
        errors = np.abs(_errors(np.array(line, object), x, y))
        return sum(np.minimum(errors, reach) ** loss if loss else errors > reach * (1 + slack))

    if loss == 2:
        optimum = _with_outliers(_line_costs(x, y), epsilon)[-1]
    else:  # the optimum is at a vertex of the arrangement
        edges = [exactly(y)] if loss else [exactly(y) - reach, exactly(y) + reach]
        optimum = min(map(cost, _lines_through_pairs(x, edges)))
    line = result.coefficients.ravel()
    zero = ROWS * _rounding(x, y, line[0]) ** loss if loss else 0
    return Trial(result, Fraction(optimum), Fraction(cost(line, Fraction(1e-10))), zero)


def _least_eigenvalue(uu, uv, vv):
    """Rounded up, by 1e-14 of itself at most."""
    largest = float(uu + vv) / 2 + float((uu - vv) ** 2 / 4 + uv * uv) ** 0.5
    return (uu * vv - uv * uv) / Fraction(largest * (1 - 4e-15)) if largest else Fraction(0)


def subspace(rng, kind, intercept):
    x, y, epsilon = awkward(rng, kind)
    x = x / np.ptp(x) * epsilon * 25 if kind == "scaled" else x
    options = {"intercept": intercept, "method": "exact", "limits": LIMITS}
    result = hybridest.subspace(np.c_[x, y], 1, epsilon, **options)
    costs = np.array([_least_eigenvalue(*one) for one in _scatters(x, y, intercept)], object)
    (along, up), (left, down) = (
        exactly(result.basis[0]),
        exactly(result.offset if intercept else [0, 0]),
    )
    across = (exactly(y) - down) * along - (exactly(x) - left) * up
    achieved = sum(np.minimum(across**2 / (along**2 + up**2), Fraction(epsilon) ** 2))
    zero = ROWS * _rounding(x, y, 1) ** 2
    return Trial(result, _with_outliers(costs, epsilon)[-1], achieved, zero)


def minimax(rng, kind):
    x, y, epsilon = awkward(rng, kind)
    outliers, bands = int(rng.integers(4)), []
    for slope in {slope for slope, _ in _lines_through_pairs(x, [exactly(y)])}:
        heights = sorted(exactly(y) - slope * exactly(x))
        edges = zip(heights, heights[ROWS - outliers - 1 :], strict=False)
        bands += [((high - low) / 2, slope, (high + low) / 2) for low, high in edges]
    optimum, slope, height = min(bands)
    widths = 10 * epsilon / np.ptp(x) + abs(slope) / 10, 10 * epsilon + abs(height) / 1e6
    box = {
        name: (float(best) - width * rng.uniform(0.1, 1), float(best) + width * rng.uniform(0.1, 1))
        for name, best, width in zip("ab", (slope, height), widths, strict=True)
    }
    result = hybridest.minimax_fit("a*x + b", {"x": x}, y, box, outliers, limits=LIMITS)
    line = np.array([result.best["a"], result.best["b"]])
    achieved = sorted(np.abs(_errors(line, x, y)))[ROWS - outliers - 1]
    return Trial(result, optimum, achieved, _rounding(x, y, line[0]), 0.01)


def _solve(matrix):
    """matrix⁻¹ 1, or None if it is singular."""
    rows = np.c_[matrix, np.ones(len(matrix), int)]
    for k in range(len(rows)):
        if not rows[k, k]:
            return None
        rows[k] = rows[k] / rows[k, k]
        for other in set(range(len(rows))) - {k}:
            rows[other] = rows[other] - rows[other, k] * rows[k]
    return rows[:, -1]


def portfolio(rng, kind):
    assets, most = 6, int(rng.integers(1, 4))
    returns = rng.normal(0, 0.01, (12, assets)) + rng.normal(0, 0.01, (12, 1))
    returns = {
        "offset": 1e-3 + returns / 1e6,
        "scaled": returns * 10 ** rng.uniform(-9, 0),
        "ties": np.round(returns, 2),
        "repeated": returns[:, [0, 0, 1, 1, 2, 3]],
        "glitch": np.where(rng.random(returns.shape) < 0.02, 9999, returns),
        "steep": returns * 10 ** rng.uniform(-6, 0, assets),
        "exact": np.c_[returns[:, 1:], -returns[:, 1]],
    }.get(kind, returns)
    limits = hybridest.Constraints(most)
    result = hybridest.sparse_portfolio(
        returns, None, "variance", limits, method="global", limits=LIMITS
    )
    centred = exactly(returns) - exactly(returns).mean(0)
    covariance, variances = centred.T @ centred / (len(returns) - 1), []
    for size in range(1, most + 1):
        for held in combinations(range(assets), size):
            # Adding one to every entry adds one to each portfolio's variance, and makes it regular.
            weights = _solve(covariance[np.ix_(held, held)] + 1)
            if weights is not None and min(weights) >= 0:
                variances.append(1 / sum(weights) - 1)
    weights = exactly([result.weights.get(f"asset{k}", 0.0) for k in range(assets)])
    zero = 1e-14 * float(np.median(np.diag(covariance))) * (kind == "exact")
    return Trial(result, min(variances), weights @ covariance @ weights, zero)


SOLVERS = {
    "identify": switching,
    "identify with epsilon": lambda rng, kind: switching(rng, kind, capped=True),
    "identify two outputs": lambda rng, kind: switching(rng, kind, outputs=2),
    **{
        f"fit {method}, loss {loss}": lambda rng, kind, how=(method, loss): robust(rng, kind, *how)
        for method, loss in product(("global", "exact"), range(3))
    },
    "subspace": lambda rng, kind: subspace(rng, kind, False),
    "subspace with intercept": lambda rng, kind: subspace(rng, kind, True),
    "minimax": minimax,
    "portfolio": portfolio,
}


def trial(solver, seed):
    """The seed also picks the kind of awkwardness."""
    return SOLVERS[solver](np.random.default_rng(seed), KINDS[seed % len(KINDS)])
