"""Fitting a model's noise levels and parameters to logs, by maximum likelihood."""

import os
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Matrix, Progress, Vector
from hybridest.errors import as_input_error, require
from hybridest.model.declarations import Key
from hybridest.model.model import Model, with_numbers
from hybridest.smoothing.options import SmootherOptions
from hybridest.smoothing.samples import Columns, as_samples
from hybridest.smoothing.smoother import Smoother
from hybridest.smoothing.stamps import in_time_order
from hybridest.tuning.ascent import Ascent, Evaluate
from hybridest.tuning.likelihood import Likelihood
from hybridest.tuning.scales import find_scales
from hybridest.tuning.twins import keep_modes_as_guessed
from hybridest.tuning.unknowns import Unknown, held_fixed, numbers_at, reported, unknowns_of

# The rough work is done on this many samples, and the rest only sharpen it.
FIRST_SAMPLES = 5000
HEAT = {"process": 3.0, "sensor": 0.5}
CONFOUNDED = 0.98


class Effort(NamedTuple):
    """The most iterations of each stage."""

    rough: int
    reheats: int
    fine: int
    polishes: int
    widenings: int


# For levels that may be anything, and for those that the model holds within some factor.
FAR, NEAR = Effort(40, 4, 12, 8, 4), Effort(8, 0, 3, 0, 2)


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
    fixed: list[str] = field(default_factory=list)
    """The numbers of the model that were left as they are."""


