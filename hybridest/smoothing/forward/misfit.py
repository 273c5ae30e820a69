"""How badly a reading fits: twice its negative log-likelihood."""

import numpy as np

from hybridest.dynamics.sensing import Sensing
from hybridest.native.kernels import inline

# Where errors are already known to be unusual, the tails begin at this squared surprise.
IN_A_BURST = 9.0
# A squared surprise from here on says that the row's formula is undefined.
UNDEFINED = 1e280


@inline
def bent(squared: float, bend: float) -> float:
    """Past the bend, the likelihood falls off as 1 / |residual|."""
    return bend + np.log(squared / bend) if squared > bend else squared


@inline
def flat_variance(sensing: Sensing, mode: int, row: int, noise: float, variance: float) -> float:
    """For a constraint that other modes do not have. They put a flat density on it, as high as a
    Gaussian of this variance is at its peak, and the likelihood is counted against that."""
    spread = sensing.spread_variance[mode, row] + sensing.spread_ratio[mode, row] * noise
    return max(spread - noise, 0.0) + variance
