"""Rival tracks, which suppose that a disagreeing sensor is right and the estimate wrong.

There are four kinds:

- a return: the sensor is sound again, and the estimate drifted no more than it could have;
- a shift: the states that the sensor reads have moved for good, or the sensor has;
- an impact: so have the states that drive them, other than rotations;
- a manoeuvre: all of those have, and the process noise may be larger for a while.

An impact is tried only if measured inputs back the prediction, and its errors keep growing. A
manoeuvre then waits until the sensor's patience has run out, or one impact has proved too few.

All but a return start with at most the odds that a disturbance outlasts its sensor's patience. So
one wins sooner only by predicting the readings better than a disturbance does, and never if other
sensors contradict it.
"""

import numpy as np

from hybridest.arrays import Matrix
from hybridest.native.kernels import inline, kernel, piece
from hybridest.native.matrices import clear
from hybridest.smoothing.forward.births import add_recoveries
from hybridest.smoothing.forward.disturbance import (
    BELIEF_IN_PATIENCES,
    FEWEST_READINGS,
    LONGEST_DOUBT,
    goes_on,
    is_disturbed,
    is_suspect,
    longest_wait,
    outlasts,
    suppose_a_shift,
)
from hybridest.smoothing.forward.doubt import Challenging, find_doubt
from hybridest.smoothing.forward.error_statistics import (
    is_correlated,
    is_growing,
    is_mostly_wild,
    suppose_white_errors,
)
from hybridest.smoothing.forward.measure import measure, relinearise
from hybridest.smoothing.forward.measuring import Measuring
from hybridest.smoothing.forward.misfit import UNDEFINED
from hybridest.smoothing.forward.tracks import open_tracks, scale_track, sum_tracks
from hybridest.smoothing.forward.vague import carry_directions, hold_edges_apart
from hybridest.smoothing.forward.weigh import drop_if_broken
from hybridest.smoothing.frames import copy_track
from hybridest.smoothing.track_fields import (
    ADDED_NOISE,
    BELIEVED,
    EARLIER_READINGS,
    GATE_WIDENING,
    IMPACT,
    LASTED,
    LEAST_WEIGHT,
    MANOEUVRE,
    NEXT_RIVAL,
    NO_RIVAL,
    NO_SENSOR,
    PATIENCE,
    RETURN,
    RIVAL_KIND,
    RIVAL_READINGS,
    RIVAL_SAMPLES,
    RIVALS,
    SHIFT,
    SHIFTED,
    SOUND_FIT,
    TESTED,
    TRACK_WEIGHT,
    WANDERING,
)

# A constraint has no disturbances, so it takes only a few readings that agree to overturn a track.
CONSTRAINT_ODDS = 1e-5
# An impact needs the inputs to have missed it, and an error that ramps up looks like one for a
# while. So its odds are cut by this factor.
UNMEASURED = 1e-4
# Sensors that go wild together are seldom disturbed by chance; but one bad packet has them all.
MOST_ODDS = 1e-3
# A return is tried when this share of the expected variance is the prediction's. The reading that
# calls it is never enough to make it lead.
WIDE, MOST_RETURN = 0.25, 0.02
# The others are tried only at a squared surprise above this.
DISAGREES = 4.0
# A bias or the like is doubted only once a sensor has disagreed for so many readings, or for the
# whole of a backed sensor's patience.
LONG_DEMAND = 300
# A rival is dropped when the readings have cut its odds by this factor.
REFUTED = 1e-6
# The wait for the next rival grows with the episode, up to the patience or else so many readings.
WAIT_SHARE, LEAST_WAIT, LONG_WAIT = 0.25, 2.0, 64.0
# Past this squared surprise, the doubt would swamp the digits of the covariance.
FAR_OFF = 1e6
# So few readings may settle every state and be tested by nothing. Past the second number, it is
# far-fetched that all were junk.
OPENING_READINGS, YOUNG_READINGS = 4, 2000
# The share of the stream that a track must span to count as its first, given uneven intervals.
NEARLY_ALL = 0.9
# A mode with no weight left gets this much, once in this many samples, to see if it fits again.
PROBE_WEIGHT, PROBE_EVERY = 1e-7, 100


