"""The relaxed objective of Zhang (2020), equation 4.6, and its Gauss-Newton model.

f(x, w) = Σ_k Σ_m w_km [½‖y_k − h_m(x_k)‖²_R + (r/2) log(1 + ‖x_k − F_m(x_{k−1})‖²_Q / r)]
          + ν Σ_k ‖w_k − w_{k−1}‖²
"""

from typing import NamedTuple

import numpy as np

from hybridest.arrays import Array3, Array4, Flags, Matrix
from hybridest.dynamics.flow import new_motion
from hybridest.smoothing.frames import UNKNOWN
from hybridest.smoothing.history import History
from hybridest.smoothing.varpro.kernels import (
    Blocks,
    Linearisation,
    linearise,
    relax_modes,
    solve_block_tridiagonal,
)

# A start with no prior gets this many times the least noise, to keep the equations solvable.
_VAGUE = 1e14


class Fit(NamedTuple):
    """The terms of the objective at one trajectory, by sample and mode."""

    cost: Matrix
    squared_error: Matrix
    error: Array3
    residual: Array3


class Problem:
    def __init__(
        self, history: History, table: Matrix, linked: Flags, start: Matrix, std: Matrix
    ) -> None:
        system, prior = history.system, history.forward.starting
        samples, modes, sensors, size = len(table), system.modes, system.sensors, start.shape[1]
        self.states, self.linked = system.states, linked
        self.dof, self.smoothing, self.inflation = np.inf, 0.0, 1.0
        self.along = Linearisation(
            system=system,
            motion=new_motion(system, 1e-8),
            t=table[:, 0].copy(),
            readings=table[:, 1 : 1 + sensors].copy(),
            inputs=_held(table[:, 1 + sensors :]),
            span=history.span[:samples].copy(),
            linked=linked,
            prediction=np.zeros((samples, modes, size)),
            transition_t=np.zeros((samples, modes, size, size)),
            noise=np.zeros((samples, modes, size, size)),
            residual=np.zeros((samples, modes, sensors)),
            normal=np.zeros((samples, modes, sensors, size)),
        )
        linearise(self.along, start)
        # A state without noise would make Q singular, so it gets a little.
        noise = np.nan_to_num(self.along.noise, posinf=0)
        typical = np.median(np.diagonal(noise, axis1=2, axis2=3).max(1), 0)
        found = np.pad(np.median(std, 0), (0, size - self.states)) ** 2
        otherwise = np.where(
            (found > 0) & (found < UNKNOWN), 1e-3 * found, 1e-4 * system.sensor_covariance.max()
        )
        floor = np.where(typical > 0, 1e-3 * typical, otherwise)
        noise = noise + np.diag(floor)
        self._process_precision = np.linalg.inv(noise).astype(float)
        present = ~np.isnan(self.along.readings)[:, None, :]
        both = present[..., None] & present[:, :, None]
        sensor_noise = np.where(both, system.sensor_covariance, np.eye(sensors))
        self._sensor_precision = np.linalg.inv(sensor_noise) * both
        volume = np.linalg.slogdet(noise)[1] * linked[:, None] + np.linalg.slogdet(sensor_noise)[1]
        self._offset = (volume - volume.min(1, keepdims=True)) / 2
        given = np.pad(prior.state_is_given, (0, size - self.states))
        self._prior_mean = np.where(given, prior.state_mean, start[0])
        self._prior_precision = np.linalg.inv(
            prior.state_covariance + np.diag(np.where(given, floor, _VAGUE * floor))
        )
        self._damping = 1 / (_VAGUE * floor)

    def fit(self, x: Matrix) -> Fit:
        linearise(self.along, x)
        error = (x[:, None] - self.along.prediction) * self.linked[:, None, None]
        residual = np.where(np.isnan(self.along.readings)[:, None], 0, self.along.residual)
        with np.errstate(all="ignore"):
            squared = _weighted_square(error, self._process_precision) / self.inflation
            process = squared if self.dof == np.inf else self.dof * np.log1p(squared / self.dof)
            cost = (process + _weighted_square(residual, self._sensor_precision)) / 2 + self._offset
        undefined = ~np.isfinite(cost)
        cost[undefined], squared[undefined], error[undefined], residual[undefined] = 1e12, 0, 0, 0
        return Fit(cost, squared, error, residual)

    def value(self, x: Matrix, fit: Fit, w: Matrix) -> float:
        start = x[0] - self._prior_mean
        chatter = self.smoothing * np.sum(np.diff(w, axis=0) ** 2)
        return float(np.vdot(w, fit.cost) + chatter + start @ self._prior_precision @ start / 2)

    def best_modes(self, fit: Fit, w: Matrix) -> Matrix:
        """The inner problem of variable projection, started from w."""
        if self.smoothing == 0:
            return np.eye(w.shape[1])[fit.cost.argmin(1)]
        w = w.copy()
        relax_modes(
            fit.cost - fit.cost.min(1, keepdims=True), float(self.smoothing), w, w.copy(), w.copy()
        )
        return w

    def newton_step(self, x: Matrix, fit: Fit, w: Matrix) -> tuple[Matrix, Matrix, Array3]:
        """The gradient, the Gauss-Newton step (4.11) and the covariances, at the latest `fit`."""
        tail = 1 / (1 + fit.squared_error / self.dof) * self.linked[:, None] / self.inflation
        process = (w * tail)[..., None, None] * self._process_precision
        transition_t, normal = np.nan_to_num(self.along.transition_t), self.along.normal
        seen = normal.swapaxes(2, 3) @ (w[..., None, None] * self._sensor_precision)
        pulled, coupled = _times(process, fit.error), transition_t @ process
        gradient = (pulled - _times(seen, fit.residual)).sum(1)
        gradient[:-1] -= _times(transition_t, pulled).sum(1)[1:]
        gradient[0] += self._prior_precision @ (x[0] - self._prior_mean)
        diagonal = (process + seen @ normal).sum(1)
        diagonal[:-1] += (coupled @ transition_t.swapaxes(2, 3)).sum(1)[1:]
        diagonal[0] += self._prior_precision
        diagonal[1:][~self.linked[1:]] += self._damping * np.eye(x.shape[1])
        step, lower = -gradient, np.ascontiguousarray(-coupled.sum(1).swapaxes(1, 2))
        lower[:, self.states :] = 0
        solve_block_tridiagonal(diagonal, lower, step, self.states, Blocks.with_scratch(x.shape[1]))
        step[:, self.states :] = 0
        return gradient, step, diagonal


def _times(matrices: Array4, vectors: Array3) -> Array3:
    return np.einsum("kmij,kmj->kmi", matrices, vectors)


def _weighted_square(vectors: Array3, precision: Array4) -> Matrix:
    return np.einsum("kmi,kmi->km", vectors, _times(precision, vectors))


def _held(inputs: Matrix) -> Matrix:
    known = np.vstack([np.zeros(inputs.shape[1]), inputs])
    rows = np.where(np.isfinite(known), np.arange(len(known))[:, None], 0)
    return np.take_along_axis(known, np.maximum.accumulate(rows), 0)[1:]
