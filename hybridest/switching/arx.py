"""ARX regressors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Matrix, Vector
from hybridest.errors import require, unknown
from hybridest.regression.data import as_numbers

LONGEST_LAG = 1000


@dataclass(frozen=True)
class Arx:
    """y[k] from y[k−1]..y[k−na], from each u[k−delay]..u[k−delay−nb+1], and from each x[k]."""

    y: str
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
        require(
            self.y not in (*self.x, *self.u),
            f"{self.y} cannot be both y and a regressor. For its past, use na.",
        )

    @property
    def terms(self) -> list[tuple[str, int]]:
        """The column and the lag of each regressor."""
        lagged = [(name, self.delay + lag) for name in self.u for lag in range(self.nb)]
        return (
            [(self.y, lag + 1) for lag in range(self.na)] + lagged + [(name, 0) for name in self.x]
        )

    @property
    def names(self) -> list[str]:
        return [f"{name}[-{lag}]" if lag else name for name, lag in self.terms]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([self.y, *self.u, *self.x]))

    def regressors(self, *logs: Mapping[str, ArrayLike]) -> tuple[Matrix, Vector]:
        """x and y, with a row for each row of each log. A lag never reaches into another log, nor
        across a gap in a column named "t": it is NaN there."""
        xs, ys = [], []
        for log in logs:
            for name in set(self.columns) - set(log):
                raise unknown("column", name, log)
            columns = {name: as_numbers(name, log[name], 1) for name in self.columns}
            rows = np.arange(len(columns[self.y]))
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
            ys.append(columns[self.y])
        return np.concatenate(xs), np.concatenate(ys)
