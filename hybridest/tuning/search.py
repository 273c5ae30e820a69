"""The stages of a fit: where it starts, and in what order it climbs."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Matrix, Progress, Vector
from hybridest.tuning.ascent import Ascent, Evaluate
from hybridest.tuning.likelihood import Likelihood
from hybridest.tuning.passes import Passes
from hybridest.tuning.scales import find_scales, walk_levels
from hybridest.tuning.stated import StatedStds
from hybridest.tuning.sweeps import sweep
from hybridest.tuning.thresholds import with_thresholds
from hybridest.tuning.twins import keep_modes_as_guessed
from hybridest.tuning.unknowns import Unknown

# The rough work is done on this many samples, and the rest only sharpen it.
FIRST_SAMPLES = 5000
HEAT = {"process": 3.0, "sensor": 0.5}
# In log-likelihood: a gain that shows a better peak, and not just a ripple on the same one.
NEW_PEAK = 5.0
# Sweeps and climbs take turns at most so many times, and the climbs from a mere start are short.
TURNS, SHORT_CLIMB = 4, 4


class Effort(NamedTuple):
    """The most iterations of each stage."""

    rough: int
    reheats: int
    fine: int
    polishes: int
    widenings: int


# For levels that may be anything, and for those that the model holds within some factor.
FAR, NEAR = Effort(40, 4, 12, 8, 4), Effort(8, 0, 3, 0, 2)


class Peak(NamedTuple):
    z: Vector
    information: Matrix
    spread: Matrix  # the covariance of the score
    settled: bool  # the last climb ended for want of gain


def _first_samples(tables: list[Matrix]) -> list[Matrix]:
    return [table[: max(FIRST_SAMPLES // len(tables), 500)] for table in tables]


@dataclass
class Search:
    passes: Passes
    stated: StatedStds
    unknowns: list[Unknown]
    tables: list[Matrix]
    pool: Executor
    progress: Progress | None
    near: bool
    rivals: list[Vector] = field(default_factory=list)
    """The guess, and where each start led."""
    best: Vector = field(init=False)
    """So far, for a search that is cut short."""

    def __post_init__(self) -> None:
        self.best = np.zeros(len(self.unknowns))
        self.rivals.append(self.best)

    def likelihood(self, tables: list[Matrix], reference: Vector) -> Likelihood:
        return Likelihood(self.passes, self.stated, self.unknowns, tables, reference)

    def _evaluator(self, tables: list[Matrix], reference: Vector) -> Evaluate:
        likelihood = self.likelihood(tables, reference)
        self.best, record = reference, likelihood.value

        def evaluate(points: Iterable[Vector]) -> list[Vector]:
            nonlocal record
            points, results = list(points), []
            for z, terms in zip(points, self.pool.map(likelihood, points), strict=True):
                results.append(terms)
                if terms.sum() > record:
                    self.best, record = z, terms.sum()
            return results

        return evaluate

    def _ascent(self, evaluate: Evaluate, z: Vector) -> Ascent:
        unknowns = self.unknowns
        steps = np.array([0.2 if one.is_level else 0.02 for one in unknowns])
        least = steps / [20 if one.is_swept else 4 for one in unknowns]
        ascent = Ascent(evaluate, np.array([one.prior for one in unknowns]), z, z, steps, least)
        ascent.low, ascent.high = np.transpose([one.bounds for one in unknowns])
        self._recentre(ascent, evaluate)
        return ascent

    def _recentre(self, ascent: Ascent, evaluate: Evaluate) -> None:
        """So that the answer owes nothing to where the levels, thresholds and delays began."""
        ascent.centre = ascent.z * [one.role != "parameter" for one in self.unknowns]
        ascent.restart(evaluate)

    def _scan_parameters(self, ascent: Ascent) -> None:
        for one, direction in zip(self.unknowns, np.eye(len(self.unknowns)), strict=True):
            if one.role == "parameter":
                ascent.scan(direction, (-0.4, -0.2, 0.3, 0.7))

    def _start(self, tables: list[Matrix]) -> Ascent:
        z = guess = np.zeros(len(self.unknowns))
        if not self.near:
            z = find_scales(
                self._evaluator(tables, z), self.passes.model, self.stated, self.unknowns, tables
            )
        self.unknowns = with_thresholds(self.passes, self.unknowns, z, self.tables)
        evaluate = self._evaluator(tables, z)
        if not any(one.is_swept for one in self.unknowns):
            ascent = self._ascent(evaluate, z)
            self._scan_parameters(ascent)
            return ascent
        # With a wrong threshold or delay, the levels that were found have grown to cover for it.
        # That widens the peak, but may hide it, so the levels as guessed are tried as well.
        ends = [self._explore(evaluate, start) for start in ([z, guess] if z.any() else [z])]
        self.rivals += [end.z for end in ends]
        return max(ends, key=lambda end: end.value)

    def _explore(self, evaluate: Evaluate, z: Vector) -> Ascent:
        ascent = self._ascent(evaluate, z)
        for turn in range(TURNS):
            if sweep(ascent, self.unknowns) < NEW_PEAK and turn:
                break
            self._scan_parameters(ascent)
            if not self.near:
                ascent.z = walk_levels(evaluate, self.unknowns, ascent.z)
            self._recentre(ascent, evaluate)
            for _ in ascent.climb(SHORT_CLIMB):
                pass
        return ascent

    def _climb(self, ascent: Ascent, most: int, stage: int, stages: int) -> bool:
        """Returns whether it settled. With no `stages` it reports no progress."""
        for _ in range(TURNS):
            done = 0
            for done, _ in enumerate(ascent.climb(most), 1):
                if self.progress and stages:
                    self.progress(stage + 1 - 0.85**done, stages)
            if sweep(ascent, self.unknowns) < NEW_PEAK:
                return done < most
        return False

    def _reheat(self, ascent: Ascent, effort: Effort, settled: bool) -> bool:
        """Too little noise can trap the search, with every misfit put down to a lost track."""
        for _ in range(effort.reheats):
            z, value, ascent.value = ascent.z, ascent.value, -np.inf
            ascent.try_points([z + [HEAT.get(one.role, 0.0) for one in self.unknowns]])
            again = self._climb(ascent, effort.rough, 0, 0)
            settled, gained = again if ascent.value > value else settled, ascent.value - value
            ascent.try_points([z])
            if gained < NEW_PEAK:
                break
        return settled

    def run(self) -> Peak:
        effort, rough = NEAR if self.near else FAR, _first_samples(self.tables)
        stages = 1 + (sum(map(len, rough)) < sum(map(len, self.tables)))
        ascent = self._start(rough)
        self._recentre(ascent, ascent.evaluate)
        settled = self._reheat(ascent, effort, self._climb(ascent, effort.rough, 0, stages))
        keep_modes_as_guessed(ascent, self.unknowns, effort.rough)
        if stages > 1:
            self._recentre(ascent, self._evaluator(self.tables, ascent.z))
            ascent.try_points(self.rivals)
            settled = self._climb(ascent, effort.fine, 1, stages)
            keep_modes_as_guessed(ascent, self.unknowns, effort.fine)
        self._recentre(ascent, ascent.evaluate)
        for _ in ascent.climb(effort.polishes, fine=True):
            pass
        # Wide differences, so that roughness does not pass for precision.
        for _ in range(effort.widenings):
            _, information, spread = ascent.quadratic_model(width=10)
        return Peak(ascent.z, information, spread, settled)
