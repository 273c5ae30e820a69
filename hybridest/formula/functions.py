"""The functions that formulas may call, written in the graph's few operations."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import pairwise

from hybridest.errors import InputError, require
from hybridest.formula import rotations
from hybridest.formula.graph import Graph, Symbol
from hybridest.formula.shaped import (
    Nodes,
    Rotation,
    Value,
    cross,
    describe,
    dot,
    each,
    scaled,
    total,
)


def _norm(graph: Graph, vector: Sequence[int]) -> int:
    return graph.apply(
        "sqrt", total(graph, (graph.apply("pow", k, graph.add(2.0)) for k in vector))
    )


def _other_side(graph: Graph, side: int) -> int:
    below, above = graph.apply("sub", graph.one, side), graph.apply("add", graph.one, side)
    return graph.apply("sqrt", graph.apply("mul", below, above))


def _clip(graph: Graph, x: int, low: int, high: int) -> int:
    return graph.apply("min", graph.apply("max", x, low), high)


def _operation(name: str) -> Callable[..., int]:
    return lambda graph, *operands: graph.apply(name, *operands)


# With the number of arguments. Vectors are taken element by element.
_PLAIN: dict[str, tuple[int, Callable[..., int]]] = {
    **{
        name: (1, _operation(name))
        for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "abs", "sign", "floor")
    },
    **{name: (2, _operation(name)) for name in ("atan2", "min", "max")},
    "asin": (1, lambda graph, x: graph.apply("atan2", x, _other_side(graph, x))),
    "acos": (1, lambda graph, x: graph.apply("atan2", _other_side(graph, x), x)),
    "atan": (1, lambda graph, x: graph.apply("atan2", x, graph.one)),
    "hypot": (2, lambda graph, *sides: _norm(graph, sides)),
    "clip": (3, _clip),
    "known": (1, lambda graph, x: graph.linked(x, [])),
}
_TAKES = {
    "dot": "two vectors of one size",
    "cross": "two vectors of 3",
    "norm": "a vector",
    "interp": "a value, and two vectors of one size with at least 2 numbers",
    "slope": "a number or a vector, and the name of one input or state",
    "rotate": "a rotation and a vector of 3",
    "unrotate": "a rotation and a vector of 3",
    "rotation": "a rotation vector of 3, a quaternion of 4, or an axis and an angle",
    "upright": "a vector of 3",
    "rotvec": "a rotation",
    "inverse": "a rotation",
    "roll": "a rotation",
    "pitch": "a rotation",
    "yaw": "a rotation",
}
FUNCTIONS = (*_PLAIN, "where", *_TAKES)


def _interpolate(graph: Graph, xs: Nodes, ys: Nodes, x: int) -> int:
    """A sum of ramps, so it is level beyond the ends and has no jump."""
    do, terms = graph.apply, [ys[0]]
    for (x0, y0), (x1, y1) in pairwise(zip(xs, ys, strict=True)):
        slope = do("div", do("sub", y1, y0), do("sub", x1, x0))
        terms.append(do("mul", slope, do("sub", _clip(graph, x, x0, x1), x0)))
    return total(graph, terms)


def call_function(graph: Graph, name: str, arguments: Sequence[Value]) -> Value:
    if name in _PLAIN:
        wanted, function = _PLAIN[name]
        if name in ("min", "max", "hypot") and len(arguments) > 2:
            return reduce(lambda a, b: call_function(graph, name, [a, b]), arguments)
        require(
            len(arguments) == wanted,
            f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {len(arguments)}",
        )
        return each(name, partial(function, graph), arguments)
    match name, *arguments:
        case "dot", list() as a, list() as b if len(a) == len(b):
            return dot(graph, a, b)
        case "cross", list() as a, list() as b if len(a) == len(b) == 3:
            return cross(graph, a, b)
        case "norm", list() as a:
            return _norm(graph, a)
        case "interp", _, list() as xs, list() as ys if len(xs) == len(ys) > 1:
            return each(name, partial(_interpolate, graph, xs, ys), arguments[:1])
        case "slope", int() | list(), int() as by if isinstance(leaf := graph.nodes[by], Symbol):
            return each(name, lambda formula: graph.derivative(formula, leaf), arguments[:1])
        case "rotate", Rotation() as turn, list() as a if len(a) == 3:
            return rotations.rotate(graph, turn, a)
        case "unrotate", Rotation() as turn, list() as a if len(a) == 3:
            return rotations.rotate(graph, rotations.inverse(graph, turn), a)
        case "rotation", list() as a if len(a) == 3:
            return rotations.from_vector(graph, a)
        case "rotation", list() as a, int() as angle if len(a) == 3:
            return rotations.about_axis(graph, a, angle)
        case "rotation", list() as a if len(a) == 4:
            unit = scaled(graph, graph.apply("div", graph.one, _norm(graph, a)), a)
            return rotations.from_quaternion(graph, unit)
        case "upright", list() as a if len(a) == 3:
            return rotations.upright(graph, a)
        case "rotvec", Rotation() as turn:
            return rotations.to_vector(graph, turn)
        case "inverse", Rotation() as turn:
            return rotations.inverse(graph, turn)
        case (("roll" | "pitch" | "yaw"), Rotation() as turn):
            return rotations.euler_angles(graph, turn)[("roll", "pitch", "yaw").index(name)]
    given = " and ".join(map(describe, arguments)) or "nothing"
    raise InputError(f"{name} takes {_TAKES[name]}, not {given}")
