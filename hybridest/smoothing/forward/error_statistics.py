"""What a troubled sensor's errors have been like, and so how likely the next one is.

`columns` is the sensor's part of Frames.conditions, and `own` the first of them.
"""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.native.kernels import inline, kernel
from hybridest.smoothing.forward.misfit import IN_A_BURST, bent
from hybridest.smoothing.track_fields import (
    ADDED_NOISE,
    GAIN,
    LAST_ERROR,
    LASTED,
    MEAN_ERROR,
    MEAN_ERROR_POWER,
    MEAN_STEP,
    NOISE,
    OFFSET,
    OFFSET_READINGS,
    POWER,
    RECENT_STEP_POWER,
    STEP_POWER,
)

# In readings. The size of the errors is learned slowly, so that a swing and its return weigh alike
# and cancel. What the next error will be is learned quickly.
SIZE_MEMORY, PREDICTION_MEMORY = 200.0, 10.0
# A correlation counts when it is this many standard errors from none.
SIGNIFICANT = 2.5
# A filter whose time constant is longer has all but stopped listening.
LONGEST_TIME_CONSTANT = 5000.0


@inline
def time_constant(own: Vector) -> float:
    return 1 / max(own[GAIN], 1 / LONGEST_TIME_CONSTANT)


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
def is_mostly_wild(columns: Matrix, gate_squared: float) -> bool:
    found = False
    for column in columns:
        found |= column[POWER] > gate_squared * column[NOISE] > 0
    return found


@kernel
def is_growing(columns: Matrix) -> bool:
    """Whether the errors are running away, as a ramp or a random walk does."""
    latest = usual = 0.0
    for column in columns:
        latest += column[LAST_ERROR] ** 2 / column[NOISE] if column[NOISE] else 0.0
        usual += column[POWER] / column[NOISE] if column[NOISE] else 0.0
    return latest > 2 * usual


@inline
def white_power(column: Vector) -> float:
    """Half the variance of the steps, which a ramp adds nothing to."""
    return (column[RECENT_STEP_POWER] - column[MEAN_STEP] ** 2) / 2


@kernel
def suppose_white_errors(columns: Matrix) -> None:
    """Puts all of the errors down to the model but their white part."""
    for column in columns:
        column[POWER] = max(white_power(column), column[NOISE])
        column[STEP_POWER] = column[RECENT_STEP_POWER] = 2 * column[POWER]
        column[ADDED_NOISE] = column[POWER] - column[NOISE]
        column[LAST_ERROR] = column[MEAN_STEP] = column[MEAN_ERROR] = column[MEAN_ERROR_POWER] = 0.0


@inline
def misfit_of(error: float, variance: float, bend: float) -> float:
    return np.log(variance) + bent(error * error / variance, bend)


@inline
def wandering_misfit(column: Vector, error: float) -> float:
    correlation = _correlation(column)
    variance = max(column[RECENT_STEP_POWER] * (1 + correlation) / 2, column[NOISE])
    return misfit_of(error - correlation * column[LAST_ERROR], variance, IN_A_BURST)


@inline
def _offset_gain(own: Vector) -> float:
    """That of a running mean, until it is the filter's own: the state drifts under the offset."""
    return max(1 / (own[OFFSET_READINGS] + 1), own[GAIN])


@inline
def shifted_misfit(own: Vector, column: Vector, error: float) -> float:
    widening = max((1 + 1 / own[OFFSET_READINGS]) * (1 - own[GAIN]), 1.0)
    return misfit_of(error - column[OFFSET], column[NOISE] * widening, IN_A_BURST)


@kernel
def begin_column(column: Vector, error: float, variance: float) -> None:
    column[NOISE], column[LAST_ERROR], column[OFFSET] = variance, error, error
    column[MEAN_ERROR], column[MEAN_ERROR_POWER], column[MEAN_STEP] = error, 0.0, 0.0
    column[POWER] = column[STEP_POWER] = column[RECENT_STEP_POWER] = max(error * error, variance)


@kernel
def learn(own: Vector, column: Vector, error: float, gate_squared: float) -> None:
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
    span = min(own[LASTED], max(time_constant(own), SIZE_MEMORY))
    if column[MEAN_ERROR] ** 2 > 2 * column[POWER]:  # the errors that made it have gone
        column[MEAN_ERROR] = 0.0
    column[MEAN_ERROR] += (clipped - column[MEAN_ERROR]) / span
    column[MEAN_ERROR_POWER] += (span * column[MEAN_ERROR] ** 2 - column[MEAN_ERROR_POWER]) / count
    column[OFFSET] += _offset_gain(own) * (error - column[OFFSET])
    column[LAST_ERROR] = error