@inline
def _is_wild(measuring: Measuring, edge: int, row: int) -> bool:
    return measuring.gate_squared < abs(measuring.surprise[edge, row]) < UNDEFINED


@inline
def _is_first_try(measuring: Measuring, frame: int) -> bool:
    """If a restart has not helped, the prior is at fault, and another would only bring it back."""
    frames = measuring.frames
    return frames.run[frame] * frames.typical_interval[frame] > NEARLY_ALL * frames.age[frame]


@kernel
def _is_on_trial(measuring: Measuring, frame: int, sensor: int, kind: int) -> bool:
    frames, first = measuring.frames, measuring.system.sensing.starts[sensor]
    for track in range(frames.tracks.shape[1]):
        own, condition = frames.tracks[frame, track], frames.conditions[frame, track, first]
        trailing = own[TRACK_WEIGHT] > 0 and track != frames.leader[frame]
        same = own[TESTED] == sensor and own[RIVAL_KIND] == kind
        if trailing and same and (kind == MANOEUVRE or not is_disturbed(condition)):
            return True
    return False


@kernel
def _odds_of_return(measuring: Measuring, edge: int, columns: Matrix, first: int) -> float:
    """Zero unless the prediction has grown so wide that a sound sensor would seem to wander."""
    own, wide = columns[0], False
    for row in range(first, first + len(columns)):
        wide |= not np.isnan(measuring.surprise[edge, row]) and measuring.drift_share[row] > WIDE
    return min((1 - goes_on(own[LASTED])) * own[SOUND_FIT], MOST_RETURN) * wide


@kernel
def _next_kind(measuring: Measuring, frame: int, edge: int, columns: Matrix, sensor: int) -> int:
    """Of the kinds that doubt the state, the one whose turn has come."""
    sensing, own, worst = measuring.system.sensing, columns[0], 0.0
    for row in range(sensing.starts[sensor], sensing.starts[sensor + 1]):
        surprise = abs(measuring.surprise[edge, row])
        worst = surprise if surprise > worst else worst
    if own[LASTED] < own[NEXT_RIVAL] or not worst > DISAGREES:
        return NO_RIVAL
    patience = own[PATIENCE]
    wait = min(max(WAIT_SHARE * own[LASTED], LEAST_WAIT), max(patience, LONG_WAIT))
    own[NEXT_RIVAL] = own[LASTED] + (np.floor(wait) if own[RIVALS] else 1.0)
    own[RIVALS] += 1
    if not sensing.backed[sensor]:
        return SHIFT if own[RIVALS] % 2 else MANOEUVRE
    if not is_growing(columns):
        return SHIFT
    leader = measuring.frames.tracks[frame, measuring.edges.track[edge]]
    again = leader[RIVAL_KIND] >= IMPACT and leader[RIVAL_READINGS] < longest_wait(own)
    return MANOEUVRE if own[LASTED] >= patience or again else IMPACT


@kernel
def _test_sensor(challenging: Challenging, frame: int, edge: int, sensor: int) -> None:
    """Adds the sensor to those that the rival in hand is to explain, if one is due for it."""
    measuring, sensing = challenging.measuring, challenging.measuring.system.sensing
    first, leader = sensing.starts[sensor], measuring.edges.track[edge]
    columns = measuring.frames.conditions[frame, leader][first : sensing.starts[sensor + 1]]
    own = columns[0]
    if not (measuring.observed[leader, sensor] and is_suspect(own)):
        return
    if 0 < own[EARLIER_READINGS] <= OPENING_READINGS and _is_first_try(measuring, frame):
        return  # a restart is the better answer, and is soon due
    patience = min(own[PATIENCE], max(own[EARLIER_READINGS] + own[LASTED], FEWEST_READINGS))
    kind, odds = RETURN, _odds_of_return(measuring, edge, columns, first)
    if own[LASTED] == 1 or own[BELIEVED] or odds < outlasts(patience):
        kind, odds = _next_kind(measuring, frame, edge, columns, sensor), outlasts(patience)
        odds *= UNMEASURED if kind == IMPACT else 1.0
    if kind == NO_RIVAL or _is_on_trial(measuring, frame, sensor, kind):
        return
    suppose_a_shift(columns)
    for row in range(first, first + len(columns)):
        challenging.tested[row] = abs(measuring.surprise[edge, row]) < UNDEFINED
    if challenging.kind != NO_RIVAL:
        onset = np.exp(measuring.gate_squared / 2) if own[LASTED] == 1 else 1.0
        odds = min(odds, challenging.odds)
        odds = max(odds, min(odds * onset, MOST_ODDS))
    challenging.kind, challenging.sensor, challenging.odds = (
        max(challenging.kind, kind),
        sensor,
        odds,
    )
    challenging.long |= own[LASTED] >= LONG_DEMAND or (kind == MANOEUVRE and sensing.backed[sensor])


