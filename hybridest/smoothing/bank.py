"""The smoother's memory: a ring of frames, one a sample.

A frame holds hypotheses (a mode, a weight and a Gaussian) and the edges that led to them. An edge
is one way of getting from the previous frame to this one, with the sample folded in. Edges that
end in much the same place are merged into one hypothesis, which bounds the cost of a sample.
"""

from dataclasses import dataclass

import numpy as np

from hybridest import limits
from hybridest.arrays import Array3, Array4, Flags, IntMatrix, Ints, Matrix, Vector, aligned, ints
from hybridest.dynamics.events import Journey, new_journey
from hybridest.dynamics.system import System, compile_system
from hybridest.errors import require
from hybridest.model.model import Model
from hybridest.model.statistics import Statistics
from hybridest.native.matrices import padded
from hybridest.native.record import Record

# Kinds of edge. The first three are births, which start from a mixture of hypotheses.
SWITCH, JUMP, RECOVERY, STAY, GUARD, GUARD_WITH_RESET = range(6)
BIRTHS = 3
GUARDS_FOLLOWED = 2

# Why a frame has no predecessor; zero if it has one.
CONTINUED, STARTED, AFTER_GAP, AFTER_FAILURE = range(4)


@dataclass(frozen=True)
class SmootherOptions:
    """Settings that few models need to change."""

    hypotheses: int = 4
    """Gaussians kept for each mode."""
    gate: float = 5.0
    """A reading this many standard deviations from its prediction is wild. `inf` trusts all."""
    max_gap: float | None = None
    """Seconds of silence after which to start afresh. By default, 200 typical intervals."""

    def __post_init__(self) -> None:
        require(self.hypotheses in range(1, 33), "hypotheses must be a whole number from 1 to 32")
        require(self.gate >= 2, "gate must be at least 2 standard deviations")
        require(self.max_gap is None or self.max_gap > 0, "max_gap must be positive")


class Frames(Record):
    """Every field's first axis is the ring."""

    time: Vector
    readings: Matrix  # NaN where missing
    given_inputs: Matrix
    origin: Ints

    inputs: Matrix  # held from this sample on
    seen: IntMatrix  # whether each sensor has reported since the start
    run: Ints  # intervals since the start
    typical_interval: Vector
    doubted: Ints  # samples in a row with every reading wild
    log_likelihood: Vector
    surprise: Matrix  # each reading's innovation, in standard deviations

    count: Ints
    mode: IntMatrix
    weight: Matrix
    survival: Matrix  # the chance that no guard held when it was last asked
    mean: Array3
    covariance: Array4
    first_edge: IntMatrix
    ancestry: Array3

    kind: IntMatrix
    source: IntMatrix  # a hypothesis of the previous frame, or a birth
    next_edge: IntMatrix  # of the same hypothesis
    share: Matrix
    event_time: Matrix
    event_jump: Array3
    edge_mean: Array3
    edge_covariance: Array4
    transition: Array4
    gain: Array4  # by edge and sensor
    normal: Array4
    pull: Array3  # innovation over its variance
    precision: Array3  # zero for a reading that was not used

    folded: IntMatrix  # the backward pass has turned the edge into these two and `transition`
    edge_pull: Array3
    edge_information: Array4

    doubt: Array3  # the covariance that a recovery adds
    birth_weight: Matrix
    birth_mean: Array3
    birth_covariance: Array4


# The fields of a frame that the next one is computed from.
CARRIED = (
    *("time", "readings", "inputs", "seen", "run", "typical_interval", "doubted"),
    *("count", "mode", "weight", "survival", "mean", "covariance"),
)


class Bank(Record):
    system: System
    journey: Journey
    frames: Frames
    newest: int = -1  # samples are numbered from 0; sample k is in frame k % depth

    per_mode: int
    gate_squared: float
    max_gap: float
    least_weight: float
    merge_below: float

    switch_rate: float = 0.0
    jump_rate: float = 0.0
    routes: Array3  # by birth kind, from, to
    route_total: Matrix  # by birth kind, from
    sensor_log_scale: Matrix  # by mode and sensor
    mode_prior: Vector
    mode_is_given: int
    state_is_given: Flags
    state_mean: Vector
    state_covariance: Matrix
    wide_variance: float = 0.0

    # The edges of the frame being built.
    edges: int = 0
    edge_mode: Ints
    edge_weight: Vector
    edge_misfit: Vector
    edge_spread: Vector
    edge_survival: Vector
    edge_surprise: Matrix
    edge_residual: Matrix

    mode_weight: Vector
    mode_mean: Matrix
    mode_covariance: Array3
    mode_prediction: Matrix
    guard_chance: Vector
    readings: Vector
    predicted: Vector
    sensor_noise: Matrix

    group_weight: Vector
    group_survival: Vector
    group_log_volume: Vector
    group_first: Ints
    group_mean: Matrix
    group_variance: Matrix
    group_covariance: Array3
    merge_cost: Matrix

    unit: Matrix
    vectors: Matrix
    matrices: Array3


