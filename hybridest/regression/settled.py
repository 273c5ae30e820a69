"""The running sums of a cell's settled points, and the lower bound that they give."""

import numpy as np

from hybridest.arrays import Matrix
from hybridest.native.kernels import inline, kernel
from hybridest.native.quads import pointer
from hybridest.regression.cells import SWITCHING, Cells, is_outer
from hybridest.regression.normal_equations import accumulate, back_substitute, factor_gram, fill
from hybridest.regression.residuals import ROUNDING

SWEEPS = 30


@kernel
def inherit(cells: Cells, depth: int) -> None:
    """Depth 0 holds empty sums, which a node from another worker starts from."""
    cells.constant[depth] = cells.constant[depth - 1]
    cells.anchored_at[depth] = cells.anchored_at[depth - 1]
    to, above = pointer(cells.grams[depth]), pointer(cells.grams[depth - 1])
    for k in range(cells.grams[depth].size):
        to[k] = above[k]
    to, above = pointer(cells.minimiser[depth]), pointer(cells.minimiser[depth - 1])
    for k in range(cells.centre.size):
        to[k] = above[k]


@inline
def _owner(cells: Cells, plain: bool) -> tuple[int, float, float]:
    """The mode of cells.point at the centre, its squared error, and its last output's error."""
    d, point, outputs = cells.centre.shape[1], cells.point, 1 if plain else cells.outputs
    owner, least, signed = 0, np.inf, 0.0
    for mode in range(cells.modes):
        squared = error = 0.0
        for output in range(outputs):
            plane, predicted = mode * outputs + output, 0.0
            for k in range(d):
                predicted += cells.centre[plane, k] * point[k]
            error = point[d + output] - (predicted if plain else predicted / cells.s_centre[plane])
            squared += error * error
        if squared < least:
            owner, least, signed = mode, squared, error
    return owner, least, signed


@inline
def _add_point(cells: Cells, depth: int, plain: bool) -> None:
    """`plain` is a constant: one output, no outer face and no anchor."""
    d, point, features = cells.centre.shape[1], cells.point, cells.features
    owner, squared, error = _owner(cells, plain)
    if cells.loss != SWITCHING and squared >= (cells.epsilon + cells.slack / 2) ** 2:
        cells.constant[depth] += cells.epsilon**cells.loss
    elif cells.loss == 1:  # the last row sums ±(x, y), and the first their sizes
        for k in range(d + 1):
            cells.grams[depth, 0, d, k] += np.copysign(1.0, error) * point[k]
            cells.grams[depth, 0, 0, k] += abs(point[k])
    elif cells.loss != 0 and plain:
        accumulate(cells.grams[depth, owner], point, 1.0)
    elif cells.loss != 0:
        for output in range(cells.outputs):
            plane, features[d] = owner * cells.outputs + output, point[d + output]
            for k in range(d):
                features[k] = point[k]
                features[d] -= cells.anchors[cells.anchored_at[depth], plane, k] * point[k]
            accumulate(cells.grams[depth, plane], features, 1.0)


@kernel
def _add_any_point(cells: Cells, depth: int) -> None:
    _add_point(cells, depth, False)


@kernel
def settle_points(cells: Cells, depth: int, count: int) -> tuple[int, float]:
    """After `pointwise_bound`: returns how many points stay open, and their part of the bound."""
    points, point, open_bound, i = cells.points, cells.point, 0.0, 0
    plain = cells.outputs == 1 and not (cells.any_outer or cells.anchored_at[depth])
    while i < count:
        if not cells.margin[i] >= 0:
            open_bound += cells.nearest[i]
            i += 1
            continue
        count -= 1
        for k in range(len(point)):
            point[k] = points[k, i]
            points[k, i], points[k, count] = points[k, count], point[k]
        cells.margin[i], cells.nearest[i] = cells.margin[count], cells.nearest[count]
        if plain:
            _add_point(cells, depth, True)
        else:
            _add_any_point(cells, depth)
    return count, open_bound


@kernel
def anchor_here(cells: Cells, depth: int, count: int) -> None:
    """Sums the settled points again, counting y from the minimiser. A sum of squares loses the
    digits that its terms have in common."""
    cells.anchored_at[depth], cells.constant[depth] = depth, 0.0
    for plane in range(len(cells.centre)):
        fill(cells.grams[depth, plane], 0.0)
        for k in range(cells.centre.shape[1]):
            cells.anchors[depth, plane, k] = cells.minimiser[depth, plane, k]
    for i in range(count, cells.total):
        for k in range(len(cells.point)):
            cells.point[k] = cells.points[k, i]
        _add_any_point(cells, depth)


@inline
def _find_hull(cells: Cells, plane: int) -> None:
    """A box of coefficients round the plane's cell; or just its centre, if it reaches infinity."""
    least, most = cells.least_factor[plane], cells.most_factor[plane]
    for k in range(len(cells.low)):
        centre, radius = cells.centre[plane, k], cells.radius[plane, k]
        low, high = centre - radius, centre + radius
        if most == np.inf:
            low = high = centre / cells.s_centre[plane]
        elif most != 1:
            low, high = min(low * least, low * most), max(high * least, high * most)
        cells.low[k], cells.high[k] = low, high


