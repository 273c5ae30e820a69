"""Motion through guards: events located in time, chained, and linearised by the saltation matrix.

The simulator and the smoother share this. The smoother also gives the covariance at the start of
the interval; the simulator's state is certain.
"""

import numpy as np

from hybridest.arrays import Ints, Matrix, StateMatrix, StateVector, Vector, ints
from hybridest.dynamics.flow import MOST_STEPS, Motion, compose, map_steps, move, new_motion
from hybridest.dynamics.guards import (
    Guard,
    evaluate_guard,
    guard_margin,
    margin_speed,
    margin_variance,
    new_guard,
    recedes,
)
from hybridest.dynamics.parts import select_mode
from hybridest.dynamics.space import confine, difference, shift
from hybridest.dynamics.system import System, rate
from hybridest.formula.machine_code import call
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add,
    add_outer,
    clear,
    copy,
    dot,
    identity,
    multiply,
    sandwich,
    scale,
    transpose,
)
from hybridest.native.record import Record

# Columns of Journey.events, followed by the jump in each state.
EVENT_TIME, EVENT_FROM, EVENT_TO, EVENT_RESETS, EVENT_JUMP = range(5)


class Journey(Record):
    motion: Motion
    probe: Motion
    linearise: int
    start_covariance: StateMatrix
    covariance: StateMatrix  # at the event being crossed
    longest_shift: float = 0.0  # how far uncertainty may move an event, in seconds

    # Zeno chatter: once `free_events` have followed each other within `chatter_gap`, each further
    # event waits out `least_dwell`, the state is put back on the guard, and nothing is logged.
    chatter_gap: float = 0.0
    least_dwell: float = 0.0
    free_events: int
    burst: int = 0
    last_event: float = -np.inf

    # The transitions to look at, if not just those of the model's own mode. A part's are taken
    # from the mode that is selected.
    first_exit: int = 0
    last_exit: int = 0

    instant: int = 0
    fired_in: Ints  # by transition: the instant it last fired in
    events: Matrix
    event_count: int = 0

    # For finding an event.
    guard: Guard
    end: StateVector
    flow_at_start: StateVector
    flow_at_end: StateVector

    # For crossing it.
    flow_before: StateVector
    flow_after: StateVector
    lateness_by_state: StateVector
    before_reset: StateVector
    jump: StateVector
    saltation: StateMatrix
    reset_slope: StateMatrix
    product: StateMatrix


def new_journey(
    system: System, tolerance: float, linearise: bool, free_events: int, events: int
) -> Journey:
    return Journey.with_scratch(
        len(system.jump_covariance),
        motion=new_motion(system, tolerance),
        probe=new_motion(system, tolerance),
        linearise=linearise,
        free_events=free_events,
        fired_in=ints(len(system.target)),
        events=np.zeros((events, EVENT_JUMP + system.states)),
        guard=new_guard(system),
    )


@inline
def _exits(system: System, journey: Journey) -> range:
    first, last, mode = journey.first_exit, journey.last_exit, journey.motion.mode
    if not last:
        first, last = system.first_exit[mode], system.first_exit[mode + 1]
    return range(first, last)


@inline
def _is_open(system: System, journey: Journey, transition: int) -> bool:
    source = system.source[transition]
    if source < system.modes:
        return source == journey.motion.mode
    return system.parameters[system.parts.first_selector + source - system.modes] == 1


@inline
def enter_mode(system: System, motion: Motion, mode: int) -> None:
    if mode < system.modes:
        motion.mode = mode
    else:
        select_mode(system.parts, system.parameters, mode - system.modes)


@kernel
def _probe(system: System, journey: Journey, span: float) -> None:
    probe, motion = journey.probe, journey.motion
    probe.t, probe.mode = motion.t, motion.mode
    copy(probe.x, motion.x)
    move(system, probe, span, False)


@kernel
def locate(system: System, journey: Journey, transition: int, span: float) -> float:
    """How long until the guard first holds; `span` if it does not hold by then."""
    low, at_low = 0.0, guard_margin(journey.guard, transition, journey.motion)
    if at_low > 0:
        return 0.0
    _probe(system, journey, span)
    high, at_high = span, guard_margin(journey.guard, transition, journey.probe)
    if not at_high > 0:
        return span
    resolution, side = max(span * journey.probe.tolerance, 4e-16 * abs(journey.motion.t)), 0
    for attempt in range(200):  # the Illinois rule, with a bisection now and then
        if high - low <= resolution:
            break
        guess = low + (high - low) * at_low / (at_low - at_high)
        if attempt % 5 == 4 or not low <= guess <= high:
            guess = (low + high) / 2
        guess = min(max(guess, low + resolution / 2), high - resolution / 2)
        _probe(system, journey, guess)
        margin = guard_margin(journey.guard, transition, journey.probe)
        if margin > 0:
            high, at_high, at_low, side = guess, margin, at_low / (2 if side > 0 else 1), 1
        else:
            low, at_low, at_high, side = guess, margin, at_high / (2 if side < 0 else 1), -1
    return high


