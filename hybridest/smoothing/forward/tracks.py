"""Tracks: groups of hypotheses that disagree on which sensors to believe, and are never merged.

The likeliest track leads, and only it is reported: the truth does not lie between two of them. The
others are kept while they may yet win, as the old track does if a shifted sensor comes back.
"""

import numpy as np

from hybridest.native.kernels import inline, kernel
from hybridest.smoothing.forward.disturbance import (
    goes_on,
    is_disturbed,
    is_suspect,
    longest_wait,
    observe_sensor,
)
from hybridest.smoothing.forward.error_statistics import is_correlated
from hybridest.smoothing.forward.measuring import Measuring
from hybridest.smoothing.frames import Frames, carry_tracks
from hybridest.smoothing.track_fields import (
    ADDED_NOISE,
    AGITATION,
    BELIEVED,
    CONDITION_FIELDS,
    GATE_WIDENING,
    IMPACT,
    LAST_ERROR,
    LASTED,
    LEAST_WEIGHT,
    NO_SENSOR,
    NOISE,
    RIVAL_KIND,
    RIVAL_READINGS,
    RIVAL_SAMPLES,
    TESTED,
    TRACK_FIELDS,
    TRACK_WEIGHT,
)

# A track that once led is kept down to this weight, which a second jump's prior would make up.
LEAST_FOR_A_LEADER = 1e-9
# In samples. A rival to a constraint has no episode to show that it differs from the leader.
LEAST_TRIAL = 10
TINY = 1e-300


@inline
def begin_tracks(measuring: Measuring, frame: int, previous: int) -> None:
    frames, weights = measuring.frames, measuring.edges.track_weight
    carry_tracks(frames, frame, frames, previous)
    measuring.discounting = 0
    for track in range(len(weights)):
        weights[track] = (
            frames.tracks[frame, track, TRACK_WEIGHT] if frames.troubled[frame] else 1.0
        )
        if frames.troubled[frame] and weights[track]:
            believed = False
            for column in frames.conditions[frame, track]:
                measuring.discounting |= column[ADDED_NOISE] + column[GATE_WIDENING] > 0
                believed |= column[BELIEVED] > 0
            frames.tracks[frame, track, AGITATION] *= believed


@kernel
def open_tracks(frames: Frames, frame: int) -> None:
    """Until a reading is wild there is one track, and its tables are not kept up."""
    frames.troubled[frame] = 1
    for track in range(frames.tracks.shape[1]):
        for field in range(TRACK_FIELDS):
            frames.tracks[frame, track, field] = 0.0
        for column in frames.conditions[frame, track]:
            for field in range(CONDITION_FIELDS):
                column[field] = 0.0
    own = frames.tracks[frame, frames.leader[frame]]
    own[TRACK_WEIGHT], own[LEAST_WEIGHT], own[TESTED] = 1.0, LEAST_FOR_A_LEADER, NO_SENSOR


@kernel
def _best_edge(measuring: Measuring, track: int) -> int:
    edges, best, least = measuring.edges, -1, np.inf
    for edge in range(edges.count):
        if edges.track[edge] == track and edges.weight[edge] > 0:
            cost = measuring.misfit[edge] + np.log(measuring.spread[edge])
            cost -= 2 * np.log(edges.weight[edge])
            best, least = (edge, cost) if cost < least else (best, least)
    return best


@kernel
def _observe_sensors(measuring: Measuring, frame: int, edge: int) -> float:
    """By the best edge of a track; returns what to add to the misfit of all its edges."""
    track, correction = measuring.edges.track[edge], 0.0
    measuring.excused[track] = 0.0
    for sensor in range(len(measuring.system.sensing.backed)):
        own = observe_sensor(measuring, frame, edge, sensor)
        measuring.observed[track, sensor] = not np.isnan(own)
        correction += 0.0 if np.isnan(own) else own
    return correction


@kernel
def judge_tracks(measuring: Measuring, frame: int) -> None:
    """Each edge was weighed by one Gaussian for each sensor. This puts in its place the mixture of
    that sensor's conditions."""
    edges = measuring.edges
    for track in range(len(measuring.best_edge)):
        best = measuring.best_edge[track] = _best_edge(measuring, track)
        correction = _observe_sensors(measuring, frame, best) if best >= 0 else 0.0
        for edge in range(edges.count):
            measuring.misfit[edge] += correction if edges.track[edge] == track else 0.0


@kernel
def notice_trouble(measuring: Measuring, frame: int, edge: int) -> None:
    """For a frame that began with none: opens an episode if the edge found a sensor wild."""
    for row in range(measuring.system.sensors):
        if abs(measuring.surprise[edge, row]) > measuring.gate_squared:
            open_tracks(measuring.frames, frame)
            _observe_sensors(measuring, frame, edge)
            return


