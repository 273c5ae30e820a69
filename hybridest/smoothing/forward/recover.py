"""Finding the system again, after a reading or a mode was wrongly disbelieved."""

from hybridest.arrays import StateVector
from hybridest.native.kernels import kernel
from hybridest.native.matrices import add_outer, clear, copy, dot, quadratic
from hybridest.native.record import Record
from hybridest.smoothing.forward.edges import normalise
from hybridest.smoothing.forward.measure import Measuring, measure
from hybridest.smoothing.forward.predict import Predicting, add_births, collapse_modes
from hybridest.smoothing.forward.vague import carry_directions, hold_edges_apart
from hybridest.smoothing.forward.weigh import drop_if_broken
from hybridest.smoothing.frames import RECOVERY, UNKNOWN

# A recovery starts this far behind, so that it takes a few readings that agree to overturn a track.
RECOVERY_WEIGHT = 1e-5
# A mode with no weight left gets this much, once in this many samples, to see if it fits again.
PROBE_WEIGHT, PROBE_EVERY = 1e-7, 100
# Past this squared surprise, the doubt would swamp the digits of the covariance.
FAR_OFF = 1e6


class Recovering(Record):
    predicting: Predicting
    measuring: Measuring
    along: StateVector


@kernel
def _doubt_after_wild_readings(recovering: Recovering, frame: int, edge: int) -> float:
    """Finds a covariance under which this edge's wild readings are ordinary; returns the worst
    squared surprise. A state is doubted as far as it could be to blame, so what the sensor has no
    bearing on is not forgotten."""
    measuring, along = recovering.measuring, recovering.along
    frames, doubt, worst = measuring.frames, measuring.frames.doubt[frame], 0.0
    edges, whole = measuring.edges, measuring.edges.whole
    copy(whole, frames.edge_covariance[frame, edge])
    for row in range(edges.states if edges.vague[edge] else 0):
        direction = edges.directions[edge, row]
        add_outer(whole, 1.0 * (dot(direction, direction) < UNKNOWN**2), direction, direction)
    for sensor in range(measuring.system.rows):
        surprise = abs(measuring.surprise[edge, sensor])
        if not measuring.gate_squared < surprise < 1e200:
            continue
        normal, residual = frames.normal[frame, edge, sensor], measuring.residual[edge, sensor]
        explained = quadratic(whole, normal, along)
        # A sensor that stays wild has shown the doubts so far to be too small.
        margin = 10 * 3.0 ** (max(frames.wild_run[frame, sensor] - 1, 0) % 12)
        for k in range(measuring.system.states):
            if explained > 0:
                doubt[k, k] += (margin * residual * along[k] / explained) ** 2
            elif normal[k]:
                doubt[k, k] += (2 * residual / normal[k]) ** 2
        worst = max(worst, surprise)
    return worst


@kernel
def add_recoveries(
    recovering: Recovering, frame: int, previous: int, best: int, wild: bool
) -> None:
    """`best` is the heaviest edge. The new edges are not weighed by the sample that called them."""
    measuring, predicting = recovering.measuring, recovering.predicting
    frames, edges = measuring.frames, measuring.edges
    first, total = edges.count, 1.0
    clear(frames.doubt[frame])
    worst = _doubt_after_wild_readings(recovering, frame, best) if wild else 0.0
    if measuring.wary or not predicting.spontaneous:  # a rival's distance tells how much to doubt
        collapse_modes(predicting, frame, previous, 0)
    if worst:
        add_births(predicting, frame, previous, RECOVERY, RECOVERY_WEIGHT, False)
    elif not wild:
        chance = PROBE_WEIGHT * measuring.system.modes
        add_births(predicting, frame, previous, RECOVERY, chance, True)
    if frames.any_vague[previous]:
        carry_directions(frames, edges, predicting.routes, frame, previous, first)
    if worst > FAR_OFF:
        hold_edges_apart(frames, edges, predicting.routes, frame, previous, first)
    measuring.wary = 1
    for edge in range(first, edges.count):
        measure(measuring, frame, edge)
        drop_if_broken(measuring, frame, edge)
        total += edges.weight[edge]
    normalise(edges, total)
