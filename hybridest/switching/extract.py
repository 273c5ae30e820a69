"""An unknown number of modes: take the best robust model, remove its points, and repeat."""

import math

import numpy as np

from hybridest import limits
from hybridest.arrays import Matrix, Vector
from hybridest.errors import require
from hybridest.regression.data import Regression
from hybridest.regression.prove import prove
from hybridest.robust.losses import SaturatedLoss
from hybridest.robust.sampled import objective_for, sampled_fit
from hybridest.search.certificate import FINISHED, NOT_SEARCHED, Certificate
from hybridest.search.driver import Clock
from hybridest.switching import refine
from hybridest.switching.starts import local_fit

# Points this many epsilons from a model are its noise, and cannot make a mode of their own.
SHADOW = 2.5
# Proving that leftovers hold nothing is the slowest search of all, so it is cut short.
NODES_FOR_LEFTOVERS = 200_000


def _is_a_mode(errors: Vector, epsilon: float, coefficients: int) -> bool:
    """Whether more points are within epsilon than some model would collect by chance, were the
    errors spread evenly over a wider band."""
    inside, points = int(np.sum(errors <= epsilon)) - coefficients, len(errors)
    if inside < 2 or inside < 0.35 * (np.sum(errors <= 4 * epsilon) - coefficients):
        return False
    log_models = (
        math.lgamma(points + 1)
        - math.lgamma(points - coefficients + 1)
        - math.lgamma(coefficients + 1)
    )
    for width in 4.0 ** np.arange(1, 16):
        near = int(np.sum(errors <= width * epsilon)) - coefficients
        share = inside / near
        surprise = inside * math.log(share * width)
        surprise += (near - inside) * math.log(max(1 - share, 1e-300) / (1 - 1 / width))
        if share * width > 1 and surprise > log_models + 3:
            return True
        if near + coefficients == points:
            break
    return False


def extract_modes(
    data: Regression,
    loss: SaturatedLoss,
    search: bool,
    box: float | None,
    clock: Clock,
    rng: np.random.Generator,
) -> tuple[Matrix, Certificate, Matrix | None, list[Certificate]]:
    left, rank = np.ones(len(data.y), bool), data.white.shape[1]
    models, steps, region = list[Matrix](), list[Certificate](), None
    while len(models) < limits.MODES and left.sum() > data.x.shape[1] + 1 and data.x[left].any():
        rest, step = Regression.of(data.x[left], data.targets.T[left], several=True), None
        if data.outputs == 1:
            w, objective = sampled_fit(rest, loss, rng), objective_for(rest, loss)
        else:
            w = local_fit(rest, 1, loss.epsilon, "local", 0.0, None, True, clock, rng)
            objective = refine.objective_for(rest, loss.epsilon)
        if search:
            promising = _is_a_mode(rest.squared_errors(w)[0] ** 0.5, loss.reach, rank)
            most = np.inf if promising else NODES_FOR_LEFTOVERS
            w, step, region, _ = prove(rest, objective, w, box, clock, most)
        errors = rest.squared_errors(w)[0] ** 0.5
        if not _is_a_mode(errors, loss.reach, rank):
            break
        models.append(w)
        steps += [step] if step else []
        left[left] = errors > SHADOW * loss.reach
    require(
        models,
        f"no model fits more points within epsilon = {loss.epsilon:g} than chance would. "
        "Try another epsilon, or give the number of modes.",
    )
    found = np.concatenate(models)
    refitted = refine.refined(data, found, loss.reach)
    w = refitted if box is None or np.abs(refitted).max() <= box else found
    cost = refine.cost_of(data, w, loss.epsilon)
    bound, ceiling = 0.0, len(data.y) * loss.epsilon**2
    if steps:  # no one model saves more than the first could, so n save at most n times that
        saving = ceiling - steps[0].lower_bound * loss.epsilon ** (2 - loss.power) * (
            loss.power != 1
        )
        bound = max(ceiling * (1 - 1e-14 * len(w)) - len(models) * saving, 0.0)
    stopped = next(
        (step.stopped for step in steps if step.stopped != FINISHED),
        FINISHED if search else NOT_SEARCHED,
    )
    return w, clock.certify(cost, bound, stopped), region, steps
