"""Folding a sample into each edge, a reading at a time."""

import numpy as np

from hybridest.arrays import (
    Matrix,
    Vector,
)
from hybridest.dynamics.sensing import offer_readings
from hybridest.dynamics.space import difference, shift, unwind, wrapped
from hybridest.dynamics.system import System, call_within, lateness_of
from hybridest.native.kernels import inline, kernel, piece
from hybridest.native.matrices import (
    add,
    add_outer,
    add_scaled,
    clear,
    combine,
    copy,
    dot,
    joseph,
    quadratic,
    scale,
)
from hybridest.smoothing.directions import pivot_of, see
from hybridest.smoothing.forward.bounds import pull_within
from hybridest.smoothing.forward.floors import find_floors
from hybridest.smoothing.forward.measuring import Measuring
from hybridest.smoothing.forward.misfit import IN_A_BURST, UNDEFINED, bent, flat_variance
from hybridest.smoothing.forward.part_memory import forget_shapes
from hybridest.smoothing.forward.part_turns import (
    ABSORB_EVIDENCE,
    TAKE_TURNS,
    work_on_parts,
)
from hybridest.smoothing.forward.vague import absorb, gather_into_one, make_sequential
from hybridest.smoothing.frames import STAY
from hybridest.smoothing.track_fields import ADDED_NOISE, GATE_WIDENING

# A reading whose variance is this many times what it would be without the vague directions tests
# nothing. Against edges that did predict it, its variance counts as FLAT_SPREAD noises.
FLAT, FLAT_SPREAD = 1e20, 1e3
# From this many times on, it moves the estimate so far that it may have been linearised wrongly.
OPENING = 1e3
# A reading that cuts its variance less than this many times loses no digits to a plain subtraction.
MILD = 16
# Gauss-Newton steps for a rival's first update: enough for a rotation that is nearly upside down.
RELINEARISATIONS = 6


@inline
def residual_of(system: System, sensor: int, reading: float, predicted: float) -> float:
    return wrapped(reading - predicted) if system.angle[sensor] else reading - predicted


@inline
def narrow(
    covariance: Matrix,
    gain: Vector,
    normal: Vector,
    noise: float,
    variance: float,
    along: Vector,
    scratch: Vector,
) -> None:
    """Takes a reading of this noise and variance out of the covariance, given along = P normal."""
    if variance < MILD * noise:
        add_outer(covariance, -1.0, gain, along)
    else:
        joseph(covariance, gain, normal, noise, along, scratch)


@kernel
def _condition_later_sensors(measuring: Measuring, frame: int, edge: int, sensor: int) -> None:
    """Takes out of the later readings what their noise shares with this one's."""
    noise, residual, normal = (
        measuring.noise,
        measuring.residual[edge],
        measuring.frames.normal[frame, edge],
    )
    for later in range(sensor + 1, len(noise)):
        shared = noise[later, sensor] / noise[sensor, sensor]
        residual[later] -= shared * residual[sensor]
        add_scaled(normal[later], -shared, normal[sensor])
        for other in range(sensor + 1, len(noise)):
            noise[later, other] -= shared * noise[sensor, other]


@kernel
def _shorten(
    measuring: Measuring, frame: int, edge: int, sensor: int, own: float, whole: float
) -> int:
    """For a reading that sees vague directions, whose variance is `whole`, or `own` without them.
    Shortens one of them, finishes the gain, and returns that one's bit."""
    frames, sizes = measuring.frames, measuring.frames.sizes[frame, edge, sensor]
    directions, pivot = measuring.edges.directions[edge], pivot_of(sizes)
    size, own_gain = gather_into_one(directions, sizes, pivot), frames.own_gain[frame, edge, sensor]
    add_scaled(frames.gain[frame, edge, sensor], size / whole, directions[pivot])
    scale(own_gain, 1 / own, measuring.along)
    shrink = np.sqrt(own / whole)
    combine(directions[pivot], shrink, directions[pivot], -shrink * size, own_gain)
    make_sequential(frames, frame, edge)
    frames.left_open[frame, edge, sensor] = own / whole
    measuring.opened[edge] |= whole > OPENING * own
    return 1 << pivot


