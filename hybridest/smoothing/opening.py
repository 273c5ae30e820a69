"""The opening of a nonlinear model: the first samples to have a say in a state that was vague.

A filter would linearise them wherever its guess happened to be, and never look back. Here they are
solved together, from several guesses, and filtered again about that solution. This is repeated as
samples come, until the filter's own estimate is a safe place to linearise.
"""

import numpy as np

from hybridest.arrays import StateMatrix, StateVector, StateVectors, Vector, aligned
from hybridest.dynamics.space import difference, wrapped
from hybridest.dynamics.space import shift as shift_point
from hybridest.dynamics.system import System, is_hybrid
from hybridest.formula.machine_code import call
from hybridest.native.kernels import inline, kernel, piece
from hybridest.native.matrices import (
    clear,
    copy,
    dot,
    quadratic,
    scale,
    subtract,
)
from hybridest.native.record import Record
from hybridest.smoothing.directions import in_use
from hybridest.smoothing.forward.measure import residual_of
from hybridest.smoothing.forward.start import WIDE_TURN
from hybridest.smoothing.forward.vague import add_directions
from hybridest.smoothing.frames import (
    CONTINUED,
    UNKNOWN,
    frame_of,
    heaviest_of,
)
from hybridest.smoothing.history import (
    History,
    compute,
    compute_blank,
    row_of,
)
from hybridest.smoothing.shooting import Shooting, descend, new_shooting, shoot

# An opening lasts at most this many samples, and this many with a reading that matters.
OPENING_ROWS, MOST_COUNTED = 1000, 400
# A bend is slight if its square is this share of a variance, after this many steps.
SLIGHT, STEPS_AHEAD = 0.01, 10
SLIGHT_TURN = 0.07
GUESSES, WORK_LIMIT = 10, 30_000
# Another solution is a rival if its cost is within this of the best, and it is this far away.
RIVAL_COST, RIVAL_DISTANCE = 12.0, 25.0
# What a checkpoint must keep.
REMEMBERED = ("anchor", "due", "ambiguous", "ambiguity", "shift", "unsettled")


class Opening(Record):
    system: System
    history: History
    shooting: Shooting
    needed: int
    most_counted: int
    any_sensor_curved: int

    anchor: int = -1  # its first sample, while it lasts
    due: int = 0  # the count of samples at which to solve again
    shift: StateVector
    unsettled: int = 0  # the last one ended with a rotation still wide
    ambiguous: int = 0
    ambiguity: StateVector  # how far a rival's state is from the solution's

    found: StateVectors  # by guess
    costs: Vector
    sensed: StateVector
    bending: StateVector  # zero for an unknown that enters linearly, which has just one best value
    reach: StateVector
    best_x: StateVector
    best_curvature: StateMatrix
    apart: StateVector
    along: StateVector
    predicted: Vector
    bend: Vector
    normals: StateVectors
    whole: StateMatrix
    landmarks: Vector  # by state, where the sensors measure from; then how far those are spread


def new_opening(history: History) -> Opening:
    system, size = history.system, len(history.system.jump_covariance)
    return Opening.with_scratch(
        size,
        system=system,
        history=history,
        shooting=new_shooting(history),
        needed=needs_opening(system),
        most_counted=_most_counted(system),
        any_sensor_curved=system.sensor_is_curved.any(),
        found=aligned(GUESSES, size),
        costs=np.zeros(GUESSES),
        predicted=np.zeros(max(2 * system.rows, size)),
        bend=np.zeros(max(2 * system.rows, size)),
        normals=aligned(max(2 * system.rows, size), size),
        landmarks=np.zeros(2 * system.states),
    )


def _most_counted(system: System) -> int:
    if is_hybrid(system):  # the solution keeps to one mode, which such a system does not for long
        return 3 * system.states + 4
    return OPENING_ROWS if len(system.space.rotations) else MOST_COUNTED


def needs_opening(system: System) -> bool:
    return bool(system.curved or system.sensor_is_curved.any())


@inline
def _scatter(a: int, b: int, c: int) -> float:
    """In (−1, 1), and the same on every machine."""
    mixed = (a * 7919 + b * 104729 + c * 1299709 + 12345) % 2147483647
    return (mixed * mixed % 2147483647 * 48271 % 2147483647 + 0.5) / 1073741823.5 - 1


