"""Kind `subspace`: distance from the subspace that signals usually share, as a sign of a fault."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import Field

import hybridest
from hybridest.arrays import Matrix
from hybridest.errors import require
from hybridest.robust.subspace import distances, refine_subspace
from hybridest_nodes.node import Context, Message, OneOrMore
from hybridest_nodes.refit.fitting import FittingNode, FittingSettings, proof
from hybridest_nodes.refit.worker import Job


class SubspaceSettings(FittingSettings):
    x: OneOrMore
    dim: int = Field(ge=1)
    epsilon: float = Field(gt=0)
    method: Literal["exact", "sampled"] = "sampled"


def _refit(rows: Matrix, dim: int, epsilon: float, **options: Any) -> Message:
    fit = hybridest.subspace(rows, dim, epsilon, **options)
    return {"basis": fit.basis.tolist()} | proof(fit)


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
            method=s.method,
            seed=self.seed,
            limits=hybridest.SearchLimits(threads=1),
        )

    def answer(self, model: Message, row: list[float]) -> Message:
        distance = float(distances(np.array([row]), np.array(model["basis"]))[0])
        return {
            "valid": True,
            "distance": distance,
            "inlier": distance <= self.settings.epsilon * (1 + 1e-10),
        }

    def cost(self, model: Message, rows: Matrix) -> float:
        return float(
            np.sum(
                np.minimum(distances(rows, np.array(model["basis"])), self.settings.epsilon) ** 2
            )
        )

    def improved(self, model: Message | None, rows: Matrix) -> Message:
        start = (
            np.array(model["basis"])
            if model
            else np.linalg.svd(rows, full_matrices=False)[2][: self.settings.dim]
        )
        return {"basis": refine_subspace(rows[-2000:], start, self.settings.epsilon).tolist()}

    def aligned(self, model: Message, rows: Matrix) -> Message:
        """The same subspace, in the basis nearest the old one."""
        assert self.model
        left, _, right = np.linalg.svd(np.array(self.model["basis"]) @ np.transpose(model["basis"]))
        return model | {"basis": (left @ right @ model["basis"]).tolist()}
