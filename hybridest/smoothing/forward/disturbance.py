"""What may be wrong with a sensor: a hidden Markov model of its errors, one for each track.

A reading past the gate opens an episode. While any is open, a reading z deviations off opens one
too, with the chance exp((z² − gate²) / 2), so that no sensor's lasting misfit can outweigh all
else. In an episode the sensor is one of three things:

- sound: its error is N(0, S), as the model says;
- wandering: its error is autoregressive, of a size and a correlation that are learned;
- shifted: its error is a constant, which is learned, plus the usual noise.

Trouble outlasts n readings with the chance (3 / (3 + n))⁴. So most wild readings are alone, and the
longer trouble has lasted the longer it is expected to. While a sensor is probably not sound, its
readings count for as much as a mean of such errors is worth.
"""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.native.kernels import inline, kernel
from hybridest.smoothing.forward.error_statistics import (
    begin_column,
    is_correlated,
    learn,
    misfit_of,
    shifted_misfit,
    time_constant,
    wandering_misfit,
    white_power,
)
from hybridest.smoothing.forward.measuring import Measuring
from hybridest.smoothing.forward.misfit import IN_A_BURST, UNDEFINED
from hybridest.smoothing.track_fields import (
    ADDED_NOISE,
    AGITATED,
    AGITATION,
    BELIEVED,
    EARLIER_READINGS,
    GAIN,
    GATE_WIDENING,
    LAST_ERROR,
    LASTED,
    MEAN_ERROR_POWER,
    NEXT_RIVAL,
    NOISE,
    OFFSET,
    OFFSET_READINGS,
    PATIENCE,
    POWER,
    RECENT_STEP_POWER,
    RIVALS,
    SHIFTED,
    SOUND_FIT,
    WANDERING,
)

USUAL_LENGTH, LENGTH_POWER = 3.0, 4
# Trouble goes on with no more than this chance while it hides within the stated noise, or a sensor
# whose std is cautious could never show that it is sound again. So does a slow wandering that no
# measured input vouches for, which is more often the model drifting off.
GOES_ON_BRIEFLY = 0.9
# The share of shifts that end in wandering, and not in a sound sensor.
SHIFT_TO_WANDERING = 0.1
# An episode is over when trouble is no likelier than a reading past the default gate.
OVER = 1e-6
# A steady shift is held off for this many of the filter's time constants, which is about as long as
# believing the readings would take to follow it...
TIME_CONSTANTS = 5.0
# ...but if no measured input backs the prediction, it is only a guess. The wait is then so many
# samples, kept within so many readings. So a real jump is mostly known within the 20 samples after
# which events are reported, and chance seldom lines up enough readings to feign one.
UNBACKED_SAMPLES, FEWEST_READINGS, MOST_READINGS = 30.0, 6.0, 15.0
# No sensor that was working comes to rest this many variances from its prediction.
FAR = 1e4
# Waiting ends after so many patiences, or so many readings if that is longer.
LOST_IN_PATIENCES, LONGEST_DOUBT = 4.0, 50.0
# Once the model is found to be at fault, the sensor is believed for so many patiences more.
BELIEF_IN_PATIENCES = 20.0
# Meanwhile the process noise is scaled until the innovations are white. Its logarithm
# moves by this times their lag-one product, taken as at most so much, and falls a little besides.
# It can then rise tenfold in two readings, and in a steady state the gain wavers by a tenth or so.
AGITATION_RATE, MOST_LAG, CALMING = 0.25, 5.0, 0.04
# The sensor's own extra noise fades slowly, by this factor a reading, or the process noise would
# take its place.
WHITE_NOISE_KEPT = 0.95


@inline
def outlasts(readings: float) -> float:
    return (USUAL_LENGTH / (USUAL_LENGTH + readings)) ** LENGTH_POWER


@inline
def goes_on(readings: float) -> float:
    """The chance that trouble which has lasted so long lasts one reading more."""
    return outlasts(readings) / outlasts(readings - 1)


