"""The covariance that a rival track adds to the leader's: enough to explain the tested readings."""

from hybridest.arrays import Flags, StateVector
from hybridest.dynamics.space import difference
from hybridest.native.kernels import kernel
from hybridest.native.matrices import add_outer, clear, copy, dot, quadratic
from hybridest.native.record import Record
from hybridest.smoothing.forward.measuring import Measuring
from hybridest.smoothing.forward.predict import Predicting
from hybridest.smoothing.forward.start import ANY_TURN, WIDE_TURN, Starting, age_the_prior
from hybridest.smoothing.frames import UNKNOWN
from hybridest.smoothing.track_fields import (
    MANOEUVRE,
    NO_RIVAL,
    NO_SENSOR,
    RETURN,
    SHIFT,
)

# A state's doubt is this many times what would just explain the reading. The reading that calls a
# rival does not weigh it, so too much costs little.
MARGIN = 10.0
# A state is read by a row if it has this share of the largest term in the row's variance.
READ = 0.1


class Challenging(Record):
    predicting: Predicting
    measuring: Measuring
    starting: Starting
    tested: Flags  # by row: the rival in hand is to explain it

    # Of the rival in hand.
    kind: int = NO_RIVAL
    sensor: int = NO_SENSOR
    odds: float = 0.0
    long: int = 0  # the disagreement has lasted long enough for a bias to be doubted
    read: StateVector  # 1 for each state that a tested row reads
    along: StateVector


@kernel
def _doubt_for_row(challenging: Challenging, frame: int, edge: int, row: int) -> None:
    """A state is doubted as far as the row's error could be its doing, going by their covariance.
    A lasting state with a prior is read only if nothing else is."""
    measuring, along, limited = (
        challenging.measuring,
        challenging.along,
        challenging.starting.limited,
    )
    whole, normal = measuring.edges.whole, measuring.frames.normal[frame, edge, row]
    doubt, states = measuring.frames.doubt[frame], measuring.system.states
    error = MARGIN**2 * max(abs(measuring.surprise[edge, row]), 1.0) * measuring.variance[edge, row]
    agitated, long = challenging.predicting.agitated, challenging.long
    explained, largest, any_free = quadratic(whole, normal, along), 0.0, False
    for k in range(states):
        any_free |= normal[k] != 0 and not limited[k]
    for k in range(states):
        largest = max(largest, normal[k] ** 2 * whole[k, k] * (not (any_free and limited[k])))
    for k in range(states):
        read = normal[k] != 0 and normal[k] ** 2 * whole[k, k] >= READ * largest
        if not (agitated[k] or long):
            continue
        if read and not (any_free and limited[k]):
            challenging.read[k] = 1.0
            doubt[k, k] = max(doubt[k, k], error / normal[k] ** 2)
        elif challenging.kind > SHIFT and explained > 0:
            doubt[k, k] = max(doubt[k, k], error * (along[k] / explained) ** 2)


@kernel
def _limit_doubt(challenging: Challenging, frame: int, edge: int) -> None:
    """A bias goes back to its prior at the most, and a rotation stays where it can be
    linearised."""
    starting, frames, read = challenging.starting, challenging.measuring.frames, challenging.read
    doubt, step = frames.doubt[frame], challenging.predicting.doubt_step
    age_the_prior(starting, frame)
    difference(frames.space, challenging.along, starting.mean, frames.edge_mean[frame, edge])
    for k in range(starting.system.states):
        limited = starting.known[k] and not (read[k] or challenging.predicting.agitated[k])
        if limited and doubt[k, k] > starting.covariance[k, k]:
            doubt[k, k], step[k] = starting.covariance[k, k], challenging.along[k]
    for at in frames.space.rotations:
        most = WIDE_TURN if challenging.kind == MANOEUVRE else 0.0
        most = ANY_TURN if read[at] + read[at + 1] + read[at + 2] else most
        widest = max(doubt[at, at], doubt[at + 1, at + 1], doubt[at + 2, at + 2])
        for k in range(at, at + 3):
            doubt[k, k] = min(widest, most**2)


@kernel
def find_doubt(challenging: Challenging, frame: int, edge: int) -> float:
    """The covariance that the rival adds. Returns the worst squared surprise that it explains."""
    measuring, edges, worst = challenging.measuring, challenging.measuring.edges, 0.0
    copy(edges.whole, measuring.frames.edge_covariance[frame, edge])
    for row in range(edges.states if edges.vague[edge] else 0):
        direction = edges.directions[edge, row]
        add_outer(edges.whole, 1.0 * (dot(direction, direction) < UNKNOWN**2), direction, direction)
    clear(challenging.read)
    for row in range(measuring.system.rows):
        if challenging.tested[row] and challenging.kind != RETURN:
            _doubt_for_row(challenging, frame, edge, row)
            worst = max(worst, abs(measuring.surprise[edge, row]))
    _limit_doubt(challenging, frame, edge)
    return worst
