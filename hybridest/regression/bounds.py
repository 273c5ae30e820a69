"""Lower bounds over a box of coefficients (Lauer 2018, lemmas 1 to 7).

Within a box, a point is settled if its mode, or its being an inlier or an outlier, cannot change.
Settled points stay settled in smaller boxes, so they go into running sums, and the open ones are
kept at the front of the data.
"""

import numpy as np

from hybridest.arrays import Array4, Matrix, Vector
from hybridest.native.kernels import kernel
from hybridest.native.quads import (
    fused,
    greater,
    lane_sum,
    lesser,
    load,
    magnitude,
    pointer,
    splat,
    store,
)
from hybridest.native.record import Record
from hybridest.regression.normal_equations import accumulate

SWITCHING = -1  # in place of a saturated loss 0, 1 or 2


class Boxes(Record):
    loss: int
    epsilon: float
    slack: float  # how far past epsilon rounding may put an inlier
    original: Matrix  # a row for each regressor, then y; padded to whole quads
    points: Matrix  # the same, reordered
    total: int
    scale: Vector

    # By depth.
    grams: Array4
    constant: Vector
    minimiser: Array4

    node: Vector
    centre: Matrix
    radius: Matrix
    trial: Vector
    nearest: Vector  # by open point: its least error in the box
    margin: Vector  # and, if not negative, that it is settled
    point: Vector
    gradient: Vector


@kernel
def pointwise_bound(boxes: Boxes, count: int, enough: float) -> tuple[float, int]:
    """The sum of the open points' least losses, or a part of it that is `enough`; and how many
    points were visited."""
    (modes, d), stride = boxes.centre.shape, boxes.points.shape[1]
    points, centre, radius = pointer(boxes.points), pointer(boxes.centre), pointer(boxes.radius)
    zero, total = splat(0.0), 0.0
    reach = splat(boxes.epsilon + boxes.slack / 2)
    for at in range(0, count, 4):
        lowest = second = highest = splat(np.inf)
        for mode in range(modes):
            error, spread = load(points, d * stride + at), zero
            for k in range(d):
                x = load(points, k * stride + at)
                error = fused(splat(-centre[mode * d + k]), x, error)
                spread = fused(splat(radius[mode * d + k]), magnitude(x), spread)
            low, high = greater(magnitude(error) - spread, zero), magnitude(error) + spread
            second, lowest = lesser(second, greater(lowest, low)), lesser(lowest, low)
            highest = lesser(highest, high)
        if boxes.loss == SWITCHING:
            margin, loss = second - highest, lowest * lowest
        else:
            inside = reach - highest
            if boxes.loss == 1:  # an inlier is settled only once the sign of its error is
                inside = lesser(inside, lowest - splat(1e-300))
            margin, loss = greater(inside, lowest - reach), lesser(lowest, splat(boxes.epsilon))
            if boxes.loss == 0:
                loss = lesser(greater(lowest - reach, zero) * splat(1e200), splat(1.0))
            elif boxes.loss == 2:
                loss = loss * loss
        store(pointer(boxes.margin), at, margin)
        store(pointer(boxes.nearest), at, loss)
        if at + 4 <= count:
            total += lane_sum(loss)
        else:
            for i in range(at, count):
                total += boxes.nearest[i]
        if total >= enough:
            return total, at + 4
    return total, count


@kernel
def settle_points(boxes: Boxes, depth: int, count: int) -> tuple[int, float]:
    """After `pointwise_bound`: returns how many points stay open, and their part of the bound."""
    (modes, d), points, point, open_bound, i = boxes.centre.shape, boxes.points, boxes.point, 0.0, 0
    while i < count:
        if boxes.margin[i] < 0:
            open_bound += boxes.nearest[i]
            i += 1
            continue
        count -= 1
        for k in range(d + 1):
            point[k] = points[k, i]
            points[k, i], points[k, count] = points[k, count], point[k]
        boxes.margin[i], boxes.nearest[i] = boxes.margin[count], boxes.nearest[count]
        owner, least = 0, np.inf
        for mode in range(modes):
            error = float(point[d])
            for k in range(d):
                error -= boxes.centre[mode, k] * point[k]
            if abs(error) < abs(least):
                owner, least = mode, error
        if boxes.loss != SWITCHING and abs(least) >= boxes.epsilon + boxes.slack / 2:
            boxes.constant[depth] += boxes.epsilon**boxes.loss
        elif boxes.loss == 1:  # the sum of ±(y − w x) is kept in the last row
            for k in range(d + 1):
                boxes.grams[depth, 0, d, k] += np.copysign(1.0, least) * point[k]
        elif boxes.loss != 0:
            accumulate(boxes.grams[depth, owner], point, 1.0)
    return count, open_bound


@kernel
def settled_bound(boxes: Boxes, depth: int, mode: int, precision: float) -> tuple[float, float]:
    """Bounds the loss of a mode's settled points over its box from below, and gives their loss at
    `boxes.minimiser`. Coordinate descent finds that point, and the tangent there makes the
    bound."""
    gram, w, gradient = boxes.grams[depth, mode], boxes.minimiser[depth, 0, mode], boxes.gradient
    centre, radius, d = boxes.centre[mode], boxes.radius[mode], boxes.centre.shape[1]
    if boxes.loss in (0, 1):
        value = size = gram[d, d]
        for k in range(d):
            w[k] = centre[k] + radius[k] * np.sign(gram[d, k])
            value, size = value - gram[d, k] * w[k], abs(size) + abs(gram[d, k] * w[k])
        return max(value - 1e-14 * size, 0.0), value
    for k in range(d):
        w[k] = min(max(w[k], centre[k] - radius[k]), centre[k] + radius[k])
    if gram[d, d] == 0 and gram[0, 0] == 0:
        return 0.0, 0.0
    for k in range(d):
        gradient[k] = -gram[d, k]
        for j in range(d):
            gradient[k] += gram[max(j, k), min(j, k)] * w[j]
    value = fall = size = 0.0
    for _ in range(30):
        for k in range(d):
            if gram[k, k] > 0:
                new = min(
                    max(w[k] - gradient[k] / gram[k, k], centre[k] - radius[k]),
                    centre[k] + radius[k],
                )
                for j in range(d if new != w[k] else 0):
                    gradient[j] += gram[max(j, k), min(j, k)] * (new - w[k])
                w[k] = new
        value, fall, size = gram[d, d], 0.0, gram[d, d]
        for k in range(d):
            value += w[k] * (gradient[k] - gram[d, k])
            fall += 2 * (gradient[k] * (w[k] - centre[k]) + abs(gradient[k]) * radius[k])
            size += gram[k, k] * w[k] * w[k]
        if fall <= max(precision, 0.02 * value if value > 2e4 * precision else 0.0):
            break
    return max(value - fall - 2e-14 * size, 0.0), value


@kernel
def open_cost(boxes: Boxes, w: Matrix, count: int, enough: float) -> float:
    (modes, d), total = w.shape, 0.0
    for i in range(count):
        least = np.inf
        for mode in range(modes):
            error = boxes.points[d, i]
            for k in range(d):
                error -= w[mode, k] * boxes.points[k, i]
            least = min(least, abs(error))
        if boxes.loss == 0:
            total += least > boxes.epsilon + 0.8 * boxes.slack
        else:
            least = min(least, boxes.epsilon)
            total += least if boxes.loss == 1 else least * least
        if total >= enough:
            break
    return total