def _frame_shapes(
    model: Model, size: int, hypotheses: int, edges: int
) -> dict[str, tuple[int, ...]]:
    sensors, inputs, births = len(model.measurements), len(model.inputs), BIRTHS * len(model.modes)
    groups: dict[str, tuple[int, ...]] = {
        "time origin run typical_interval doubted log_likelihood count": (),
        "readings seen surprise": (sensors,),
        "given_inputs inputs": (inputs,),
        "mode weight survival first_edge": (hypotheses,),
        "ancestry": (padded(hypotheses), padded(hypotheses)),
        "mean": (hypotheses, size),
        "covariance": (hypotheses, size, size),
        "kind source next_edge share event_time folded": (edges,),
        "event_jump edge_mean edge_pull": (edges, size),
        "edge_covariance transition edge_information": (edges, size, size),
        "gain normal": (edges, sensors, size),
        "pull precision": (edges, sensors),
        "doubt": (size, size),
        "birth_weight": (births,),
        "birth_mean": (births, size),
        "birth_covariance": (births, size, size),
    }
    return {name: shape for names, shape in groups.items() for name in names.split()}


def new_bank(model: Model, options: SmootherOptions, depth: int, shrink: bool = False) -> Bank:
    """A bank of `depth` frames; with `shrink`, of fewer if they would take much memory."""
    system, statistics = compile_system(model), model._statistics
    size, modes, sensors = len(system.jump_covariance), len(model.modes), len(model.measurements)
    hypotheses = options.hypotheses * modes
    edges = hypotheses * (1 + GUARDS_FOLLOWED * model.has_guards) + BIRTHS * modes
    shapes = _frame_shapes(model, size, hypotheses, edges)
    frame_bytes = 8 * sum(int(np.prod(shape)) for shape in shapes.values())
    depth = min(depth, max(2**27 // frame_bytes, 32)) if shrink else depth
    require(
        depth * frame_bytes <= limits.WINDOW_BYTES,
        f"the window would take {depth * frame_bytes / 2**30:.1f} GiB, past the limit of "
        f"{limits.WINDOW_BYTES // 2**30}. Use a shorter lag or fewer hypotheses.",
    )
    whole = {name for name, kind in Frames.__annotations__.items() if kind in (Ints, IntMatrix)}
    spontaneous = statistics.jump_rate > 0 or statistics.switch_routes.any()
    bank = Bank(
        system=system,
        journey=new_journey(system, 1e-6, linearise=True, free_events=2, events=16),
        frames=Frames(
            **{name: (ints if name in whole else aligned)(depth, *s) for name, s in shapes.items()}  # type: ignore[arg-type]
        ),
        per_mode=options.hypotheses,
        gate_squared=options.gate**2,
        max_gap=options.max_gap or 0.0,
        least_weight=1e-12 if spontaneous else 1e-8,
        # Hypotheses born a sample apart look alike at first, and must not be merged for that.
        merge_below=-np.inf if spontaneous else 1e-2,
        routes=np.zeros((BIRTHS, modes, modes)),
        route_total=np.zeros((BIRTHS, modes)),
        sensor_log_scale=np.zeros((modes, sensors)),
        mode_prior=statistics.mode_prior.copy(),
        mode_is_given=statistics.mode_is_given,
        state_is_given=statistics.state_is_given.copy(),
        state_mean=aligned(size),
        state_covariance=aligned(size, size),
        edge_mode=ints(edges),
        edge_weight=np.zeros(edges),
        edge_misfit=np.zeros(edges),
        edge_spread=np.zeros(edges),
        edge_survival=np.zeros(edges),
        edge_surprise=np.zeros((edges, sensors)),
        edge_residual=np.zeros((edges, sensors)),
        mode_weight=np.zeros(modes),
        mode_mean=aligned(modes, size),
        mode_covariance=aligned(modes, size, size),
        mode_prediction=aligned(modes, size),
        guard_chance=np.zeros(len(system.target)),
        readings=np.zeros(sensors),
        predicted=np.zeros(sensors),
        sensor_noise=np.zeros((sensors, sensors)),
        group_weight=np.zeros(edges),
        group_survival=np.zeros(edges),
        group_log_volume=np.zeros(edges),
        group_first=ints(edges),
        group_mean=aligned(edges, size),
        group_variance=aligned(edges, size),
        group_covariance=aligned(edges, size, size),
        merge_cost=np.zeros((edges, edges)),
        unit=np.eye(size),
        vectors=aligned(8, size),
        matrices=aligned(4, size, size),
    )
    bank.state_mean[: system.states] = statistics.state_mean
    bank.state_covariance[: system.states, : system.states] = statistics.state_covariance
    load_rates(bank, statistics)
    return bank


def load_rates(bank: Bank, statistics: Statistics) -> None:
    modes = len(bank.mode_prior)
    anywhere = np.full((modes, modes), 1 / modes)  # a jump says nothing about the next mode
    switches = statistics.switch_routes
    bank.switch_rate, bank.jump_rate = statistics.switch_rate, statistics.jump_rate
    bank.routes[:] = switches, anywhere if switches.any() else np.eye(modes), anywhere
    bank.route_total[:] = bank.routes.sum(2)
    variances = np.diagonal(statistics.sensor_covariance, axis1=1, axis2=2)
    bank.sensor_log_scale[:] = np.log(2 * np.pi * variances)
    bank.wide_variance = max(1e4, 1e6 * variances.max())
