"""How many steps a forecast takes. An exported library compiles this too."""

from hybridest.dynamics.flow import MOST_STEPS
from hybridest.smoothing.history import History

NO_PACE, TOO_FAR = -1, -2


def forecast_steps(history: History, ahead: float, most_steps: int) -> int:
    system, frames = history.system, history.frames
    typical = frames.typical_interval[history.newest % frames.depth]
    if not ahead > 0:
        return 0
    if system.discrete and not (system.period > 0 or system.knows_dt > 0):
        if not typical:
            return NO_PACE
        steps = round(min(ahead / typical, MOST_STEPS + 1))
        return steps if steps <= MOST_STEPS else TOO_FAR
    if typical > 0 and not history.forward.starting.single_gaussian:
        return max(round(min(ahead / typical, most_steps)), 1)
    return 1
