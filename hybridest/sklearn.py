"""The fits as scikit-learn estimators. Needs the `sklearn` extra."""

from typing import Any, Self, TypedDict

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.neighbors import NearestNeighbors
from sklearn.utils.validation import check_is_fitted, validate_data

from hybridest.arrays import Ints, Matrix, Vector
from hybridest.robust.fit import RobustFit, fit
from hybridest.search.certificate import SearchLimits
from hybridest.switching.fitted import SwitchingFit
from hybridest.switching.identify import identify

__all__ = ["RobustRegressor", "SwitchingRegressor"]


class _Options(TypedDict):
    intercept: bool
    method: Any  # checked by the fit, not by the constructor, as scikit-learn asks
    limits: SearchLimits
    seed: int


class _Fitted(RegressorMixin, BaseEstimator):
    def _checked(self, X: ArrayLike, y: ArrayLike) -> tuple[Matrix, Vector, _Options]:
        regressors, targets = validate_data(
            self, X, y, dtype=float, y_numeric=True, ensure_min_samples=2
        )
        random = self.random_state
        seed = random if isinstance(random, int) else int((random or np.random).randint(2**31))
        limits = SearchLimits(time_limit=None, node_limit=self.node_limit)
        return (
            regressors,
            targets,
            {
                "intercept": self.fit_intercept,
                "method": self.method,
                "limits": limits,
                "seed": seed,
            },
        )

    def _keep(self, result: RobustFit | SwitchingFit) -> tuple[Matrix, Vector]:
        self.certified_, w = result.certified, result.coefficients
        return (w[:, :-1], w[:, -1]) if self.fit_intercept else (w, np.zeros(len(w)))

    def _regressors(self, X: ArrayLike) -> Matrix:
        check_is_fitted(self)
        return validate_data(self, X, dtype=float, reset=False)


class RobustRegressor(_Fitted):
    """`hybridest.fit`. Sets coef_, intercept_, inlier_mask_, certified_ and the whole result_."""

    def __init__(
        self,
        epsilon: float | None = None,
        loss: int = 2,
        method: str = "global",
        fit_intercept: bool = True,
        node_limit: int | None = 200_000,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.epsilon, self.loss, self.method = epsilon, loss, method
        self.fit_intercept, self.node_limit, self.random_state = (
            fit_intercept,
            node_limit,
            random_state,
        )

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        regressors, targets, options = self._checked(X, y)
        self.result_ = fit(regressors, targets, self.epsilon, loss=self.loss, **options)
        coefficients, intercepts = self._keep(self.result_)
        self.coef_, self.intercept_, self.inlier_mask_ = (
            coefficients[0],
            intercepts[0],
            self.result_.inliers,
        )
        return self

    def predict(self, X: ArrayLike) -> Vector:
        return self._regressors(X) @ self.coef_ + self.intercept_


class SwitchingRegressor(_Fitted):
    """`hybridest.identify`. Sets coef_ and intercept_ (by mode), labels_, certified_ and result_.

    Without y a point's mode is unknown, so `predict` takes that of its nearest training points.
    That suits modes that depend on X; for modes that persist in time, use `result_.forecast`.
    """

    def __init__(
        self,
        n_modes: int = 2,
        method: str = "global",
        fit_intercept: bool = True,
        n_neighbors: int = 5,
        node_limit: int | None = 200_000,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.n_modes, self.method, self.n_neighbors = n_modes, method, n_neighbors
        self.fit_intercept, self.node_limit, self.random_state = (
            fit_intercept,
            node_limit,
            random_state,
        )

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        regressors, targets, options = self._checked(X, y)
        self.result_ = identify(regressors, targets, self.n_modes, **options)
        self.coef_, self.intercept_ = self._keep(self.result_)
        self.labels_, self._scale = (
            self.result_.labels,
            np.where(regressors.std(0) > 0, regressors.std(0), 1),
        )
        self._neighbours = NearestNeighbors(n_neighbors=min(self.n_neighbors, len(targets))).fit(
            regressors / self._scale
        )
        return self

    def predict_mode(self, X: ArrayLike, y: ArrayLike | None = None) -> Ints:
        regressors = self._regressors(X)
        return self._nearest_mode(regressors) if y is None else self.result_.classify(regressors, y)

    def _nearest_mode(self, regressors: Matrix) -> Ints:
        votes = self.labels_[
            self._neighbours.kneighbors(regressors / self._scale, return_distance=False)
        ]
        return (votes[..., None] == np.arange(self.n_modes)).sum(1).argmax(1)

    def predict(self, X: ArrayLike) -> Vector:
        regressors = self._regressors(X)
        modes = self._nearest_mode(regressors)
        return (regressors * self.coef_[modes]).sum(1) + self.intercept_[modes]
