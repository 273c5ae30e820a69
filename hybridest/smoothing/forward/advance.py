"""The order of the forward pass's steps."""

import numpy as np

from hybridest.arrays import Vector
from hybridest.dynamics.events import new_journey
from hybridest.dynamics.flow import map_steps
from hybridest.dynamics.inputs import AT_THIS_STAMP, EARLIER, NEVER, can_start, keep_to_fresh_inputs
from hybridest.dynamics.sensing import STATED_STD, fill_further_rows
from hybridest.dynamics.structure import states_in
from hybridest.dynamics.system import System, is_hybrid, set_acting_input, set_lateness
from hybridest.model.model import Model, equations_of, statistics_of
from hybridest.model.statistics import Statistics
from hybridest.native.kernels import inline, kernel, piece
from hybridest.native.record import Record
from hybridest.smoothing.forward.averages import (
    Averaging,
    follow_inputs,
    new_averaging,
    recall_averages,
    update_averages,
)
from hybridest.smoothing.forward.births import add_switches_and_jumps
from hybridest.smoothing.forward.cross import Crossing, add_crossings
from hybridest.smoothing.forward.disturbance import LONGEST_DOUBT, find_stuck
from hybridest.smoothing.forward.doubt import Challenging
from hybridest.smoothing.forward.drag import follow_drag
from hybridest.smoothing.forward.edges import Edges, new_edges
from hybridest.smoothing.forward.measure import FLAT_SPREAD
from hybridest.smoothing.forward.measuring import Measuring, new_measuring
from hybridest.smoothing.forward.merge import Merging, merge_edges, new_merging, trace_ancestry
from hybridest.smoothing.forward.part_turns import REMEMBER, work_on_parts
from hybridest.smoothing.forward.predict import (
    Predicting,
    add_stays,
    new_predicting,
)
from hybridest.smoothing.forward.reset import Resetting, reset_frame
from hybridest.smoothing.forward.rivals import PROBE_EVERY, challenge, is_outvoted, longest_doubt
from hybridest.smoothing.forward.start import Starting, new_starting, start
from hybridest.smoothing.forward.tracks import begin_tracks, notice_trouble
from hybridest.smoothing.forward.vague import (
    carry_directions,
    hold_edges_apart,
)
from hybridest.smoothing.forward.weigh import note_surprise, weigh
from hybridest.smoothing.frames import (
    AFTER_FAILURE,
    AFTER_GAP,
    AFTER_RESET,
    CONTINUED,
    STARTED,
    Frames,
)
from hybridest.smoothing.options import SmootherOptions

PAUSE_IN_INTERVALS = 200
# After a pause, a prediction this many times wider than every reading's noise is no guide to modes
# or to where to linearise.
WORTHLESS = 1e6
# A constant would never forget a first reading, so one with this squared surprise is wild.
BEYOND_A_CONSTANTS_PRIOR = 1e4


class Forward(Record):
    """Each step's record holds all that the step may touch."""

    system: System
    frames: Frames
    edges: Edges
    starting: Starting
    resetting: Resetting
    predicting: Predicting
    crossing: Crossing
    measuring: Measuring
    challenging: Challenging
    merging: Merging
    averaging: Averaging
    max_gap: float
    all_lasting: int
    forecasting: int = 0  # predict through anything
    constrained: int = 1
    bridging: int = 0  # this step is the last of many over a pause
    switch_rate: float = 0.0
    jump_rate: float = 0.0


