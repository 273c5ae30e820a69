import mpmath
import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter


def kalman(f, h, q, r, b=None):
    one = KalmanFilter(len(f), len(h))
    one.F, one.H, one.Q, one.R, one.B = *(np.array(m, float) for m in (f, h, q, r)), b
    return one


def two_slope_imm(q):
    bank = [
        kalman([[1.0]], [[1.0]], [[q]], [[1e-4]], np.array([[slope]])) for slope in (-0.01, 0.01)
    ]
    return IMMEstimator(bank, [0.5, 0.5], np.array([[0.99, 0.01], [0.01, 0.99]]))


def run_imm(imm, readings):
    states, chances = [], []
    for reading in readings:
        imm.predict(np.ones((1, 1)))
        imm.update(reading)
        states.append(imm.x.ravel().copy())
        chances.append(imm.mu.copy())
    return np.array(states), np.array(chances)


def exact_smoother(a, h, q, r, t, y, prior=None):
    """The Kalman filter and RTS smoother of dx/dt = a x + noise, in 250 digits. Without a prior
    of (mean, covariance), the start's deviation is 1e50. Returns both's means and covariances."""
    with mpmath.workdps(250):
        n, matrix = len(a), lambda rows: mpmath.matrix(np.asarray(rows, float).tolist())
        x, p = map(matrix, prior or (np.zeros(n), 1e100 * np.eye(n)))
        van_loan = matrix(
            np.block([[-np.array(a), np.array(q)], [np.zeros((n, n)), np.array(a).T]])
        )
        steps, kept = {}, []
        for k, readings in enumerate(y):
            dt = t[k] - t[max(k - 1, 0)]
            if dt not in steps:
                both = mpmath.expm(van_loan * dt)
                steps[dt] = both[n:, n:].T, both[n:, n:].T * both[:n, n:]
            f, noise = steps[dt]
            ahead = x, p = f * x, f * p * f.T + noise
            if (present := ~np.isnan(readings)).any():
                seen = matrix(np.array(h)[present])
                spread = seen * p * seen.T + matrix(np.array(r)[present][:, present])
                gain = p * seen.T * spread**-1
                x, p = x + gain * (matrix(readings[present]) - seen * x), p - gain * seen * p
            kept.append((x, p, f, *ahead))
        smoothed = [(x, p)]
        for (x, p, *_), (*_, f, mean, wide) in zip(kept[-2::-1], kept[:0:-1], strict=True):
            gain, (later, spread) = p * f.T * wide**-1, smoothed[-1]
            smoothed.append((x + gain * (later - mean), p + gain * (spread - wide) * gain.T))
        found = [
            np.array([row[k].tolist() for row in rows], float)
            for rows in (kept, smoothed[::-1])
            for k in (0, 1)
        ]
    return found[0][..., 0], found[1], found[2][..., 0], found[3]
