"""Command `minimax`."""

from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from hybridest.errors import InputError, require
from hybridest_nodes.cli import outputs
from hybridest_nodes.cli.fitting import Align, Y
from hybridest_nodes.cli.options import AsJson, Log, Plot, Reading, Seed, only_column, ranges
from hybridest_nodes.cli.searching import Searching, verdict
from hybridest_nodes.cli.terminal import finish, grid

if TYPE_CHECKING:
    from hybridest import Enclosure, MinimaxFit

MOST_CLUSTERS_SHOWN = 6
_EMPTINESS = {
    True: "Proved: no parameters in the box fit within the bound.",
    False: "Some parameters fit within the bound, and all that do are in these boxes.",
    None: "Undecided whether any parameters fit within the bound; any that do are in these boxes.",
}


def _cluster_lines(result: "MinimaxFit | Enclosure", names: list[str]) -> list[str]:
    shown = result.clusters[:MOST_CLUSTERS_SHOWN]
    rows = [
        [
            name,
            (result.best or {}).get(name, ""),
            *(f"{low:.6g} to {high:.6g}" for low, high in shown[:, k]),
        ]
        for k, name in enumerate(names)
    ]
    table = grid(["", "best", *(f"cluster {k}" for k in range(len(shown)))], rows)
    return (
        [table, f"{len(result.boxes):,} boxes in {len(result.clusters):,} clusters."]
        if len(shown)
        else []
    )


def minimax(
    log: Log,
    y: Y,
    formula: Annotated[
        str, Option(metavar="F", help='Of the parameters and columns, such as "a*exp(-b*t)".')
    ],
    parameters: Annotated[
        list[str],
        Option("--param", metavar="NAME=LOW:HIGH", help="A parameter, and where to look for it."),
    ],
    reading: Reading,
    searching: Searching,
    outliers: Annotated[str, Option(metavar="Q|auto", help="How many rows may be ignored.")] = "0",
    acceptable: Annotated[
        float | None, Option(metavar="E", help="For auto: the largest error to accept.")
    ] = None,
    bound: Annotated[
        float | None,
        Option(metavar="E", help="Instead, enclose all parameters that fit within this."),
    ] = None,
    align: Align = None,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Fit any formula in the minimax sense, with guaranteed bounds."""
    import hybridest
    from hybridest.minimax.problem import Formula
    from hybridest_nodes.tables.aligning import aligned
    from hybridest_nodes.tables.regressors import numbers_or_dates

    outputs.check([log], plot=plot)
    require(
        outliers.isdecimal() or (outliers == "auto" and bound is None),
        "--outliers is a whole number; or auto, without --bound",
    )
    box, table = ranges("--param", parameters), reading.read(log)
    parsed, target = Formula(formula, box), only_column("--y", y, table.names)
    table = aligned(table, [target, *parsed.columns], align).in_file_order()
    data, notes = {}, list(table.notes)
    try:
        for name in parsed.columns:
            data[name], dated = numbers_or_dates(table, name, reading.dates)
            notes += dated
    except InputError as error:
        raise InputError(
            f"{str(error).rstrip('.')}. If it is a parameter, give its range with --param."
        ) from None
    result: MinimaxFit | Enclosure
    with searching.limits() as limits:
        if bound is None:
            q: int | Literal["auto"] = "auto" if outliers == "auto" else int(outliers)
            result = hybridest.minimax_fit(
                formula, data, table[target], box, q, acceptable=acceptable, limits=limits
            )
        else:
            result = hybridest.enclose(
                formula, data, table[target], box, bound, int(outliers), limits=limits
            )
    lines = _cluster_lines(result, list(box))
    if isinstance(result, hybridest.MinimaxFit):
        reach = result.cost
        rows = [
            (*trial[:3], *("yes" if passed else "no" for passed in trial[3:]))
            for trial in result.trials
        ]
        lines[:0] = [
            grid(
                ("outliers", "cost", "lower bound", "acceptable", "close to next", "inside box"),
                rows,
            )
        ] * bool(rows)
        lines += [
            f"Suspected outliers, counting rows from 0: {', '.join(map(str, result.outliers))}."
        ] * bool(result.outliers)
        lines.append(verdict(result, " in the box"))
    else:
        assert bound is not None
        reach = bound
        lines += [
            _EMPTINESS[result.empty],
            f"Cut short ({result.stopped})." * (result.stopped != "finished"),
        ]
    if plot:
        from hybridest_nodes.plots.enclosures import plot_enclosure

        summary = outputs.summary("minimax", [log], lines, notes + result.notes)
        plot_enclosure(plot, parsed, data, target, table[target], result, reach, summary)
    finish(as_json, result, lines, notes + result.notes)