@piece
def measure(measuring: Measuring, frame: int, edge: int) -> None:
    """Updates the edge's Gaussian. Its likelihood is exp(−misfit / 2) / sqrt(spread).

    Past the gate a reading is wild: it is not used, and its likelihood falls off as 1 / |residual|,
    which is the same for every hypothesis that rejects it.
    """
    measuring.opened[edge] = 0
    conditions = measuring.frames.conditions[frame, measuring.edges.track[edge]]
    for row in range(measuring.system.rows):
        column = measuring.system.sensing.sensor[row] if measuring.discounting else -1
        widening = conditions[column, GATE_WIDENING] if column >= 0 else 0.0
        measuring.added_noise[row] = conditions[column, ADDED_NOISE] if column >= 0 else 0.0
        measuring.gates[row] = measuring.gate_squared * (1 + widening)
    if measuring.wary and measuring.system.rows > 2:
        _measure_by_majority(measuring, frame, edge)
    else:
        _measure(measuring, frame, edge, -1)


@kernel
def _save_prediction(measuring: Measuring, frame: int, edge: int) -> None:
    frames, edges = measuring.frames, measuring.edges
    copy(measuring.saved_mean, frames.edge_mean[frame, edge])
    copy(measuring.saved_covariance, frames.edge_covariance[frame, edge])
    copy(measuring.saved_directions, edges.directions[edge])
    measuring.saved_vague, measuring.saved_sequential = (
        edges.vague[edge],
        frames.sequential[frame, edge],
    )


@kernel
def _restore_prediction(measuring: Measuring, frame: int, edge: int) -> None:
    frames, edges = measuring.frames, measuring.edges
    copy(frames.edge_mean[frame, edge], measuring.saved_mean)
    copy(frames.edge_covariance[frame, edge], measuring.saved_covariance)
    copy(edges.directions[edge], measuring.saved_directions)
    edges.vague[edge], frames.sequential[frame, edge] = (
        measuring.saved_vague,
        measuring.saved_sequential,
    )
    frames.absorbed[frame, edge] = 0
    for sensor in range(measuring.system.rows):
        frames.left_open[frame, edge, sensor] = 0.0


@kernel
def relinearise(measuring: Measuring, frame: int, edge: int) -> None:
    """As `measure`, for an edge that its readings may move far: an iterated update, with no gate
    until its last pass."""
    guided, gate = measuring.guided, measuring.gate_squared
    if measuring.curved and not guided:
        _save_prediction(measuring, frame, edge)
        clear(measuring.lead)
        measuring.gate_squared, measuring.wary = np.inf, 0
        for _ in range(RELINEARISATIONS):
            measure(measuring, frame, edge)
            copy(measuring.guide, measuring.frames.edge_mean[frame, edge])
            _restore_prediction(measuring, frame, edge)
            measuring.guided = 1
        measuring.gate_squared = gate
    measure(measuring, frame, edge)
    measuring.guided = guided


@kernel
def _measure_by_majority(measuring: Measuring, frame: int, edge: int) -> None:
    """A wide prediction believes whichever reading comes first. If that makes several others wild,
    each earlier one is tried as the wild one instead."""
    sensors = measuring.system.rows
    best, fewest = -1, sensors + 1
    _save_prediction(measuring, frame, edge)
    for suspect in range(-1, sensors - 1):  # the last turn repeats the best
        last = suspect == sensors - 2
        wild = _measure(measuring, frame, edge, best if last else suspect)
        if last or (suspect < 0 and wild < 2):
            return
        best, fewest = (suspect, wild) if wild < fewest else (best, fewest)
        _restore_prediction(measuring, frame, edge)


