"""Kind `minimax`: guaranteed bounds on a formula's parameters over a sliding window."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

import hybridest
from hybridest.arrays import Matrix, Vector
from hybridest.minimax.problem import Formula
from hybridest_nodes.node import Context, Message
from hybridest_nodes.refit.fitting import FittingNode, FittingSettings, numbers_in, proof
from hybridest_nodes.refit.worker import Job

if TYPE_CHECKING:
    from hybridest import SearchLimits


MOST_CLUSTERS = 16


class MinimaxSettings(FittingSettings):
    y: str
    formula: str
    parameters: dict[str, tuple[float, float]]
    outliers: int = Field(0, ge=0)
    bound: float | None = Field(None, gt=0)
    window: int = Field(50, ge=4, le=100_000)
    refit_every: int = Field(25, ge=1)


def _refit(
    text: str,
    data: Mapping[str, Vector],
    y: Vector,
    ranges: Mapping[str, tuple[float, float]],
    outliers: int,
    bound: float | None,
    limits: "SearchLimits",
) -> Message:
    fit = hybridest.minimax_fit(text, data, y, ranges, outliers, limits=limits)
    clusters = (
        fit.clusters
        if bound is None
        else hybridest.enclose(text, data, y, ranges, bound, outliers, limits=limits).clusters
    )
    hull = np.c_[clusters[..., 0].min(0), clusters[..., 1].max(0)].tolist() if len(clusters) else []
    return proof(fit) | {
        "best": fit.best,
        "bounds": {
            name: {"low": low, "high": high}
            for name, (low, high) in zip(ranges, hull, strict=False)
        },
        "empty": not len(clusters),
        "clusters": clusters.tolist() if len(clusters) <= MOST_CLUSTERS else [hull],
        "on_edge": fit.on_edge,
    }


class MinimaxNode(FittingNode):
    """In the formula, t is the message's timestamp."""

    Settings = MinimaxSettings

    def __init__(self, settings: MinimaxSettings, context: Context) -> None:
        self._formula = Formula(settings.formula, settings.parameters)
        self._fields = [
            "timestamp" if name == "t" else name for name in (*self._formula.columns, settings.y)
        ]
        super().__init__(
            settings, context, len(self._fields), len(settings.parameters) + settings.outliers + 1
        )

    def columns(self) -> Sequence[str]:
        return [name for name in self._fields if name != "timestamp"]

    def row(self, message: Message) -> list[float]:
        return numbers_in(message, self._fields)

    def _job(self, rows: Matrix, limits: "SearchLimits") -> Job:
        s, data = self.settings, dict(zip(self._formula.columns, rows.T, strict=False))
        return partial(
            _refit, s.formula, data, rows[:, -1], s.parameters, s.outliers, s.bound, limits
        )

    def warm_up(self) -> Job:
        return self._job(
            np.ones((self.least, len(self._fields))), hybridest.SearchLimits(node_limit=1)
        )

    def job(self) -> Job:
        return self._job(self.window.rows, self.search_limits())

    def _predict(self, model: Message, columns: Sequence[float] | Matrix) -> Vector:
        return self._formula(
            dict(zip(self._formula.columns, columns, strict=False)) | model["best"]
        )

    def answer(self, model: Message, row: list[float]) -> Message:
        prediction = float(self._predict(model, row))
        if not np.isfinite(prediction):
            return {"valid": False}
        residual = row[-1] - prediction
        return {
            "valid": True,
            "prediction": prediction,
            "residual": residual,
            "inlier": abs(residual) <= (self.settings.bound or model["cost"]),
        }

    def cost(self, model: Message, rows: Matrix) -> float:
        errors = np.abs(rows[:, -1] - self._predict(model, rows.T))
        return float(
            np.sort(np.where(np.isnan(errors), np.inf, errors))[-1 - self.settings.outliers]
        )
