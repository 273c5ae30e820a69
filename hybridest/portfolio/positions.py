"""Branching on which names to hold, and on which side, under any of an account's limits."""

import numpy as np

from hybridest.arrays import Ints, Vector
from hybridest.native.kernels import inline, kernel, vectorised_entry
from hybridest.portfolio.active_set import minimise
from hybridest.portfolio.market import Market
from hybridest.portfolio.program import find_gradient, find_reduced
from hybridest.portfolio.weights import allows
from hybridest.search.frontier import (
    BOUND,
    Frontier,
    assign,
    closes,
    cutoff,
    has_work,
    offer,
    pop,
    push,
)

# A node is its bound, and then one of these for each name. IN is held, on either side.
OUT, FREE, IN, LONG, SHORT = -1.0, 0.0, 1.0, 2.0, 3.0
HOLDINGS = BOUND + 1
NOTHING = 1e-13  # a weight that is zero but for rounding


@kernel
def _load(market: Market, node: Vector, pooling: bool) -> None:
    """Sets up a node's program, to start from market.guess."""
    program, limits, fixed, size = market.program, market.limits, 0, 0
    for name in range(len(market.guess)):
        if node[HOLDINGS + name] >= IN:
            market.held[fixed], fixed = name, fixed + 1
    allows(limits, market.held[:fixed])
    program.slots = max(limits.most - fixed, 1)
    for name in range(len(market.guess)):
        state, group = node[HOLDINGS + name], limits.group[name]
        roomy = fixed < limits.most and limits.count[group] < limits.group_most[group]
        state = LONG if state == IN and not market.shorts else state
        for j in range(market.first[name], market.first[name + 1]):
            program.x[j], program.pooled[j] = 0.0, market.own[name] * (pooling and state == FREE)
            is_long = program.sign[j] > 0
            other_side = state == SHORT if is_long else state == LONG or not market.shorts
            if state == OUT or other_side or (state == FREE and not roomy):
                continue
            least = market.least - market.start[j] if state > IN else 0.0
            program.low[j] = min(max(least, 0.0), market.length[j])
            wanted = program.sign[j] * market.guess[name] - market.start[j]
            program.x[j] = min(max(wanted, program.low[j]), program.high[j])
            program.used[size], size = j, size + 1
    for j in range(len(market.start), len(program.x)):
        program.used[size], size = j, size + 1
    program.size = size


@kernel
def _best_ratio(market: Market, enough: float) -> float:
    """With V the variance and m the net mean, minimises V − λ m for the λ at which 2V = λ m.

    Short of that λ, the tangent there shows that no portfolio's ratio is above 2 √V / λ.
    """
    program, reward, best, bound = market.program, market.reward, 0.0, -np.inf
    low, high, last, last_excess, short = 0.0, np.inf, 0.0, 0.0, 2e-8
    for _ in range(60):
        for j in range(len(program.x)):
            program.cost[j] = -reward * market.gain[j]
        program.offset = -reward * market.base
        least = minimise(market.descent)
        if market.descent.value == np.inf:
            market.value = np.inf
            return max(bound, least) if least == np.inf else bound
        risk, mean = max(program.risk, 1e-300), market.base
        for j in program.used[: program.size]:
            mean += market.gain[j] * program.x[j]
        if least + risk >= 0:
            bound = max(bound, -2 * np.sqrt(risk) / reward * (1 + 1e-13))
        elif (2 - short / 2) * risk >= reward * mean and short < 1e-4:
            short, low, last = 30 * short, 0.0, 0.0  # steep multipliers cost the bound digits
        best = market.value = -mean / np.sqrt(risk)
        if bound >= enough or best - bound <= 5 * short * abs(best) or reward > 1e5:
            break
        excess = (2 - short) * risk - reward * mean
        low, high = (reward, high) if excess > 0 else (low, reward)
        following = (2 - short) * risk / mean if mean > 0 else 16 * reward
        if last and excess != last_excess:
            following = reward - excess * (reward - last) / (excess - last_excess)
        if not low < following < high:
            following = 4 * low if high == np.inf else (low + high) / 2
        last, last_excess, reward = reward, excess, min(following, 16 * reward)
    market.reward = min(max(reward, 1e-3), 1e3)
    return bound


