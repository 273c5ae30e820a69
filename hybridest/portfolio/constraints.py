"""Limits on a portfolio, and whether they can be met at all."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hybridest.arrays import Flags, Ints, Vector, ints
from hybridest.errors import InputError, quote, require, unknown
from hybridest.native.record import Record

ROUNDING = 1e-12


@dataclass(frozen=True)
class Constraints:
    max_assets: int | None = None
    max_weight: float = 1.0
    groups: Mapping[str, str] | None = None
    """Each name's group."""
    max_per_group: int | Mapping[str, int] | None = None
    """For every group, or for those named."""
    group_weights: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The least and the most total weight of a group."""
    min_holding: float = 0.0
    """The least size of a position that is held, long or short."""
    max_short: float = 0.0
    """A weight may go down to minus this."""
    max_gross: float | None = None
    """Of the weights' sizes added up, which is 1 with no short sales."""
    target_return: float | None = None
    """The least mean return a period."""
    max_turnover: float | None = None
    """Of the sizes of the changes from the current holdings, added up."""

    @property
    def are_plain(self) -> bool:
        """Whether they are only on the names, and on weights from zero up."""
        others = self.max_gross, self.target_return, self.max_turnover
        return not (self.min_holding or self.max_short) and others == (None,) * 3

    def __post_init__(self) -> None:
        require(self.max_assets is None or self.max_assets >= 1, "max-assets must be at least 1")
        require(0 < self.max_weight <= 1, "max-weight must be above 0 and at most 1")
        require(0 <= self.min_holding <= 1, "min-holding must be from 0 to 1")
        require(
            self.min_holding <= self.max_weight,
            f"no position can meet min-holding {self.min_holding:g} and max-weight "
            f"{self.max_weight:g} together",
        )
        require(0 <= self.max_short <= 1, "max-short must be from 0 to 1")
        require(
            not 0 < self.max_short < self.min_holding,
            f"no short sale can meet max-short {self.max_short:g} and min-holding "
            f"{self.min_holding:g} together",
        )
        for name, value, least in (
            ("max-gross", self.max_gross, 1),
            ("max-turnover", self.max_turnover, 0),
            ("target-return", self.target_return, -1),
        ):
            require(value is None or least <= value < math.inf, f"{name} must be {least} or more")
        require(
            self.groups or (self.max_per_group is None and not self.group_weights),
            "max-per-group and group-weight need groups",
        )
        least = -1 if self.max_short else 0
        for group, (low, high) in self.group_weights.items():
            require(
                least <= low <= high <= 1 and high >= 0,
                f"group-weight of {quote(group)} needs {least} <= low <= high <= 1, and high >= 0",
            )


class Limits(Record):
    """Constraints as arrays, with working space for each group."""

    most: int
    cap: float
    group: Ints
    group_most: Ints
    group_low: Vector
    group_high: Vector
    total: Vector
    count: Ints
    up: Ints
    down: Ints


def limits_for(constraints: Constraints, names: Sequence[str]) -> Limits:
    """Refuses limits that no portfolio meets, naming those that conflict."""
    given = constraints.groups or dict.fromkeys(names, "")
    for name in names:
        require(name in given, f"{quote(name)} is in no group")
    labels, per_group = list(dict.fromkeys(given.values())), constraints.max_per_group
    for label in [
        *constraints.group_weights,
        *(per_group if isinstance(per_group, Mapping) else ()),
    ]:
        if label not in labels:
            raise unknown("group", label, labels)
    group = np.array([labels.index(given[name]) for name in names], np.int64)
    sizes = np.bincount(group, minlength=len(labels))
    allowed = [
        per_group.get(one, len(names)) if isinstance(per_group, Mapping) else per_group
        for one in labels
    ]
    require(all(one is None or one >= 0 for one in allowed), "max-per-group must not be negative")
    low, high = np.array(
        [constraints.group_weights.get(label, (0.0, 1.0)) for label in labels], float
    ).T
    low = np.maximum(low, 0)  # of the long positions
    settings: dict[str, Any] = {
        "max-assets": (min(constraints.max_assets or len(names), len(names)), len(names)),
        "max-weight": (constraints.max_weight, 1.0),
        "max-per-group": (
            np.minimum(sizes, [len(names) if one is None else one for one in allowed]),
            sizes,
        ),
        "group-weight": ((low, high), (0 * low, 0 * high + 1)),
    }

    def build(active: Sequence[str]) -> Limits:
        most, cap, group_most, (least, greatest) = (
            pair[name not in active] for name, pair in settings.items()
        )
        return Limits(
            most=most,
            cap=cap,
            group=group,
            group_most=group_most,
            group_low=least,
            group_high=greatest,
            total=np.zeros(len(labels)),
            count=ints(len(labels)),
            up=ints(len(labels)),
            down=ints(len(labels)),
        )

    active, nothing = list(settings), ints(len(labels))
    if can_complete(limits := build(active), nothing):
        return limits
    for name in settings:
        rest = [other for other in active if other != name]
        active = active if can_complete(build(rest), nothing) else rest
    values = {
        "max-assets": constraints.max_assets,
        "max-weight": constraints.max_weight,
        "max-per-group": per_group,
    }
    listed = " and ".join(f"{name} {values[name]}" if name in values else name for name in active)
    raise InputError(
        f"no portfolio of these {len(names)} assets can meet "
        f"{listed}{' together' * (len(active) > 1)}: its weights must add up to 1"
    )


def can_complete(limits: Limits, held: Ints) -> bool:
    """Whether a portfolio with `held` names in each group, or more, can meet the limits."""
    needed = np.maximum(held, np.ceil(limits.group_low / limits.cap - ROUNDING))
    if (
        (needed > limits.group_most).any()
        or needed.sum() > limits.most
        or limits.group_low.sum() > 1 + ROUNDING
    ):
        return False
    # Each further name adds less room than the one before in its group, so the greedy choice is
    # best.
    room = np.minimum(limits.group_high, needed * limits.cap)
    spare = np.minimum(limits.group_high, limits.group_most * limits.cap) - room
    whole = np.floor(spare / limits.cap)
    steps = np.r_[
        np.full(int(min(whole.sum(), limits.most)), limits.cap),
        np.sort(spare - whole * limits.cap)[::-1],
    ]
    return math.fsum([*room, *steps[: limits.most - int(needed.sum())]]) >= 1 - ROUNDING


def choose_support(limits: Limits, score: Vector) -> Flags:
    """As many of the best-scored names as the limits allow, such that they can be met."""
    chosen, held, hopeless = np.zeros(len(score), bool), ints(len(limits.count)), set[int]()
    plain = not limits.group_low.any() and (limits.group_high == 1).all()
    for name in np.argsort(-score, kind="stable").tolist():
        group = int(limits.group[name])
        if group in hopeless:
            continue
        held[group] += 1
        chosen[name] = (
            held[group] <= limits.group_most[group] if plain else can_complete(limits, held)
        )
        if not chosen[name]:
            held[group] -= 1
            hopeless.add(group)
        elif held.sum() == limits.most:
            break
    return chosen


def own_copy(limits: Limits) -> Limits:
    return Limits(**{name: copy(value) for name, value in limits.fields().items()})
