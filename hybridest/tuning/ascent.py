"""Maximising a likelihood that is slightly rough, with few evaluations.

Merges and gates make small steps in it, so differences are taken about a standard error wide.
Second differences give each unknown's curvature, and the blocks' scores give their correlation, as
in the method of Berndt, Hall, Hall and Hausman.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from hybridest.arrays import Matrix, Vector

Evaluate = Callable[[Iterable[Vector]], list[Vector]]


@dataclass
class Ascent:
    evaluate: Evaluate
    prior: Vector
    centre: Vector  # of the prior
    z: Vector
    steps: Vector
    least_steps: Vector  # differences narrower than these would see only the roughness
    value: float = -np.inf
    # Past these an unknown has no effect.
    low: Vector | float = -np.inf
    high: Vector | float = np.inf

    def restart(self, evaluate: Evaluate) -> None:
        self.evaluate, self.value = evaluate, -np.inf
        self.try_points([self.z])

    def _penalty(self, z: Vector) -> float:
        return float(np.sum(((z - self.centre) / self.prior) ** 2) / 2)

    def _total(self, z: Vector, terms: Vector) -> float:
        return float(terms.sum()) - self._penalty(z)

    def try_points(self, points: list[Vector]) -> list[Vector]:
        """Moves to the best of them if it is better, and returns their terms."""
        results = self.evaluate(points)
        for z, terms in zip(np.clip(points, self.low, self.high), results, strict=True):
            if self._total(z, terms) > self.value:
                self.z, self.value = z, self._total(z, terms)
        return results

    def scan(self, direction: Vector, lengths: Iterable[float]) -> None:
        self.try_points([self.z + length * direction for length in lengths])

    def quadratic_model(self, width: float = 1.5) -> tuple[Vector, Matrix, Matrix]:
        """The gradient, the information, and the covariance of the score, all where z was.

        The next differences will be `width` standard errors wide.
        """
        z, here, moves = (
            self.z,
            self.value + self._penalty(self.z),
            np.diag(self.steps),
        )
        up, down = np.split(np.array(self.try_points([*(z + moves), *(z - moves)])), 2)
        scores = (up - down) / (2 * self.steps[:, None])
        curvature = (2 * here - up.sum(1) - down.sum(1)) / self.steps**2
        centred = scores - scores.mean(1, keepdims=True)
        spread = centred @ centred.T
        own = np.diag(spread) + 1e-300
        scale = np.sqrt(np.where(curvature > 0, curvature, own) / own)
        information = spread * np.outer(scale, scale) + np.diag(self.prior**-2.0)
        wanted = np.minimum(
            width / np.sqrt(np.diag(information)), self.prior / (6 if width < 2 else 30)
        )
        self.steps = np.clip(wanted, np.maximum(self.steps / 5, self.least_steps), self.steps * 5)
        return scores.sum(1) - (z - self.centre) / self.prior**2, information, spread

    def climb(self, iterations: int, fine: bool = False) -> Iterator[None]:
        """Yields after each iteration, and stops when two in a row gain next to nothing.

        A `fine` climb takes narrower differences, and goes on to a small part of a standard error.
        """
        idle = 0
        for _ in range(iterations):
            start, before = self.z, self.value
            gradient, information, _ = self.quadratic_model(0.5 if fine else 1.5)
            most = np.minimum(self.prior / 3, np.maximum(1.0, 100 * self.steps))
            trials = []
            for damping, length in (
                (1e-4, 1.0),
                (1e-4, 0.4),
                (0.05, 1.0),
                (0.05, 3.0),
                (1.0, 1.0),
                (1.0, 0.25),
            ):
                step = length * np.linalg.solve(
                    information + damping * np.diag(np.diag(information)), gradient
                )
                trials.append(start + np.clip(step, -most, most))
            self.try_points(trials)
            self.scan(self.z - start, (0.6, 2.0))
            yield
            idle = idle + 1 if self.value - before < (0.01 if fine else 0.3) else 0
            if idle == 2:
                return
