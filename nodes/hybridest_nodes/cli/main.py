"""The `hybridest` command."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from hybridest.errors import InputError
from hybridest_nodes.cli import (
    batches,
    demo,
    exporting,
    fitting,
    guaranteed,
    identifying,
    logs,
    mending,
    portfolios,
    robots,
    running,
    simulating,
    smoothing,
    tuning,
)
from hybridest_nodes.cli.options import with_option_groups
from hybridest_nodes.cli.terminal import announce_compiling, say
from hybridest_nodes.garbage import collect_rarely

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("hybridest"))
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Real-time estimation for systems that switch and collide. Start with `hybridest demo`."""


for _command in (
    *(demo.demo, robots.robot, simulating.simulate, smoothing.smooth, tuning.tune),
    exporting.export,
    *(identifying.identify, fitting.fit, fitting.subspace, guaranteed.minimax),
    *(portfolios.portfolio, portfolios.backtest),
    *(logs.inspect, logs.replay, mending.mend, batches.batch),
    *(running.launch, running.node, running.play, running.record, running.echo, running.keys),
):
    app.command()(with_option_groups(_command))


@contextmanager
def _unwinding_when_terminated() -> Iterator[None]:
    """So that no half-written file stays behind."""
    earlier = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


def main() -> None:
    collect_rarely()
    announce_compiling()
    atexit.register(gc.freeze)  # the last collection would take a tenth of a short command
    for stream in sys.stdout, sys.stderr:
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        with _unwinding_when_terminated():
            app()
    except InputError as error:
        say(f"error: {error}")
        sys.exit(2)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        from hybridest_nodes.node import Fatal

        if not isinstance(error, Fatal | MemoryError):
            raise
        say(f"error: {error or 'out of memory'}")
        sys.exit(1)
