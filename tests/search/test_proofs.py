"""No solver's certificate says anything false, by enumeration in exact rationals."""

from dataclasses import replace

import pytest

from rationals import KINDS, SOLVERS, false_claim, trial


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_certificates_hold_on_awkward_numbers(solver):
    trials = [trial(solver, seed) for seed in range((1 if "outputs" in solver else 4) * len(KINDS))]
    assert [claim for claim in map(false_claim, trials) if claim] == []
    assert sum(one.result.certified for one in trials) >= 0.75 * len(trials)


@pytest.mark.parametrize("loss", [0, 1])
def test_steep_cells_do_not_end_a_search_early(loss):
    assert all(trial(f"fit global, loss {loss}", seed).result.certified for seed in (3, 9, 20, 28))


@pytest.mark.parametrize(
    ("field", "factor"), [("lower_bound", 1.01), ("lower_bound", 0.9), ("cost", 0.999)]
)
def test_the_judge_catches_a_false_certificate(field, factor):
    honest = trial("identify", 0)
    forged = replace(honest.result, **{field: getattr(honest.result, field) * factor})
    assert false_claim(honest._replace(result=forged))
