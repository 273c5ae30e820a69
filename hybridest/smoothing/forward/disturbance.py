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
from hybridest.smoothing.forward.measure import Measuring
from hybridest.smoothing.forward.misfit import IN_A_BURST, UNDEFINED, bent
from hybridest.smoothing.track_fields import (
    ADDED_NOISE,
    AGITATED,
    AGITATION,
    BELIEVED,
    GAIN,
    GATE_WIDENING,
    LAST_ERROR,
    LASTED,
    MEAN_ERROR,
    MEAN_ERROR_POWER,
    MEAN_STEP,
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
    STEP_POWER,
    WANDERING,
)

USUAL_LENGTH, LENGTH_POWER = 3.0, 4
# Trouble that hides within the stated noise is soon taken to be over. Otherwise a sensor whose std
# is cautious could never show that it is sound again.
GOES_ON_BRIEFLY = 0.9
# The share of shifts that end in wandering, and not in a sound sensor.
SHIFT_TO_WANDERING = 0.1
# In readings. The size of the errors is learned slowly, so that a swing and its return weigh alike
# and cancel. What the next error will be is learned quickly.
SIZE_MEMORY, PREDICTION_MEMORY = 200.0, 10.0
# An episode is over when trouble is no likelier than a reading past the default gate.
OVER = 1e-6
# A correlation counts when it is this many standard errors from none.
SIGNIFICANT = 2.5
# A steady shift is held off for this many of the filter's time constants, which is about as long as
# believing the readings would take to follow it...
TIME_CONSTANTS = 5.0
# ...but if no measured input backs the prediction, it is only a guess. The wait is then so many
# samples, kept within so many readings. So a real jump is mostly known within the 20 samples after
# which events are reported, and chance seldom lines up enough readings to feign one.
UNBACKED_SAMPLES, FEWEST_READINGS, MOST_READINGS = 30.0, 6.0, 15.0
# A filter whose time constant is longer has all but stopped listening.
LONGEST_TIME_CONSTANT = 5000.0
# Once the model is found to be at fault, the sensor is believed for so many patiences more.
BELIEF_IN_PATIENCES = 20.0
# Meanwhile the process noise is scaled until the innovations are white (Mehra, 1970). Its logarithm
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
def _time_constant(own: Vector) -> float:
    return 1 / max(own[GAIN], 1 / LONGEST_TIME_CONSTANT)


@inline
def _patience(own: Vector, backed: bool, samples_apart: int) -> float:
    most = min(max(UNBACKED_SAMPLES / max(samples_apart, 1), FEWEST_READINGS), MOST_READINGS)
    return min(TIME_CONSTANTS * _time_constant(own), np.inf if backed else most)


@inline
def is_suspect(own: Vector) -> bool:
    return own[WANDERING] + own[SHIFTED] > 0.5


@inline
def is_disturbed(own: Vector) -> bool:
    """One wild reading is probably alone."""
    return own[LASTED] > 1 and is_suspect(own)


@inline
def _correlation(column: Vector) -> float:
    return max(1 - column[STEP_POWER] / (2 * column[POWER]), 0.0)


@inline
def _chance_correlation(own: Vector) -> float:
    return SIGNIFICANT / np.sqrt(min(own[LASTED], SIZE_MEMORY))


@kernel
def is_correlated(columns: Matrix) -> bool:
    """Whether a sensor's errors are more than a larger noise."""
    found = False
    for column in columns:
        large = column[POWER] > 2 * column[NOISE] > 0
        found |= large and _correlation(column) > _chance_correlation(columns[0])
    return found


@kernel
def is_growing(columns: Matrix) -> bool:
    """Whether the errors are running away, as a ramp or a random walk does."""
    latest = usual = 0.0
    for column in columns:
        latest += column[LAST_ERROR] ** 2 / column[NOISE] if column[NOISE] else 0.0
        usual += column[POWER] / column[NOISE] if column[NOISE] else 0.0
    return latest > 2 * usual


@kernel
def suppose_a_shift(columns: Matrix) -> None:
    """From the latest reading on, unless a shift is already the likelier."""
    own = columns[0]
    if own[SHIFTED] <= own[WANDERING]:
        own[SHIFTED] = own[WANDERING] = (own[SHIFTED] + own[WANDERING]) / 2
        own[OFFSET_READINGS] = 1
        for column in columns:
            column[OFFSET] = column[LAST_ERROR]


