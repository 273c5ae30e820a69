"""Taking a Gaussian through the interval in one mode, and the edges that stay in theirs."""

import numpy as np

from hybridest.arrays import (
    Array3,
    Matrix,
    StateMatrices,
    StateMatrix,
    StateVector,
    StateVectors,
    Vector,
    aligned,
)
from hybridest.dynamics.exact import has_linear_step, linear_step, take_linear_step
from hybridest.dynamics.flow import Motion, begin, move
from hybridest.dynamics.parts import select_mixture
from hybridest.dynamics.space import difference, shift, unwind
from hybridest.dynamics.system import System
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add,
    copy,
    diagonal_sizes,
    identity,
    mix_rows,
    sandwich,
    scale,
    transpose,
)
from hybridest.native.record import Record
from hybridest.native.wide import WIDE, sparse_sandwich
from hybridest.smoothing.forward.bounds import Bounding, release_drivers
from hybridest.smoothing.forward.edges import Edges, open_edge
from hybridest.smoothing.frames import (
    BIRTHS,
    STAY,
    Frames,
    is_jump,
    own_births,
)
from hybridest.smoothing.track_fields import AGITATION


class Predicting(Record):
    system: System
    frames: Frames
    edges: Edges
    motion: Motion
    routes: Array3  # by kind of birth, from, to
    switch_total: Vector  # by mode: the sum of its routes by a switch
    spontaneous: int = 0  # there are births at every sample, and not only recoveries
    own_births: int  # the most edges by a switch or a jump from one hypothesis
    guided: int = 0  # linearise at the guide, not at each edge's start
    guide: StateVector
    last_lead: StateVector  # see Measuring.lead
    lead: StateVector
    bounding: Bounding
    agitated: StateVector  # 1 for each state whose noise a manoeuvre scales

    # The previous frame as one Gaussian for each mode, and where that mode's stays went.
    shares: Vector  # by hypothesis: its part in its mode's Gaussian
    mode_weight: Vector
    summed: Vector
    mode_mean: StateVectors
    mode_covariance: StateMatrices
    mode_prediction: StateVectors

    offset: StateVector
    ahead: StateVector
    doubt_step: StateVector  # what a recovery adds to the mean
    stepped: StateVector
    doubted: StateMatrix
    product: StateMatrix


def new_predicting(system: System, frames: Frames, edges: Edges, motion: Motion) -> Predicting:
    modes, size = system.modes, len(system.jump_covariance)
    return Predicting.with_scratch(
        size,
        system=system,
        frames=frames,
        edges=edges,
        motion=motion,
        own_births=own_births(system, frames.per_mode),
        bounding=Bounding.with_scratch(size, system=system, frames=frames),
        routes=np.zeros((BIRTHS, modes, modes)),
        switch_total=np.zeros(modes),
        shares=np.zeros(frames.weight.shape[1]),
        mode_weight=np.zeros(modes),
        summed=np.zeros(modes),
        mode_mean=aligned(modes, size),
        mode_covariance=aligned(modes, size, size),
        mode_prediction=aligned(modes, size),
    )


@inline
def select_parts(system: System, frames: Frames, frame: int, h: int) -> None:
    """A mixture of each part's flows acts. Its turn then tells them apart."""
    select_mixture(system.parts, system.parameters, frames.part_acting[frame, h])


@kernel
def adopt_motion(frames: Frames, frame: int, edge: int, motion: Motion) -> None:
    """Ends the edge where the motion ended. Its covariance is that of the motion's start."""
    covariance = frames.edge_covariance[frame, edge]
    copy(frames.edge_mean[frame, edge], motion.x)
    transpose(frames.transition[frame, edge], motion.transition_t)
    sparse_sandwich(covariance, motion.transition_t, covariance, motion.product)
    add(covariance, covariance, motion.noise)