def new_forward(model: Model, system: System, frames: Frames, options: SmootherOptions) -> Forward:
    statistics = statistics_of(model)
    spontaneous = statistics.jump_rate > 0 or statistics.switch_routes.any()
    edges = new_edges(frames, system.states, least_weight=1e-12 if spontaneous else 1e-8)
    journey = new_journey(system, 1e-6, linearise=True, free_events=2, events=16)
    predicting = new_predicting(system, frames, edges, journey.motion)
    measuring = new_measuring(
        system,
        frames,
        edges,
        options.gate,
        bool(spontaneous or is_hybrid(system) or len(system.space.bounded)),
    )
    predicting.lead = measuring.lead
    size = len(system.jump_covariance)
    resetting = Resetting.with_scratch(
        size,
        frames=frames,
        parts=system.parts,
        states=system.states,
        part_mode=np.full(system.parts.count, np.nan),
    )
    chance = np.zeros(len(system.target))
    starting = new_starting(model, measuring, resetting, journey)
    # A bias keeps to its stated drift, unless no other state has any.
    noisy = np.isin(range(system.states), list(equations_of(model).driven))
    noisy |= np.diagonal(statistics.noise_rate + statistics.noise_step, 0, 1, 2).any(0)
    predicting.agitated[: system.states] = ~starting.limited | ~(noisy & ~starting.limited).any()
    constant = set(np.flatnonzero(starting.limited & ~noisy).tolist())
    for row, one in enumerate(equations_of(model).rows):
        if states_in(equations_of(model).graph, one.values) <= constant:
            measuring.absurd[row] = BEYOND_A_CONSTANTS_PRIOR
    forward = Forward(
        system=system,
        frames=frames,
        edges=edges,
        starting=starting,
        resetting=resetting,
        all_lasting=bool(system.lasting.all()),
        predicting=predicting,
        crossing=Crossing(
            system=system,
            frames=frames,
            edges=edges,
            journey=journey,
            routes=predicting.routes,
            chance=chance,
        ),
        measuring=measuring,
        challenging=Challenging.with_scratch(
            size,
            predicting=predicting,
            measuring=measuring,
            starting=starting,
            tested=np.zeros(system.rows, bool),
        ),
        # Hypotheses born a sample apart look alike at first, and must not be merged for that.
        merging=new_merging(frames, edges, system.modes, -np.inf if spontaneous else 1e-2),
        averaging=new_averaging(system, frames, equations_of(model)),
        max_gap=options.max_gap or 0.0,
    )
    load_rates(forward, statistics)
    return forward


def load_rates(forward: Forward, statistics: Statistics) -> None:
    modes, predicting = forward.system.modes, forward.predicting
    anywhere = np.full((modes, modes), 1 / modes)  # a jump says nothing about the next mode
    switches = statistics.switch_routes
    forward.switch_rate, forward.jump_rate = statistics.switch_rate, statistics.jump_rate
    predicting.routes[:] = switches, anywhere if switches.any() else np.eye(modes), anywhere
    predicting.spontaneous = bool(statistics.jump_rate > 0 or switches.any())
    predicting.switch_total[:] = switches.sum(1)
    variances = np.diagonal(statistics.sensor_covariance, axis1=1, axis2=2)
    variances = np.where(forward.system.sensing.form == STATED_STD, 1.0, variances)
    forward.measuring.nominal[:] = variances
    forward.measuring.log_scale[:] = np.log(2 * np.pi * variances)
    forward.measuring.flat_misfit[:] = np.log(2 * np.pi * FLAT_SPREAD * variances.max(0))
    forward.starting.jump_rate = statistics.jump_rate


@inline
def _switch_chance(forward: Forward, dt: float) -> float:
    """What the routes of a switch are multiplied by."""
    if forward.switch_rate:
        return -np.expm1(-dt * forward.switch_rate)
    steps, most = map_steps(forward.system, dt), 0.0
    for mode in range(forward.system.modes if steps > 1 else 0):
        most = max(most, forward.predicting.switch_total[mode])
    return (1 - (1 - most) ** steps) / most if most else 1.0


@kernel
def _weigh_ways(forward: Forward, frame: int, previous: int, pause: bool) -> int:
    """Opens and weighs every edge but the recoveries; returns the heaviest, or -1."""
    system, frames, edges = forward.system, forward.frames, forward.edges
    predicting, dt = forward.predicting, frames.span[frame]
    switch = jump = 0.0
    if dt > 0:
        switch, jump = _switch_chance(forward, dt), -np.expm1(-dt * forward.jump_rate)
    edges.count, forward.measuring.turns.memory.previous = 0, previous
    system.parameters[system.dt_slot] = dt
    predicting.motion.usual_span = frames.typical_interval[previous]
    begin_tracks(forward.measuring, frame, previous)
    if forward.measuring.wary:
        find_stuck(forward.measuring, frame)
    add_stays(predicting, frame, previous, dt, switch, jump)
    if frames.any_vague[previous]:
        carry_directions(frames, edges, predicting.routes, frame, previous, 0)
    if dt > 0 and system.guarded:
        add_crossings(forward.crossing, frame, previous)
    first_birth = edges.count
    if predicting.spontaneous:
        add_switches_and_jumps(predicting, frame, previous, switch * (1 - jump), jump)
    if frames.any_vague[previous]:
        carry_directions(frames, edges, predicting.routes, frame, previous, first_birth)
    if pause:
        hold_edges_apart(frames, edges, predicting.routes, frame, previous, 0)
    return weigh(forward.measuring, frame)