@kernel
def _relax(market: Market, node: Vector, pooling: bool, enough: float) -> float:
    """Returns a lower bound. market.value is the cost of the weights in program.w."""
    _load(market, node, pooling)
    if market.sharpe:
        bound = _best_ratio(market, enough)
    else:
        bound = minimise(market.descent) * market.scale
        market.value = market.descent.value * market.scale
    w = market.program.w
    for name in range(len(w)):
        w[name] *= abs(w[name]) > NOTHING
    return bound


@inline
def _dust(market: Market, node: Vector) -> int:
    """The name whose weight is furthest inside the gap that a least holding leaves; or −1."""
    worst, depth = -1, NOTHING
    for name in range(len(market.guess)):
        size = abs(market.program.w[name])
        if node[HOLDINGS + name] <= IN and min(size, market.least - size) > depth:
            worst, depth = name, min(size, market.least - size)
    return worst


@kernel
def _name_to_branch_on(market: Market, node: Vector) -> int:
    """−1 if the weights meet every limit."""
    w, held, largest = market.program.w, 0, -1
    for name in range(len(w)):
        if w[name]:
            market.held[held], held = name, held + 1
            if node[HOLDINGS + name] == FREE and (largest < 0 or abs(w[name]) > abs(w[largest])):
                largest = name
    return _dust(market, node) if allows(market.limits, market.held[:held]) else largest


@kernel
def _explore(market: Market, frontier: Frontier) -> None:
    node, program, descent = market.node, market.program, market.descent
    while has_work(frontier):
        pop(frontier, node)
        if closes(frontier, node[BOUND]):
            continue
        descent.steps, enough = 0, cutoff(frontier)
        node[BOUND] = max(node[BOUND], _relax(market, node, False, enough))
        assign(market.guess, program.w)
        name, size = _name_to_branch_on(market, node), program.size
        if name < 0 and node[BOUND] < enough:
            offer(frontier, market.value, program.w)
            frontier.floor = min(frontier.floor, node[BOUND])
        elif node[BOUND] < enough and market.own[name] > 0 and node[HOLDINGS + name] == FREE:
            node[BOUND] = max(node[BOUND], _relax(market, node, True, enough))
        work = size * descent.basis.count + 8 * len(program.activity)
        frontier.budget -= 2000 + descent.steps * (500 + 2 * work)
        if closes(frontier, node[BOUND]) or name < 0:
            continue
        size_held, later, sooner = abs(market.guess[name]), OUT, IN
        if node[HOLDINGS + name] == IN:
            later, sooner = (SHORT, LONG) if market.guess[name] > 0 else (LONG, SHORT)
        elif size_held < market.least / 2:
            later, sooner = IN, OUT
        frontier.rows[push(frontier, node), HOLDINGS + name] = later
        frontier.rows[push(frontier, node), HOLDINGS + name] = sooner


@kernel
def _dive(market: Market, names: Ints, state: float, enough: float) -> float:
    """Settles each name that is dust the better way, in turn. Returns the first bound."""
    node, program = market.node, market.program
    for name in range(len(market.guess)):
        node[HOLDINGS + name] = OUT
    for name in names:
        node[HOLDINGS + name] = state
    first = bound = _relax(market, node, False, enough)
    while state == IN and bound < enough and _dust(market, node) >= 0:
        name = _dust(market, node)
        assign(market.guess, program.w)
        side = LONG if program.w[name] > 0 else SHORT
        node[HOLDINGS + name] = OUT
        without = _relax(market, node, False, enough)
        node[HOLDINGS + name] = side
        bound = _relax(market, node, False, enough)
        if bound > without:
            node[HOLDINGS + name] = OUT
            bound = _relax(market, node, False, enough)
    if bound >= enough or not market.value < enough:
        market.value = np.inf
        return first
    find_gradient(program, market.everything)
    find_reduced(program, market.everything)
    for name in range(len(market.margin)):
        market.margin[name] = np.inf
        for j in range(market.first[name], market.first[name + 1]):
            if market.start[j] == 0 and (market.shorts or program.sign[j] > 0):
                market.margin[name] = min(market.margin[name], program.reduced[j])
    return first


@vectorised_entry
def work_on(market: Market, frontier: Frontier, names: Ints, state: float, enough: float) -> float:
    """With no names, explores the frontier. Else finds the best weights on them from market.guess:
    they are IN, or FREE of the limits on names and holdings. One entry compiles the solver once."""
    if len(names):
        return _dive(market, names, state, enough)
    market.reward = 1.0
    for name in range(len(market.guess)):
        market.guess[name] = frontier.best[name]
    for j in range(len(market.program.x)):
        market.program.x[j] = 0.0
    _explore(market, frontier)
    return 0.0
