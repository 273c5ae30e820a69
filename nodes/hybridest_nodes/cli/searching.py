"""The options, progress and verdict that every command with a certificate shares."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option

from hybridest_nodes.cli.terminal import working

if TYPE_CHECKING:
    from hybridest import Certificate, SearchLimits, SearchState


@dataclass
class Searching:
    tolerance: Annotated[
        float | None,
        Option(
            metavar="GAP",
            help="The relative gap that counts as proof. [default: 0.001; minimax 0.01]",
        ),
    ] = None
    time_limit: Annotated[
        float, Option(metavar="SECONDS", help="Then return the best so far, as Ctrl-C does.")
    ] = 60.0
    node_limit: Annotated[
        int | None, Option(metavar="N", help="A limit that is the same on every machine.")
    ] = None
    threads: Annotated[int | None, Option(metavar="N", help="[default: every core, up to 8]")] = (
        None
    )

    @contextmanager
    def limits(self) -> Iterator["SearchLimits"]:
        from hybridest import SearchLimits

        with working("Searching") as bar:

            def show(state: "SearchState") -> None:
                gap = min((state.cost - state.lower_bound) / (abs(state.cost) + 1e-300), 1.0)
                gap = gap if gap == gap else 1.0
                bar(1 - gap, 1, f"cost {state.cost:.6g}, gap {gap:.2%}, {state.nodes:,} nodes")

            yield SearchLimits(**vars(self), progress=show)


def verdict(result: "Certificate", where: str = "") -> str:
    cost = f"Cost {result.cost:.6g}"
    if result.certified:
        return (
            f"{cost}, proved optimal{where}: lower bound {result.lower_bound:.6g}, in "
            f"{result.seconds:.3g} s."
        )
    if result.stopped == "not searched":
        bound = (
            f"the lower bound is {result.lower_bound:.6g}, a gap of {result.gap:.2%}"
            if result.lower_bound
            else "there is no proof"
        )
        return f"{cost}, in {result.seconds:.3g} s. This method is local, and {bound}."
    cause = (
        "Not proved"
        if result.stopped == "finished"
        else f"Cut short ({result.stopped}), and not proved"
    )
    return (
        f"{cost}. {cause}: the lower bound{where} is {result.lower_bound:.6g}, a gap of "
        f"{result.gap:.2%}, after {result.seconds:.3g} s."
    )