@kernel
def _approach(system: System, journey: Journey, transition: int, project: bool) -> float:
    """Moves the state along its flow onto the guard; returns how long ago it was there.

    Fills the journey's `flow_before` and `lateness_by_state`.
    """
    motion, guard = journey.motion, journey.guard
    flow, lateness_by_state = journey.flow_before, journey.lateness_by_state
    count = evaluate_guard(guard, transition, motion.t, motion.x)
    active, nearest, spread = 0, np.inf, 0.0
    for k in range(count):
        std = np.sqrt(max(margin_variance(guard, k, journey.covariance), 0.0))
        distance = guard.margins[k] / (std + 1e-150)
        if distance < nearest:
            active, nearest, spread = k, distance, std
    margin, normal = guard.margins[active], guard.gradients[active]
    rate(system, motion.mode, motion.t, motion.x, flow)
    speed = margin_speed(guard, active, count, flow)
    clear(lateness_by_state)
    if project and dot(normal, normal) > 0:
        shift(system.space, motion.x, -margin / dot(normal, normal), normal)
    if project or not journey.linearise or not speed > 0:
        return 0.0
    # At grazing contact the speed vanishes and the exact saltation matrix is unbounded.
    speed = max(speed, (spread + abs(margin)) / journey.longest_shift)
    scale(lateness_by_state, 1 / speed, normal)
    shift(system.space, motion.x, -margin / speed, flow)
    return margin / speed


@kernel
def _chained(system: System, journey: Journey) -> int:
    """The next transition of this instant, or -1. None fires twice, so a chain always ends."""
    motion = journey.motion
    for transition in _exits(system, journey):
        if journey.fired_in[transition] == journey.instant or not _is_open(
            system, journey, transition
        ):
            continue
        if guard_margin(journey.guard, transition, motion) > 0 and not (
            journey.linearise and recedes(journey.guard, transition, motion, journey.covariance)
        ):
            return transition
    return -1


@kernel
def log_event(
    system: System,
    journey: Journey,
    t: float,
    source: int,
    target: int,
    resets: bool,
    before: Vector,
) -> None:
    """Call it after the reset."""
    if journey.event_count < len(journey.events):
        event = journey.events[journey.event_count]
        journey.event_count += 1
        event[EVENT_TIME], event[EVENT_RESETS] = t, resets
        event[EVENT_FROM], event[EVENT_TO] = source, target
        difference(system.space, journey.jump, journey.motion.x, before)
        for k in range(system.states):
            event[EVENT_JUMP + k] = journey.jump[k]


@kernel
def cross(system: System, journey: Journey, transition: int, on_surface: bool) -> None:
    """Takes a transition now, and every one that then holds.

    The state need not be on the guard: to first order it crossed `lateness` seconds ago, and
    x⁺ = R(x − f⁻ lateness) + f⁺ lateness. The Jacobian of that is the saltation matrix (Kong,
    Payne, Council and Johnson, 2021). Without `on_surface`, only the resets apply.
    """
    motion, lateness_by_state = journey.motion, journey.lateness_by_state
    after, before = journey.flow_after, journey.before_reset
    saltation, reset, product = journey.saltation, journey.reset_slope, journey.product
    chattering = journey.burst >= journey.free_events
    if journey.linearise:
        sandwich(journey.covariance, motion.transition_t, journey.start_covariance, product)
        add(journey.covariance, journey.covariance, motion.noise)
    identity(saltation)
    lateness = 0.0
    if on_surface:
        lateness = _approach(system, journey, transition, chattering)
        add_outer(saltation, -1.0, journey.flow_before, lateness_by_state)
    journey.instant += 1
    while transition >= 0:
        journey.fired_in[transition] = journey.instant
        copy(before, motion.x)
        address = system.reset_at[transition]
        call(
            address, motion.t - lateness, before, system.inputs, system.parameters, motion.x, reset
        )
        multiply(product, reset, saltation)
        copy(saltation, product)
        if not chattering:
            log_event(
                system,
                journey,
                motion.t - lateness,
                system.source[transition],
                system.target[transition],
                system.resets[transition],
                before,
            )
        enter_mode(system, motion, system.target[transition])
        transition = _chained(system, journey)
    if journey.linearise:
        if on_surface:
            rate(system, motion.mode, motion.t, motion.x, after)
            shift(system.space, motion.x, lateness, after)
            add_outer(saltation, 1.0, after, lateness_by_state)
        transpose(product, saltation)
        compose(motion, product)
    confine(system.space, motion.x)
    quiet = motion.t - journey.last_event
    journey.burst = (
        0 if quiet > 4 * journey.chatter_gap else journey.burst + (quiet < journey.chatter_gap)
    )
    journey.last_event = motion.t


