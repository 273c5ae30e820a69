"""Rotations in a graph.

A rotation that is a state is kept as three modified Rodrigues parameters: the axis times the
tangent of a quarter of the angle. Its derivatives are not by those, but by a small turn about each
of the world's axes, which is what its covariance is of.
"""

from collections.abc import Sequence

from hybridest.formula.graph import Graph, Symbol
from hybridest.formula.shaped import Nodes, Rotation, cross, dot, minus, product, scaled, total

# Below this squared angle, series stand in for ratios that are 0/0.
SMALL = 1e-6


def from_quaternion(graph: Graph, quaternion: Nodes) -> Rotation:
    """It must have length one."""
    w, *v = quaternion
    twice = scaled(graph, graph.add(2.0), v)
    columns = []
    for axis in _axes(graph):
        across = cross(graph, twice, axis)
        terms = zip(axis, scaled(graph, w, across), cross(graph, v, across), strict=True)
        columns.append([total(graph, one) for one in terms])
    return Rotation(quaternion, _transposed(columns))


def _axes(graph: Graph) -> list[Nodes]:
    return [[graph.one if i == k else graph.zero for i in range(3)] for k in range(3)]


def _transposed(matrix: Sequence[Nodes]) -> list[Nodes]:
    return [list(column) for column in zip(*matrix, strict=True)]


def _hamilton(graph: Graph, p: Nodes, q: Nodes) -> Nodes:
    parts = scaled(graph, p[0], q[1:]), scaled(graph, q[0], p[1:]), cross(graph, p[1:], q[1:])
    w = minus(graph, product(graph, p[0], q[0]), dot(graph, p[1:], q[1:]))
    return [w, *(total(graph, terms) for terms in zip(*parts, strict=True))]


def rotation_state(graph: Graph, first: int) -> Rotation:
    symbols = [Symbol("state", first + k) for k in range(3)]
    kept = [graph.add(symbol) for symbol in symbols]
    factor = graph.apply("div", graph.add(2.0), total(graph, [graph.one, dot(graph, kept, kept)]))
    rotation = from_quaternion(
        graph, [minus(graph, factor, graph.one), *scaled(graph, factor, kept)]
    )
    for symbol, axis in zip(symbols, _axes(graph), strict=True):
        half = [graph.zero, *scaled(graph, graph.add(0.5), axis)]
        graph.set_derivatives(
            rotation.quaternion, symbol, _hamilton(graph, half, rotation.quaternion)
        )
        for column in _transposed(rotation.matrix):
            graph.set_derivatives(column, symbol, cross(graph, axis, column))
    return rotation


def rotate(graph: Graph, rotation: Rotation, vector: Nodes) -> Nodes:
    return [dot(graph, row, vector) for row in rotation.matrix]


def inverse(graph: Graph, rotation: Rotation) -> Rotation:
    w, *v = rotation.quaternion
    return Rotation(
        [w, *(minus(graph, graph.zero, one) for one in v)], _transposed(rotation.matrix)
    )


def compose(graph: Graph, first: Rotation, second: Rotation) -> Rotation:
    columns = [rotate(graph, first, column) for column in _transposed(second.matrix)]
    return Rotation(_hamilton(graph, first.quaternion, second.quaternion), _transposed(columns))


def _near_zero(graph: Graph, squared: int, constant: float, slope: float, otherwise: int) -> int:
    series = total(graph, [graph.add(constant), product(graph, graph.add(slope), squared)])
    return graph.apply("select", minus(graph, graph.add(SMALL), squared), series, otherwise)


def from_vector(graph: Graph, vector: Nodes) -> Rotation:
    """The turn about the vector, by its length."""
    do, squared = graph.apply, dot(graph, vector, vector)
    angle = do("sqrt", squared)
    half = do("mul", graph.add(0.5), angle)
    ratio = _near_zero(graph, squared, 0.5, -1 / 48, do("div", do("sin", half), angle))
    w = _near_zero(graph, squared, 1.0, -1 / 8, do("cos", half))
    return from_quaternion(graph, [w, *scaled(graph, ratio, vector)])


def about_axis(graph: Graph, axis: Nodes, angle: int) -> Rotation:
    do, squared = graph.apply, dot(graph, axis, axis)
    half = do("mul", graph.add(0.5), angle)
    sine = (
        do("sin", half) if squared == graph.one else do("div", do("sin", half), do("sqrt", squared))
    )
    return from_quaternion(graph, [do("cos", half), *scaled(graph, sine, axis)])


def upright(graph: Graph, vector: Nodes) -> Rotation:
    """The least turn that makes the vector point along z. From straight down, it is about x."""
    do, (x, y, z) = graph.apply, vector
    across = dot(graph, [x, y], [x, y])
    length = do("sqrt", dot(graph, vector, vector))
    # length + z, without the cancellation
    w = do("select", z, do("add", length, z), do("div", across, do("sub", length, z)))
    level = [do("select", z, graph.one, graph.zero), do("select", z, graph.zero, graph.one)]
    turn = [do("select", across, *pair) for pair in zip([w, y], level, strict=True)]
    turn += [do("neg", x), graph.zero]
    size = do("sqrt", dot(graph, turn, turn))
    return from_quaternion(graph, [do("div", one, size) for one in turn])


def _shorter_way(graph: Graph, rotation: Rotation) -> Nodes:
    sign = graph.apply("select", rotation.quaternion[0], graph.one, graph.add(-1.0))
    return scaled(graph, sign, rotation.quaternion)


def to_vector(graph: Graph, rotation: Rotation) -> Nodes:
    do, (w, *v) = graph.apply, _shorter_way(graph, rotation)
    squared = dot(graph, v, v)
    sine = do("sqrt", squared)
    ratio = do("div", do("mul", graph.add(2.0), do("atan2", sine, w)), sine)
    return scaled(graph, _near_zero(graph, squared, 2.0, 1 / 3, ratio), v)


def euler_angles(graph: Graph, rotation: Rotation) -> Nodes:
    """Roll, pitch and yaw: turns about the world's x, y and z, in that order."""
    do, m = graph.apply, rotation.matrix
    level = do("sqrt", dot(graph, m[2][1:], m[2][1:]))
    pitch = do("atan2", do("neg", m[2][0]), level)
    return [do("atan2", m[2][1], m[2][2]), pitch, do("atan2", m[1][0], m[0][0])]


def world_rate(graph: Graph, rotation: Rotation, body_rate: Nodes) -> Nodes:
    """A flow's rate, with the slopes of its error: the body's rate alone moves that."""
    return [
        graph.linked(dot(graph, row, body_rate), zip(row, body_rate, strict=True))
        for row in rotation.matrix
    ]


def as_state(graph: Graph, rotation: Rotation) -> Nodes:
    """The three numbers to keep, with the slopes of the turn 2 dq q⁻¹."""
    w, *v = quaternion = _shorter_way(graph, rotation)
    back = scaled(graph, graph.add(2.0), [w, *(minus(graph, graph.zero, one) for one in v)])
    units = [[graph.one if i == k else graph.zero for i in range(4)] for k in range(4)]
    weights = _transposed([_hamilton(graph, unit, back) for unit in units])[1:]
    below = total(graph, [graph.one, w])
    return [
        graph.linked(graph.apply("div", one, below), zip(row, quaternion, strict=True))
        for one, row in zip(v, weights, strict=True)
    ]
