"""Finding the system again: wild readings may be right, and the track wrong."""

from hybridest.arrays import Vector
from hybridest.native.kernels import kernel
from hybridest.native.matrices import add_outer, clear, dot, quadratic
from hybridest.native.record import Record
from hybridest.smoothing.forward.edges import normalise
from hybridest.smoothing.forward.measure import Measuring, drop_if_broken, measure
from hybridest.smoothing.forward.predict import Predicting, add_births
from hybridest.smoothing.frames import RECOVERY

# A recovery starts this far behind, so that it takes a few readings that agree to overturn a track.
RECOVERY_WEIGHT = 1e-5


class Recovering(Record):
    predicting: Predicting
    measuring: Measuring
    wide_variance: float = 0.0
    along: Vector


@kernel
def _doubt_after_wild_readings(recovering: Recovering, frame: int, edge: int) -> None:
    """Finds a covariance under which this edge's wild readings are ordinary."""
    measuring = recovering.measuring
    frames, doubt = measuring.frames, measuring.frames.doubt[frame]
    covariance, inflation = frames.edge_covariance[frame, edge], 0.0
    clear(doubt)
    for sensor in range(measuring.system.sensors):
        normal, squared = frames.normal[frame, edge, sensor], measuring.residual[edge, sensor] ** 2
        wild = abs(measuring.surprise[edge, sensor]) > measuring.gate_squared
        if wild and squared < 1e250 and dot(normal, normal) > 0:
            add_outer(doubt, 4 * squared / dot(normal, normal) ** 2, normal, normal)
            explained = quadratic(covariance, normal, recovering.along)
            inflation = max(inflation, 100 * squared / max(explained, 1e-20 * squared))
    for k in range(measuring.system.states):
        doubt[k, k] += min(inflation * covariance[k, k], recovering.wide_variance)


@kernel
def add_recoveries(recovering: Recovering, frame: int, dt: float, best: int) -> None:
    """`best` is the heaviest edge, which found some readings wild."""
    measuring, edges = recovering.measuring, recovering.measuring.edges
    first, weight, total = edges.count, edges.weight, 1.0
    _doubt_after_wild_readings(recovering, frame, best)
    add_births(recovering.predicting, frame, dt, RECOVERY, RECOVERY_WEIGHT)
    for edge in range(first, edges.count):
        measure(measuring, frame, edge)
        drop_if_broken(measuring, frame, edge)
        total += weight[edge]
    normalise(edges, total)
