"""Kinds `identifier` and `robust_fit`: linear models over a sliding window."""

import math
import operator
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field, PositiveFloat

import hybridest
from hybridest import limits
from hybridest.arrays import Array3, Matrix
from hybridest.errors import require
from hybridest.regression.data import Regression, whitening
from hybridest.regression.prove import MOST_COEFFICIENTS
from hybridest.robust.losses import SaturatedLoss, is_inlier
from hybridest.search.driver import Clock
from hybridest_nodes.node import Context, Message, OneOrMore
from hybridest_nodes.refit.fitting import FittingNode, FittingSettings, numbers_in, proof
from hybridest_nodes.refit.worker import Job


class RegressionSettings(FittingSettings):
    y: OneOrMore
    x: OneOrMore = Field(default_factory=list)
    u: OneOrMore = Field(default_factory=list)
    na: int = 0
    nb: int = 0
    delay: int = 1
    intercept: bool = False
    box: float | None = Field(None, gt=0)


class IdentifierSettings(RegressionSettings):
    modes: int = Field(ge=1, le=limits.MODES)
    epsilon: float | None = Field(None, gt=0)
    scales: list[PositiveFloat] | None = None


class RobustSettings(RegressionSettings):
    y: OneOrMore = Field(max_length=1)
    epsilon: float = Field(gt=0)
    loss: Literal[0, 1, 2] = 2


def _refit(function: str, rows: Matrix, size: int, **options: object) -> Message:
    y = rows[:, size:] if rows.shape[1] > size + 1 else rows[:, size]
    result = getattr(hybridest, function)(rows[:, :size], y, **options)
    return {"coefficients": result.coefficients.tolist(), "box": result.box.tolist()} | proof(
        result
    )