@inline
def _patience(own: Vector, backed: bool, samples_apart: int) -> float:
    most = min(max(UNBACKED_SAMPLES / max(samples_apart, 1), FEWEST_READINGS), MOST_READINGS)
    return min(TIME_CONSTANTS * time_constant(own), np.inf if backed else most)


@inline
def longest_wait(own: Vector) -> float:
    """For how many readings a sensor may be ignored with nothing learned of it."""
    return max(LONGEST_DOUBT, LOST_IN_PATIENCES * own[PATIENCE]) if own[LASTED] else LONGEST_DOUBT


@inline
def _spread_stuck(measuring: Measuring, frame: int, first: int, stop: int) -> None:
    """A sensor that has frozen in every column is stuck in all, though some may seem to fit."""
    some, frozen = False, True
    for row in range(first, stop):
        some |= measuring.stuck[row]
        frozen &= measuring.readings[row] == measuring.frames.last_wild[frame, row]
    for row in range(first, stop if some and frozen else first):
        measuring.stuck[row] = True


@kernel
def find_stuck(measuring: Measuring, frame: int) -> None:
    """A wild value that comes again to the last digit, such as −9999, is no second witness. But a
    coarse sensor at rest repeats too, so in the end it counts, unless it is far off and the sensor
    was changing."""
    frames, sensing = measuring.frames, measuring.system.sensing
    conditions = frames.conditions[frame, frames.leader[frame]]
    for sensor in range(len(sensing.backed)):
        longest = (
            longest_wait(conditions[sensing.starts[sensor]])
            if frames.troubled[frame]
            else LONGEST_DOUBT
        )
        for row in range(sensing.starts[sensor], sensing.starts[sensor + 1]):
            repeats = measuring.readings[row] == frames.last_wild[frame, row]
            column, run = conditions[row], frames.wild_run[frame, row]
            far = frames.troubled[frame] != 0 and column[LAST_ERROR] ** 2 > FAR * column[NOISE] > 0
            measuring.stuck[row] = (
                repeats and run > 0 and (run < longest or (far and frames.lively[frame, row] != 0))
            )
        _spread_stuck(measuring, frame, sensing.starts[sensor], sensing.starts[sensor + 1])
    for row in range(measuring.system.sensors, measuring.system.rows):
        measuring.stuck[row] = sensing.sensor[row] >= 0 and measuring.stuck[sensing.sensor[row]]


@inline
def is_suspect(own: Vector) -> bool:
    return own[WANDERING] + own[SHIFTED] > 0.5


@inline
def is_disturbed(own: Vector) -> bool:
    """One wild reading is probably alone."""
    return own[LASTED] > 1 and is_suspect(own)


@kernel
def suppose_a_shift(columns: Matrix) -> None:
    """From the latest reading on, unless a shift is already the likelier."""
    own = columns[0]
    if own[SHIFTED] <= own[WANDERING]:
        own[SHIFTED] = own[WANDERING] = (own[SHIFTED] + own[WANDERING]) / 2
        own[OFFSET_READINGS] = 1
        for column in columns:
            column[OFFSET] = column[LAST_ERROR]


@kernel
def _discount(measuring: Measuring, edge: int, columns: Matrix, first: int) -> None:
    """Sets the noise that the next readings are given: n times the variance of a mean of n errors.
    All the columns get the same factor, so that the sensor's axes do not matter.

    If the model is at fault, only the white part of the error is the sensor's.
    """
    own, factor = columns[0], 1.0
    for column in columns:
        if column[NOISE]:
            factor = max(factor, max(column[POWER], column[MEAN_ERROR_POWER]) / column[NOISE])
    for k in range(len(columns)):
        column, expected = columns[k], measuring.variance[edge, first + k]
        if not (own[BELIEVED] and column[NOISE]):
            column[ADDED_NOISE] = (factor - 1) * column[NOISE] if is_disturbed(own) else 0.0
            column[GATE_WIDENING] = 0.0
        elif not np.isnan(measuring.errors[k]):
            white = white_power(column) - expected if is_disturbed(own) else 0.0
            column[ADDED_NOISE] = max(white, WHITE_NOISE_KEPT * column[ADDED_NOISE])
            size = max(column[POWER], column[LAST_ERROR] ** 2) if is_disturbed(own) else 0.0
            column[GATE_WIDENING] = size / (expected + column[ADDED_NOISE])


