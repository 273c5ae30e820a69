"""Kinds `identifier` and `robust_fit`: linear models over a sliding window."""

import math
import operator
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

import hybridest
from hybridest import limits
from hybridest.arrays import Matrix, Vector
from hybridest.errors import require
from hybridest.regression.data import whitening
from hybridest.robust.losses import SaturatedLoss
from hybridest_nodes.node import Context, Message, OneOrMore
from hybridest_nodes.refit.fitting import FittingNode, FittingSettings, numbers_in, proof
from hybridest_nodes.refit.worker import Job


class RegressionSettings(FittingSettings):
    y: str
    x: OneOrMore = Field(default_factory=list)
    u: OneOrMore = Field(default_factory=list)
    na: int = 0
    nb: int = 0
    delay: int = 1
    intercept: bool = False
    box: float | None = Field(None, gt=0)


class IdentifierSettings(RegressionSettings):
    modes: int = Field(ge=1, le=limits.MODES)


class RobustSettings(RegressionSettings):
    epsilon: float = Field(gt=0)
    loss: Literal[0, 1, 2] = 2


def _refit(function: str, rows: Matrix, **options: object) -> Message:
    result = getattr(hybridest, function)(rows[:, :-1], rows[:, -1], **options)
    return {"coefficients": result.coefficients.tolist(), "box": result.box.tolist()} | proof(
        result
    )


class _RegressionNode(FittingNode):
    """A row is the regressors, then y."""

    function: str

    def __init__(self, settings: RegressionSettings, context: Context) -> None:
        self.arx = hybridest.Arx(
            settings.y, settings.u, settings.x, settings.na, settings.nb, settings.delay
        )
        self._terms = [(self.arx.columns.index(name), lag) for name, lag in self.arx.terms]
        self.modes, self.size = getattr(settings, "modes", 1), len(self._terms) + settings.intercept
        require(self.size, "there are no regressors. Give x, or na, or u and nb.")
        require(self.modes * self.size <= 64, "there are more than 64 coefficients")
        super().__init__(settings, context, self.size + 1, self.modes * (self.size + 1))
        self._columns, depth = self.arx.columns, 1 + max((lag for _, lag in self._terms), default=0)
        self._history = deque([[math.nan] * len(self._columns)] * depth, depth)

    def columns(self) -> Sequence[str]:
        return self._columns

    def options(self) -> dict[str, object]:
        raise NotImplementedError

    def start(self) -> None:
        super().start()
        self.improved(None, self._example())

    def _example(self) -> Matrix:
        return np.random.default_rng(0).standard_normal((self.least, self.size + 1))

    def warm_up(self) -> Job:
        return partial(
            _refit,
            self.function,
            self._example(),
            limits=hybridest.SearchLimits(node_limit=1),
            **self.options(),
        )

    def job(self) -> Job:
        more = {"box": self.settings.box, "limits": self.search_limits(), "seed": self.seed}
        return partial(_refit, self.function, self.window.rows, **self.options(), **more)

    def row(self, message: Message) -> list[float]:
        history = self._history
        history.appendleft(numbers_in(message, self._columns))
        return (
            [history[lag][column] for column, lag in self._terms]
            + [1.0] * self.settings.intercept
            + [history[0][0]]
        )

    def answer(self, model: Message, row: list[float]) -> Message:
        predictions = [sum(map(operator.mul, w, row)) for w in model["coefficients"]]
        mode = min(range(self.modes), key=lambda k: abs(row[-1] - predictions[k]))
        return {
            "valid": True,
            "mode_index": mode,
            "prediction": predictions[mode],
            "residual": row[-1] - predictions[mode],
        }

    def errors(self, model: Message, rows: Matrix) -> Matrix:
        return rows[:, -1] - np.array(model["coefficients"]) @ rows[:, :-1].T

    def local_step(self, x: Matrix, y: Vector, start: Matrix | None) -> Matrix:
        raise NotImplementedError

    def improved(self, model: Message | None, rows: Matrix) -> Message | None:
        x, y = rows[-2000:, :-1], rows[-2000:, -1]
        if not x.any():
            return None
        forward, back = whitening(x)
        w = (
            self.local_step(
                x @ forward, y, np.array(model["coefficients"]) @ back.T if model else None
            )
            @ forward.T
        )
        return (
            {"coefficients": w.tolist(), "box": None}
            if np.abs(w).max() <= (self.settings.box or np.inf)
            else None
        )

    def checkpoint(self) -> Message:
        return super().checkpoint() | {"history": list(self._history), "regressors": self._names()}

    def _names(self) -> list[str | int]:
        return [*self.arx.names, self.settings.intercept, self.modes]

    def restore(self, state: Message) -> None:
        require(state["regressors"] == self._names(), "it is for other regressors or modes")
        super().restore(state)
        self._history.extend(state["history"])


class Identifier(_RegressionNode):
    Settings, function = IdentifierSettings, "identify"

    def options(self) -> dict[str, object]:
        return {"modes": self.modes}

    def start(self) -> None:
        from scipy.optimize import linear_sum_assignment

        super().start()
        self._match = linear_sum_assignment

    def answer(self, model: Message, row: list[float]) -> Message:
        found = super().answer(model, row)
        found["mode"] = f"mode{found['mode_index']}"
        return found

    def cost(self, model: Message, rows: Matrix) -> float:
        return float((self.errors(model, rows) ** 2).min(0).sum())

    def local_step(self, x: Matrix, y: Vector, start: Matrix | None) -> Matrix:
        from hybridest.regression.alternate import alternate
        from hybridest.switching.local import klinreg

        if start is None:
            return klinreg(x, y, self.modes, np.random.default_rng(self.seed), 3, lambda: False)
        return alternate(x, y, start)[1]

    def aligned(self, model: Message, rows: Matrix) -> Message:
        """Each mode keeps the number of the old mode whose predictions are nearest."""
        assert self.model
        old, new = self.errors(self.model, rows), self.errors(model, rows)
        order = self._match([np.abs(new - one).mean(1) for one in old])[1]
        return model | {"coefficients": [model["coefficients"][k] for k in order]}


class RobustFitter(_RegressionNode):
    Settings, function = RobustSettings, "fit"

    def options(self) -> dict[str, object]:
        return {"epsilon": self.settings.epsilon, "loss": self.settings.loss}

    def answer(self, model: Message, row: list[float]) -> Message:
        found = super().answer(model, row)
        del found["mode_index"]
        return found | {"inlier": abs(found["residual"]) <= self.settings.epsilon * (1 + 1e-10)}

    def _loss(self, y: Vector) -> SaturatedLoss:
        return SaturatedLoss.of(y, self.settings.epsilon, self.settings.loss)

    def cost(self, model: Message, rows: Matrix) -> float:
        return self._loss(rows[:, -1]).total(self.errors(model, rows)[0])

    def local_step(self, x: Matrix, y: Vector, start: Matrix | None) -> Matrix:
        from hybridest.robust.sampled import refine

        w = np.asarray(np.linalg.lstsq(x, y)[0], float) if start is None else start[0]
        return refine(x, y, w, self._loss(y))[None]