@kernel
def _size_up(opening: Opening) -> None:
    """Finds which unknowns the sensors read directly, and how far each must go to change them."""
    system, shooting, frames = opening.system, opening.shooting, opening.history.frames
    defined = shoot(shooting, opening.shift, False, np.inf) < np.inf
    for row in range(system.states):
        direction, sensed = frames.directions[shooting.prior, shooting.h, row], False
        opening.bending[row] = 0.0
        for k in range(system.states):
            sensed |= direction[k] != 0 and system.sensed[k]
            opening.bending[row] += direction[k] != 0 and system.bending[k]
        length, pull = np.sqrt(dot(direction, direction)), shooting.curvature[row, row] - 1
        if defined and pull > 0:
            reach = np.sqrt(shooting.size_squared / pull) * sensed
        else:  # the guess is singular, as zero is for ranges, angles and logarithms
            reach = 1 / length if length else 0.0
        opening.sensed[row], opening.reach[row] = sensed, min(reach, 1.0)
    for at in system.space.rotations:
        for row in range(at, at + 3):
            opening.reach[row] = 0.6


@kernel
def _descend_and_unwind(opening: Opening, shift: Vector) -> float:
    """An angle fits as well any number of turns away, so it takes the turn nearest its guess."""
    shooting, frames, trial = opening.shooting, opening.history.frames, opening.along
    cost = descend(shooting, shift)
    for k in range(opening.system.states if cost < np.inf else 0):
        length = frames.directions[shooting.prior, shooting.h, k, k]
        turns = np.floor(shift[k] * length / (2 * np.pi) + 0.5)
        if turns:
            copy(trial, shift)
            trial[k] -= 2 * np.pi * turns / length
            if abs(shoot(shooting, trial, False, 2 * cost + 1) - cost) < 1e-6 * (1 + cost):
                copy(shift, trial)
    for at in opening.system.space.rotations:
        length = frames.directions[shooting.prior, shooting.h, at, at]
        angle = length * np.sqrt(shift[at] ** 2 + shift[at + 1] ** 2 + shift[at + 2] ** 2)
        if np.pi < angle < np.inf:
            copy(trial, shift)
            for k in range(at, at + 3):
                trial[k] *= wrapped(angle) / angle
            found = descend(shooting, trial)
            if found < cost:
                cost = found
                copy(shift, trial)
    return cost


@kernel
def _move_among_landmarks(opening: Opening, guess: int, shift: Vector) -> None:
    """Far from its beacons a sensor says little about the way to them."""
    system, shooting, frames = opening.system, opening.shooting, opening.history.frames
    mean, landmarks = frames.mean[shooting.prior, shooting.h], opening.landmarks
    t, inputs = frames.time[shooting.prior], frames.inputs[shooting.prior]
    call(system.landmarks_at, t, mean, inputs, system.parameters, landmarks, landmarks)
    for k in range(system.states):
        length = frames.directions[shooting.prior, shooting.h, k, k]
        if length > UNKNOWN and landmarks[system.states + k] > 0:
            scatter = _scatter(guess, k, shooting.last - shooting.first) * (
                0.1 if guess == 1 else 2
            )
            shift[k] = (landmarks[k] + scatter * landmarks[system.states + k] - mean[k]) / length


@kernel
def _try_guess(opening: Opening, guess: int) -> float:
    """What the sensors read directly moves first. Rates would soak up any misfit otherwise."""
    shooting, shift = opening.shooting, opening.found[guess]
    for row in range(opening.system.states):
        scatter = _scatter(guess, row, shooting.last - shooting.first)
        # The first is all to one side, where a logarithm or a root is defined.
        scatter = abs(scatter) if guess == 2 else 2 * scatter * (guess > 1)
        shift[row] = opening.shift[row] * opening.sensed[row] + scatter * opening.reach[row]
        shift[row] = shift[row] if opening.bending[row] else opening.shift[row]
    if guess == 1 or guess % 3 == 0:
        _move_among_landmarks(opening, guess, shift)
    copy(shooting.free, opening.sensed)
    descend(shooting, shift)
    for row in range(len(shooting.free)):
        shooting.free[row] = 1.0
    return _descend_and_unwind(opening, shift)


@inline
def _fits(shooting: Shooting, cost: float) -> bool:
    return cost < 3 * shooting.readings + 10


