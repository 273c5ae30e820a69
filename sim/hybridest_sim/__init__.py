"""The simulator, built-in models, data generators and scoring."""

from typing import TYPE_CHECKING

from hybridest.exports import lazily

if TYPE_CHECKING:
    from hybridest_sim.builtin import builtin_names, load_model
    from hybridest_sim.prices import simulate_prices
    from hybridest_sim.quadruped.description import QUADRUPED_URDF
    from hybridest_sim.quadruped.walking import Quadruped, QuadrupedSample, walk_quadruped
    from hybridest_sim.regression import RegressionData, switching_data
    from hybridest_sim.scoring import Score, score
    from hybridest_sim.simulator import Conditions, Sample, Simulation, Simulator, simulate
else:
    __getattr__ = lazily(
        __name__,
        {
            "builtin": "builtin_names load_model",
            "scoring": "Score score",
            "simulator": "Conditions Sample Simulation Simulator simulate",
            "regression": "RegressionData switching_data",
            "prices": "simulate_prices",
            "quadruped.description": "QUADRUPED_URDF",
            "quadruped.walking": "Quadruped QuadrupedSample walk_quadruped",
        },
    )

__all__ = [
    "QUADRUPED_URDF",
    "Conditions",
    "Quadruped",
    "QuadrupedSample",
    "RegressionData",
    "Sample",
    "Score",
    "Simulation",
    "Simulator",
    "builtin_names",
    "load_model",
    "score",
    "simulate",
    "simulate_prices",
    "switching_data",
    "walk_quadruped",
]