@kernel
def _choose_rival(challenging: Challenging, frame: int, edge: int) -> None:
    measuring, frames = challenging.measuring, challenging.measuring.frames
    challenging.kind, challenging.sensor, challenging.odds = NO_RIVAL, NO_SENSOR, 0.0
    challenging.long = 0
    for row in range(len(challenging.tested)):
        challenging.tested[row] = False
    for sensor in range(len(measuring.system.sensing.backed) if frames.troubled[frame] else 0):
        _test_sensor(challenging, frame, edge, sensor)
    for row in range(measuring.system.sensors, measuring.system.rows):
        run = frames.wild_run[frame, row]
        if _is_wild(measuring, edge, row) and not run & (run - 1):  # at the 1st, 2nd, 4th...
            challenging.tested[row] = True
            challenging.kind, challenging.long = MANOEUVRE, challenging.long | (run >= LONG_DEMAND)
            challenging.odds = max(challenging.odds, CONSTRAINT_ODDS)


@kernel
def _believe(columns: Matrix, kind: int) -> None:
    """Sets a tested sensor's condition in a new track."""
    own = columns[0]
    own[SHIFTED] = own[WANDERING] = 0.0
    for column in columns:
        column[ADDED_NOISE] = column[GATE_WIDENING] = 0.0
    if kind == MANOEUVRE:
        own[BELIEVED] = BELIEF_IN_PATIENCES * own[PATIENCE]
    if own[BELIEVED]:
        own[WANDERING] = 0.5
        suppose_white_errors(columns)
    else:
        own[LASTED] = 0.0


@kernel
def _open_track(challenging: Challenging, frame: int) -> int:
    """In place of the lightest, if that is lighter. Returns it, or −1."""
    measuring, frames = challenging.measuring, challenging.measuring.frames
    if not frames.troubled[frame]:
        open_tracks(frames, frame)
    tracks, track, sensing = frames.tracks[frame], 0, measuring.system.sensing
    starts = sensing.starts
    for other in range(len(tracks)):
        track = other if tracks[other, TRACK_WEIGHT] < tracks[track, TRACK_WEIGHT] else track
    if track == frames.leader[frame] or tracks[track, TRACK_WEIGHT] > challenging.odds:
        return -1
    scale_track(measuring, track, 0.0)
    copy_track(frames, frame, track, frames, frame, frames.leader[frame])
    own = tracks[track]
    own[LEAST_WEIGHT], own[TESTED] = REFUTED * challenging.odds, challenging.sensor
    own[RIVAL_KIND], own[RIVAL_READINGS], own[RIVAL_SAMPLES] = challenging.kind, 0, 0
    for sensor in range(len(starts) - 1):
        tested = False
        for row in range(starts[sensor], starts[sensor + 1]):
            tested |= challenging.tested[row]
        if tested:
            columns = frames.conditions[frame, track][starts[sensor] : starts[sensor + 1]]
            _believe(columns, challenging.kind)
    return track


