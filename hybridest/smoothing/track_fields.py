"""The columns of Frames.tracks and Frames.conditions."""

MOST_TRACKS = 4
NO_SENSOR = -1
# Kinds of rival, each of which doubts more than the last: see forward/rivals.py.
NO_RIVAL, RETURN, SHIFT, IMPACT, MANOEUVRE = range(5)
# From this factor on a track's process noise, the model's own is plainly too small.
AGITATED = 100.0
# A track with more weight than this would matter to a 95% band.
CONTENDER = 0.025

(
    TRACK_WEIGHT,  # zero if it is not in use
    LEAST_WEIGHT,  # below this it is dropped
    TESTED,  # the sensor whose readings it was started to explain; none, for a constraint's
    RIVAL_KIND,
    RIVAL_READINGS,  # of that sensor since then
    RIVAL_SAMPLES,
    AGITATION,  # the logarithm of a factor on its process noise
    TRACK_FIELDS,
) = range(8)

(
    # Of each column of a sensor. A power is a fading mean of squares.
    NOISE,  # the variance that its innovation should have had when the episode began
    LAST_ERROR,
    POWER,
    STEP_POWER,  # of the change from one error to the next
    RECENT_STEP_POWER,
    MEAN_STEP,
    MEAN_ERROR,
    MEAN_ERROR_POWER,  # times the readings in that mean
    OFFSET,
    ADDED_NOISE,  # the variance to add to its next reading's
    GATE_WIDENING,  # and the share to add to its squared gate
    # Of a whole sensor, in its first column.
    LASTED,  # readings since the episode began; zero if there is none
    WANDERING,  # the chances of those two conditions
    SHIFTED,
    SOUND_FIT,  # the latest reading's likelihood if the sensor is sound, over that of the mixture
    OFFSET_READINGS,
    GAIN,  # the filter's, when the episode began
    PATIENCE,  # the readings for which a steady shift is likelier the sensor's than the state's
    EARLIER_READINGS,  # about how many the stream had believed when the episode began
    BELIEVED,  # for so many readings more, correlated errors are put down to the model
    NEXT_RIVAL,  # the value of LASTED at which to start one
    RIVALS,  # started so far
    CONDITION_FIELDS,
) = range(23)