def _first_samples(tables: list[Matrix]) -> list[Matrix]:
    return [table[: max(FIRST_SAMPLES // len(tables), 500)] for table in tables]


def _start(
    model: Model, unknowns: Sequence[Unknown], evaluate: Evaluate, tables: list[Matrix], near: bool
) -> Ascent:
    parameters = np.array([one.role == "parameter" for one in unknowns])
    z = np.zeros(len(unknowns)) if near else find_scales(evaluate, model, unknowns, tables)
    steps = np.where(parameters, 0.02, 0.2)
    ascent = Ascent(evaluate, np.array([one.prior for one in unknowns]), z, z, steps, steps / 4)
    if near:
        ascent.reach = np.where(parameters, np.inf, [one.reach for one in unknowns])
    ascent.restart(evaluate)
    for direction in np.eye(len(unknowns))[parameters]:
        ascent.scan(direction, (-0.4, -0.2, 0.3, 0.7))
    return ascent


def _recentre(ascent: Ascent, unknowns: Sequence[Unknown], evaluate: Evaluate) -> None:
    """So that the answer owes nothing to where the levels began."""
    ascent.centre = ascent.z * [one.role != "parameter" for one in unknowns]
    ascent.restart(evaluate)


def _noiseless(
    unknowns: Sequence[Unknown], evaluate: Evaluate, z: Vector, value: float
) -> list[str]:
    sensors = [k for k, one in enumerate(unknowns) if one.role == "sensor"]
    without = evaluate([z - 5 * np.eye(len(z))[k] for k in sensors])
    return [
        f"the log cannot tell {unknowns[k].name} from zero, so the estimate may follow that "
        "sensor's noise: set it from a data sheet and keep it, or add a longer log"
        for k, terms in zip(sensors, without, strict=True)
        if terms.sum() > value - 1
    ]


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
    logs: Iterable[tuple[ArrayLike, Columns]],
    fit: Sequence[str] = (),
    *,
    keep: Sequence[str] = (),
    options: SmootherOptions | None = None,
    progress: Progress | None = None,
) -> Tuning:
    """`logs` are (t, data) pairs, without mode labels. `fit` names the parameters to fit.

    Every noise level, the switching and the jumps are fitted too, but for those that are zero and
    those in `keep`, such as "jumps" or "measurements.height".
    """
    with as_input_error("logs must be a list of (t, data) pairs"):
        logs = [(t, data) for t, data in logs]
    require(logs, "there are no logs")
    fit, keep = ([names] if isinstance(names, str) else names for names in (fit, keep))
    tables = [
        in_time_order(as_samples(model, t, data).table, len(model.measurements)).table
        for t, data in logs
    ]
    unknowns, options = unknowns_of(model, fit, keep), options or SmootherOptions()
    require(unknowns, "there is nothing to tune")
    require(
        sum(map(len, tables)) >= 10 * len(unknowns),
        f"{len(unknowns)} unknowns need at least {10 * len(unknowns)} samples",
    )
    Smoother(model, 0, options)
    near = "within" in model.to_dict().get("tuning", {})
    effort = NEAR if near else FAR
    started, done, rough = time.perf_counter(), 0, _first_samples(tables)
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:

        def evaluator(part: list[Matrix]) -> Evaluate:
            likelihood = Likelihood(model, unknowns, part, options)
            return lambda points: list(pool.map(likelihood, points))

        whole, zero = evaluator(tables), np.zeros(len(unknowns))
        stages = [(evaluator(rough), effort.rough)]
        ascent = _start(model, unknowns, stages[0][0], rough, near)
        stages += [(whole, effort.fine)] * (sum(map(len, rough)) < sum(map(len, tables)))
        for stage, (evaluate, most) in enumerate(stages):
            _recentre(ascent, unknowns, evaluate)
            done = _climb(ascent, most, progress, stage, len(stages))
            for _ in range(effort.reheats if stage == 0 else 0):
                # Too little noise can trap the search, with every misfit put down to a lost track.
                z, value, ascent.value = ascent.z, ascent.value, -np.inf
                ascent.try_points([z + [HEAT.get(one.role, 0.0) for one in unknowns]])
                again = _climb(ascent, most, None, stage, len(stages))
                done, gained = again if ascent.value > value else done, ascent.value - value
                ascent.try_points([z])
                if gained < 5:
                    break
            keep_modes_as_guessed(ascent, unknowns, most)
        _recentre(ascent, unknowns, whole)
        for _ in ascent.climb(effort.polishes, fine=True):
            pass
        # Wide differences, so that roughness does not pass for precision.
        for _ in range(effort.widenings):
            _, information, spread = ascent.quadratic_model(width=10)
        before, after = (float(terms.sum()) for terms in whole([zero, ascent.z]))
        noiseless = _noiseless(unknowns, whole, ascent.z, after)
    covariance = np.linalg.inv(information).astype(float)
    values = _values(model, unknowns, ascent.z, covariance, spread)
    return Tuning(
        with_numbers(model, _rounded(numbers_at(model, unknowns, ascent.z))),
        values,
        noiseless
        + _warnings(unknowns, covariance, values)
        + [
            f"{one.name} went as far as tuning.within lets it"
            for one, at in zip(unknowns, ascent.z, strict=True)
            if one.role != "parameter" and abs(at) >= one.reach
        ]
        + ["the likelihood was still rising: tune the result again"] * (done == most and not near),
        after,
        before,
        done < most,
        time.perf_counter() - started,
        held_fixed(model, unknowns),
    )


def _rounded(numbers: dict[Key, float]) -> dict[Key, float]:
    """A matrix keeps every digit, or it might not stay a covariance."""
    return {
        k: v if {"covariance", "matrix"} & {*k} else float(f"{v:.7g}") for k, v in numbers.items()
    }


def _values(
    model: Model, unknowns: Sequence[Unknown], z: Vector, covariance: Matrix, spread: Matrix
) -> dict[str, FittedValue]:
    # Real logs never quite follow the model, and then the sandwich form is the honest one.
    std = np.sqrt(np.maximum(np.diag(covariance), np.diag(covariance @ spread @ covariance)))
    numbers, values = numbers_at(model, unknowns, z), {}
    for one, at, error in zip(unknowns, z.tolist(), std.tolist(), strict=True):
        value, slope = reported(model, one, at, numbers)
        values[one.name] = FittedValue(one.guess, value, slope * error)
    return values
