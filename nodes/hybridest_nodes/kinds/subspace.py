"""Kind `subspace`: distance from the subspace that signals usually share, as a sign of a fault."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import Field

import hybridest
from hybridest.arrays import Matrix, Vector
from hybridest.errors import require
from hybridest.robust.losses import is_inlier
from hybridest.robust.subspace import Flat, distances, refine_subspace, through
from hybridest_nodes.node import Context, Message, OneOrMore
from hybridest_nodes.refit.fitting import FittingNode, FittingSettings, proof
from hybridest_nodes.refit.worker import Job


class SubspaceSettings(FittingSettings):
    x: OneOrMore
    dim: int = Field(ge=1)
    epsilon: float = Field(gt=0)
    method: Literal["exact", "sampled"] = "sampled"
    intercept: bool = False


def _refit(rows: Matrix, dim: int, epsilon: float, **options: Any) -> Message:
    fit = hybridest.subspace(rows, dim, epsilon, **options)
    return _described(fit.basis, fit.offset) | proof(fit)


def _described(basis: Matrix, offset: Vector | None) -> Message:
    return {"basis": basis.tolist()} | ({} if offset is None else {"offset": offset.tolist()})


def _flat(model: Message) -> Flat:
    basis = np.array(model["basis"])
    return Flat(np.array(model.get("offset", np.zeros(basis.shape[1]))), basis)


def _distances(model: Message, rows: Matrix) -> Vector:
    offset, basis = _flat(model)
    return distances(rows - offset, basis)


class SubspaceNode(FittingNode):
    Settings = SubspaceSettings

    def __init__(self, settings: SubspaceSettings, context: Context) -> None:
        require(settings.dim < len(settings.x), "dim must be less than the number of columns in x")
        super().__init__(settings, context, len(settings.x), len(settings.x) + 1)

    def columns(self) -> Sequence[str]:
        return self.settings.x

    def warm_up(self) -> Job:
        return partial(_refit, np.eye(2), 1, 1.0, samples=1)

    def job(self) -> Job:
        s = self.settings  # an exact refit that would take over a minute is refused, not begun
        return partial(
            _refit,
            self.window.rows,
            s.dim,
            s.epsilon,
            intercept=s.intercept,
            method=s.method,
            seed=self.seed,
            limits=hybridest.SearchLimits(threads=1),
        )

    def answer(self, model: Message, row: list[float]) -> Message:
        distance = float(_distances(model, np.array([row]))[0])
        return {
            "valid": True,
            "distance": distance,
            "inlier": is_inlier(distance, self.settings.epsilon),
        }

    def cost(self, model: Message, rows: Matrix) -> float:
        return float(np.sum(np.minimum(_distances(model, rows), self.settings.epsilon) ** 2))

    def improved(self, model: Message | None, rows: Matrix) -> Message:
        s = self.settings
        start = _flat(model) if model else through(rows, s.dim, s.intercept)
        offset, basis = refine_subspace(rows[-2000:], start, s.epsilon, s.intercept)
        return _described(basis, offset if s.intercept else None)

    def aligned(self, model: Message, rows: Matrix) -> Message:
        """The same subspace, in the basis nearest the old one."""
        assert self.model
        left, _, right = np.linalg.svd(np.array(self.model["basis"]) @ np.transpose(model["basis"]))
        return model | {"basis": (left @ right @ model["basis"]).tolist()}
