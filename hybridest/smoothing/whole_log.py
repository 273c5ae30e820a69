"""Smoothing a log that is already complete."""

from typing import Literal

from numpy.typing import ArrayLike

from hybridest.arrays import Progress
from hybridest.errors import require, unknown
from hybridest.model.model import Model
from hybridest.smoothing.options import SmootherOptions
from hybridest.smoothing.results import Trajectory
from hybridest.smoothing.samples import Columns, as_samples
from hybridest.smoothing.table import smooth_table
from hybridest.smoothing.varpro.method import smooth_varpro


def smooth(
    model: Model,
    t: ArrayLike,
    data: Columns,
    *,
    lag: int | None = None,
    method: Literal["window", "varpro"] = "window",
    options: SmootherOptions | None = None,
    progress: Progress | None = None,
    covariance: bool = False,
) -> Trajectory:
    """Modes and states for a log. `data` has a column for each measurement and input.

    With a `lag`, the result is what a Smoother with that lag would release; without, every estimate
    uses the whole log. `method="varpro"` is `smooth_varpro` with its defaults. `covariance`
    asks for each row's whole matrix. `t` is in seconds, or is dates or durations.
    """
    if str(method) not in ("window", "varpro"):
        raise unknown("method", method, ("window", "varpro"))
    if method == "varpro":
        require(lag is None, "the varpro method works on the whole log, and takes no lag")
        return smooth_varpro(
            model, t, data, options=options, progress=progress, covariance=covariance
        ).trajectory
    return smooth_table(model, as_samples(model, t, data), lag, options, progress, covariance)[0]
