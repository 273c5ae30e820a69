"""The compiled parts of variable projection: linearisation, the inner problem, and the step."""

import numpy as np

from hybridest.arrays import Array3, Array4, Flags, Matrix, Vector
from hybridest.dynamics.exact import has_linear_step, linear_step, take_linear_step
from hybridest.dynamics.flow import Motion, begin, move
from hybridest.dynamics.system import System
from hybridest.formula.machine_code import call
from hybridest.native.kernels import entry
from hybridest.native.matrices import (
    add,
    copy,
    identity,
    mix_rows,
    multiply,
    sandwich,
    subtract,
    transpose,
)
from hybridest.native.record import Record
from hybridest.native.simplex import project_on_simplex
from hybridest.native.solving import solve
from hybridest.smoothing.forward.measure import residual_of


class Linearisation(Record):
    """Every mode's dynamics and sensors along a trajectory. Row k is the step into sample k."""

    system: System
    motion: Motion
    t: Vector
    span: Vector  # how long the model runs into each sample
    readings: Matrix
    inputs: Matrix
    linked: Flags  # whether the sample follows on from the one before
    prediction: Array3
    transition_t: Array4
    noise: Array4
    residual: Array3
    normal: Array4


@entry
def linearise(along: Linearisation, x: Matrix) -> None:
    system, motion = along.system, along.motion
    for k in range(len(x)):
        for mode in range(along.prediction.shape[1]):
            residual, address = along.residual[k, mode], system.sensors_at[mode]
            call(
                address,
                along.t[k],
                x[k],
                along.inputs[k],
                system.parameters,
                residual,
                along.normal[k, mode],
            )
            for sensor in range(len(residual)):
                residual[sensor] = residual_of(
                    system, sensor, along.readings[k, sensor], residual[sensor]
                )
            if not along.linked[k]:
                continue
            for column in range(len(system.inputs)):
                system.inputs[column] = along.inputs[k if system.inputs_lead else k - 1, column]
            dt = along.span[k]
            if has_linear_step(system, mode, dt):
                step = linear_step(system, mode, dt)
                take_linear_step(system, mode, step, x[k - 1], along.prediction[k, mode])
                copy(along.transition_t[k, mode], system.steps.transition_t[step])
                copy(along.noise[k, mode], system.steps.noise[step])
                continue
            begin(motion, along.t[k - 1], mode, x[k - 1])
            if dt > 0:
                move(system, motion, dt, True)
            copy(along.prediction[k, mode], motion.x)
            copy(along.transition_t[k, mode], motion.transition_t)
            copy(along.noise[k, mode], motion.noise)


@entry
def relax_modes(cost: Matrix, smoothing: float, w: Matrix, ahead: Matrix, new: Matrix) -> None:
    """Minimises Σ w·cost + ν Σ ‖w_k − w_{k−1}‖² over the simplex, from w, by FISTA with
    restarts."""
    samples, modes = w.shape
    momentum, step = 1.0, 1 / (8 * smoothing)
    for _ in range(2000):
        uphill = largest = 0.0
        for k in range(samples):
            before, after = max(k - 1, 0), min(k + 1, samples - 1)
            for m in range(modes):
                bend = 2 * ahead[k, m] - ahead[before, m] - ahead[after, m]
                new[k, m] = ahead[k, m] - step * (cost[k, m] + 2 * smoothing * bend)
            project_on_simplex(new[k])
            for m in range(modes):
                uphill += (ahead[k, m] - new[k, m]) * (new[k, m] - w[k, m])
                largest = max(largest, abs(new[k, m] - ahead[k, m]))
        momentum = 1.0 if uphill > 0 else momentum
        following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        for k in range(samples):
            for m in range(modes):
                ahead[k, m] = new[k, m] + (momentum - 1) / following * (new[k, m] - w[k, m])
                w[k, m] = new[k, m]
        momentum = following
        if largest < 1e-5:
            break


class Blocks(Record):
    block: Matrix
    upper: Matrix
    product: Matrix
    half_product: Matrix
    vector: Vector


@entry
def solve_block_tridiagonal(
    diagonal: Array3, lower: Array3, right: Matrix, used: int, work: Blocks
) -> None:
    """Solves a symmetric system whose block (k, k−1) is lower[k], in time linear in its length.

    Leaves the solution in `right`, and the diagonal blocks of the inverse in `diagonal`.
    """
    block, product, upper, vector = work.block, work.product, work.upper, work.vector
    for k in range(len(right)):
        copy(block, diagonal[k])
        if k:
            transpose(upper, lower[k])
            sandwich(product, upper, diagonal[k - 1], work.half_product)
            subtract(block, block, product)
            mix_rows(vector, right[k - 1], upper)
            subtract(right[k], right[k], vector)
        identity(diagonal[k])
        solve(block, diagonal[k], right[k], used)
    for k in range(len(right) - 2, -1, -1):
        multiply(product, lower[k + 1], diagonal[k])
        mix_rows(vector, right[k + 1], product)
        subtract(right[k], right[k], vector)
        sandwich(block, product, diagonal[k + 1], work.half_product)
        add(diagonal[k], diagonal[k], block)
