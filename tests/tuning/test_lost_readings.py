"""No candidate may gain by losing readings, in any unit."""

import numpy as np
import pytest
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import minimize

from disturbed import cart, cart_log
from hybridest import Model, SmootherOptions, smooth, tune
from hybridest.tuning.likelihood import Likelihood
from hybridest.tuning.passes import Passes
from hybridest.tuning.stated import StatedStds
from hybridest.tuning.unknowns import unknowns_of

COUNT = 200
T = np.arange(float(COUNT))


def walk(unit=1.0):
    """A random walk of 0.5 a step, read with a noise of 3 hdop."""
    rng = np.random.default_rng(0)
    hdop = rng.uniform(1, 2, COUNT)
    fix = rng.normal(0, 0.5, COUNT).cumsum() + rng.normal(0, 3 * hdop)
    return {"fix": unit * fix, "hdop": hdop}


def receiver(std, guess, unit=1.0, value="x", **keys):
    return Model(
        inputs=["hdop"],
        parameters={"a": guess},
        noise={"x": 0.5 * unit},
        measurements={"fix": {"value": value, "std": std}},
        **{"states": ["x"], "modes": {"on": {}}} | keys,
    )


@pytest.fixture(scope="module")
def likeliest():
    """The scale, from the density of the readings' differences, whose covariance is banded."""
    steps, squares = np.diff(walk()["fix"]), walk()["hdop"] ** 2

    def cost(logs):
        q, r = np.exp(2 * logs)
        root = cholesky_banded([-r * squares[:-1], q + r * (squares[:-1] + squares[1:])])
        return np.log(root[1]).sum() + steps @ cho_solve_banded((root, False), steps) / 2

    return np.exp(minimize(cost, np.log([0.5, 3])).x[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("std", "guess", "scale_of"),
    [
        *(("a*hdop", guess, float) for guess in (1e-6, 10.0, 1e6, -1.0)),
        ("sqrt(a)*hdop", 1e-3, np.sqrt),
        ("(a - 1)*hdop", 10.0, lambda a: a - 1),
    ],
)
def test_a_parameter_in_a_std_ends_at_the_likeliest(std, guess, scale_of, likeliest):
    result = tune(receiver(std, guess), [(T, walk())], ["a"])
    assert scale_of(result.values["a"].value) == pytest.approx(likeliest, rel=0.01)
    assert result.converged
    assert result.log_likelihood == pytest.approx(smooth(result.model, T, walk()).log_likelihood)


@pytest.mark.slow
def test_stuck_readings_and_a_jump_leave_the_fit_alike_in_any_unit(likeliest):
    found = []
    for unit in 1.0, 1e-6, 1e6:
        log = walk(unit)
        log["fix"][40:60] = -9999 * unit
        log["fix"][100:] += 500 * unit
        model = receiver("a*hdop", 0.1 * unit, unit)
        values = tune(model, [(T + 1000 * (T >= 100), log)], ["a"]).values.values()
        found.append([number / unit for one in values for number in (one.value, one.std)])
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-3)
    assert found[0][0] == pytest.approx(likeliest, rel=0.1)


def test_readings_that_a_negative_accuracy_marks_as_junk_stay_out():
    log = walk()
    log["fix"][80:], log["hdop"][80:] = 0.0, -1.0
    fitted = tune(receiver("a*hdop", 10.0), [(T, log)], ["a"]).values["a"]
    assert abs(fitted.value - 3) < 3 * fitted.std < 1.2


def test_a_sensor_that_is_never_used_is_not_converged():
    result = tune(receiver("a*hdop", -1.0), [(T, walk())])
    assert not result.converged and "no reading of fix could be used" in result.warnings[0]


def objective(model, log, gate=5.0, t=T):
    """As a function of the parameter."""
    unknowns, tables = unknowns_of(model, ["a"], ["noise"]), [np.c_[t, log["fix"], log["hdop"]]]
    stated, running = StatedStds(model, unknowns, tables), Passes(model, SmootherOptions(gate=gate))
    likelihood = Likelihood(running, stated, unknowns, tables, np.zeros(len(unknowns)))
    return lambda a: likelihood(np.eye(len(unknowns))[0] * (a / unknowns[0].guess - 1)).sum()


@pytest.mark.parametrize("gate", [5.0, np.inf])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize(
    "way",
    [
        {"std": "a*hdop"},
        {"std": "a*hdop*(1 + 0.1*tanh(known(x)))"},
        {"std": "hdop*abs(a)", "value": "x + sqrt(a) - sqrt(abs(a))"},
        {"std": "hdop*abs(a)", "constraints": {"near": {"value": "x", "std": "1000*a"}}},
    ],
    ids=["negative", "negative by the estimate", "undefined", "constraint"],
)
def test_losing_the_readings_is_worse_than_a_bad_fit(way, unit, gate):
    guess = 0.01 * unit
    value = objective(receiver(guess=guess, unit=unit, **way), walk(unit), gate)
    assert value(-3 * unit) < min(value(guess), value(3 * unit))


def test_a_restart_gains_nothing_in_any_unit():
    t, gains = T + 300 * (T >= 100), []
    for unit in 1.0, 1e-6, 1e6:
        log, still = walk(unit), {"v": {"mean": 0, "std": 1e-3 * unit}}
        log["fix"][100:] += 80 * unit
        keys = {"states": ["x", "v"], "modes": {"on": {"flow": {"x": "v"}}}, "initial": still}
        tight, loose = (receiver("a*hdop", a * unit, unit, **keys) for a in (3, 20))
        assert [smooth(one, t, log).counts["gaps"] for one in (tight, loose)] == [1, 0]
        value = objective(loose, log, t=t)
        gains.append(value(3 * unit) - value(20 * unit))
    assert gains == pytest.approx([gains[0]] * 3)


def test_a_level_so_small_that_readings_are_left_out_is_less_likely_than_one_ten_times_too_large():
    value = objective(receiver("a*hdop", 3.0), walk())
    assert max(value(a) for a in np.logspace(-9, -1, 9)) < value(30.0) < value(3.0) - COUNT


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_spell_of_multipath_does_not_inflate_the_noise(seed):
    t, x, data = cart_log(seed)
    spoiled = data | {"fix": data["fix"] + 10 * (abs(t - 22) < 2)}
    tuned = tune(cart(), [(t, spoiled)]).model
    ours, right = (np.std(smooth(model, t, data).mean[:, 0] - x) for model in (tuned, cart()))
    assert ours < 1.3 * right


@pytest.mark.slow
def test_a_long_run_of_junk_is_tuned_as_a_gap_is():
    t, _, data = cart_log(1)
    fits = []
    for junk in np.nan, -9999:
        data["fix"][1000:1500:5] = junk
        fits.append(tune(cart(), [(t, data)]).values["inputs.acc.noise"].value)
    assert fits[1] == pytest.approx(fits[0], rel=0.05)