@kernel
def _weigh_earlier_readings(measuring: Measuring, frame: int, edge: int) -> float:
    """A delayed reading that was made before the edge's event fits as it did the source's stay."""
    system, frames, misfit = measuring.system, measuring.frames, 0.0
    stay, age = frames.source[frame, edge], frames.time[frame] - frames.event_time[frame, edge]
    for row in range(system.sensors):
        surprise, precision = measuring.surprise[stay, row], frames.precision[frame, stay, row]
        if precision > 0 and lateness_of(system, row) > max(age, 0.0):
            misfit += np.log(2 * np.pi / precision) + abs(surprise)
            measuring.offered[row], measuring.surprise[edge, row] = np.nan, surprise
    return misfit


@kernel
def _begin_elaborate(measuring: Measuring, frame: int, edge: int) -> float:
    """What comes before the edge's own readings; returns the misfit of those that it takes."""
    system, frames, offered, misfit = measuring.system, measuring.frames, measuring.offered, 0.0
    mean, covariance = frames.edge_mean[frame, edge], frames.edge_covariance[frame, edge]
    t, inputs, mode = frames.time[frame], frames.inputs[frame], measuring.edges.mode[edge]
    find_floors(
        measuring.floors, mode, t, inputs, mean, covariance, offered, frames.normal[frame, edge]
    )
    if frames.kind[frame, edge] > STAY:
        misfit = _weigh_earlier_readings(measuring, frame, edge)
    for row in system.parts.rows:
        if measuring.stuck[row]:
            offered[row], measuring.surprise[edge, row] = np.nan, 2 * measuring.gate_squared
    return misfit + work_on_parts(measuring.turns, TAKE_TURNS, frame, edge)


@kernel
def _settle(measuring: Measuring, frame: int, edge: int) -> None:
    work_on_parts(measuring.turns, ABSORB_EVIDENCE, frame, edge)
    shift(measuring.system.space, measuring.frames.edge_mean[frame, edge], 1.0, measuring.moved)
    if edge == 0:
        copy(measuring.new_lead, measuring.moved)


