"""Tables I to III of Pham Dinh et al. (2014): large problems, with no certificate."""

from collections.abc import Callable

import numpy as np

from hybridest import SearchLimits, identify
from hybridest_sim import switching_data
from measure import table, timed
from problems import nmse, switched_arx

NOISE, TRIALS, LIMITS = 0.1**0.5, 3, SearchLimits(time_limit=8)
Sample = tuple[np.ndarray, np.ndarray, np.ndarray]  # x, y and the true coefficients
Problem = Callable[[int], Sample]


def static(modes: int, width: int, points: int) -> Problem:
    return lambda seed: switching_data(modes, width, points, noise=NOISE, seed=seed)[:3]


def dynamic(modes: int, inputs: int) -> Problem:
    def draw(seed: int) -> Sample:
        rng = np.random.default_rng(seed)
        while True:
            truth = rng.uniform(-1, 1, (modes, 2 + 3 * inputs))
            with np.errstate(all="ignore"):
                x, y = switched_arx(truth, 2, inputs, 10_000, NOISE, seed)
            if np.abs(y).max() < 1000:
                return x, y, truth

    return draw


CASES: list[tuple[str, Problem, int, float | str]] = [
    *(("I", static(3, 4, n), *paper) for n, *paper in (
        (100, 80, 0.1), (1000, 96, 1.1), (5000, 100, 10), (10_000, 99, 30), (50_000, 100, 55))),
    *(("II", static(n, p, 10_000), *paper) for n, p, *paper in (
        (3, 100, 100, 31), (3, 200, 100, 112), (5, 5, 95, 4), (5, 10, 88, 18), (5, 20, 85, 3),
        (5, 50, 100, 180), (10, 200, 84, 87), (20, 100, 92, 440))),
    *(("III", dynamic(n, inputs), success, "") for n, inputs, success in (
        (3, 10, 80), (3, 30, 74), (5, 3, 82), (10, 20, 65))),
]  # fmt: skip


def attempt(problems: list[Sample], **options: object) -> list[object]:
    solved, seconds = 0, 0.0
    for x, y, truth in problems:
        fit, spent = timed(identify, x, y, len(truth), limits=LIMITS, **options)
        solved, seconds = (
            solved + (nmse(truth, fit.coefficients) < 0.01 * len(truth)),
            seconds + spent,
        )
    return [f"{solved} of {len(problems)}", seconds / len(problems)]


def row(name: str, problem: Problem, success: int, seconds: float | str) -> list[object]:
    first = problem(0)
    modes, width = first[2].shape
    problems = [first, *map(problem, range(1, TRIALS if modes < 10 else 1))]
    ours = attempt(problems, method="local")
    single = attempt(problems, method="dca", restarts=1)[0]
    return [name, modes, width, f"{len(first[1]):,}", *ours, single, f"{success}%", seconds]


if __name__ == "__main__":
    attempt([static(2, 2, 100)(0)], method="local")
    table(
        "Table | Modes | Regressors | Points | `local` solves | Seconds | One `dca` start"
        " | Paper's DCA | Its seconds",
        [row(*case) for case in CASES],
    )