@kernel
def _propagate_nonlinear(predicting: Predicting, frame: int, edge: int, dt: float) -> None:
    frames, motion = predicting.frames, predicting.motion
    if dt == 0:
        identity(frames.transition[frame, edge])
        return
    mean = frames.edge_mean[frame, edge]
    about = predicting.guide if predicting.guided else mean
    begin(motion, frames.time[frame] - dt, predicting.edges.mode[edge], about)
    if is_jump(frames.kind[frame, edge]):
        scale(motion.extra_noise_rate, 1 / dt, predicting.system.jump_covariance)
    covariance = frames.edge_covariance[frame, edge]
    if len(covariance) >= WIDE:
        motion.has_variance = 1
        diagonal_sizes(motion.variance, covariance)
    move(predicting.system, motion, dt, True)
    if motion.has_early_noise:
        add(covariance, covariance, motion.early_noise)
    if predicting.guided:
        difference(frames.space, mean, mean, about)
        unwind(frames.space, mean, predicting.last_lead)
        mix_rows(predicting.offset, mean, motion.transition_t)
        if edge == 0:
            copy(predicting.lead, predicting.offset)
        shift(frames.space, motion.x, 1.0, predicting.offset)
    adopt_motion(frames, frame, edge, motion)


@kernel
def _agitate(predicting: Predicting, frame: int, edge: int, noise: Matrix) -> None:
    """Adds what the edge's track has on top of the model's process noise."""
    frames, agitated = predicting.frames, predicting.agitated
    more = np.expm1(frames.tracks[frame, predicting.edges.track[edge], AGITATION])
    for i in range(predicting.system.states if more else 0):
        for j in range(predicting.system.states):
            frames.edge_covariance[frame, edge, i, j] += (
                more * agitated[i] * agitated[j] * noise[i, j]
            )


@inline
def propagate(
    predicting: Predicting, frame: int, edge: int, dt: float, x: Vector, p: Matrix
) -> None:
    system, frames, mode = predicting.system, predicting.frames, predicting.edges.mode[edge]
    mean, covariance = frames.edge_mean[frame, edge], frames.edge_covariance[frame, edge]
    if has_linear_step(system, mode, dt):
        step, steps = linear_step(system, mode, dt), system.steps
        noise = steps.noise_with_jump if is_jump(frames.kind[frame, edge]) else steps.noise
        take_linear_step(system, mode, step, x, mean)
        copy(frames.transition[frame, edge], steps.transition[step])
        sandwich(covariance, steps.transition_t[step], p, predicting.product)
        add(covariance, covariance, noise[step])
    else:
        copy(mean, x)
        copy(covariance, p)
        _propagate_nonlinear(predicting, frame, edge, dt)
    if frames.troubled[frame] and dt > 0:
        linear = has_linear_step(system, mode, dt)
        own = (
            system.steps.noise[linear_step(system, mode, dt)] if linear else predicting.motion.noise
        )
        _agitate(predicting, frame, edge, own)
    if len(system.space.bounded) and dt > 0:
        release_drivers(predicting.bounding, frame, edge, mode, p)


@kernel
def add_stays(
    predicting: Predicting, frame: int, previous: int, dt: float, switch: float, jump: float
) -> None:
    """Edge h continues hypothesis h. `switch` and `jump` are their chances in this interval."""
    frames, edges = predicting.frames, predicting.edges
    for source in range(frames.count[previous]):
        mode = frames.mode[previous, source]
        weight = frames.weight[previous, source] * (1 - jump)
        weight *= max(1 - switch * predicting.switch_total[mode], 0.0)
        edge = open_edge(
            frames, edges, frame, STAY, source, mode, frames.track[previous, source], weight
        )
        edges.survival[edge] = frames.survival[previous, source]
        select_parts(predicting.system, frames, previous, source)
        propagate(
            predicting,
            frame,
            edge,
            dt,
            frames.mean[previous, source],
            frames.covariance[previous, source],
        )