@kernel
def _search(opening: Opening, early: bool) -> float:
    """Leaves the best start in opening.shift, and each guess's in opening.found."""
    shooting, costs, best = opening.shooting, opening.costs, 0
    for row in range(len(shooting.free)):
        shooting.free[row] = 1.0
    copy(opening.found[0], opening.shift)
    costs[0] = _descend_and_unwind(opening, opening.found[0])
    wanted = early or opening.ambiguous or not _fits(shooting, costs[0])
    for guess in range(1, GUESSES):
        costs[guess] = np.inf
        if wanted and shooting.work < WORK_LIMIT:
            if guess <= 2:
                _size_up(opening)
            costs[guess] = _try_guess(opening, guess)
            # Of solutions that fit alike, the one with the rates left alone is the likeliest.
            if costs[guess] < costs[best] + (1 if guess == 1 else -1):
                best = guess
                copy(opening.shift, opening.found[best])
    copy(opening.shift, opening.found[best])
    return costs[best]


@kernel
def _look_for_rivals(opening: Opening, cost: float) -> None:
    shooting, apart = opening.shooting, opening.apart
    copy(opening.best_x, shooting.x)
    copy(opening.best_curvature, shooting.curvature)
    clear(opening.ambiguity)
    opening.ambiguous, spare_readings = 0, shooting.readings - opening.system.states
    for guess in range(GUESSES):
        worse = opening.costs[guess] - cost
        # A rival that fits exactly as well as ever is the model's own symmetry, as a full turn is.
        if not worse < RIVAL_COST or (spare_readings > 4 and abs(worse) < 1e-3 * (1 + cost)):
            continue
        subtract(apart, opening.found[guess], opening.shift)
        if quadratic(opening.best_curvature, apart, opening.along) > RIVAL_DISTANCE:
            opening.ambiguous = 1
            shoot(shooting, opening.found[guess], False, np.inf)
            difference(opening.system.space, apart, shooting.x, opening.best_x)
            for k in range(opening.system.states):
                opening.ambiguity[k] = max(opening.ambiguity[k], abs(apart[k]))


@inline
def _bends_somewhere(opening: Opening, frame: int, h: int) -> bool:
    """Whether a direction outweighs the covariance in a state that slopes depend on."""
    frames, found = opening.history.frames, False
    for row in range(opening.system.states):
        for k in range(opening.system.states if in_use(frames.vague[frame, h], row) else 0):
            wider = frames.directions[frame, h, row, k] ** 2 > frames.covariance[frame, h, k, k]
            found |= wider and opening.system.bending[k]
    return found


@kernel
def _solve(opening: Opening, last: int, early: bool) -> bool:
    """Returns False if all that is unknown enters linearly, which the filter takes as it is."""
    history, shooting, frames = opening.history, opening.shooting, opening.history.frames
    shooting.first, shooting.last, shooting.work = opening.anchor, last, 0
    prior = shooting.prior = compute_blank(history, opening.anchor)
    h = shooting.h = heaviest_of(frames, prior)
    matters = _bends_somewhere(opening, prior, h)
    if matters:
        mode = shooting.mode = frames.mode[prior, h]
        shooting.gate_squared = np.inf
        cost = _search(opening, early)
        for other in range(0 if _fits(shooting, cost) else opening.system.modes):
            shooting.mode, trial = other, opening.apart
            copy(trial, opening.shift)
            found = descend(shooting, trial)
            if found < cost:
                cost, mode = found, other
                copy(opening.shift, trial)
        shooting.mode = mode
        if not _fits(shooting, cost):
            shooting.gate_squared = history.forward.measuring.gate_squared
            cost = _search(opening, False)
        if cost < np.inf:
            shoot(shooting, opening.shift, True, np.inf)
            _look_for_rivals(opening, cost)
    compute(history, opening.anchor, history.newest + 1)
    return matters


@kernel
def _bends(opening: Opening, address: int, frame: int, x: Vector, offset: Vector) -> None:
    """Fills opening.bend with how far a routine's values leave their tangent, that far from x."""
    system, frames, bend = opening.system, opening.history.frames, opening.bend
    t, inputs, parameters = frames.time[frame], frames.inputs[frame], system.parameters
    copy(opening.apart, x)
    shift_point(system.space, opening.apart, 1.0, offset)
    call(address, t, opening.apart, inputs, parameters, bend, opening.normals)
    call(address, t, x, inputs, parameters, opening.predicted, opening.normals)
    for k in range(len(bend)):
        bend[k] -= opening.predicted[k] + dot(opening.normals[k], offset)


