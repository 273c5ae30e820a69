"""Values that are more than a number: vectors and rotations, as nodes of a graph."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import NamedTuple

from hybridest.errors import require
from hybridest.formula.graph import Graph

Nodes = list[int]


class Rotation(NamedTuple):
    """Both forms are kept, since only the nodes that a formula reaches are ever computed."""

    quaternion: Nodes  # w, x, y, z
    matrix: list[Nodes]


Value = int | Nodes | Rotation


def describe(value: Value) -> str:
    if isinstance(value, Rotation):
        return "a rotation"
    return "a number" if isinstance(value, int) else f"a vector of {len(value)}"


def nodes_of(value: Value) -> Nodes:
    if isinstance(value, Rotation):
        return value.quaternion
    return [value] if isinstance(value, int) else value


def each(name: str, function: Callable[..., int], values: Sequence[Value]) -> Value:
    """The function, element by element. A number goes with every element of a vector."""
    sizes = {len(value) for value in values if isinstance(value, list)}
    require(
        len(sizes) <= 1 and not any(isinstance(value, Rotation) for value in values),
        f"{name} cannot take {' and '.join(map(describe, values))}",
    )
    if not sizes:
        return function(*values)
    size = sizes.pop()
    columns = [value if isinstance(value, list) else nodes_of(value) * size for value in values]
    return [function(*row) for row in zip(*columns, strict=True)]


def product(graph: Graph, *factors: int) -> int:
    if graph.zero in factors:
        return graph.zero
    kept = [factor for factor in factors if factor != graph.one] or [graph.one]
    return reduce(lambda a, b: graph.apply("mul", a, b), kept)


def total(graph: Graph, terms: Iterable[int]) -> int:
    kept = [term for term in terms if term != graph.zero] or [graph.zero]
    return reduce(lambda a, b: graph.apply("add", a, b), kept)


def minus(graph: Graph, a: int, b: int) -> int:
    if b == graph.zero:
        return a
    return graph.apply("neg", b) if a == graph.zero else graph.apply("sub", a, b)


def scaled(graph: Graph, factor: int, vector: Sequence[int]) -> Nodes:
    return [product(graph, factor, one) for one in vector]


def dot(graph: Graph, a: Sequence[int], b: Sequence[int]) -> int:
    return total(graph, (product(graph, x, y) for x, y in zip(a, b, strict=True)))


def cross(graph: Graph, a: Sequence[int], b: Sequence[int]) -> Nodes:
    return [
        minus(graph, product(graph, a[i], b[j]), product(graph, a[j], b[i]))
        for i, j in ((1, 2), (2, 0), (0, 1))
    ]