@kernel
def _measure(measuring: Measuring, frame: int, edge: int, suspect: int) -> int:
    """Returns how many readings were wild. The suspect goes last, and is not used."""
    system, frames, edges = measuring.system, measuring.frames, measuring.edges
    readings = measuring.offered
    mean, covariance = frames.edge_mean[frame, edge], frames.edge_covariance[frame, edge]
    normals, residuals = frames.normal[frame, edge], measuring.residual[edge]
    moved, along, mode = measuring.moved, measuring.along, edges.mode[edge]
    address, t = system.sensors_at[mode], frames.time[frame]
    if measuring.guided:
        difference(system.space, moved, mean, measuring.guide)
        unwind(system.space, moved, measuring.lead)
        copy(mean, measuring.guide)
    else:
        clear(moved)
    call_within(system, address, t, mean, frames.inputs[frame], measuring.predicted, normals)
    offer_readings(
        system.sensing,
        system.sensor_covariance,
        mode,
        measuring.readings,
        measuring.predicted,
        normals,
        readings,
    )
    for sensor in range(len(readings)):
        frames.precision[frame, edge, sensor], measuring.surprise[edge, sensor] = 0.0, np.nan
        residuals[sensor] = residual_of(
            system, sensor, readings[sensor], measuring.predicted[sensor]
        )
        if not frames.seen[frame, sensor]:
            before = quadratic(covariance, normals[sensor], along)
            if edges.vague[edge]:
                before += see(edges.directions[edge], edges.vague[edge], normals[sensor], along)
            measuring.before[sensor] = before
    noise = system.sensor_covariance[mode]
    if system.correlated:
        for row in range(len(noise)):
            for column in range(len(noise)):
                measuring.noise[row, column] = noise[row, column]
        noise = measuring.noise
    misfit, spread, untested, wild, shortened = 0.0, 1.0, 0.0, 0, 0
    if not measuring.plain:
        misfit = _begin_elaborate(measuring, frame, edge)
    for turn in range(len(readings) + (suspect >= 0)):
        sensor = suspect if turn == len(readings) else turn
        if np.isnan(readings[sensor]) or turn == suspect:
            continue
        normal, gain = normals[sensor], frames.gain[frame, edge, sensor]
        floored = not (measuring.plain or system.correlated)
        own_noise = measuring.floors.noise[sensor] if floored else noise[sensor, sensor]
        stated = max(quadratic(covariance, normal, along), 0.0) + own_noise
        own_noise += measuring.added_noise[sensor]
        own, gate = stated + measuring.added_noise[sensor], measuring.gates[sensor]
        partial = system.sensing.partial[sensor]
        vague = 0.0
        if edges.vague[edge]:
            sizes = frames.sizes[frame, edge, sensor]
            vague = see(edges.directions[edge], edges.vague[edge], normal, sizes)
        variance, measuring.variance[edge, sensor] = own + vague, stated + vague
        innovation, precision = residuals[sensor] - dot(normal, moved), 1 / variance
        squared = innovation * innovation * precision
        if not squared < UNDEFINED:
            squared = innovation = UNDEFINED
        if measuring.stuck[sensor]:
            measuring.surprise[edge, sensor] = max(squared, 2 * measuring.gate_squared)
            continue
        if vague > FLAT * own and squared < 1 and sensor != suspect:
            untested += 0.0 if partial else measuring.flat_misfit[sensor]
        else:
            # Only the prior contradicts a sensor's first reading, unless others have spoken.
            tested = frames.seen[frame, sensor] or squared > measuring.absurd[sensor]
            if not tested:
                tested = 2 * (variance - own_noise) < measuring.before[sensor]
            if sensor == suspect:
                squared, tested = max(squared, 1.01 * gate), True
            measuring.surprise[edge, sensor] = squared if innovation > 0 else -squared
            if partial:
                spread *= variance / flat_variance(
                    system.sensing, mode, sensor, own_noise, variance
                )
            else:
                misfit += measuring.log_scale[mode, sensor]
                spread *= variance / measuring.nominal[mode, sensor]
            if spread > 1e100 or spread < 1e-100:
                misfit, spread = misfit + np.log(spread), 1.0
            in_a_burst = sensor >= system.sensors and frames.wild_run[frame, sensor]
            bend = min(gate, IN_A_BURST) if in_a_burst else gate
            misfit += bent(squared, bend) if tested else squared
            if (tested and squared > gate) or squared == UNDEFINED:
                wild += 1
                continue
        frames.precision[frame, edge, sensor] = precision
        frames.scaled_innovation[frame, edge, sensor] = innovation * precision
        scale(gain, precision, along)
        if vague:
            shortened |= _shorten(measuring, frame, edge, sensor, own, variance)
        add_scaled(moved, innovation, gain)
        own_gain = frames.own_gain[frame, edge, sensor] if vague else gain
        narrow(covariance, own_gain, normal, own_noise, own, along, measuring.projected)
        if system.correlated:
            measuring.noise[sensor, sensor] = own_noise
            _condition_later_sensors(measuring, frame, edge, sensor)
    if not measuring.plain:
        _settle(measuring, frame, edge)
    else:
        add(mean, mean, moved)
    if edges.vague[edge]:
        # Merging and guards see only the covariance, so a model that has them cannot wait.
        absorb(
            frames,
            edges,
            frame,
            edge,
            shortened | measuring.turns.blinding if measuring.hybrid else 0,
        )
    if len(system.space.bounded):
        pull_within(measuring.bounding, frame, edge, mode)
    if frames.sequential[frame, edge]:
        forget_shapes(measuring.turns.memory, edge)
    measuring.misfit[edge], measuring.spread[edge] = misfit + untested, spread
    measuring.untested[edge] = untested
    return wild
