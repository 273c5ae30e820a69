"""When Python collects its garbage, in the processes that are ours alone."""

import gc

_USUAL = gc.get_threshold()


def collect_rarely() -> None:
    """At its usual pace, collecting is a tenth of the time that starting takes."""
    gc.set_threshold(50_000)


def collect_briefly() -> None:
    """From here on. A full collection of what the imports left would stall a step."""
    gc.freeze()
    gc.set_threshold(*_USUAL)