@inline
def _white_power(column: Vector) -> float:
    """Half the variance of the steps, which a ramp adds nothing to."""
    return (column[RECENT_STEP_POWER] - column[MEAN_STEP] ** 2) / 2


@kernel
def suppose_white_errors(columns: Matrix) -> None:
    """Puts all of the errors down to the model but their white part."""
    for column in columns:
        column[POWER] = max(_white_power(column), column[NOISE])
        column[STEP_POWER] = column[RECENT_STEP_POWER] = 2 * column[POWER]
        column[ADDED_NOISE] = column[POWER] - column[NOISE]
        column[LAST_ERROR] = column[MEAN_STEP] = column[MEAN_ERROR] = column[MEAN_ERROR_POWER] = 0.0


@inline
def _misfit(error: float, variance: float, bend: float) -> float:
    return np.log(variance) + bent(error * error / variance, bend)


@inline
def _wandering_misfit(column: Vector, error: float) -> float:
    correlation = _correlation(column)
    variance = max(column[RECENT_STEP_POWER] * (1 + correlation) / 2, column[NOISE])
    return _misfit(error - correlation * column[LAST_ERROR], variance, IN_A_BURST)


@inline
def _offset_gain(own: Vector) -> float:
    """That of a running mean, until it is the filter's own: the state drifts under the offset."""
    return max(1 / (own[OFFSET_READINGS] + 1), own[GAIN])


@inline
def _shifted_misfit(own: Vector, column: Vector, error: float) -> float:
    widening = max((1 + 1 / own[OFFSET_READINGS]) * (1 - own[GAIN]), 1.0)
    return _misfit(error - column[OFFSET], column[NOISE] * widening, IN_A_BURST)


@kernel
def _begin_column(column: Vector, error: float, variance: float) -> None:
    column[NOISE], column[LAST_ERROR], column[OFFSET] = variance, error, error
    column[MEAN_ERROR], column[MEAN_ERROR_POWER], column[MEAN_STEP] = error, 0.0, 0.0
    column[POWER] = column[STEP_POWER] = column[RECENT_STEP_POWER] = max(error * error, variance)


@kernel
def _learn(own: Vector, column: Vector, error: float, gate_squared: float) -> None:
    """One error counts for no more than the gate allows, or it would be remembered for ages."""
    count, most = min(own[LASTED], SIZE_MEMORY), gate_squared * max(column[POWER], column[NOISE])
    step = min((error - column[LAST_ERROR]) ** 2, 2 * most)
    steps = max(count - 1, 1.0)
    clipped = min(max(error, -np.sqrt(most)), np.sqrt(most))
    column[POWER] += (clipped * clipped - column[POWER]) / count
    column[STEP_POWER] += (step - column[STEP_POWER]) / steps
    column[RECENT_STEP_POWER] += (step - column[RECENT_STEP_POWER]) / min(steps, PREDICTION_MEMORY)
    change = min(max(error - column[LAST_ERROR], -np.sqrt(step)), np.sqrt(step))
    column[MEAN_STEP] += (change - column[MEAN_STEP]) / min(steps, PREDICTION_MEMORY)
    # What harms the filter is the mean error over its own time constant.
    span = min(own[LASTED], max(_time_constant(own), SIZE_MEMORY))
    column[MEAN_ERROR] += (clipped - column[MEAN_ERROR]) / span
    column[MEAN_ERROR_POWER] += (span * column[MEAN_ERROR] ** 2 - column[MEAN_ERROR_POWER]) / count
    column[OFFSET] += _offset_gain(own) * (error - column[OFFSET])
    column[LAST_ERROR] = error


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
            white = _white_power(column) - expected if is_disturbed(own) else 0.0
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
            variance = max(measuring.variance[edge, first + k], _white_power(column))
            total, count = total + error * column[LAST_ERROR] / variance, count + 1
    return total / max(count, 1)


