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
from hybridest.times import one_number
from hybridest.tuning.delays import delay_unknowns, is_delay, ready_for_delays
from hybridest.tuning.passes import OutOfTimeError, Passes
from hybridest.tuning.search import Search
from hybridest.tuning.stated import StatedStds
from hybridest.tuning.unknowns import Unknown, held_fixed, numbers_at, reported, unknowns_of
from hybridest.tuning.verdict import cautions, objections


@dataclass(frozen=True)
class FittedValue:
    guess: float
    value: float
    std: float
    """Infinite if the time ran out before it was found."""


@dataclass(frozen=True)
class Tuning:
    model: Model
    values: dict[str, FittedValue]
    """By a parameter's name, or a level's place in the file, such as noise.velocity."""
    warnings: list[str]
    log_likelihood: float
    initial_log_likelihood: float
    converged: bool
    """If not, the first of the warnings say why."""
    seconds: float
    fixed: list[str] = field(default_factory=list)
    """The numbers of the model that were left as they are."""


class Outcome(NamedTuple):
    z: Vector
    errors: Vector  # the standard errors of z
    before: float
    after: float
    objections: list[str]
    cautions: list[str]


def _to_the_end(search: Search) -> Outcome:
    z, information, spread, settled = search.run()
    covariance = np.linalg.inv(information).astype(float)
    # Real logs never quite follow the model, and then the sandwich form is the honest one.
    errors = np.sqrt(np.maximum(np.diag(covariance), np.diag(covariance @ spread @ covariance)))
    search.best, fitted = z, search.likelihood(search.tables, z)
    remedy = "tuning.within keeps the search short" if search.near else "tune the result again"
    rising = [f"the likelihood was still rising: {remedy}"] * (not settled)
    return Outcome(
        z,
        errors,
        float(fitted(0 * z).sum()),
        fitted.value,
        objections(search, fitted, z) + rising,
        cautions(search, fitted, z, covariance, errors),
    )


def _cut_short(search: Search, time_limit: float) -> Outcome:
    """The best so far may be that of the logs' first samples, so the guess has its chance too."""
    search.passes.deadline, z = np.inf, search.best
    fitted = search.likelihood(search.tables, z)
    before = float(fitted(0 * z).sum()) if z.any() else fitted.value
    reason = (
        f"cut short by the time limit of {time_limit:g} s, with the best values so far and no "
        "standard errors: tune the result again, or allow more time"
    )
    z, after = (z, fitted.value) if fitted.value >= before else (0 * z, before)
    return Outcome(z, np.full(len(z), np.inf), before, after, [reason], [])


def _unknowns(
    model: Model, fit: Sequence[str], keep: Sequence[str], tables: list[Matrix], history: int
) -> list[Unknown]:
    fit, keep = ([names] if isinstance(names, str) else names for names in (fit, keep))
    unknowns = unknowns_of(model, [name for name in fit if not is_delay(name)], keep)
    unknowns += delay_unknowns(model, [name for name in fit if is_delay(name)], tables, history)
    require(unknowns, "there is nothing to tune")
    require(
        sum(map(len, tables)) >= 10 * len(unknowns),
        f"{len(unknowns)} unknowns need at least {10 * len(unknowns)} samples",
    )
    return unknowns


def tune(
    model: Model,
    logs: Iterable[tuple[ArrayLike, Columns]],
    fit: Sequence[str] = (),
    *,
    keep: Sequence[str] = (),
    options: SmootherOptions | None = None,
    progress: Progress | None = None,
    time_limit: float | None = None,
) -> Tuning:
    """`logs` are (t, data) pairs, without mode labels. `fit` names the parameters to fit, and any
    delays, such as "measurements.fix.delay".

    Every noise level, the switching and the jumps are fitted too, but for those that are zero and
    those in `keep`, such as "jumps" or "measurements.height". After `time_limit` seconds, the best
    values so far are returned as not converged.
    """
    with as_input_error("logs must be a list of (t, data) pairs"):
        logs = [(t, data) for t, data in logs]
    require(logs, "there are no logs")
    seconds = np.inf if time_limit is None else one_number("time_limit", time_limit)[1]
    require(seconds >= 0, "the time limit must be zero or more")
    tables = [
        in_time_order(as_samples(model, t, data).table, len(model.measurements)).table
        for t, data in logs
    ]
    require(isinstance(options, SmootherOptions | None), "options must be a SmootherOptions")
    options = options or SmootherOptions()
    unknowns = _unknowns(model, fit, keep, tables, int(options.history))
    running, tables = ready_for_delays(model, unknowns, tables)
    Smoother(running, 0, options)  # any compiling is done before the clock starts
    stated, passes = StatedStds(running, unknowns, tables), Passes(running, options)
    unknowns = [stated.as_level(one) for one in unknowns]
    near, started = "within" in model.to_dict().get("tuning", {}), time.perf_counter()
    passes.deadline = started + seconds
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        search = Search(passes, stated, unknowns, tables, pool, progress, near)
        try:
            outcome = _to_the_end(search)
        except OutOfTimeError:
            pool.shutdown(cancel_futures=True)
            outcome = _cut_short(search, seconds)
    numbers, values = numbers_at(model, search.unknowns, outcome.z), {}
    for one, at, error in zip(search.unknowns, outcome.z, outcome.errors, strict=True):
        value, slope = reported(model, one, at, numbers)
        values[one.name] = FittedValue(one.guess, value, float(slope * error))
    return Tuning(
        with_numbers(model, _rounded(numbers, search.unknowns)),
        values,
        outcome.objections + outcome.cautions,
        outcome.after,
        outcome.before,
        not outcome.objections,
        time.perf_counter() - started,
        held_fixed(model, search.unknowns),
    )


def _rounded(numbers: dict[Key, float], unknowns: Sequence[Unknown]) -> dict[Key, float]:
    """To seven digits. A threshold's are counted from its range, which may be far from zero, and a
    matrix keeps them all, or it might not stay a covariance."""
    rounded = {
        k: v if {"covariance", "matrix"} & {*k} else float(f"{v:.7g}") for k, v in numbers.items()
    }
    return rounded | {
        one.key: round(numbers[one.key], 6 - int(np.floor(np.log10(one.unit))))
        for one in unknowns
        if one.role == "threshold"
    }
