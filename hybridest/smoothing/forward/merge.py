"""Merging a frame's edges into a bounded set of hypotheses.

Within a mode, the pair whose merging loses least goes first, by Runnalls' bound (2007):
w log det P − wᵢ log det Pᵢ − wⱼ log det Pⱼ. The determinants are taken over the diagonals.
"""

from typing import Any

import numpy as np

from hybridest.arrays import (
    Array3,
    Ints,
    Matrix,
    StateMatrices,
    StateVector,
    StateVectors,
    Vector,
    aligned,
    ints,
)
from hybridest.dynamics.space import difference, shift
from hybridest.native.exponents import rough_log2
from hybridest.native.kernels import inline, kernel, piece
from hybridest.native.matrices import (
    add_outer,
    add_scaled,
    clear,
    combine,
    copy,
    padded,
    subtract,
    symmetrise,
)
from hybridest.native.quads import (
    fused,
    load,
    pointer,
    splat,
    store,
)
from hybridest.native.record import Record
from hybridest.smoothing.forward.edges import Edges, least_weight_of
from hybridest.smoothing.frames import BIRTHS, Frames


class Merging(Record):
    """A group is some edges of one mode, as one Gaussian."""

    frames: Frames
    edges: Edges
    modes: int
    per_mode: int
    room: int  # in a mode, for groups that must stay apart
    merge_below: float  # pairs this cheap are merged even when there is room for both

    weight: Vector
    survival: Vector
    first_edge: Ints
    any_differ: int = 0
    mean: StateVectors
    covariance: StateMatrices
    mean_t: Matrix  # by state, then group
    variance_t: Matrix
    own: Vector  # w log det P, or −∞ once it is gone
    volume: Matrix
    merged: Matrix  # by pair, on and below the diagonal

    floor: StateVector
    origin: StateVector
    apart: StateVector


def new_merging(frames: Frames, edges: Edges, modes: int, merge_below: float) -> Merging:
    most, (hypotheses, size) = padded(len(edges.mode)), frames.mean.shape[1:]
    return Merging.with_scratch(
        size,
        frames=frames,
        edges=edges,
        modes=modes,
        per_mode=frames.per_mode,
        room=hypotheses // modes,
        merge_below=merge_below,
        weight=aligned(most),
        survival=np.zeros(most),
        first_edge=ints(most),
        mean=aligned(most, size),
        covariance=aligned(most, size, size),
        mean_t=aligned(size, most),
        variance_t=aligned(size, most),
        own=np.zeros(most),
        volume=aligned(most, most),
        merged=aligned(most, most),
    )


@inline
def _note_diagonal(merging: Merging, group: int) -> None:
    for k in range(len(merging.floor)):
        merging.mean_t[k, group] = merging.mean[group, k]
        merging.variance_t[k, group] = abs(merging.covariance[group, k, k]) + merging.floor[k]


@inline
def _merged_variance(means: Any, variances: Any, row: int, group: int, at: int, share: Any) -> Any:
    apart = splat(means[row + group]) - load(means, row + at)
    other = fused(share * apart, apart, load(variances, row + at))
    return fused(share, splat(variances[row + group]), (splat(1.0) - share) * other)


@inline
def _price(merging: Merging, first: int, last: int, others: int) -> None:
    """Rows first..last-1 of `merged`, to the diagonal or else to `others`: each pair's w log det P.

    The logarithms have a loop of their own, so that the processor overlaps them.
    """
    width, weights, merged = len(merging.weight), pointer(merging.weight), pointer(merging.merged)
    means, variances = pointer(merging.mean_t), pointer(merging.variance_t)
    for k in range(0, len(merging.floor), 4):
        for group in range(first, last):
            mine = splat(merging.weight[group])
            for at in range(0, max(group + 1, others), 4):
                share = mine / (mine + load(weights, at))
                a = _merged_variance(means, variances, k * width, group, at, share)
                b = _merged_variance(means, variances, (k + 1) * width, group, at, share)
                c = _merged_variance(means, variances, (k + 2) * width, group, at, share)
                d = _merged_variance(means, variances, (k + 3) * width, group, at, share)
                store(pointer(merging.volume), group * width + at, (a * b) * (c * d))
        for group in range(first, last):
            mine = splat(merging.weight[group])
            for at in range(0, max(group + 1, others), 4):
                place, total = group * width + at, mine + load(weights, at)
                own = total * rough_log2(load(pointer(merging.volume), place))
                store(merged, place, own + load(merged, place) if k else own)
    for group in range(first, last):  # with itself, a group has twice its weight
        merging.own[group] = merging.merged[group, group] / 2


