"""Estimators for systems that switch and collide: arrays in, results out."""

from typing import TYPE_CHECKING

from hybridest.exports import lazily

if TYPE_CHECKING:
    from hybridest.errors import InputError
    from hybridest.model.model import Model
    from hybridest.smoothing.bank import SmootherOptions
    from hybridest.smoothing.estimates import Estimate, Event, SensorHealth, Trajectory
    from hybridest.smoothing.logs import smooth
    from hybridest.smoothing.stream import Remainder, Smoother, Step
    from hybridest.smoothing.varpro import VarproResult, smooth_varpro
    from hybridest.smoothing.verdict import unobserved_states
else:
    __getattr__ = lazily(
        __name__,
        {
            "errors": "InputError",
            "model.model": "Model",
            "smoothing.bank": "SmootherOptions",
            "smoothing.estimates": "Estimate Event SensorHealth Trajectory",
            "smoothing.logs": "smooth",
            "smoothing.stream": "Remainder Smoother Step",
            "smoothing.varpro": "VarproResult smooth_varpro",
            "smoothing.verdict": "unobserved_states",
        },
    )

__all__ = [
    "Estimate",
    "Event",
    "InputError",
    "Model",
    "Remainder",
    "SensorHealth",
    "Smoother",
    "SmootherOptions",
    "Step",
    "Trajectory",
    "VarproResult",
    "smooth",
    "smooth_varpro",
    "unobserved_states",
]