@kernel
def _widest_turn(opening: Opening, frame: int) -> float:
    """The largest std of any rotation. Leaves the frame's whole covariance in opening.whole."""
    frames, whole, widest = opening.history.frames, opening.whole, 0.0
    h = heaviest_of(frames, frame)
    copy(whole, frames.covariance[frame, h])
    add_directions(whole, frames.directions[frame, h], frames.vague[frame, h])
    for at in opening.system.space.rotations:
        widest = max(widest, whole[at, at], whole[at + 1, at + 1], whole[at + 2, at + 2])
    return np.sqrt(widest)


@kernel
def _is_nearly_linear(opening: Opening, frame: int) -> bool:
    """Whether, within the estimate's uncertainty, each sensor bends by less than its noise, and
    some steps of the dynamics by less than that uncertainty."""
    system, frames, whole, offset = (
        opening.system,
        opening.history.frames,
        opening.whole,
        opening.along,
    )
    h = heaviest_of(frames, frame)
    mode, mean = frames.mode[frame, h], frames.mean[frame, h]
    if _widest_turn(opening, frame) > SLIGHT_TURN:  # a filter makes false knowledge of its error
        return False
    steps = STEPS_AHEAD * (1.0 if system.discrete else frames.typical_interval[frame])
    for k in range(system.states):
        if not whole[k, k] < UNKNOWN**2:
            return False
        for side in (-1.0, 1.0):
            scale(offset, side / np.sqrt(whole[k, k] + 1e-300), whole[k])
            _bends(opening, system.sensors_at[mode], frame, mean, offset)
            for sensor in range(system.rows):
                bend = residual_of(system, sensor, opening.bend[sensor], 0.0)
                if bend**2 > SLIGHT * system.sensor_covariance[mode, sensor, sensor]:
                    return False
            _bends(opening, system.rate_and_slope_at[mode], frame, mean, offset)
            for at in system.space.rotations:  # their slopes are not those of their values
                opening.bend[at] = opening.bend[at + 1] = opening.bend[at + 2] = 0.0
            for state in range(system.states if system.curved else 0):
                if (steps * opening.bend[state]) ** 2 > SLIGHT * whole[state, state] > 0:
                    return False
    return True


@inline
def _counts(opening: Opening, row: int) -> bool:
    for k in range(opening.system.rows):
        matters = opening.system.sensor_is_curved[k] or not opening.any_sensor_curved
        sensor = opening.system.sensing.sensor[k]
        if matters and (sensor < 0 or not np.isnan(opening.history.samples[row, 1 + sensor])):
            return True
    return False


@kernel
def _carry_on(opening: Opening, number: int) -> bool:
    """Solves again if that is due, and ends the opening when it is done. Returns whether it
    reaches as far as sample `number`."""
    history, system = opening.history, opening.system
    last, counted, since_opened = opening.anchor, 0, 0
    while (
        last <= history.newest
        and last - opening.anchor < OPENING_ROWS
        and counted < opening.most_counted
    ):
        row = row_of(history, last)
        if last > opening.anchor and history.origin[row] != CONTINUED:
            break
        counts = _counts(opening, row)
        counted, last = counted + counts, last + 1
        since_opened = 0 if history.opens[row] else since_opened + counts
    reaches, solved = number < last, False
    if reaches and (history.opens[row_of(history, number)] or counted >= opening.due):
        early = since_opened <= system.states + 2 and counted <= 4 * system.states + 4
        if not _solve(opening, last, early):
            opening.anchor = -1
            return True
        opening.due, solved = counted + 1 + counted // 8, True
    safe = solved and since_opened > system.states + 2 and not opening.ambiguous
    if last <= history.newest or (
        safe and _is_nearly_linear(opening, frame_of(history.frames, history.newest))
    ):
        opening.anchor, opening.ambiguous = -1, 0
        opening.unsettled = (
            _widest_turn(opening, frame_of(history.frames, history.newest)) > WIDE_TURN
        )
    return reaches


@piece
def revise_opening(opening: Opening, number: int, first: int) -> None:
    """Call it when sample `number` has been put in, and computed along with those from `first` on,
    which its delayed readings went to."""
    history = opening.history
    if 0 <= number <= opening.anchor:
        opening.anchor, opening.due = opening.anchor + 1, 0
    while first < number and not history.opens[row_of(history, first)]:
        first += 1
    opens = history.opens[row_of(history, first)]
    if 0 <= first < opening.anchor:
        if not opens:
            return
        opening.anchor = -1
    if (opening.anchor < 0 or not _carry_on(opening, first)) and opens and opening.anchor < 0:
        opening.anchor, opening.due, opening.ambiguous = first, 0, 0
        clear(opening.shift)
        _carry_on(opening, first)