@inline
def _differ(merging: Merging, i: int, j: int) -> bool:
    """Whether no one Gaussian stands for both: their tracks or their vague directions differ."""
    edges, one, other = merging.edges, merging.first_edge[i], merging.first_edge[j]
    return edges.vague[one] != edges.vague[other] or edges.track[one] != edges.track[other]


@kernel
def _price_apart(merging: Merging, groups: int) -> None:
    """Those that differ are merged as a last resort, lightest first."""
    weight, own = merging.weight, merging.own
    for i in range(1, groups):
        for j in range(i):
            if _differ(merging, i, j):
                merging.merged[i, j] = 1e6 * (1 + min(weight[i], weight[j])) + own[i] + own[j]


@inline
def _cheapest_pair(merging: Merging, groups: int) -> tuple[int, int, float]:
    """The first two that are left, if no cost is a number."""
    own, best, least = merging.own, -1, np.inf
    for i in range(1, groups):
        costs, mine = merging.merged[i], own[i]
        for j in range(i):
            cost = costs[j] - (mine + own[j])
            best, least = (i << 16 | j) if cost < least else best, cost if cost < least else least
    if best >= 0:
        return best & 0xFFFF, best >> 16, least
    kept = gone = -1
    for group in range(groups - 1, -1, -1):
        kept, gone = (group, kept) if merging.weight[group] > 0 else (kept, gone)
    return kept, gone, least


@kernel
def _merge(merging: Merging, frame: int, kept: int, gone: int) -> None:
    total, apart = merging.weight[kept] + merging.weight[gone], merging.apart
    mine, theirs = merging.weight[kept] / total, merging.weight[gone] / total
    mean, covariance = merging.mean[kept], merging.covariance[kept]
    subtract(apart, merging.mean[gone], mean)
    add_scaled(mean, theirs, apart)
    combine(covariance, mine, covariance, theirs, merging.covariance[gone])
    add_outer(covariance, mine * theirs, apart, apart)
    merging.survival[kept] = mine * merging.survival[kept] + theirs * merging.survival[gone]
    merging.weight[kept], merging.weight[gone] = total, 0.0
    # The heavier list stays in front, so that a hypothesis's first edge is its main one.
    front, back = (kept, gone) if mine >= theirs else (gone, kept)
    links, last = merging.frames.next_edge[frame], merging.first_edge[front]
    while links[last] >= 0:
        last = links[last]
    links[last] = merging.first_edge[back]
    merging.first_edge[kept] = merging.first_edge[front]


@kernel
def _merge_groups(merging: Merging, frame: int, groups: int) -> None:
    weight, floor, heaviest = merging.weight, merging.floor, 0
    for group in range(groups):
        heaviest = group if weight[group] > weight[heaviest] else heaviest
    for k in range(len(floor)):  # a state known exactly must not make every cost infinite
        floor[k] = 1e-3 * abs(merging.covariance[heaviest, k, k])
        for group in range(0 if floor[k] else groups):
            floor[k] = max(floor[k], 1e-20 * merging.covariance[group, k, k])
        floor[k] += 1e-70
    for group in range(groups):
        _note_diagonal(merging, group)
    _price(merging, 0, groups, 0)
    for left in range(groups, 1, -1):
        if merging.any_differ:
            _price_apart(merging, groups)
        kept, gone, least = _cheapest_pair(merging, groups)
        if left <= merging.per_mode and not least < merging.merge_below * min(
            weight[kept], weight[gone]
        ):
            return
        if merging.any_differ and _differ(merging, kept, gone):
            if left <= merging.room:
                return
            lighter = gone if weight[gone] < weight[kept] else kept
            weight[lighter], merging.own[lighter] = 0.0, -np.inf
            continue
        _merge(merging, frame, kept, gone)
        merging.own[gone] = -np.inf
        if left - 1 <= merging.per_mode and merging.merge_below <= 0:
            return
        _note_diagonal(merging, kept)
        _price(merging, kept, kept + 1, groups)
        for later in range(kept + 1, groups):
            merging.merged[later, kept] = merging.merged[kept, later]