@kernel
def _age_rival(measuring: Measuring, frame: int, track: int) -> float:
    """Returns a factor for its weight. The leader must put the rival's readings down to a shift
    that began when the rival did, however long its own episode has lasted."""
    frames, own = measuring.frames, measuring.frames.tracks[frame, track]
    sensor = int(own[TESTED])
    own[RIVAL_SAMPLES] += 1
    if sensor == NO_SENSOR or not measuring.observed[track, sensor]:
        return 1.0
    own[RIVAL_READINGS] += 1
    starts = measuring.system.sensing.starts
    first = starts[sensor]
    lasted = frames.conditions[frame, frames.leader[frame], first, LASTED] - 1
    if is_disturbed(frames.conditions[frame, track, first]):  # it has an episode to pay for too
        columns = frames.conditions[frame, frames.leader[frame]][first : starts[sensor + 1]]
        lags = frames.conditions[frame, track, first, BELIEVED] > 0 and is_correlated(columns)
        return 1 / goes_on(own[RIVAL_READINGS]) if lags else 1.0
    return goes_on(max(lasted, own[RIVAL_READINGS])) / goes_on(own[RIVAL_READINGS])


@kernel
def _agree(measuring: Measuring, frame: int, one: int, other: int) -> bool:
    """Whether two tracks take every sensor the same way, and so have come to the same state."""
    conditions, starts = measuring.frames.conditions[frame], measuring.system.sensing.starts
    for sensor in range(len(starts) - 1):
        mine, theirs = conditions[one, starts[sensor]], conditions[other, starts[sensor]]
        if is_suspect(mine) != is_suspect(theirs):
            return False
        if is_disturbed(mine) and (mine[BELIEVED] > 0) != (theirs[BELIEVED] > 0):
            return False
        for row in range(starts[sensor], starts[sensor + 1] if is_disturbed(mine) else 0):
            apart = conditions[one, row, LAST_ERROR] - conditions[other, row, LAST_ERROR]
            if apart * apart > conditions[one, row, NOISE]:
                return False
    return True


@inline
def _is_spent(measuring: Measuring, frame: int, track: int) -> bool:
    frames, own = measuring.frames, measuring.frames.tracks[frame, track]
    if own[TRACK_WEIGHT] < own[LEAST_WEIGHT] and not _may_return(measuring, frame, track):
        return True
    return own[RIVAL_SAMPLES] >= LEAST_TRIAL and _agree(
        measuring, frame, track, frames.leader[frame]
    )


@kernel
def _may_return(measuring: Measuring, frame: int, track: int) -> bool:
    """A backed sensor whose error ramps up predicts the same readings as an impact does. So they
    cannot refute the track that an impact overtook, for as long as such an error may last."""
    frames, sensing = measuring.frames, measuring.system.sensing
    leader = frames.tracks[frame, frames.leader[frame]]
    sensor = int(leader[TESTED])
    if frames.tracks[frame, track, LEAST_WEIGHT] != LEAST_FOR_A_LEADER or sensor == NO_SENSOR:
        return False
    own = frames.conditions[frame, track, sensing.starts[sensor]]
    moved = leader[RIVAL_KIND] >= IMPACT and sensing.backed[sensor]
    return bool(moved and is_disturbed(own) and own[LASTED] < longest_wait(own))


@kernel
def sum_tracks(measuring: Measuring, frame: int) -> None:
    """Scales the edges' weights to sum to one, and adds them up by track."""
    edges, tracks, total = measuring.edges, measuring.frames.tracks[frame], 0.0
    for edge in range(edges.count):
        total += edges.weight[edge]
    for track in range(len(tracks)):
        tracks[track, TRACK_WEIGHT] = 0.0
    for edge in range(edges.count):
        edges.weight[edge] /= total
        tracks[edges.track[edge], TRACK_WEIGHT] += edges.weight[edge]
    for track in range(len(tracks)):
        edges.track_weight[track] = tracks[track, TRACK_WEIGHT]


@kernel
def scale_track(measuring: Measuring, track: int, factor: float) -> None:
    for edge in range(measuring.edges.count):
        measuring.edges.weight[edge] *= factor if measuring.edges.track[edge] == track else 1.0


@kernel
def settle_tracks(measuring: Measuring, frame: int) -> int:
    """Once the edges are weighed: finds the leader, drops the tracks that are spent, and returns
    the leader's best edge."""
    frames, tracks = measuring.frames, measuring.frames.tracks[frame]
    for track in range(len(tracks)):
        if measuring.best_edge[track] >= 0:
            scale_track(measuring, track, _age_rival(measuring, frame, track))
    sum_tracks(measuring, frame)
    for track in range(len(tracks)):
        if tracks[track, TRACK_WEIGHT] > tracks[frames.leader[frame], TRACK_WEIGHT]:
            frames.leader[frame], tracks[track, LEAST_WEIGHT] = track, LEAST_FOR_A_LEADER
    leader, troubled = frames.leader[frame], False
    for track in range(len(tracks)):
        if track != leader and tracks[track, TRACK_WEIGHT] > 0:
            spent = _is_spent(measuring, frame, track)
            lift = max(tracks[track, LEAST_WEIGHT] / max(tracks[track, TRACK_WEIGHT], TINY), 1.0)
            scale_track(measuring, track, 0.0 if spent else lift)
            troubled |= not spent
    sum_tracks(measuring, frame)
    for column in frames.conditions[frame, leader]:
        troubled |= column[LASTED] > 0
    frames.troubled[frame] = troubled
    frames.excuse[frame] = measuring.excused[leader] / 2
    frames.log_likelihood[frame] -= frames.excuse[frame]
    return measuring.best_edge[leader]