@kernel
def settle(system: System, journey: Journey) -> None:
    """Takes the transitions that hold where the state stands."""
    journey.instant += 1
    transition = _chained(system, journey)
    if transition >= 0:
        cross(system, journey, transition, False)


@kernel
def _next_event(system: System, journey: Journey, span: float) -> tuple[int, float]:
    """The first transition within `span`, and how long until it; or -1."""
    motion, probe, guard = journey.motion, journey.probe, journey.guard
    found, soonest = -1, span
    if not len(_exits(system, journey)):
        return found, soonest
    end, flow_at_start, flow_at_end = journey.end, journey.flow_at_start, journey.flow_at_end
    _probe(system, journey, span)
    copy(end, probe.x)
    rate(system, motion.mode, motion.t, motion.x, flow_at_start)
    rate(system, motion.mode, probe.t, end, flow_at_end)
    for transition in _exits(system, journey):
        if not _is_open(system, journey, transition):
            continue
        probe.t = motion.t + span
        copy(probe.x, end)
        holds_by = span if guard_margin(journey.guard, transition, probe) > 0 else -1.0
        count = system.first_condition[transition + 1] - system.first_condition[transition]
        for k in range(count if holds_by < 0 else 0):
            # A margin that rises and falls again may have touched the guard in between.
            evaluate_guard(guard, transition, motion.t, motion.x)
            rise = margin_speed(guard, k, count, flow_at_start)
            within_reach = guard.margins[k] <= 0 < guard.margins[k] + rise * span
            evaluate_guard(guard, transition, motion.t + span, end)
            fall = margin_speed(guard, k, count, flow_at_end)
            if within_reach and fall < 0:
                holds_by = _touch(system, journey, transition, k, span * rise / (rise - fall))
                if holds_by >= 0:
                    break
        if holds_by >= 0:
            wait = locate(system, journey, transition, holds_by)
            if found < 0 or wait < soonest:
                found, soonest = transition, wait
    return found, soonest


@kernel
def _touch(system: System, journey: Journey, transition: int, k: int, peak: float) -> float:
    """A time no later than condition k's peak when the whole guard holds, or -1."""
    outside, inside, guess = 0.0, -1.0, peak
    for _ in range(20):
        _probe(system, journey, guess)
        if guard_margin(journey.guard, transition, journey.probe) > 0:
            return guess
        # "z < 0 and v < 0" ends at the peak, so look between the peak and the way in.
        outside, inside = (outside, guess) if journey.guard.margins[k] > 0 else (guess, inside)
        if inside < 0:
            break
        guess = (outside + inside) / 2
    return -1.0


@kernel
def travel(system: System, journey: Journey, span: float) -> None:
    """Follows the state for `span` seconds, through every event on the way."""
    motion, linearise = journey.motion, journey.linearise > 0
    end = motion.t + span
    if system.discrete:
        steps = map_steps(system, span)
        for _ in range(min(steps, MOST_STEPS)):
            move(system, motion, span / steps, linearise)
            settle(system, journey)
        if steps > MOST_STEPS:
            motion.x[0] = np.nan
        return
    while span > 0 and np.isfinite(motion.x[0]):
        transition, wait = _next_event(system, journey, span)
        chattering = journey.burst >= journey.free_events
        if transition >= 0 and chattering:
            resting = journey.last_event + journey.least_dwell - motion.t
            wait = min(max(wait, resting, 0.01 * journey.least_dwell), span)
        move(system, motion, wait, linearise)
        span -= wait
        if transition >= 0 and (
            not chattering or guard_margin(journey.guard, transition, motion) > 0
        ):
            cross(system, journey, transition, True)
    motion.t = end
