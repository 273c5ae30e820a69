"""How a running node is told things, and tells them."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from hybridest_nodes.message import Message


@dataclass
class Control:
    """Safe to set from a signal handler."""

    report: Callable[[Message], None] = lambda status: None
    beat: Callable[[], None] = lambda: None
    duration: float | None = None
    restarts: int | None = None
    """None if nothing would restart the node."""
    subscribers: int = 0
    """From outside the file, to wait for."""

    stopping: bool = False
    together: bool = False
    """The nodes before it are stopping too, so their ends will come."""
    abandoning: bool = False
    finished: set[str] = field(default_factory=set)


@contextmanager
def on_stop_signals(action: Callable[[], None]) -> Iterator[None]:
    """Calls `action` on Ctrl-C, SIGTERM or SIGHUP. Only the main thread can hear them."""
    main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if main else ()
    earlier = {
        n: signal.signal(n, lambda *_: action())
        for n in numbers
        if n != signal.SIGHUP or signal.getsignal(n) != signal.SIG_IGN
    }
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