@inline
def unforeseen_events(forward: Forward, dt: float) -> float:
    return dt * (forward.jump_rate + forward.switch_rate * (forward.system.modes > 1))


@kernel
def _is_worthless(forward: Forward, frame: int, best: int, wild: int, used: int) -> bool:
    """Whether the prediction through a pause is, for all but the lasting states."""
    system, frames = forward.system, forward.frames
    if forward.all_lasting or forward.forecasting:
        return False
    if wild or forward.starting.single_gaussian:
        return wild > 0
    unforeseen, vague = unforeseen_events(forward, frames.span[frame]), 0
    for sensor in range(system.sensors):
        noise = system.sensor_covariance[forward.edges.mode[best], sensor, sensor]
        vague += 0 < frames.precision[frame, best, sensor] * noise * WORTHLESS < 1
    linearised = system.curved != 0 or system.modes > 1 or system.guarded != 0
    return unforeseen > 1 or (linearised and vague >= used > 0)


@inline
def _merge(forward: Forward, frame: int) -> None:
    merge_edges(forward.merging, frame)
    work_on_parts(forward.measuring.turns, REMEMBER, frame, 0)


@kernel
def _continue(forward: Forward, frame: int, previous: int, pause: bool) -> int:
    """Returns CONTINUED, or why the frame must start afresh."""
    frames = forward.frames
    best = _weigh_ways(forward, frame, previous, pause)
    if best < 0:
        return AFTER_GAP if pause else AFTER_FAILURE
    if not frames.troubled[previous]:
        notice_trouble(forward.measuring, frame, best)
    wild, used = note_surprise(forward.measuring, frame, best)
    if pause and frames.run[previous] >= 10 and _is_worthless(forward, frame, best, wild, used):
        return AFTER_GAP
    if frames.drag.shape[1]:
        follow_drag(forward.measuring, frame, previous, best)
    frames.doubted[frame] = 0 if used else frames.doubted[previous] + (wild > 0)
    probing = frames.run[frame] % PROBE_EVERY == 0 and frames.span[frame] > 0
    if (wild or probing or frames.troubled[frame]) and not forward.forecasting:
        challenge(forward.challenging, frame, previous, best, probing and not wild)
    _merge(forward, frame)
    trace_ancestry(frames, forward.predicting.routes, frame, previous)
    doubted = frames.doubted[frame]
    lost = doubted >= LONGEST_DOUBT and doubted >= longest_doubt(forward.measuring, frame)
    lost |= frames.troubled[frame] != 0 and is_outvoted(forward.measuring, frame)
    return AFTER_FAILURE if lost else CONTINUED


@inline
def _take_sample(
    forward: Forward, frame: int, previous: int, sample: Vector, started: bool
) -> None:
    system, frames, readings = forward.system, forward.frames, forward.measuring.readings
    frames.time[frame] = sample[0]
    repeated = not started and sample[0] == frames.time[previous]
    for k in range(len(system.inputs)):
        held = system.idle_inputs[k] if started else frames.inputs[previous, k]
        given = sample[1 + system.sensors + k]
        frames.inputs[frame, k] = held if np.isnan(given) else given
        set_acting_input(system, k, held, frames.inputs[frame, k])
        last = NEVER if started else min(frames.given[previous, k], EARLIER + repeated)
        frames.given[frame, k] = last if np.isnan(given) else AT_THIS_STAMP
    forward.measuring.wary = 0
    for sensor in range(system.sensors):
        reading, earlier = sample[1 + sensor], frames.readings[previous, sensor]
        frames.readings[frame, sensor] = reading
        frames.seen[frame, sensor] = frames.seen[previous, sensor] or not np.isnan(earlier)
        # The same reading twice is not new evidence.
        readings[sensor] = np.nan if repeated and reading == earlier else reading
    for row in range(system.rows):
        frames.wild_run[frame, row] = frames.wild_run[previous, row]
        frames.read_at[frame, row] = frames.read_at[previous, row]
        frames.lively[frame, row] = frames.lively[previous, row]
        frames.last_wild[frame, row] = frames.last_wild[previous, row]
        forward.measuring.stuck[row] = False
        forward.measuring.wary |= frames.wild_run[frame, row] > 0
    if system.rows > system.sensors:
        fill_further_rows(
            system.sensing, system.sensors, readings, forward.constrained != 0 and not repeated
        )
        for row in range(system.sensors, system.rows):
            sensor = system.sensing.sensor[row]
            frames.seen[frame, row] = sensor < 0 or frames.seen[frame, sensor]
    if len(system.needs.rows) and forward.constrained:
        now, before = frames.given[frame], frames.given[previous]
        keep_to_fresh_inputs(system.needs, system.sensing.sensor, now, before, repeated, readings)
    set_lateness(system, sample)
    recall_averages(forward.averaging, previous, started)
    if len(forward.averaging.followed):
        follow_inputs(forward.averaging, frame, previous, started)