@kernel
def _merge_about_heaviest(merging: Merging, frame: int, groups: int) -> None:
    """Rotations and angles are merged as steps from one of them."""
    space, origin, heaviest = merging.frames.space, merging.origin, 0
    for group in range(groups):
        heaviest = group if merging.weight[group] > merging.weight[heaviest] else heaviest
    copy(origin, merging.mean[heaviest])
    for group in range(groups):
        difference(space, merging.mean[group], merging.mean[group], origin)
    _merge_groups(merging, frame, groups)
    for group in range(groups):
        copy(merging.apart, merging.mean[group])
        copy(merging.mean[group], origin)
        shift(space, merging.mean[group], 1.0, merging.apart)


@piece
def merge_edges(merging: Merging, frame: int) -> None:
    """The edges' weights must sum to one."""
    frames, edges, count = merging.frames, merging.edges, 0
    any_vague = 0
    for edge in range(edges.count):
        any_vague |= edges.vague[edge]
    merging.any_differ = any_vague | frames.troubled[frame]
    for mode in range(merging.modes):
        groups = 0
        for edge in range(edges.count):
            if edges.mode[edge] == mode and edges.weight[edge] > least_weight_of(edges, edge):
                frames.next_edge[frame, edge], merging.first_edge[groups] = -1, edge
                merging.weight[groups] = edges.weight[edge]
                merging.survival[groups] = edges.survival[edge]
                copy(merging.mean[groups], frames.edge_mean[frame, edge])
                if edges.count > 1:
                    copy(merging.covariance[groups], frames.edge_covariance[frame, edge])
                groups += 1
        if groups > merging.per_mode or (groups > 1 and merging.merge_below > 0):
            if frames.space.flat:
                _merge_groups(merging, frame, groups)
            else:
                _merge_about_heaviest(merging, frame, groups)
        for group in range(groups):
            weight, edge = merging.weight[group], merging.first_edge[group]
            if weight == 0:
                continue
            frames.mode[frame, count], frames.weight[frame, count] = mode, weight
            frames.survival[frame, count] = merging.survival[group]
            frames.track[frame, count] = edges.track[edge]
            frames.first_edge[frame, count], frames.vague[frame, count] = edge, edges.vague[edge]
            if edges.vague[edge]:
                copy(frames.directions[frame, count], edges.directions[edge])
            copy(frames.mean[frame, count], merging.mean[group])
            own = (
                merging.covariance[group]
                if edges.count > 1
                else frames.edge_covariance[frame, edge]
            )
            symmetrise(frames.covariance[frame, count], own)
            while edge >= 0:
                frames.share[frame, edge] = edges.weight[edge] / weight
                edge = frames.next_edge[frame, edge]
            count += 1
    frames.count[frame], frames.any_vague[frame] = count, any_vague != 0


@kernel
def trace_ancestry(frames: Frames, all_routes: Array3, frame: int, previous: int) -> None:
    """Row h of the frame's ancestry: where the weight of hypothesis h came from."""
    modes, count = all_routes.shape[1], frames.count[previous]
    pooled, origins = frames.pooled[frame], frames.mode[previous]
    for h in range(frames.count[frame]):
        row, edge = frames.ancestry[frame, h], frames.first_edge[frame, h]
        clear(row)
        while edge >= 0:
            share, kind, source = (
                frames.share[frame, edge],
                frames.kind[frame, edge],
                frames.source[frame, edge],
            )
            if kind < BIRTHS:
                routes, mode, share = (
                    all_routes[kind],
                    source - kind * modes,
                    share / frames.birth_weight[frame, source],
                )
                for k in range(count):
                    row[k] += share * pooled[kind, k] * routes[origins[k], mode]
            else:
                row[source] += share
            edge = frames.next_edge[frame, edge]
