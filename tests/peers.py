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