@kernel
def _lag_product(measuring: Measuring, edge: int, columns: Matrix, first: int) -> float:
    """The mean product of each column's error and the one before, over the variance of white
    errors. It is positive when the filter lags, and negative when it overshoots."""
    total, count = 0.0, 0
    for k in range(len(columns)):
        column, error = columns[k], measuring.errors[k]
        if column[NOISE] and not np.isnan(error):
            variance = max(measuring.variance[edge, first + k], white_power(column))
            total, count = total + error * column[LAST_ERROR] / variance, count + 1
    return total / max(count, 1)


@kernel
def _find_errors(measuring: Measuring, frame: int, edge: int, columns: Matrix, first: int) -> int:
    """Fills measuring.errors, and makes the edge's surprises those that the stated noise gives.
    Returns the row of the worst, or −1 if the sensor has nothing to say."""
    surprises, worst = measuring.surprise[edge], -1
    for k in range(len(columns)):
        row, measuring.errors[k] = first + k, np.nan
        tested = abs(surprises[row]) < UNDEFINED and measuring.frames.seen[frame, row] != 0
        if tested and not measuring.stuck[row]:
            variance = measuring.variance[edge, row]
            size = np.sqrt(abs(surprises[row]) * (variance + columns[k, ADDED_NOISE]))
            measuring.errors[k] = np.copysign(size, surprises[row])
            surprises[row] = measuring.errors[k] * size / variance
            worst = row if worst < 0 or abs(surprises[row]) > abs(surprises[worst]) else worst
    return worst


@kernel
def _weigh_reading(
    measuring: Measuring, edge: int, columns: Matrix, first: int, backed: bool
) -> float:
    """Returns the misfit under the mixture of conditions, less that which the update found."""
    own, gate, calm = columns[0], measuring.gate_squared, True
    used = sound = wandering = shifted = 0.0
    for k in range(len(columns)):
        column, error, variance = (
            columns[k],
            measuring.errors[k],
            measuring.variance[edge, first + k],
        )
        if column[NOISE] and not np.isnan(error):
            widened = gate * (1 + column[GATE_WIDENING])
            used += misfit_of(error, variance + column[ADDED_NOISE], widened)
            sound += misfit_of(error, variance, gate)
            wandering += wandering_misfit(column, error)
            shifted += shifted_misfit(own, column, error)
            calm &= max(error * error, column[RECENT_STEP_POWER]) < column[NOISE]
    drifting = not (backed or own[BELIEVED]) and own[WANDERING] > 0.5 and is_correlated(columns)
    mixture = _weigh_conditions(own, sound, wandering, shifted, calm or drifting)
    measuring.excused[measuring.edges.track[edge]] += sound - mixture
    return mixture - used


@kernel
def _begin_episode(
    measuring: Measuring, frame: int, edge: int, columns: Matrix, sensor: int, chance: float
) -> None:
    system, frames, own = measuring.system, measuring.frames, columns[0]
    mode, samples_apart, wild = measuring.edges.mode[edge], 1, 0
    own[LASTED], own[OFFSET_READINGS], own[NEXT_RIVAL], own[RIVALS] = 1, 1, 0, 0
    own[GAIN], own[WANDERING], own[SHIFTED] = 0.0, chance / 2, chance / 2
    for k in range(len(columns)):
        row, columns[k, NOISE] = system.sensing.starts[sensor] + k, 0.0
        if not np.isnan(measuring.errors[k]):
            variance = measuring.variance[edge, row]
            begin_column(columns[k], measuring.errors[k], variance)
            own[GAIN] = max(own[GAIN], 1 - system.sensor_covariance[mode, row, row] / variance)
            samples_apart = frames.run[frame] - frames.read_at[frame, row]
            wild = max(wild, frames.wild_run[frame, row])
    own[PATIENCE] = _patience(own, system.sensing.backed[sensor], samples_apart)
    readings = frames.age[frame] / (frames.typical_interval[frame] * max(samples_apart, 1) + 1e-300)
    own[EARLIER_READINGS] = max(np.floor(readings + 0.5) - 2 * wild, 0.0)


