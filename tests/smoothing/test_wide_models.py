"""The shortcuts that models of many states take, against the long way."""

import numpy as np
import pytest
from scipy.linalg import expm

from hybridest import Model, Smoother, smooth
from hybridest_sim import simulate
from support import samples


def springs(count, curved):
    """Masses in a row, and as many states again that only drift. `curved` changes no number, but
    makes the solver integrate."""
    names = [f"{kind}{k}" for kind in "xvb" for k in range(count)]
    flow = {f"x{k}": f"v{k}" for k in range(count)}
    flow |= {f"v{k}": f"x{(k + 1) % count} - 2*x{k} - 0.1*v{k}" for k in range(count)}
    flow["v0"] += " + 1e-30*x0^2" * curved
    sensors = {f"z{k}": {"value": f"x{k} + b{k}", "std": 0.05} for k in range(count)}
    return Model(
        states=names,
        modes={"on": {"flow": flow}},
        measurements=sensors,
        noise={name: {"x": 0, "v": 0.5, "b": 0.02}[name[0]] for name in names},
        initial={name: {"mean": 0, "std": 0.1} for name in names},
    )


@pytest.mark.parametrize("count", [3, 4, 7, 11])
@pytest.mark.parametrize("lag", [8, 13, 50])
def test_leaping_back_gives_what_smoothing_the_log_so_far_does(count, lag):
    model = springs(count, False)
    run = simulate(model, 1.6)
    smoother, stream = Smoother(model, lag), samples(run)
    stream[70], stream[75] = stream[75], stream[70]
    steps = [smoother.update(*sample) for sample in stream]
    for last in 63, 64, 79, 127, 128, 159:
        so_far = {name: column[: last + 1] for name, column in run.data.items()}
        whole, ours = smooth(model, run.t[: last + 1], so_far), steps[last].smoothed
        assert list(ours.state.values()) == pytest.approx(whole.mean[last - lag], abs=1e-9)
        assert list(ours.std.values()) == pytest.approx(whole.std[last - lag], rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, 7, 11, 21])
@pytest.mark.parametrize("dt", [0.002, 0.02, 0.5])
def test_a_prediction_has_van_loans_covariance(count, dt):
    size, unit = 3 * count, np.eye(count)
    a = np.zeros((size, size))
    a[:count, count : 2 * count] = unit
    a[count : 2 * count, : 2 * count] = np.c_[np.roll(unit, 1, 1) - 2 * unit, -0.1 * unit]
    noise = np.diag(np.repeat([0, 0.5, 0.02], count) ** 2)
    both = expm(20 * dt * np.block([[-a, noise], [0 * a, a.T]]))
    step = both[size:, size:].T
    expected = 0.01 * step @ step.T + step @ both[:size, size:]
    smoother = Smoother(springs(count, True))
    for k in range(21):
        smoother.update(k * dt, {})
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert np.abs((smoother.covariance - expected) / scale).max() < 3e-4
