"""Estimators for systems that switch and collide: arrays in, results out."""

from typing import TYPE_CHECKING

from hybridest.exports import lazily

if TYPE_CHECKING:
    from hybridest.errors import InputError
    from hybridest.minimax.estimate import Enclosure, MinimaxFit, OutlierTrial, enclose, minimax_fit
    from hybridest.model.model import Model
    from hybridest.portfolio.constraints import Constraints
    from hybridest.portfolio.reversion import Basket, HeldOut, reverting_basket
    from hybridest.portfolio.sparse import Portfolio, efficient_frontier, sparse_portfolio
    from hybridest.robots.model_file import robot_model
    from hybridest.robust.fit import RobustFit, fit, suggest_epsilon
    from hybridest.robust.subspace import SubspaceFit, subspace
    from hybridest.search.certificate import Certificate, SearchLimits, SearchState
    from hybridest.smoothing.observability import unobserved_states
    from hybridest.smoothing.options import SmootherOptions
    from hybridest.smoothing.results import (
        Estimate,
        Event,
        SensorHealth,
        Trajectory,
        UnevenTimesWarning,
        UnhealthySpan,
    )
    from hybridest.smoothing.smoother import Remainder, Smoother
    from hybridest.smoothing.step import Step
    from hybridest.smoothing.varpro.method import VarproResult, smooth_varpro
    from hybridest.smoothing.whole_log import smooth
    from hybridest.switching.arx import Arx
    from hybridest.switching.export import arx_model
    from hybridest.switching.fitted import SwitchingFit
    from hybridest.switching.identify import identify
    from hybridest.tuning.tune import FittedValue, Tuning, tune
else:
    __getattr__ = lazily(
        __name__,
        {
            "errors": "InputError",
            "model.model": "Model",
            "smoothing.options": "SmootherOptions",
            "smoothing.results": "Estimate Event SensorHealth Trajectory UnevenTimesWarning "
            "UnhealthySpan",
            "smoothing.whole_log": "smooth",
            "smoothing.smoother": "Remainder Smoother",
            "smoothing.step": "Step",
            "smoothing.varpro.method": "VarproResult smooth_varpro",
            "tuning.tune": "FittedValue Tuning tune",
            "smoothing.observability": "unobserved_states",
            "search.certificate": "Certificate SearchLimits SearchState",
            "switching.fitted": "SwitchingFit",
            "switching.identify": "identify",
            "switching.arx": "Arx",
            "switching.export": "arx_model",
            "robots.model_file": "robot_model",
            "robust.fit": "RobustFit fit suggest_epsilon",
            "robust.subspace": "SubspaceFit subspace",
            "minimax.estimate": "Enclosure MinimaxFit OutlierTrial enclose minimax_fit",
            "portfolio.sparse": "Portfolio efficient_frontier sparse_portfolio",
            "portfolio.constraints": "Constraints",
            "portfolio.reversion": "Basket HeldOut reverting_basket",
        },
    )

__all__ = [
    "Arx",
    "Basket",
    "Certificate",
    "Constraints",
    "Enclosure",
    "Estimate",
    "Event",
    "FittedValue",
    "HeldOut",
    "InputError",
    "MinimaxFit",
    "Model",
    "OutlierTrial",
    "Portfolio",
    "Remainder",
    "RobustFit",
    "SearchLimits",
    "SearchState",
    "SensorHealth",
    "Smoother",
    "SmootherOptions",
    "Step",
    "SubspaceFit",
    "SwitchingFit",
    "Trajectory",
    "Tuning",
    "UnevenTimesWarning",
    "UnhealthySpan",
    "VarproResult",
    "arx_model",
    "efficient_frontier",
    "enclose",
    "fit",
    "identify",
    "minimax_fit",
    "reverting_basket",
    "robot_model",
    "smooth",
    "smooth_varpro",
    "sparse_portfolio",
    "subspace",
    "suggest_epsilon",
    "tune",
    "unobserved_states",
]
