"""Certified switching regression: table 1 and system (58) of Lauer (2018), size and cores."""

import numpy as np

from hybridest import SearchLimits, SwitchingFit, identify
from hybridest_sim import switching_data
from measure import geometric_mean, peak_megabytes, table, timed
from problems import nmse, switched_arx

SIZES = (500, 1000, 10_000)
PAPER_SECONDS = {
    (2, 2): (0.1, 0.2, 0.6),
    (2, 3): (0.8, 0.6, 2.3),
    (2, 4): (4.1, 5.8, 11.9),
    (2, 5): (24.0, 35.3, 66.7),
    (3, 2): (1.3, 1.8, 3.8),
    (3, 3): (22.8, 50.7, 72.4),
    (3, 4): (783.0, 1404.0, 2061.0),
}


def solve(
    modes: int, width: int, points: int, seed: int, threads: int = 2, box: float | None = 10
) -> tuple[SwitchingFit, float, float]:
    x, y, truth, _ = switching_data(modes, width, points, seed=seed)
    fit, seconds = timed(identify, x, y, modes, box=box, limits=SearchLimits(threads=threads))
    return fit, seconds, nmse(truth, fit.coefficients)


def table_1() -> None:
    rows, ratios = [], []
    for (modes, width), papers in PAPER_SECONDS.items():
        trials = [[solve(modes, width, points, seed) for seed in range(3)] for points in SIZES]
        seconds = [float(np.mean([one[1] for one in size])) for size in trials]
        ratios += list(np.divide(papers, seconds))
        proved = sum(one[0].certified for size in trials for one in size)
        worst = max(one[2] for size in trials for one in size)
        cells = [f"{ours:.2g} ({paper:g})" for ours, paper in zip(seconds, papers, strict=True)]
        rows.append([modes, width, *cells, f"{proved} of 9", worst])
    table("Modes | Regressors | N = 500 | 1,000 | 10,000 | Certified | Worst NMSE", rows)
    print(f"In geometric mean that is {geometric_mean(ratios):.0f} times the paper's speed.")


def without_a_box() -> None:
    rows = []
    for modes, width in PAPER_SECONDS:
        ratios, proved = [], 0
        for points in SIZES:
            boxed, free = (
                [solve(modes, width, points, seed, box=box) for seed in range(3)]
                for box in (10, None)
            )
            ratios.append(sum(one[1] for one in free) / sum(one[1] for one in boxed))
            proved += sum(one[0].certified for one in free)
        rows.append([modes, width, *(f"{ratio:.1f}" for ratio in ratios), f"{proved} of 9"])
    print("\nThe time with no box, over the time with that one:")
    table("Modes | Regressors | N = 500 | 1,000 | 10,000 | Certified", rows)


def system_58() -> None:
    truth = np.array([[-0.9, 1], [0.7, -1]])
    fits = [
        timed(identify, *switched_arx(truth, 1, 1, 1000, 0.2, s), 2, box=10) for s in range(100)
    ]
    error = np.mean([nmse(truth, fit.coefficients) for fit, _ in fits])
    seconds = np.mean([seconds for _, seconds in fits])
    print(f"System (58), 100 trials: NMSE {error:.2g} (1.2e-04) in {seconds:.2g} s (0.43).")


if __name__ == "__main__":
    solve(2, 2, 100, 0)
    table_1()
    system_58()
    without_a_box()
    one, two = (sum(solve(3, 4, 500, seed, threads)[1] for seed in range(3)) for threads in (1, 2))
    print(f"With 3 modes and 4 regressors, two cores are {one / two:.2f} times as fast as one.")
    table(
        "Points, 2 modes, 4 regressors | Seconds | Peak memory, MB",
        [[f"{n:,}", solve(2, 4, n, 0)[1], peak_megabytes()] for n in (1000, 10_000, 100_000)],
    )