@kernel
def _is_refuted(challenging: Challenging, edge: int, best: int) -> bool:
    """By the sample that called it: one that the leader accepts, or that it was to explain."""
    measuring = challenging.measuring
    for row in range(measuring.system.rows):
        accepted = not _is_wild(measuring, best, row) and not np.isnan(
            measuring.surprise[best, row]
        )
        expected = accepted or (challenging.tested[row] and challenging.kind != MANOEUVRE)
        if expected and abs(measuring.surprise[edge, row]) > measuring.gate_squared:
            return True
    return False


@kernel
def _add_edges(
    challenging: Challenging, frame: int, previous: int, track: int, chance: float, worst: float
) -> int:
    """Returns the first."""
    predicting, frames = challenging.predicting, challenging.measuring.frames
    edges, first = predicting.edges, predicting.edges.count
    add_recoveries(predicting, frame, previous, chance, track)
    if frames.any_vague[previous]:
        carry_directions(frames, edges, predicting.routes, frame, previous, first)
    if worst > FAR_OFF:
        hold_edges_apart(frames, edges, predicting.routes, frame, previous, first)
    challenging.measuring.wary = 1
    return first


@piece
def challenge(challenging: Challenging, frame: int, previous: int, best: int, probe: bool) -> None:
    """Starts a rival to the leader, whose best edge this is, if one is due. Otherwise `probe` tries
    the modes that have no weight left. The new edges are not weighed by this sample."""
    measuring, frames = challenging.measuring, challenging.measuring.frames
    edges, leader = measuring.edges, frames.leader[frame]
    if leader != frames.leader[previous]:
        return
    clear(frames.doubt[frame])
    clear(challenging.predicting.doubt_step)
    _choose_rival(challenging, frame, best)
    track = _open_track(challenging, frame) if challenging.kind != NO_RIVAL else -1
    if track >= 0:
        worst = find_doubt(challenging, frame, best)
        first = _add_edges(challenging, frame, previous, track, challenging.odds, worst)
    elif probe:
        chance = PROBE_WEIGHT * measuring.system.modes
        first = _add_edges(challenging, frame, previous, leader, chance, 0.0)
    else:
        return
    measuring.discounting = frames.troubled[frame]
    for edge in range(first, edges.count):
        if track >= 0:
            relinearise(measuring, frame, edge)
        else:
            measure(measuring, frame, edge)
        drop_if_broken(measuring, frame, edge)
        edges.weight[edge] *= not (track >= 0 and _is_refuted(challenging, edge, best))
    sum_tracks(measuring, frame)


@kernel
def is_outvoted(measuring: Measuring, frame: int) -> bool:
    """Whether a sensor has disagreed for twice as long as it had been believed. It is then likelier
    that the first readings were junk, and so is all that was learned from them."""
    frames, starts, outvoted = measuring.frames, measuring.system.sensing.starts, False
    for sensor in range(len(starts) - 1):
        columns = frames.conditions[frame, frames.leader[frame]][
            starts[sensor] : starts[sensor + 1]
        ]
        own, earlier = columns[0], columns[0, EARLIER_READINGS]
        young = 0 < earlier <= YOUNG_READINGS and own[LASTED] > 2 * earlier and not own[BELIEVED]
        if young and is_disturbed(own):
            # Heavy tails, too, keep an episode open, and seem correlated now and then.
            far = is_mostly_wild(columns, measuring.gate_squared) and is_correlated(columns)
            outvoted |= earlier <= OPENING_READINGS or far
    return outvoted and _is_first_try(measuring, frame)


@kernel
def longest_doubt(measuring: Measuring, frame: int) -> float:
    """For how many samples running every reading may be wild before the estimate starts afresh.
    A larger noise is no reason to, nor is a bounded error if measured inputs back the track."""
    frames, sensing, longest = measuring.frames, measuring.system.sensing, LONGEST_DOUBT
    conditions = frames.conditions[frame, frames.leader[frame]]
    for sensor in range(len(sensing.backed) if frames.troubled[frame] else 0):
        columns = conditions[sensing.starts[sensor] : sensing.starts[sensor + 1]]
        if is_suspect(columns[0]):
            lost = is_correlated(columns) and (is_growing(columns) or not sensing.backed[sensor])
            longest = max(longest, longest_wait(columns[0]) if lost else np.inf)
    return longest
