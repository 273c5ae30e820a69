"""The smoother beside filterpy's IMM and a Salted Kalman Filter, on the hopper."""

import itertools
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

import hopper_peers
from hybridest import Model, Smoother, Trajectory, smooth, tune
from hybridest_sim import Simulation, load_model, score, simulate
from measure import megabytes, table, timed

HOPPER = load_model("hopper")
UNGUARDED = HOPPER.without_guards()
GUARDED = Model(**{k: v for k, v in HOPPER.to_dict().items() if k not in ("switching", "jumps")})


def update_times(model: Model, lag: int, run: Simulation) -> np.ndarray:
    smoother, times = Smoother(model, lag), np.empty(len(run.t))
    rows = [
        dict(zip(run.data, row, strict=True)) for row in np.array([*run.data.values()]).T.tolist()
    ]
    for k, (t, row) in enumerate(zip(run.t.tolist(), rows, strict=True)):
        start = time.perf_counter()
        _ = smoother.update(t, row).now.state
        times[k] = time.perf_counter() - start
    return times * 1e6


def summary(run: Simulation, estimate: Trajectory, times: np.ndarray) -> list[float]:
    result = score(run, estimate)
    velocity = np.hypot(result.rms_error["hip_vel"], result.rms_error["foot_vel"]) / 2**0.5
    inside = np.mean(
        np.abs(estimate.mean - run.state) < 1.96 * estimate.std + 1e-9
    )  # some are exact
    return [100 * result.mode_accuracy, velocity, 100 * inside, *np.percentile(times, [50, 99])]


def ours(model: Model, lag: int, run: Simulation) -> list[float]:
    return summary(run, smooth(model, run.t, run.data, lag=lag), update_times(model, lag, run))


def peer(update: hopper_peers.Filter, run: Simulation) -> list[float]:
    readings = np.c_[run.data["hip_pos"], run.data["foot_pos"]]
    steps, times = zip(*map(lambda t, y: timed(update, t, y), run.t, readings), strict=True)
    modes, states = map(np.array, zip(*steps, strict=True))
    shaped = smooth(UNGUARDED, run.t, run.data, lag=0)
    estimate = replace(shaped, mean=states, probability=np.eye(4)[modes])
    return summary(run, estimate, np.array(times) * 1e6)


def compare() -> None:
    trial = simulate(HOPPER, 20, seed=99)
    grid = itertools.product(10.0 ** np.arange(-5, 0), (False, True))
    best = min(grid, key=lambda settings: peer(hopper_peers.imm(*settings), trial)[1])
    methods: dict[str, Callable[[Simulation], list[float]]] = {
        "filterpy IMM": lambda run: peer(hopper_peers.imm(*best), run),
        "No guards, lag 0": lambda run: ours(UNGUARDED, 0, run),
        "No guards, lag 50": lambda run: ours(UNGUARDED, 50, run),
        "No guards, lag 500": lambda run: ours(UNGUARDED, 500, run),
        "Salted Kalman Filter": lambda run: peer(hopper_peers.salted(), run),
        "Guards, lag 0": lambda run: ours(GUARDED, 0, run),
        "Guards, lag 50": lambda run: ours(GUARDED, 50, run),
        "Guards, lag 500": lambda run: ours(GUARDED, 500, run),
        "Guards, switching and jumps, lag 50": lambda run: ours(HOPPER, 50, run),
    }
    runs = [simulate(HOPPER, 20, seed=seed) for seed in range(7)]
    results = np.median([[method(run) for method in methods.values()] for run in runs], axis=0)
    rows = [
        [name, *row, results[0, 3] / row[3]] for name, row in zip(methods, results, strict=True)
    ]
    for row in rows:
        row[3] = row[3] if "lag" in row[0] else ""  # the peers' bands are not read
    table(
        "Method | Modes right, % | Velocity error | In the 95% band, % | Update, µs | "
        "99th percentile | IMM ÷ this",
        rows,
    )


def million_samples() -> None:
    run, smoother, rows = simulate(HOPPER, 250), Smoother(UNGUARDED, 50), []
    hip, foot = (np.tile(run.data[name], 40) for name in ("hip_pos", "foot_pos"))
    before = megabytes()
    for first in range(0, 10**6, 250_000):
        start = time.perf_counter()
        for k in range(first, first + 250_000):
            smoother.update(k / 100, {"hip_pos": hip[k], "foot_pos": foot[k]})
        rows.append(
            [f"{first + 250_000:,}", (time.perf_counter() - start) * 4, megabytes() - before]
        )
    table("Samples so far | Mean update, µs | Memory gained, MB", rows)


def tuning() -> None:
    run = simulate(HOPPER, 250, seed=3)
    rough = GUARDED.with_parameters(k_soft=14.0, k_stiff=10.0)
    tune(rough, [(run.t[:300], {name: v[:300] for name, v in run.data.items()})], ["k_soft"])
    tuned, seconds = timed(tune, rough, [(run.t, run.data)], ["k_soft", "k_stiff"])
    found = " and ".join(f"{tuned.values[name].value:.3f}" for name in ("k_soft", "k_stiff"))
    print(
        f"Tuning on 25,000 samples takes {seconds:.1f} s and finds springs of {found} (10 and 15)."
    )


if __name__ == "__main__":
    compare()
    million_samples()
    tuning()