@inline
def _keep_time(system: System, frames: Frames, frame: int, previous: int) -> bool:
    """Returns whether the interval is a pause."""
    dt = frames.time[frame] - frames.time[previous]
    run, typical = frames.run[previous], frames.typical_interval[previous]
    pause = run > 0 and dt > PAUSE_IN_INTERVALS * typical
    counted = PAUSE_IN_INTERVALS * typical if pause else dt
    frames.run[frame], frames.age[frame] = run + (dt > 0), frames.age[previous] + dt
    frames.typical_interval[frame] = typical + (dt > 0) * (counted - typical) / min(run + 1, 100)
    frames.span[frame], frames.phase[frame] = dt, 0.0
    if system.period:
        periods = dt / system.period
        steps = max(np.floor(frames.phase[previous] + periods + 0.5), 0.0)
        # Samples that keep to the map's pace pull its phase towards their own, so jitter and a
        # clock that runs a little fast never come to straddle a step.
        locked = periods > 0.5 and abs(periods - np.floor(periods + 0.5)) < 0.25
        frames.phase[frame] = (frames.phase[previous] + periods - steps) * (0.9 if locked else 1.0)
        frames.span[frame] = steps * system.period
    elif system.discrete and not system.knows_dt and run > 0 and dt > 0:
        frames.uneven[frame] = not 0.6 * typical < dt < 1.6 * typical
    return pause


@piece
def advance(
    forward: Forward, frame: int, previous: int, sample: Vector, origin: int, reset: bool
) -> None:
    """Computes a frame from `sample`: the time, the readings and the inputs.

    With an origin of CONTINUED it may still have to start afresh. With `reset`, what
    forward.resetting asks for is done first.
    """
    frames, learned = forward.frames, False
    _take_sample(forward, frame, previous, sample, origin == STARTED)
    frames.uneven[frame] = frames.any_sequential[frame] = 0
    if origin != STARTED and not can_start(forward.system.needs, frames.given[previous]):
        origin = STARTED
    if origin == STARTED:
        frames.span[frame] = frames.age[frame] = frames.typical_interval[frame] = 0.0
    else:
        pause = _keep_time(forward.system, frames, frame, previous) or forward.bridging != 0
        too_long = sample[0] - frames.time[previous] > forward.max_gap > 0
        # A model that works out its own start does better by that than by a long prediction.
        afresh = (
            pause and len(forward.starting.deriving.starts_at) > 0 and frames.run[previous] >= 10
        )
        if (too_long or afresh) and not forward.forecasting:
            origin = AFTER_GAP
        elif origin in (CONTINUED, AFTER_RESET):
            source = reset_frame(forward.resetting, previous) if reset else previous
            origin = _continue(forward, frame, source, pause)
            origin = AFTER_RESET if reset and origin == CONTINUED else origin
        learned = origin == AFTER_GAP and not too_long
    frames.origin[frame] = origin
    if origin not in (CONTINUED, AFTER_RESET):
        start(forward.starting, frame, previous, learned, reset)
        _merge(forward, frame)
    if forward.averaging.address:
        update_averages(forward.averaging, frame)