class _RegressionNode(FittingNode):
    """A row is the regressors, then the outputs."""

    function: str

    def __init__(self, settings: RegressionSettings, context: Context) -> None:
        self.arx = hybridest.Arx(
            settings.y[0] if len(settings.y) == 1 else settings.y,
            settings.u,
            settings.x,
            settings.na,
            settings.nb,
            settings.delay,
        )
        self.targets = len(settings.y)
        self._terms = [(self.arx.columns.index(name), lag) for name, lag in self.arx.terms]
        self.modes, self.size = getattr(settings, "modes", 1), len(self._terms) + settings.intercept
        require(self.size, "there are no regressors. Give x, or na, or u and nb.")
        require(
            self.modes * self.size * self.targets <= MOST_COEFFICIENTS,
            f"there are more than {MOST_COEFFICIENTS} coefficients",
        )
        super().__init__(settings, context, self.size + self.targets, self.modes * (self.size + 1))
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
        return np.random.default_rng(0).standard_normal((self.least, self.size + self.targets))

    def warm_up(self) -> Job:
        return partial(
            _refit,
            self.function,
            self._example(),
            self.size,
            limits=hybridest.SearchLimits(node_limit=1),
            **self.options(),
        )

    def job(self) -> Job:
        more = {"box": self.settings.box, "limits": self.search_limits(), "seed": self.seed}
        return partial(_refit, self.function, self.window.rows, self.size, **self.options(), **more)

    def row(self, message: Message) -> list[float]:
        history = self._history
        history.appendleft(numbers_in(message, self._columns))
        return (
            [history[lag][column] for column, lag in self._terms]
            + [1.0] * self.settings.intercept
            + history[0][: self.targets]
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

    def errors(self, model: Message, rows: Matrix) -> Array3:
        """By mode, output and row."""
        planes = np.reshape(model["coefficients"], (self.modes, self.targets, self.size))
        return rows[:, self.size :].T - planes @ rows[:, : self.size].T

    def _unproved(self, w: np.ndarray) -> Message | None:
        inside = np.abs(w).max() <= (self.settings.box or np.inf)
        return {"coefficients": w.tolist(), "box": None} if inside else None

    def checkpoint(self) -> Message:
        return super().checkpoint() | {"history": list(self._history), "regressors": self._names()}

    def _names(self) -> list[str | int]:
        several = self.arx.outputs * (self.targets > 1)
        return [*self.arx.names, self.settings.intercept, self.modes, *several]

    def restore(self, state: Message) -> None:
        require(state["regressors"] == self._names(), "it is for other regressors or modes")
        super().restore(state)
        self._history.extend(state["history"])


class Identifier(_RegressionNode):
    Settings, function = IdentifierSettings, "identify"

    def __init__(self, settings: IdentifierSettings, context: Context) -> None:
        self.scales = np.array(settings.scales or [1.0] * len(settings.y))
        require(len(self.scales) == len(settings.y), "scales needs a number for each y")
        require(not (settings.scales and settings.box), "scales do not go with a box")
        super().__init__(settings, context)

    def options(self) -> dict[str, object]:
        return {
            "modes": self.modes,
            "epsilon": self.settings.epsilon,
            "scales": self.settings.scales,
        }

    def start(self) -> None:
        from scipy.optimize import linear_sum_assignment

        super().start()
        self._match = linear_sum_assignment

    def _answer_several(self, model: Message, row: list[float]) -> Message:
        errors = self.errors(model, np.array([row]))[:, :, 0]
        mode = int(np.sum((errors / self.scales) ** 2, 1).argmin())
        return {
            "valid": True,
            "mode_index": mode,
            "prediction": (row[self.size :] - errors[mode]).tolist(),
            "residual": errors[mode].tolist(),
        }

    def answer(self, model: Message, row: list[float]) -> Message:
        found = (self._answer_several if self.targets > 1 else super().answer)(model, row)
        found["mode"] = f"mode{found['mode_index']}"
        if epsilon := self.settings.epsilon:
            found["inlier"] = is_inlier(
                float(np.linalg.norm(found["residual"] / self.scales)), epsilon
            )
        return found

    def cost(self, model: Message, rows: Matrix) -> float:
        squares = np.sum((self.errors(model, rows) / self.scales[:, None]) ** 2, 1).min(0)
        return float(np.minimum(squares, (self.settings.epsilon or np.inf) ** 2).sum())

    def improved(self, model: Message | None, rows: Matrix) -> Message | None:
        from hybridest.switching.refine import refined
        from hybridest.switching.starts import local_fit

        x, y = rows[-2000:, : self.size], rows[-2000:, self.size :] / self.scales
        units = np.tile(self.scales, self.modes)[:, None]
        if not x.any():
            return None
        data, epsilon = (
            Regression.of(x, y, self.modes, several=True),
            self.settings.epsilon or np.inf,
        )
        if model:
            w = refined(data, np.reshape(model["coefficients"], (-1, self.size)) / units, epsilon)
        else:
            rng, clock = np.random.default_rng(self.seed), Clock(hybridest.SearchLimits())
            w = local_fit(data, self.modes, epsilon, "local", 0.0, 3, True, clock, rng)
        w = w * units
        return self._unproved(w.reshape(self.modes, -1, self.size) if self.targets > 1 else w)

    def aligned(self, model: Message, rows: Matrix) -> Message:
        """Each mode keeps the number of the old mode whose predictions are nearest."""
        assert self.model
        old, new = self.errors(self.model, rows), self.errors(model, rows)
        order = self._match([(np.abs(new - one).mean(2) / self.scales).sum(1) for one in old])[1]
        return model | {"coefficients": [model["coefficients"][k] for k in order]}


class RobustFitter(_RegressionNode):
    Settings, function = RobustSettings, "fit"

    def options(self) -> dict[str, object]:
        return {"epsilon": self.settings.epsilon, "loss": self.settings.loss}

    def answer(self, model: Message, row: list[float]) -> Message:
        found = super().answer(model, row)
        del found["mode_index"]
        return found | {"inlier": is_inlier(found["residual"], self.settings.epsilon)}

    def _loss(self) -> SaturatedLoss:
        return SaturatedLoss.of(self.settings.epsilon, self.settings.loss)

    def cost(self, model: Message, rows: Matrix) -> float:
        return self._loss().total(self.errors(model, rows)[0, 0])

    def improved(self, model: Message | None, rows: Matrix) -> Message | None:
        from hybridest.robust.sampled import refine

        x, y = rows[-2000:, :-1], rows[-2000:, -1]
        if not x.any():
            return None
        forward, back = whitening(x)
        white = x @ forward
        start = back @ model["coefficients"][0] if model else np.linalg.lstsq(white, y)[0]
        return self._unproved(
            refine(white, y, np.asarray(start, float), self._loss())[None] @ forward.T
        )
