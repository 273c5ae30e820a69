"""A model's parts as kernels see them. Their modes are numbered through, from 0."""

import numpy as np

from hybridest.arrays import Flags, IntMatrix, Ints, Matrix, Vector, ints
from hybridest.dynamics.slopes import jacobian
from hybridest.formula.machine_code import Routine, compile_routines
from hybridest.model.equations import Equations
from hybridest.model.formulas import positions_in, sloping_states
from hybridest.model.readings import CONSTRAINT
from hybridest.model.statistics import Statistics
from hybridest.native.kernels import inline
from hybridest.native.matrices import padded
from hybridest.native.record import Record


class Parts(Record, count=0):
    count: int
    first_selector: int  # in the system's parameters: how much of each mode's flow acts
    most_modes: int
    local_size: int  # room for any part's local states
    jump_size: int  # and for those that a reset moves

    # By part.
    first_mode: Ints
    first_shown: Ints  # without the variants
    local: IntMatrix
    locals: Ints
    moved: Ints  # how many of the local states its modes move
    flows_at: Ints  # each mode's rate of each moved state, with slopes
    has_flows: Flags
    paced: Flags  # it takes a turn only at the samples that bring it something
    overlaps: IntMatrix  # whether it moves a local state of each other part
    rows: Ints  # part after part: its own, then those that it shares
    first_row: Ints
    white: Ints  # its local states, and its rows that use others too
    brought: Flags  # by entry of `rows`: it comes with a sample, and does not hold at all of them
    place: Ints  # by entry of `rows`: its place among those, or −1

    # By mode.
    owner: Ints
    shown: Ints  # within its part
    heavy_tails: Flags
    noise: Matrix
    rate: Vector
    routes: Matrix
    prior: Vector


def new_parts(equations: Equations, statistics: Statistics, size: int) -> Parts:
    graph, parts = equations.graph, equations.parts
    modes, sizes = [len(part.modes) for part in parts], [len(part.local) for part in parts]
    local = ints(len(parts), max(sizes, default=0))
    for row, part in zip(local, parts, strict=True):
        row[: len(part.local)] = part.local
    flows = [[flow[k] for flow in part.flows for k in part.local[: part.moved]] for part in parts]
    routines = [Routine(rates, jacobian(graph, rates, size)) for rates in flows]
    rows = [
        [k for k, row in enumerate(equations.rows) if row.part == p] + part.shared_rows
        for p, part in enumerate(parts)
    ]
    overlaps = [
        [
            not {*one.local[: one.moved]}.isdisjoint(other.local) and one is not other
            for other in parts
        ]
        for one in parts
    ]
    sensed = [sloping_states(graph, row.values) for row in equations.rows]
    beyond = [
        [not sensed[k] <= {*part.local} for k in own] for part, own in zip(parts, rows, strict=True)
    ]
    places = [
        np.where(own, size + np.cumsum(own) - 1, -1)
        for size, own in zip(sizes, beyond, strict=True)
    ]
    brought = [
        row.sensor != CONSTRAINT
        or not equations.unheld_inputs.isdisjoint(positions_in(graph, row.formulas, "input"))
        for row in equations.rows
    ]
    has_flows = [bool(set(rates) - {graph.zero}) for rates in flows]
    paced = [
        any(part.heavy_tails) and any(brought[k] for k in own) and not (flowing or part.transitions)
        for part, own, flowing in zip(parts, rows, has_flows, strict=True)
    ]
    resetting = [part.moved for part in parts if any(one.resets for one in part.transitions)]
    return Parts(
        count=len(parts),
        first_selector=parts[0].selectors[0].position if parts else 0,
        most_modes=max(modes, default=0),
        local_size=padded(max(sizes, default=0) or len(parts[:1])),
        jump_size=max(resetting, default=0),
        first_mode=np.cumsum([0, *modes]),
        first_shown=np.cumsum([0, *(len(part.shown_modes) for part in parts)]),
        local=local,
        locals=np.array(sizes),
        moved=np.array([part.moved for part in parts]),
        flows_at=np.array(compile_routines(graph, routines) if parts else []),
        has_flows=np.array(has_flows),
        paced=np.array(paced),
        brought=np.array([brought[k] for own in rows for k in own]),
        overlaps=np.reshape(overlaps, (len(parts), len(parts))),
        rows=np.array([k for own in rows for k in own]),
        first_row=np.cumsum([0, *map(len, rows)]),
        white=np.array([size + sum(own) for size, own in zip(sizes, beyond, strict=True)]),
        place=np.concatenate([[], *places]),
        owner=np.repeat(np.arange(len(parts)), modes),
        shown=np.array([k for part in parts for k in part.shown]),
        heavy_tails=np.array([k for part in parts for k in part.heavy_tails]),
        noise=statistics.part_noise.copy(),
        rate=statistics.part_rate.copy(),
        routes=statistics.part_routes.copy(),
        prior=statistics.part_prior.copy(),
    )


def small_size(parts: Parts) -> int:
    """Room for any part's local states, its rows, and the changes in the states that it moves."""
    return padded(int(np.max(parts.white + parts.moved, initial=1)))


@inline
def modes_of(parts: Parts, part: int) -> range:
    return range(parts.first_mode[part], parts.first_mode[part + 1])


@inline
def select_mixture(parts: Parts, parameters: Vector, chances: Vector) -> None:
    for mode in range(len(chances)):
        parameters[parts.first_selector + mode] = chances[mode]


@inline
def select_mode(parts: Parts, parameters: Vector, mode: int) -> None:
    for other in modes_of(parts, parts.owner[mode]):
        parameters[parts.first_selector + other] = other == mode


@inline
def selected_mode(parts: Parts, parameters: Vector, part: int) -> int:
    best = parts.first_mode[part]
    for mode in modes_of(parts, part):
        ahead = parameters[parts.first_selector + mode] > parameters[parts.first_selector + best]
        best = mode if ahead else best
    return best