@kernel
def observe_sensor(measuring: Measuring, frame: int, edge: int, sensor: int) -> float:
    """Updates the sensor's condition in the edge's track, and makes the edge's surprises those that
    the stated noise gives. Returns what to add to the misfit that the update found; or NaN if there
    was nothing to observe."""
    frames, starts, gate = measuring.frames, measuring.system.sensing.starts, measuring.gate_squared
    first, errors, surprises = starts[sensor], measuring.errors, measuring.surprise[edge]
    columns = frames.conditions[frame, measuring.edges.track[edge]][first : starts[sensor + 1]]
    own, used, sound, wandering, shifted, worst, gain = columns[0], 0.0, 0.0, 0.0, 0.0, -1.0, 0.0
    calm, last_read = True, first
    for k in range(len(columns)):
        row, column, errors[k] = first + k, columns[k], np.nan
        if not (abs(surprises[row]) < UNDEFINED and frames.seen[frame, row]):
            continue
        if measuring.stuck[row]:
            continue
        variance, squared = measuring.variance[edge, row], abs(surprises[row])
        error = np.copysign(np.sqrt(squared * (variance + column[ADDED_NOISE])), surprises[row])
        errors[k], surprises[row] = error, error * abs(error) / variance
        stated, last_read = (
            measuring.system.sensor_covariance[measuring.edges.mode[edge], row, row],
            row,
        )
        worst, gain = max(worst, abs(surprises[row])), max(gain, 1 - stated / variance)
        if own[LASTED] and column[NOISE]:
            used += _misfit(
                error, variance + column[ADDED_NOISE], gate * (1 + column[GATE_WIDENING])
            )
            sound += _misfit(error, variance, gate)
            wandering += _wandering_misfit(column, error)
            shifted += _shifted_misfit(own, column, error)
            calm &= max(error * error, column[RECENT_STEP_POWER]) < column[NOISE]
    if worst < 0:
        return np.nan
    correction, backed = 0.0, measuring.system.sensing.backed[sensor]
    # An unbacked model that has drifted off looks like a sensor that wanders without end.
    drifting = not (backed or own[BELIEVED]) and own[WANDERING] > 0.5 and is_correlated(columns)
    if own[LASTED]:
        mixture = _weigh_conditions(own, sound, wandering, shifted, calm or drifting)
        measuring.excused[measuring.edges.track[edge]] += sound - mixture
        correction = mixture - used
    onset = np.exp(min(worst - gate, 0.0) / 2) if worst > min(IN_A_BURST, gate) else 0.0
    begins = onset > 2 * (own[WANDERING] + own[SHIFTED])
    if begins:
        own[LASTED], own[OFFSET_READINGS], own[NEXT_RIVAL], own[RIVALS] = 1, 1, 0, 0
        own[GAIN], own[WANDERING], own[SHIFTED] = gain, onset / 2, onset / 2
        own[PATIENCE] = _patience(own, backed, frames.run[frame] - frames.read_at[frame, last_read])
    elif not own[LASTED]:
        return 0.0
    else:
        own[LASTED] += 1
        own[WANDERING] = 1 - own[SHIFTED] if worst > gate else own[WANDERING]
    if own[BELIEVED]:
        lagging = min(max(_lag_product(measuring, edge, columns, first), -MOST_LAG), MOST_LAG)
        track = frames.tracks[frame, measuring.edges.track[edge]]
        track[AGITATION] = min(
            max(track[AGITATION] + AGITATION_RATE * lagging - CALMING, 0.0),
            measuring.most_agitation,
        )
    for k in range(len(columns)):
        if np.isnan(errors[k]):
            columns[k, NOISE] *= not begins
        elif begins or not columns[k, NOISE]:
            _begin_column(columns[k], errors[k], measuring.variance[edge, first + k])
        else:
            _learn(own, columns[k], errors[k], gate)
    own[OFFSET_READINGS] += not begins
    if own[BELIEVED]:
        agitated = frames.tracks[frame, measuring.edges.track[edge], AGITATION] > np.log(AGITATED)
        renewed = BELIEF_IN_PATIENCES * own[PATIENCE]
        own[BELIEVED] = renewed if is_disturbed(own) or agitated else max(own[BELIEVED] - 1, 0.0)
    elif own[WANDERING] + own[SHIFTED] < OVER:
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
