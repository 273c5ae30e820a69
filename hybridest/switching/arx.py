"""ARX regressors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Matrix, Vector
from hybridest.errors import InputError, require, unknown
from hybridest.regression.data import as_numbers, design_for
from hybridest.switching.fitted import SwitchingFit

LONGEST_LAG = 1000


@dataclass(frozen=True)
class Arx:
    """y[k] from y[k−1]..y[k−na], from each u[k−delay]..u[k−delay−nb+1], and from each x[k].

    `y` may name several outputs, and then each has the past of all as regressors.
    """

    y: str | Sequence[str]
    u: Sequence[str] = ()
    x: Sequence[str] = ()
    na: int = 0
    nb: int = 0
    delay: int = 1

    def __post_init__(self) -> None:
        for name in "na", "nb", "delay":
            require(
                getattr(self, name) in range(LONGEST_LAG + 1),
                f"{name} must be from 0 to {LONGEST_LAG}",
            )
        require(bool(self.u) == bool(self.nb), "inputs u and their number of lags nb go together")
        require(0 < len(set(self.outputs)) == len(self.outputs), "y must name each output once")
        for name in self.outputs:
            require(
                name not in (*self.x, *self.u),
                f"{name} cannot be both y and a regressor. For its past, use na.",
            )

    @property
    def outputs(self) -> list[str]:
        return [self.y] if isinstance(self.y, str) else list(self.y)

    @property
    def terms(self) -> list[tuple[str, int]]:
        """The column and the lag of each regressor."""
        lagged = [(name, self.delay + lag) for name in self.u for lag in range(self.nb)]
        return (
            [(name, lag + 1) for name in self.outputs for lag in range(self.na)]
            + lagged
            + [(name, 0) for name in self.x]
        )

    @property
    def names(self) -> list[str]:
        return [f"{name}[-{lag}]" if lag else name for name, lag in self.terms]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.outputs, *self.u, *self.x]))

    def regressors(self, *logs: Mapping[str, ArrayLike]) -> tuple[Matrix, Vector]:
        """x and y, with a row for each row of each log. A lag never reaches into another log, nor
        across a gap in a column named "t": it is NaN there."""
        xs, ys = [], []
        for log in logs:
            for name in set(self.columns) - set(log):
                raise unknown("column", name, log)
            columns = {name: as_numbers(name, log[name], 1) for name in self.columns}
            rows = np.arange(len(columns[self.outputs[0]]))
            require(
                all(len(one) == len(rows) for one in columns.values()),
                "the columns differ in length",
            )
            steps = (
                np.diff(as_numbers("t", log["t"], 1))
                if "t" in log
                else np.ones(max(len(rows) - 1, 0))
            )
            broken = (
                ~(steps >= 0) | (steps > 3.5 * np.median(steps[steps > 0]))
                if (steps > 0).any()
                else steps < 0
            )
            since = rows - np.maximum.accumulate(
                np.where(np.r_[True, broken][: len(rows)], rows, 0)
            )
            lagged = [
                np.where(since >= lag, columns[name][np.maximum(rows - lag, 0)], np.nan)
                for name, lag in self.terms
            ]
            xs.append(np.reshape(lagged, (len(lagged), len(rows))).T)
            outputs = np.column_stack([columns[name] for name in self.outputs])
            ys.append(outputs[:, 0] if isinstance(self.y, str) else outputs)
        return np.concatenate(xs), np.concatenate(ys)

    def free_run(self, fit: SwitchingFit, x: ArrayLike) -> Vector | Matrix:
        """The outputs simulated from the inputs alone, for rows that `regressors` gave.

        Only the first complete row's past outputs are used, and those of the first after any
        incomplete one, which is NaN. The fit must have a partition, or just one mode.
        """
        planes = fit.coefficients.reshape(len(fit.coefficients), -1, fit.coefficients.shape[-1])
        if fit.regions is None and len(planes) > 1:
            raise InputError("a free run needs to know where each mode applies: fit a partition")
        rows, outputs = design_for(planes, x, fit.intercept).copy(), len(self.outputs)
        require(planes.shape[1] == outputs, "the fit is of other outputs")
        pasts = rows[:, : outputs * self.na].reshape(len(rows), outputs, self.na)
        found, running = np.full((len(rows), outputs), np.nan), False
        with np.errstate(all="ignore"):  # an unstable model runs off to infinity
            for k, complete in enumerate(np.isfinite(rows.sum(1)).tolist()):
                if running and complete and self.na:
                    past = np.c_[found[k - 1], pasts[k - 1, :, :-1]]
                    pasts[k], rows[k, : past.size] = past, past.ravel()
                if complete:
                    mode = 0 if fit.regions is None else (fit.regions @ rows[k]).argmax()
                    found[k] = np.nan_to_num(
                        planes[mode] @ rows[k], nan=np.inf, posinf=np.inf, neginf=-np.inf
                    )
                running = complete
        return found if fit.coefficients.ndim == 3 else found[:, 0]
