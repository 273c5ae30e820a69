"""Variable projection with Student's t process noise (Zhang 2020, algorithms 6 and 7)."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Matrix, Progress
from hybridest.errors import require, unknown
from hybridest.model.model import Model, equations_of, statistics_of
from hybridest.smoothing.backward.events import new_settling, settle_rows
from hybridest.smoothing.backward.rows import (
    HEAD,
    JUMP_WEIGHT,
    ORIGIN,
    RESET_CHANCE,
    RESET_TIME_SUM,
)
from hybridest.smoothing.frames import UNKNOWN
from hybridest.smoothing.history import LARGEST_READING
from hybridest.smoothing.options import SmootherOptions
from hybridest.smoothing.results import Trajectory
from hybridest.smoothing.samples import Columns, as_samples
from hybridest.smoothing.table import smooth_table, symmetric, unpack_rows
from hybridest.smoothing.varpro.problem import Fit, Problem

# A cold start eases in: (degrees of freedom at least, factor on the process noise's variance).
_CONTINUATION = ((np.inf, 1e4), (100.0, 1e3), (0.0, 1e2), (0.0, 10.0))
_RESET_SQUARED_ERROR = 100.0


@dataclass(frozen=True)
class VarproResult:
    trajectory: Trajectory
    """Its `probability` is the relaxed mode vector w."""
    objective: list[float]
    """Before each iteration of the last stage, and after the last."""
    converged: bool


def smooth_varpro(
    model: Model,
    t: ArrayLike,
    data: Columns,
    *,
    dof: float = 4.0,
    smoothing: float = 30.0,
    start: Literal["window", "cold"] = "window",
    direction: Literal["gauss-newton", "steepest"] = "gauss-newton",
    modes: Sequence[str] | None = None,
    iterations: int = 100,
    options: SmootherOptions | None = None,
    progress: Progress | None = None,
    covariance: bool = False,
) -> VarproResult:
    """Smooths a whole log by alternating relaxed modes with steps on the states.

    `dof` is the thesis's r (`inf` for Gaussian noise) and `smoothing` its ν. The method is local:
    by default it starts from the windowed smoother's answer, and `start="cold"` eases in from a
    constant state instead. Either way, readings that the windowed smoother finds wild are left out.
    `modes`, a name for each sample, fixes the modes.
    """
    require(dof > 0 and smoothing >= 0, "dof must be positive, and smoothing at least zero")
    for kind, value, known in (
        ("start", start, ("window", "cold")),
        ("direction", direction, ("gauss-newton", "steepest")),
    ):
        if str(value) not in known:
            raise unknown(kind, value, known)
    samples = as_samples(model, t, data)
    _check_model(model)
    first, window = smooth_table(model, samples, None, options, None, covariance)
    started, rows, table = time.perf_counter(), window.results, window.table.copy()
    sensors, states, size = (
        len(model.measurements),
        len(model.states),
        len(window.system.jump_covariance),
    )
    table[:, 1 : 1 + sensors][window.surprises**2 > window.monitor.gate_squared] = np.nan
    table[:, 1:][~(np.abs(table[:, 1:]) < LARGEST_READING)] = np.nan
    x, w = np.pad(first.mean, ((0, 0), (0, size - states))), first.probability.copy()
    problem = Problem(window.history, table, rows[:, ORIGIN] == 0, x, first.std)
    stages = [(dof, 1.0)]
    if start == "cold":
        x[:], w[:] = x[0], 1 / w.shape[1]
        stages[:0] = [(max(least, dof), inflation) for least, inflation in _CONTINUATION]
    if modes is not None:
        require(len(modes) == len(x), f"modes has {len(modes)} names for {len(x)} samples")
        for name in set(modes) - set(model.modes):
            raise unknown("mode", name, model.modes)
        w = (np.array(modes)[:, None] == model.modes).astype(float)
    problem.smoothing = smoothing
    for stage, (problem.dof, problem.inflation) in enumerate(stages):
        fit, length, converged = problem.fit(x), 1.0, False
        objective = [problem.value(x, fit, w)]
        while not converged and len(objective) <= iterations:
            gradient, step, _ = problem.newton_step(x, fit, w)
            if direction == "steepest":
                step, length = -gradient, 4 * length
            x, fit, length = _line_search(
                problem, x, fit, w, gradient, step, min(length, 1) if direction == "steepest" else 1
            )
            w = w if modes is not None else problem.best_modes(fit, w)
            objective.append(problem.value(x, fit, w))
            converged = objective[-2] - objective[-1] < 1e-6 * len(x)
            if progress:
                progress(stage + (len(objective) - 1) / iterations, len(stages))
    spread = symmetric(problem.newton_step(x, fit, w)[2][:, :states, :states])
    # Only damping holds what no sensor sees, so its variance here means nothing.
    sample, state = np.nonzero(first.std >= UNKNOWN)
    spread[sample, state, state] = UNKNOWN**2
    std = np.sqrt(np.abs(np.diagonal(spread, axis1=1, axis2=2)))
    _write_rows(model, rows, x[:, :states], std, w, fit)
    events = settle_rows(new_settling(window.system, window.releasing.settling.sections), rows)
    trajectory = replace(
        first,
        **unpack_rows(model, window, rows, events, samples.origin),
        seconds=first.seconds + time.perf_counter() - started,
        covariance=spread if covariance else None,
    )
    return VarproResult(trajectory, objective, converged)


def _check_model(model: Model) -> None:
    equations = equations_of(model)
    declared, rows = equations.declared, equations.rows
    kinds = {one.kind for one in declared.states.values()}
    variances = np.diagonal(statistics_of(model).sensor_covariance, axis1=1, axis2=2)
    has = {
        "rotations": "rotation" in kinds or any(row.quaternion for row in rows),
        "angle states": "angle" in kinds,
        "bounds": np.isfinite([declared.low, declared.high]).any(),
        "parts": bool(model.parts),
        "constraints": len(rows) > len(model.measurements),
        "outputs": bool(model.outputs),
        "delays": bool(equations.delays),
        "a std that is a formula": any(
            k and k.std is not None for row in rows for k in row.by_mode
        ),
        "a prior that is a formula": bool(equations.starts),
        "inputs that are not held": bool(equations.unheld_inputs),
        "trapezoid inputs": bool(equations.trapezoid_inputs),
        "noise that varies": bool(equations.noise_scales or equations.varying_noise),
        "a std of zero": not variances.all(),
    }
    refused = ", ".join(name for name, found in has.items() if found)
    require(not refused, f"the varpro method cannot take {refused}. Use the default method.")


def _line_search(
    problem: Problem, x: Matrix, fit: Fit, w: Matrix, gradient: Matrix, step: Matrix, length: float
) -> tuple[Matrix, Fit, float]:
    """Halves the step until f falls by a part of what its slope promises. The value function is
    below f(·, w), so it falls too."""
    value, slope = problem.value(x, fit, w), np.vdot(gradient, step)
    for _ in range(80):
        trial = x + length * step
        there = problem.fit(trial)
        if problem.value(trial, there, w) <= value + length * slope / 4:
            return trial, there, length
        length /= 2
    return x, problem.fit(x), 1.0


def _write_rows(model: Model, rows: Matrix, x: Matrix, std: Matrix, w: Matrix, fit: Fit) -> None:
    """Fills the rows in the smoother's layout."""
    chosen = np.arange(len(w)), w.argmax(1)
    reset = fit.squared_error[chosen] > _RESET_SQUARED_ERROR
    if not model.discrete:  # w belongs to intervals, and a sample lies between two
        w = (w + np.vstack([w[1:], w[-1:]])) / 2
    rows[:, RESET_CHANCE:HEAD] = 0
    rows[:, RESET_CHANCE] = rows[:, JUMP_WEIGHT] = reset
    rows[1:, RESET_TIME_SUM] = (
        -reset[1:].astype(float) * np.diff(rows[:, 0]) / 2 * (not model.discrete)
    )
    rows[:, HEAD:] = np.c_[w, x, std, fit.error[chosen][:, : x.shape[1]] * reset[:, None]]
