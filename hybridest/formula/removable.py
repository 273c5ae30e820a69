"""Filling in formulas that are 0/0 at a point but smooth through it, such as sin(w)/w.

Near such a point doubles lose every digit of the value and of its slopes. There the formula is
replaced by the polynomial through its values a little way out on either side.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.formula.evaluate import evaluate_graph
from hybridest.formula.graph import Graph, Operation, Symbol

# The polynomial's points, in steps that change no function's argument by more than STEP.
POINTS, STEP = (-2.0, -1.0, 1.0, 2.0), 2e-3
_ALGEBRAIC = {"add", "sub", "neg", "mul", "div", "abs", "min", "max", "sign", "select"}
_ALGEBRAIC |= {"floor", "linked"}
_VANISHING = Symbol("vanishing")


def fill_removable(graph: Graph, formulas: Sequence[int]) -> list[int]:
    """The same formulas, defined wherever they have a limit at the zero of a divisor."""
    divisors = [divisor for k in graph.reachable(formulas) for divisor in _divisors(graph, k)]
    curved = set(graph.reachable(_arguments(graph, formulas)))
    factors = {factor for one in divisors for factor in _factors(graph, one, curved)}
    # A divisor such as 1 − exp(−w/10) vanishes with a factor of its function's argument.
    factors |= {factor for one in _arguments(graph, divisors) for factor in _terms(graph, one)}
    # The largest go first, since filling one in rebuilds all that contains it.
    for factor in sorted(factors, reverse=True):
        freed = _substitute(graph, formulas, {factor: graph.add(_VANISHING)})
        if fills := _fills(graph, freed):
            filled = _substitute(graph, freed, fills)
            formulas = _substitute(graph, filled, {graph.add(_VANISHING): factor})
    return list(formulas)


def _divisors(graph: Graph, index: int) -> Sequence[int]:
    node = graph.nodes[index]
    if isinstance(node, Operation) and node.name == "pow":
        power = graph.nodes[node.operands[1]]
        return node.operands[:1] if isinstance(power, float) and power < 0 else ()
    return node.operands[1:] if isinstance(node, Operation) and node.name == "div" else ()


def _arguments(graph: Graph, formulas: Sequence[int]) -> Iterator[int]:
    """Those of the functions, such as sin and exp, whose arguments have no unit."""
    for node in (graph.nodes[index] for index in graph.reachable(formulas)):
        if not isinstance(node, Operation) or node.name in _ALGEBRAIC:
            continue
        if node.name not in ("pow", "sqrt", "atan2"):
            yield node.operands[0]
        elif node.name == "pow" and graph.symbols(node.operands[1:]):
            yield node.operands[1]


def _multiplied(graph: Graph, index: int) -> Sequence[int]:
    node = graph.nodes[index]
    if isinstance(node, Operation) and node.name in ("mul", "neg", "div", "pow"):
        return node.operands if node.name == "mul" else node.operands[:1]
    return ()


def _factors(graph: Graph, index: int, curved: set[int]) -> list[int]:
    """The largest factors of a divisor that also stand inside a function."""
    if index in curved:
        return [index] if graph.symbols([index]) else []
    return [factor for k in _multiplied(graph, index) for factor in _factors(graph, k, curved)]


def _terms(graph: Graph, index: int) -> list[int]:
    """The formula, its factors, and theirs."""
    inner = [term for k in _multiplied(graph, index) for term in _terms(graph, k)]
    return [index, *inner] if graph.symbols([index]) else []


def _substitute(graph: Graph, formulas: Sequence[int], changes: Mapping[int, int]) -> list[int]:
    new = dict(changes)
    for index in graph.reachable(formulas):
        node = graph.nodes[index]
        if index not in new and isinstance(node, Operation):
            new[index] = graph.add(Operation(node.name, tuple(new[k] for k in node.operands)))
        new.setdefault(index, index)
    return [new[formula] for formula in formulas]


def _fills(graph: Graph, formulas: Sequence[int]) -> dict[int, int]:
    """A replacement for each least part that is undefined at zero and has a limit there."""
    nodes, rng = graph.reachable(formulas), np.random.default_rng(0)
    near = np.r_[0, np.outer(10.0 ** np.arange(4, -13, -1), [1, -1, 0.1, -0.1]).ravel()]
    symbols = sorted(graph.symbols(nodes))
    generic = {symbol: np.full(len(near), rng.uniform(0.6, 0.9)) for symbol in symbols}
    found = evaluate_graph(graph, nodes, generic | {_VANISHING: near})
    tried = {k: np.broadcast_to(values, near.shape) for k, values in zip(nodes, found, strict=True)}
    fills: dict[int, int] = {}
    broken: set[int] = set()
    for index, values in tried.items():
        node = graph.nodes[index]
        if not isinstance(node, Operation) or np.isfinite(values[0]):
            continue
        if any(tried[k][0] == 0 for k in _divisors(graph, index)) or broken & set(node.operands):
            operands = [tried[k] for k in node.operands]
            if _cancels(node.name, values, operands) and _settles(values[1:].reshape(-1, 4)):
                fills[index] = _interpolated(graph, index)
            else:
                broken.add(index)
    return fills


def _cancels(name: str, values: Vector, operands: list[Vector]) -> bool:
    """Whether a zero meets a pole, or two poles meet. Values start at zero and end next to it."""
    if name in ("add", "sub"):
        return bool(abs(values[-1]) <= 1e-6 * abs(operands[0][-1]))
    on_top = operands if name == "mul" else operands[:1] if name == "div" else []
    return any(abs(one[0]) <= 1e-6 * abs(one[len(one) // 2]) for one in on_top)


def _settles(values: Matrix) -> bool:
    """A row holds f(±a) and f(±a/10), for ever smaller a. They must close in on a limit, and stay
    there for as long as rounding leaves them smooth."""
    far, close = values[:, :2], values[:, 2:]
    with np.errstate(all="ignore"):
        size, spread = np.abs(far).max(1), np.ptp(far, axis=1)
        falls = np.abs(close).max(1) <= size / 5
        stays = np.abs(close - far.mean(1)[:, None]).max(1) <= spread + 0.01 * size
        meets = np.ptp(close, axis=1) <= spread / 5 + 1e-4 * size
        closing = (falls | stays) & meets & (size > 0) & (size < np.inf)
    return bool((closing[:-1] & closing[1:]).any())


def _interpolated(graph: Graph, formula: int) -> int:
    do, w = graph.apply, graph.add(_VANISHING)
    slopes = [graph.derivative(one, _VANISHING) for one in _arguments(graph, [formula])]
    slopes = _substitute(graph, [do("abs", k) for k in slopes if k != graph.zero], {w: graph.zero})
    rate = reduce(lambda a, b: do("max", a, b), slopes, graph.add(1e-100))
    step = do("div", graph.add(STEP), rate)
    place, terms = do("div", w, step), []
    for point in POINTS:
        others = [other for other in POINTS if other != point]
        term = _substitute(graph, [formula], {w: do("mul", graph.add(point), step)})[0]
        for factor in (do("sub", place, graph.add(other)) for other in others):
            term = do("mul", term, factor)
        terms.append(do("div", term, graph.add(math.prod(point - other for other in others))))
    inside = do("sub", graph.one, do("abs", place))
    return do("select", inside, reduce(lambda a, b: do("add", a, b), terms), formula)