@inline
def _linear_bound(cells: Cells, depth: int, sums: Matrix) -> float:
    d, w = len(cells.low), cells.minimiser[depth, 0]
    value, size = sums[d, d], sums[0, d]
    for k in range(d):
        low, high, slope = cells.low[k], cells.high[k], sums[d, k]
        w[k] = high if slope > 0 else low if slope < 0 else (low + high) / 2
        value, size = value - slope * w[k], size + sums[0, k] * max(high, -low)
    cells.lost = size * (cells.rounding + cells.total * ROUNDING)
    cells.value = value + cells.lost
    for k in range(d if is_outer(cells, 0) else 0):
        # The hull's corner may be outside the cell, where the points are not settled.
        inside = cells.centre[0, k] / cells.s_centre[0]
        cells.value, w[k] = cells.value + sums[d, k] * (w[k] - inside), inside
    return max(value - cells.lost, 0.0)


@inline
def _start_from_step(cells: Cells, gram: Matrix) -> None:
    d, step = len(cells.low), cells.step
    for k in range(d):
        step[k] = min(max(step[k], cells.low[k]), cells.high[k])
    for k in range(d):
        slope = -gram[d, k]
        for j in range(d):
            slope += gram[max(j, k), min(j, k)] * step[j]
        cells.gradient[k] = slope


@kernel
def settled_bound(cells: Cells, depth: int, plane: int, precision: float) -> float:
    """Bounds the loss of a plane's settled points over its cell from below, and leaves their loss
    at `cells.minimiser` in `cells.value`. Coordinate descent finds that point, and the tangent
    there makes the bound."""
    gram, w, d = cells.grams[depth, plane], cells.minimiser[depth, plane], len(cells.low)
    low, high, step, gradient = cells.low, cells.high, cells.step, cells.gradient
    anchor, trace = cells.anchors[cells.anchored_at[depth], plane], gram[d, d]
    _find_hull(cells, plane)
    cells.value, cells.lost, cells.off_anchor = 0.0, 0.0, 0
    if cells.loss in (0, 1):
        return _linear_bound(cells, depth, gram)
    for k in range(d):
        w[k], trace = min(max(w[k], low[k]), high[k]), trace + gram[k, k]
        low[k], high[k], step[k] = low[k] - anchor[k], high[k] - anchor[k], w[k] - anchor[k]
    if trace == 0:
        return 0.0
    _start_from_step(cells, gram)
    value = fall = 0.0
    for sweep in range(SWEEPS):
        # Descent crawls when the points cluster, as those of a steep mode do.
        if sweep == (2 if is_outer(cells, plane) else SWEEPS // 2) and _solve_inside(cells, gram):
            _start_from_step(cells, gram)
        for k in range(d):
            if gram[k, k] > 0:
                new = min(max(step[k] - gradient[k] / gram[k, k], low[k]), high[k])
                for j in range(d if new != step[k] else 0):
                    gradient[j] += gram[max(j, k), min(j, k)] * (new - step[k])
                step[k] = new
        value, fall = gram[d, d], 0.0
        for k in range(d):
            value += step[k] * (gradient[k] - gram[d, k])
            fall += 2 * gradient[k] * (step[k] - (low[k] if gradient[k] > 0 else high[k]))
        if fall <= max(precision, 0.02 * value if value > 2e4 * precision else 0.0):
            break
    away, across, whole = gram[d, d], 0.0, gram[d, d]
    for k in range(d):
        w[k] = step[k] + anchor[k]
        away += gram[k, k] * step[k] ** 2
        across += gram[k, k] * (high[k] - low[k]) ** 2
        whole += gram[k, k] * (anchor[k] ** 2 + w[k] ** 2)
    # The sums' rounding tilts the tangent, and the points' own rounding moves each error.
    in_sums = (d + 1) * (cells.total + SWEEPS * d) * ROUNDING * (away + across)
    in_points = (
        4 * cells.rounding * np.sqrt((d + 1) * (whole + across)) * np.sqrt(abs(value) + in_sums)
    )
    cells.lost, cells.off_anchor = 3 * in_sums + in_points, away > 4 * (across + abs(value))
    cells.value = value + cells.lost
    return max(value - fall - cells.lost, 0.0)


@kernel
def _solve_inside(cells: Cells, gram: Matrix) -> bool:
    """Puts the least-squares solution in cells.step, if it is inside the hull."""
    solution = cells.features[: len(cells.step)]
    factor_gram(gram, cells.factor)
    back_substitute(cells.factor, solution)
    for k in range(len(solution)):
        if not cells.low[k] <= solution[k] <= cells.high[k]:
            return False
    for k in range(len(solution)):
        cells.step[k] = solution[k]
    return True
