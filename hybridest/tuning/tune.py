"""Fitting a model's noise levels and parameters to logs, by maximum likelihood."""

import os
import time
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Matrix, Progress, Vector
from hybridest.errors import require
from hybridest.model.model import Model, with_numbers
from hybridest.smoothing.options import SmootherOptions
from hybridest.smoothing.smoother import Smoother
from hybridest.smoothing.table import as_table, in_time_order
from hybridest.tuning.ascent import Ascent, Evaluate
from hybridest.tuning.likelihood import Likelihood
from hybridest.tuning.unknowns import Unknown, unknowns_of

# The rough work is done on this many samples, and the rest only sharpen it.
FIRST_SAMPLES = 5000
ROUGH_ITERATIONS, FINE_ITERATIONS = 40, 12
REHEATS, HEAT = 4, {"process": 3.0, "sensor": 0.5}
CONFOUNDED = 0.98


@dataclass(frozen=True)
class FittedValue:
    guess: float
    value: float
    std: float


@dataclass(frozen=True)
class Tuning:
    model: Model
    values: dict[str, FittedValue]
    """By a parameter's name, or a level's place in the file, such as noise.velocity."""
    warnings: list[str]
    log_likelihood: float
    initial_log_likelihood: float
    converged: bool
    seconds: float


def _first_samples(tables: list[Matrix]) -> list[Matrix]:
    return [table[: max(FIRST_SAMPLES // len(tables), 500)] for table in tables]


def _find_scales(ascent: Ascent, unknowns: Sequence[Unknown]) -> None:
    """Guesses may be orders of magnitude off, where a gradient says little."""
    sensors, process = (
        np.array([one.role == role for one in unknowns], float) for role in ("sensor", "process")
    )
    for lengths in (-4.6, -2.3, -1.0, 1.0, 2.3, 4.6), (-1.5, -0.5, 0.5, 1.5):
        for direction in sensors + process, process, sensors:
            ascent.scan(direction, lengths if direction.any() else ())
    for one, direction in zip(unknowns, np.eye(len(unknowns)), strict=True):
        ascent.scan(direction, (-0.4, -0.2, 0.3, 0.7) if one.role == "parameter" else ())


def _climb(ascent: Ascent, most: int, progress: Progress | None, stage: int, stages: int) -> int:
    """Returns how many iterations it took."""
    done = 0
    for done, _ in enumerate(ascent.climb(most), 1):
        if progress:
            progress(stage + 1 - 0.85**done, stages)
    return done


def _warnings(
    unknowns: Sequence[Unknown], covariance: Matrix, values: dict[str, FittedValue]
) -> list[str]:
    std, found = np.sqrt(np.diag(covariance)), []
    correlation = np.abs(covariance / np.outer(std, std))
    for k, one in enumerate(unknowns):
        twins = [
            other.name
            for other, shared in zip(unknowns, correlation[k], strict=True)
            if shared > CONFOUNDED
        ]
        if len(twins) > 1:
            found.append(
                f"the log can hardly tell {' and '.join(twins)} apart: fix one of them, "
                "or add a different log"
            )
        elif std[k] > (0.3 * one.prior if one.role == "parameter" else 1.0) or (
            one.role == "parameter" and values[one.name].std > abs(one.guess) > 0
        ):
            found.append(f"the log says little about {one.name}")
    return list(dict.fromkeys(found))


def tune(
    model: Model,
    logs: Iterable[tuple[ArrayLike, Mapping[str, ArrayLike]]],
    fit: Sequence[str] = (),
    *,
    keep: Sequence[str] = (),
    options: SmootherOptions | None = None,
    progress: Progress | None = None,
) -> Tuning:
    """`logs` are (t, data) pairs, without mode labels. `fit` names the parameters to fit.

    Every noise level, the dwell time and the jumps are fitted too, but for those that are zero and
    those in `keep`, such as "jumps" or "measurements.height".
    """
    tables = [in_time_order(as_table(model, t, data))[0] for t, data in logs]
    unknowns, options = unknowns_of(model, fit, keep), options or SmootherOptions()
    require(unknowns, "there is nothing to tune")
    require(
        sum(map(len, tables)) >= 10 * len(unknowns),
        f"{len(unknowns)} unknowns need at least {10 * len(unknowns)} samples",
    )
    Smoother(model, 0, options)
    started, done, rough = time.perf_counter(), 0, _first_samples(tables)
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:

        def evaluator(part: list[Matrix]) -> Evaluate:
            likelihood = Likelihood(model, unknowns, part, options)
            return lambda points: list(pool.map(likelihood, points))

        whole, zero = evaluator(tables), np.zeros(len(unknowns))
        steps = np.array([0.02 if one.role == "parameter" else 0.2 for one in unknowns])
        ascent = Ascent(whole, np.array([one.prior for one in unknowns]), zero, steps, steps / 4)
        stages = [(evaluator(rough), ROUGH_ITERATIONS)]
        stages += [(whole, FINE_ITERATIONS)] * (sum(map(len, rough)) < sum(map(len, tables)))
        for stage, (evaluate, most) in enumerate(stages):
            ascent.restart(evaluate)
            if stage == 0:
                _find_scales(ascent, unknowns)
            done = _climb(ascent, most, progress, stage, len(stages))
            for _ in range(REHEATS if stage == 0 else 0):
                # Too little noise can trap the search, with every misfit put down to a lost track.
                z, value, ascent.value = ascent.z, ascent.value, -np.inf
                ascent.try_points([z + [HEAT.get(one.role, 0.0) for one in unknowns]])
                again = _climb(ascent, most, None, stage, len(stages))
                done, gained = again if ascent.value > value else done, ascent.value - value
                ascent.try_points([z])
                if gained < 5:
                    break
        for _ in range(4):  # wide differences, so that roughness does not pass for precision
            _, information, spread = ascent.quadratic_model(width=10)
        before, after = (float(terms.sum()) for terms in whole([zero, ascent.z]))
    covariance = np.linalg.inv(information).astype(float)
    values = _values(unknowns, ascent.z, covariance, spread)
    return Tuning(
        with_numbers(model, {one.key: float(f"{values[one.name].value:.7g}") for one in unknowns}),
        values,
        _warnings(unknowns, covariance, values)
        + ["the likelihood was still rising: tune the result again"] * (done == most),
        after,
        before,
        done < most,
        time.perf_counter() - started,
    )


def _values(
    unknowns: Sequence[Unknown], z: Vector, covariance: Matrix, spread: Matrix
) -> dict[str, FittedValue]:
    # Real logs never quite follow the model, and then the sandwich form is the honest one.
    std = np.sqrt(np.maximum(np.diag(covariance), np.diag(covariance @ spread @ covariance)))
    return {
        one.name: FittedValue(one.guess, one.value(at), float(one.slope(at) * error))
        for one, at, error in zip(unknowns, z.tolist(), std, strict=True)
    }