@kernel
def _continue_episode(measuring: Measuring, edge: int, columns: Matrix, first: int) -> None:
    own = columns[0]
    own[LASTED] += 1
    for k in range(len(columns)):
        error = measuring.errors[k]
        if columns[k, NOISE] and not np.isnan(error):
            learn(own, columns[k], error, measuring.gate_squared)
        elif not np.isnan(error):
            begin_column(columns[k], error, measuring.variance[edge, first + k])
    own[OFFSET_READINGS] += 1


@kernel
def _adapt_process_noise(
    measuring: Measuring, frame: int, edge: int, columns: Matrix, first: int
) -> None:
    """For a sensor that is believed, which it stays until all has been well for a while."""
    own, track = columns[0], measuring.frames.tracks[frame, measuring.edges.track[edge]]
    lagging = min(max(_lag_product(measuring, edge, columns, first), -MOST_LAG), MOST_LAG)
    agitation = track[AGITATION] + AGITATION_RATE * lagging - CALMING
    track[AGITATION] = min(max(agitation, 0.0), measuring.most_agitation)
    needed = is_suspect(own) or track[AGITATION] > np.log(AGITATED)
    own[BELIEVED] = BELIEF_IN_PATIENCES * own[PATIENCE] if needed else max(own[BELIEVED] - 1, 0.0)


@kernel
def observe_sensor(measuring: Measuring, frame: int, edge: int, sensor: int) -> float:
    """Updates the sensor's condition in the edge's track. Returns what to add to the misfit that
    the update found; or NaN if there was nothing to observe."""
    sensing, gate = measuring.system.sensing, measuring.gate_squared
    first, conditions = sensing.starts[sensor], measuring.frames.conditions[frame]
    columns = conditions[measuring.edges.track[edge]][first : sensing.starts[sensor + 1]]
    own, row = columns[0], _find_errors(measuring, frame, edge, columns, first)
    if row < 0:
        return np.nan
    worst, correction = abs(measuring.surprise[edge, row]), 0.0
    if own[LASTED]:
        correction = _weigh_reading(measuring, edge, columns, first, sensing.backed[sensor])
    if own[BELIEVED]:
        _adapt_process_noise(measuring, frame, edge, columns, first)
    onset = np.exp(min(worst - gate, 0.0) / 2) if worst > min(IN_A_BURST, gate) else 0.0
    if onset > 2 * (own[WANDERING] + own[SHIFTED]):
        _begin_episode(measuring, frame, edge, columns, sensor, onset)
    elif own[LASTED]:
        own[WANDERING] = 1 - own[SHIFTED] if worst > gate else own[WANDERING]
        _continue_episode(measuring, edge, columns, first)
    if not own[BELIEVED] and own[WANDERING] + own[SHIFTED] < OVER:
        own[LASTED] = own[WANDERING] = own[SHIFTED] = 0.0
    _discount(measuring, edge, columns, first)
    return correction


@kernel
def _weigh_conditions(
    own: Vector, sound: float, wandering: float, shifted: float, brief: bool
) -> float:
    """One step of the chain, given each condition's misfit; returns the misfit of their mixture."""
    lasts = min(goes_on(own[LASTED]), GOES_ON_BRIEFLY if brief else 1.0)
    best = min(sound, wandering, shifted)
    own[WANDERING] = own[WANDERING] * lasts + own[SHIFTED] * (1 - lasts) * SHIFT_TO_WANDERING
    own[SHIFTED] *= lasts
    total = max(1 - own[WANDERING] - own[SHIFTED], 0.0) * np.exp((best - sound) / 2)
    own[WANDERING] *= np.exp((best - wandering) / 2)
    own[SHIFTED] *= np.exp((best - shifted) / 2)
    total += own[WANDERING] + own[SHIFTED] + 1e-300
    own[WANDERING], own[SHIFTED] = own[WANDERING] / total, own[SHIFTED] / total
    own[SOUND_FIT] = np.exp((best - sound) / 2) / total
    return best - 2 * np.log(total)
