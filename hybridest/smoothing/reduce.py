"""Merging a frame's edges into a bounded set of hypotheses.

Within a mode, the pair whose merging loses least goes first, by Runnalls' bound (2007):
w log det P − wᵢ log det Pᵢ − wⱼ log det Pⱼ. The determinants are taken over the diagonals.
"""

import numpy as np

from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import add_outer, combine, copy, transpose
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
from hybridest.smoothing.bank import Bank


@inline
def _log_volume(bank: Bank, i: int, j: int, share: float, size: int) -> float:
    """Of groups i and j merged, with `share` of the weight in i."""
    total = 0.0
    means, variances = pointer(bank.group_mean), pointer(bank.group_variance)
    for at in range(0, size, 4):
        apart = load(means, i * size + at) - load(means, j * size + at)
        other = fused(splat(share) * apart, apart, load(variances, j * size + at))
        merged = fused(splat(share), load(variances, i * size + at), splat(1 - share) * other)
        total += rough_log2(lane_product(merged))
    return total


@inline
def _describe_of_size(bank: Bank, group: int, others: int, size: int) -> None:
    """Refreshes the group's volume, and its cost of merging with each of the first `others`."""
    floor, weight, volume = bank.vectors[7], bank.group_weight, bank.group_log_volume
    own, variances = pointer(bank.group_covariance), pointer(bank.group_variance)
    for k in range(0, size, 4):
        store(
            variances,
            group * size + k,
            magnitude(gather(own, (group * size + k) * size + k, size + 1))
            + load(pointer(floor), k),
        )
    volume[group] = _log_volume(bank, group, group, 1.0, size)
    for other in range(others):
        if other != group and weight[other] > 0:
            total = weight[group] + weight[other]
            cost = total * _log_volume(bank, group, other, weight[group] / total, size)
            cost -= weight[group] * volume[group] + weight[other] * volume[other]
            bank.merge_cost[max(group, other), min(group, other)] = cost


@kernel
def _describe(bank: Bank, group: int, others: int) -> None:
    if bank.group_mean.shape[1] == 4:
        _describe_of_size(bank, group, others, 4)
    else:
        _describe_of_size(bank, group, others, bank.group_mean.shape[1])


@kernel
def _merge(bank: Bank, frame: int, kept: int, gone: int) -> None:
    total, apart = bank.group_weight[kept] + bank.group_weight[gone], bank.vectors[0]
    mine, theirs = bank.group_weight[kept] / total, bank.group_weight[gone] / total
    mean, covariance = bank.group_mean[kept], bank.group_covariance[kept]
    combine(apart, 1.0, bank.group_mean[gone], -1.0, mean)
    combine(mean, 1.0, mean, theirs, apart)
    combine(covariance, mine, covariance, theirs, bank.group_covariance[gone])
    add_outer(covariance, mine * theirs, apart, apart)
    bank.group_survival[kept] = (
        mine * bank.group_survival[kept] + theirs * bank.group_survival[gone]
    )
    bank.group_weight[kept], bank.group_weight[gone] = total, 0.0
    # The heavier list stays in front, so that a hypothesis's first edge is its main one.
    front, back = (kept, gone) if mine >= theirs else (gone, kept)
    links, last = bank.frames.next_edge[frame], bank.group_first[front]
    while links[last] >= 0:
        last = links[last]
    links[last] = bank.group_first[back]
    bank.group_first[kept] = bank.group_first[front]


@kernel
def _merge_groups(bank: Bank, frame: int, groups: int) -> None:
    weight, floor, heaviest = bank.group_weight, bank.vectors[7], 0
    for group in range(groups):
        heaviest = group if weight[group] > weight[heaviest] else heaviest
    for k in range(len(floor)):  # a state known exactly must not make every cost infinite
        floor[k] = 1e-3 * abs(bank.group_covariance[heaviest, k, k]) + 1e-30
    for group in range(groups):
        _describe(bank, group, group)
    for left in range(groups, 1, -1):
        kept, gone, least = -1, -1, np.inf
        for i in range(1, groups):
            for j in range(i if weight[i] > 0 else 0):
                if weight[j] > 0 and (kept < 0 or bank.merge_cost[i, j] < least):
                    kept, gone, least = j, i, bank.merge_cost[i, j]
        if left <= bank.per_mode and not least < bank.merge_below * min(weight[kept], weight[gone]):
            return
        _merge(bank, frame, kept, gone)
        if left - 1 > bank.per_mode or bank.merge_below > 0:
            _describe(bank, kept, groups)


@kernel
def reduce_edges(bank: Bank, frame: int) -> None:
    """The edges' weights must sum to one."""
    frames, count = bank.frames, 0
    for mode in range(len(bank.mode_weight)):
        groups = 0
        for edge in range(bank.edges):
            if bank.edge_mode[edge] == mode and bank.edge_weight[edge] > bank.least_weight:
                frames.next_edge[frame, edge], bank.group_first[groups] = -1, edge
                bank.group_weight[groups] = bank.edge_weight[edge]
                bank.group_survival[groups] = bank.edge_survival[edge]
                copy(bank.group_mean[groups], frames.edge_mean[frame, edge])
                copy(bank.group_covariance[groups], frames.edge_covariance[frame, edge])
                groups += 1
        if groups > bank.per_mode or (groups > 1 and bank.merge_below > 0):
            _merge_groups(bank, frame, groups)
        for group in range(groups):
            weight, edge = bank.group_weight[group], bank.group_first[group]
            if weight == 0:
                continue
            frames.mode[frame, count], frames.weight[frame, count] = mode, weight
            frames.survival[frame, count] = bank.group_survival[group]
            frames.first_edge[frame, count] = edge
            copy(frames.mean[frame, count], bank.group_mean[group])
            covariance = bank.group_covariance[group]
            transpose(bank.matrices[0], covariance)
            combine(frames.covariance[frame, count], 0.5, covariance, 0.5, bank.matrices[0])
            while edge >= 0:
                frames.share[frame, edge] = bank.edge_weight[edge] / weight
                edge = frames.next_edge[frame, edge]
            count += 1
    frames.count[frame] = count
