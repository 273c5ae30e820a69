"""Why a fit has not converged, and what else its user should know."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.errors import quote
from hybridest.model.formulas import GuardedTransition
from hybridest.model.model import Model, equations_of
from hybridest.tuning.likelihood import Likelihood
from hybridest.tuning.search import Search
from hybridest.tuning.unknowns import Unknown
from hybridest.tuning.uses import formulas_of, laws_of, parameters_in, stds_of

CONFOUNDED = 0.98
# In log-likelihood: a difference that is no evidence, and one that no roughness explains.
NO_EVIDENCE, FAR_BELOW = 1.0, 10.0


def _unused_sensors(search: Search, fitted: Likelihood) -> list[str]:
    model = search.passes.model
    given = np.isfinite(np.concatenate(search.tables)[:, 1:]).sum(0)
    return [
        f"no reading of {name} could be used: check that its std is not negative, that its value "
        "is defined, and that its delay is within the history"
        for k, (name, row) in enumerate(
            zip(model.measurements, equations_of(model).rows, strict=False)
        )
        # A first reading may have nothing to be tested against, and a quaternion's w never has.
        if given[k] > len(search.tables) and not fitted.tested[k] and not row.quaternion
    ]


def _guards(model: Model) -> list[tuple[GuardedTransition, str]]:
    """With their names, in the order of `System.source`."""
    equations = equations_of(model)
    modes = [*model.modes, *(f"{one.name}_{mode}" for one in equations.parts for mode in one.modes)]
    written = [one for scope in equations.declared.scopes for one in scope.table.transitions]
    named = [
        (one, f"{quote(text.when)} from {modes[one.source]} to {modes[one.target]}")
        for one, text in zip(equations.transitions, written, strict=True)
    ]
    return sorted(named, key=lambda pair: pair[0].source)


def _idle_guards(search: Search, fitted: Likelihood, z: Vector) -> list[str]:
    """A switch may also be made by chance or by a recovery, so events do not show that a guard
    fired. It did if the logs are less likely without it.

    A model may list ways between its modes that a sound log never takes. So an idle guard counts
    only if no other leads to its mode, or if a fitted parameter has no other effect.
    """
    model, guards = search.passes.model, _guards(search.passes.model)
    without = search.pool.map(lambda k: fitted(z, shut=k).sum(), range(len(guards)))
    idle = [value > fitted.value - NO_EVIDENCE for value in without]
    firing = [one for (one, _), is_idle in zip(guards, idle, strict=True) if not is_idle]
    told = parameters_in(model, laws_of(model) + stds_of(model) + formulas_of(firing))
    untold = {one.parameter for one in search.unknowns} - told
    return [
        f"the guard {name} never fires, or the logs fit as well without it: check its condition, "
        "or add a log in which it fires"
        for one, name in compress(guards, idle)
        if parameters_in(model, formulas_of([one])) & untold
        or one.target not in {other.target for other in firing}
    ]


def _better_start(search: Search, fitted: Likelihood) -> list[str]:
    lead = max(terms.sum() for terms in search.pool.map(fitted, search.rivals)) - fitted.value
    return [
        f"the fit's log-likelihood is {lead:,.0f} below that of another start, so it is not the "
        "highest peak: try other guesses, or fit fewer values at once"
    ] * bool(lead > FAR_BELOW)


def _longest_delays(unknowns: Sequence[Unknown], z: Vector) -> list[str]:
    return [
        f"{one.name} is the longest that was tried, {one.value(at):.3g} s: guess a longer one, "
        "and raise the history to reach that far back"
        for one, at in zip(unknowns, z, strict=True)
        if one.role == "delay" and at >= one.bounds[1]
    ]


def objections(search: Search, fitted: Likelihood, z: Vector) -> list[str]:
    """Each of these means that the fit has not converged. `fitted` has z for its reference."""
    return [
        *_unused_sensors(search, fitted),
        *_idle_guards(search, fitted, z),
        *_better_start(search, fitted),
        *_longest_delays(search.unknowns, z),
    ]


def _noiseless(search: Search, fitted: Likelihood, z: Vector) -> list[str]:
    sensors = [k for k, one in enumerate(search.unknowns) if one.role == "sensor"]
    without = search.pool.map(fitted, [z - 5 * np.eye(len(z))[k] for k in sensors])
    return [
        f"the log cannot tell {search.unknowns[k].name} from zero, so the estimate may follow that "
        "sensor's noise: set it from a data sheet and keep it, or add a longer log"
        for k, terms in zip(sensors, without, strict=True)
        if terms.sum() > fitted.value - NO_EVIDENCE
    ]


def _undetermined(unknowns: Sequence[Unknown], covariance: Matrix, errors: Vector) -> list[str]:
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
        elif std[k] > (1.0 if one.is_level else 0.3 * one.prior) or (
            not one.is_level and errors[k] > 1 and (one.guess or one.is_swept)
        ):
            found.append(f"the log says little about {one.name}")
    return list(dict.fromkeys(found))


def cautions(
    search: Search, fitted: Likelihood, z: Vector, covariance: Matrix, errors: Vector
) -> list[str]:
    """A fit may have converged in spite of these. `errors` are the standard errors of z."""
    return [
        *_noiseless(search, fitted, z),
        *_undetermined(search.unknowns, covariance, errors),
        *(
            f"{one.name} went as far as tuning.within lets it"
            for one, at in zip(search.unknowns, z, strict=True)
            if one.is_level and abs(at) >= one.bounds[1]
        ),
    ]
