"""The harm that a disturbance may have done before it was noticed.

One that creeps in has already dragged the estimate when a reading first turns wild. A filter that
then goes on by its inputs alone would drift off, sure of itself, and disbelieve the sensor when it
is sound again. So each backed sensor's recent corrections are carried by the model and summed,
and their square is added to the variances when the sensor is found to be disturbed.
"""

from hybridest.native.kernels import kernel
from hybridest.native.matrices import add_scaled, clear, dot
from hybridest.smoothing.forward.disturbance import is_disturbed
from hybridest.smoothing.forward.error_statistics import LONGEST_TIME_CONSTANT
from hybridest.smoothing.forward.measuring import Measuring

# The sum's memory, in the filter's time constants. A slower creep would not have turned wild.
MEMORY = 2.0


@kernel
def _admit_drag(measuring: Measuring, frame: int, sensor: int) -> None:
    frames, edges, drag = measuring.frames, measuring.edges, measuring.frames.drag[frame, sensor]
    for edge in range(edges.count):
        for k in range(edges.states if edges.track[edge] == frames.leader[frame] else 0):
            frames.edge_covariance[frame, edge, k, k] += drag[k] ** 2
    clear(drag)


@kernel
def follow_drag(measuring: Measuring, frame: int, previous: int, best: int) -> None:
    """`best` is the leader's best edge."""
    frames, sensing = measuring.frames, measuring.system.sensing
    for sensor in range(frames.drag.shape[1]):
        first, drag, gain = sensing.starts[sensor], frames.drag[frame, sensor], 0.0
        rows = range(first, sensing.starts[sensor + 1] if sensing.backed[sensor] else first)
        for row in rows:
            if frames.precision[frame, best, row] > 0:
                gain = max(gain, measuring.drift_share[row], 1 / LONGEST_TIME_CONSTANT)
        clear(drag)
        for k in range(measuring.edges.states if sensing.backed[sensor] else 0):
            carried = dot(frames.transition[frame, best, k], frames.drag[previous, sensor])
            drag[k] = (1 - gain / MEMORY) * carried
        condition = frames.conditions[frame, frames.leader[frame], first]
        if frames.troubled[frame] and is_disturbed(condition):
            _admit_drag(measuring, frame, sensor)
            continue
        for row in rows:
            precision = frames.precision[frame, best, row]
            # A reading that settles an unknown state has not dragged it.
            if precision > 0 and not measuring.opened[best]:
                innovation = frames.scaled_innovation[frame, best, row] / precision
                add_scaled(drag, innovation, frames.gain[frame, best, row])
