"""The simulator, built-in models, data generators and scoring."""

from typing import TYPE_CHECKING

from hybridest.exports import lazily

if TYPE_CHECKING:
    from hybridest_sim.builtin import builtin_names, load_model
    from hybridest_sim.scoring import Score, score
    from hybridest_sim.simulator import Conditions, Sample, Simulation, Simulator, simulate
else:
    __getattr__ = lazily(
        __name__,
        {
            "builtin": "builtin_names load_model",
            "scoring": "Score score",
            "simulator": "Conditions Sample Simulation Simulator simulate",
        },
    )

__all__ = [
    "Conditions",
    "Sample",
    "Score",
    "Simulation",
    "Simulator",
    "builtin_names",
    "load_model",
    "score",
    "simulate",
]
