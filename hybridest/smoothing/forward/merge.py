"""Merging a frame's edges into a bounded set of hypotheses.

Within a mode, the pair whose merging loses least goes first, by Runnalls' bound (2007):
w log det P − wᵢ log det Pᵢ − wⱼ log det Pⱼ. The determinants are taken over the diagonals.
"""

import numpy as np

from hybridest.arrays import Array3, Ints, Matrix, Vector, aligned, ints
from hybridest.dynamics.space import difference, shift
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add_outer,
    add_scaled,
    clear,
    combine,
    copy,
    subtract,
    symmetrise,
)
from hybridest.native.quads import (
    fused,
    gather,
    lane_product,
    load,
    magnitude,
    pointer,
    rough_log2,
    splat,
    store,
)
from hybridest.native.record import Record
from hybridest.smoothing.forward.edges import Edges
from hybridest.smoothing.frames import BIRTHS, Frames


class Merging(Record):
    """A group is some edges of one mode, as one Gaussian."""

    frames: Frames
    edges: Edges
    modes: int
    per_mode: int
    merge_below: float  # pairs this cheap are merged even when there is room for both

    weight: Vector
    survival: Vector
    log_volume: Vector
    first_edge: Ints
    any_vague: int = 0
    mean: Matrix
    variance: Matrix
    covariance: Array3
    cost: Matrix  # by pair, below the diagonal

    floor: Vector
    origin: Vector
    apart: Vector


def new_merging(frames: Frames, edges: Edges, modes: int, merge_below: float) -> Merging:
    most, (hypotheses, size) = len(edges.mode), frames.mean.shape[1:]
    return Merging.with_scratch(
        size,
        frames=frames,
        edges=edges,
        modes=modes,
        per_mode=hypotheses // modes,
        merge_below=merge_below,
        weight=np.zeros(most),
        survival=np.zeros(most),
        log_volume=np.zeros(most),
        first_edge=ints(most),
        mean=aligned(most, size),
        variance=aligned(most, size),
        covariance=aligned(most, size, size),
        cost=np.zeros((most, most)),
    )


@inline
def _log_volume(merging: Merging, i: int, j: int, share: float, size: int) -> float:
    """Of groups i and j merged, with `share` of the weight in i."""
    total = 0.0
    means, variances = pointer(merging.mean), pointer(merging.variance)
    for at in range(0, size, 4):
        apart = load(means, i * size + at) - load(means, j * size + at)
        other = fused(splat(share) * apart, apart, load(variances, j * size + at))
        merged = fused(splat(share), load(variances, i * size + at), splat(1 - share) * other)
        total += rough_log2(lane_product(merged))
    return total


@inline
def _describe_of_size(merging: Merging, group: int, others: int, size: int) -> None:
    """Refreshes the group's volume, and its cost of merging with each of the first `others`."""
    floor, weight, volume = merging.floor, merging.weight, merging.log_volume
    own, variances = pointer(merging.covariance), pointer(merging.variance)
    for k in range(0, size, 4):
        store(
            variances,
            group * size + k,
            magnitude(gather(own, (group * size + k) * size + k, size + 1))
            + load(pointer(floor), k),
        )
    volume[group] = _log_volume(merging, group, group, 1.0, size)
    for other in range(others):
        if other != group and weight[other] > 0:
            total = weight[group] + weight[other]
            cost = total * _log_volume(merging, group, other, weight[group] / total, size)
            cost -= weight[group] * volume[group] + weight[other] * volume[other]
            merging.cost[max(group, other), min(group, other)] = cost


@inline
def _differ(merging: Merging, i: int, j: int) -> bool:
    """Whether they are vague in different directions, so that no one Gaussian stands for both."""
    vague = merging.edges.vague
    return vague[merging.first_edge[i]] != vague[merging.first_edge[j]]


@kernel
def _describe(merging: Merging, group: int, others: int) -> None:
    if merging.mean.shape[1] == 4:
        _describe_of_size(merging, group, others, 4)
    else:
        _describe_of_size(merging, group, others, merging.mean.shape[1])
    for other in range(others if merging.any_vague else 0):
        if merging.weight[other] > 0 and _differ(
            merging, group, other
        ):  # a last resort, lightest first
            lighter = min(merging.weight[group], merging.weight[other])
            merging.cost[max(group, other), min(group, other)] = 1e6 * (1 + lighter)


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
        _describe(merging, group, group)
    for left in range(groups, 1, -1):
        kept, gone, least = -1, -1, np.inf
        for i in range(1, groups):
            for j in range(i if weight[i] > 0 else 0):
                if weight[j] > 0 and (kept < 0 or merging.cost[i, j] < least):
                    kept, gone, least = j, i, merging.cost[i, j]
        if left <= merging.per_mode and not least < merging.merge_below * min(
            weight[kept], weight[gone]
        ):
            return
        if merging.any_vague and _differ(merging, kept, gone):
            weight[gone if weight[gone] < weight[kept] else kept] = 0.0
            continue
        _merge(merging, frame, kept, gone)
        if left - 1 > merging.per_mode or merging.merge_below > 0:
            _describe(merging, kept, groups)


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


@kernel
def merge_edges(merging: Merging, frame: int) -> None:
    """The edges' weights must sum to one."""
    frames, edges, count = merging.frames, merging.edges, 0
    merging.any_vague = 0
    for edge in range(edges.count):
        merging.any_vague |= edges.vague[edge]
    for mode in range(merging.modes):
        groups = 0
        for edge in range(edges.count):
            if edges.mode[edge] == mode and edges.weight[edge] > edges.least_weight:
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
    frames.count[frame], frames.any_vague[frame] = count, merging.any_vague != 0


@kernel
def trace_ancestry(frames: Frames, all_routes: Array3, frame: int, previous: int) -> None:
    """Row h of the frame's ancestry: where the weight of hypothesis h came from."""
    modes, count = all_routes.shape[1], frames.count[previous]
    weights, origins = frames.weight[previous], frames.mode[previous]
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
                    row[k] += share * weights[k] * routes[origins[k], mode]
            else:
                row[source] += share
            edge = frames.next_edge[frame, edge]
