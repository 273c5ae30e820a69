"""Commands `fit` and `subspace`, and what `identify` shares with them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from hybridest.errors import require
from hybridest_nodes.cli import outputs
from hybridest_nodes.cli.options import (
    AsJson,
    Log,
    Output,
    Plot,
    Reading,
    Seed,
    columns_named,
    only_column,
)
from hybridest_nodes.cli.searching import Searching, verdict
from hybridest_nodes.cli.terminal import finish, grid, plain
from hybridest_nodes.tables.options import Alignment

if TYPE_CHECKING:
    from hybridest import Arx, RobustFit, SwitchingFit
    from hybridest.arrays import Matrix, Vector
    from hybridest_nodes import Table

Y = Annotated[list[str], Option(metavar="COLUMN", help="The column to explain.")]
X = Annotated[list[str] | None, Option(metavar="A,B", help="The columns to explain it by.")]
Intercept = Annotated[bool, Option("--intercept", help="Add a constant term, last.")]
Epsilon = Annotated[
    float | None,
    Option(metavar="E", help="The largest error of an inlier. [default: from the data]"),
]
Loss = Annotated[
    int, Option(metavar="0|1|2", help="Count outliers, or sum absolute or squared errors.")
]
Box = Annotated[
    float | None,
    Option(metavar="B", help="Search [-B, B] on each coefficient. [default: everywhere]"),
]
Align = Annotated[
    Alignment | None,
    Option(
        help="How other topics are brought to the times of the first column. [default: by kind]"
    ),
]
Samples = Annotated[int, Option(metavar="N", help="Tries, for the sampled method.")]


def on_one_clock(table: "Table", arx: "Arx", align: Alignment | None) -> "Table":
    from hybridest_nodes.tables.aligning import aligned

    return aligned(table, arx.columns, align, arx.u, lagged=bool(arx.na or arx.nb))


def regression_columns(
    table: "Table", arx: "Arx", reading: Reading, notes: list[str]
) -> dict[str, "Vector"]:
    """Adds to `notes` which of them held dates."""
    from hybridest_nodes.tables.regressors import numbers_or_dates

    columns = {"t": table.t} if table.has_time else {}
    for name in arx.columns:
        columns[name], more = numbers_or_dates(table, name, reading.dates)
        notes += [note for note in more if note not in notes]
    return columns


def _is_bounded(box: "Matrix | None") -> bool:
    from hybridest.regression.prove import EVERYWHERE

    return box is not None and bool(abs(box).min() < EVERYWHERE)


def _cells(values: Sequence[float]) -> list[float | str]:
    """A large value is often an offset, whose last digits matter."""
    return [f"{value:.12g}" if abs(value) >= 1000 else value for value in values]


def coefficient_lines(
    coefficients: "Matrix", box: "Matrix | None", regressors: Sequence[str], heads: Sequence[str]
) -> str:
    columns = coefficients.reshape(-1, coefficients.shape[-1]).T.tolist()
    rows = [
        [name, *_cells(one)] for name, one in zip([*regressors, "intercept"], columns, strict=False)
    ]
    if box is None or not _is_bounded(box):
        return grid(["", *heads], rows)
    ranges = [f"{low:.4g} to {high:.4g}" for low, high in box]
    return grid(["", *heads, "box"], [[*row, one] for row, one in zip(rows, ranges, strict=True)])


def proof_line(result: "SwitchingFit | RobustFit") -> str:
    return verdict(result, " in the box" * _is_bounded(result.box))


def fit(
    log: Log,
    y: Y,
    reading: Reading,
    searching: Searching,
    x: X = None,
    intercept: Intercept = False,
    epsilon: Epsilon = None,
    loss: Loss = 2,
    method: Annotated[
        Literal["global", "exact", "sampled"], Option(help="sampled gives no proof.")
    ] = "global",
    box: Box = None,
    samples: Samples = 3000,
    align: Align = None,
    output: Output = None,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Fit one linear model among outliers, with proof."""
    import hybridest
    from hybridest_nodes.tables.writing import write_csv

    outputs.check([log], output, plot=plot)
    table = reading.read(log)
    arx = hybridest.Arx(only_column("--y", y, table.names), x=columns_named(x, table.names))
    table = on_one_clock(table, arx, align).in_file_order()
    notes = list(table.notes)
    require(arx.terms or intercept, "there are no regressors. Give --x.")
    regressors, targets = arx.regressors(regression_columns(table, arx, reading, notes))
    with searching.limits() as limits:
        result = hybridest.fit(
            regressors,
            targets,
            epsilon,
            loss=loss,
            intercept=intercept,
            method=method,
            box=box,
            samples=samples,
            limits=limits,
            seed=seed,
        )
    predicted = result.predict(regressors)
    if output:
        write_csv(
            output,
            {
                "prediction": predicted,
                "residual": targets - predicted,
                "inlier": result.inliers * 1,
            },
        )
    lines = [
        coefficient_lines(result.coefficients, result.box, arx.names, ["coefficient"]),
        f"{result.inliers.sum():,} of {len(targets):,} rows are within {result.epsilon:.4g}.",
        proof_line(result),
    ]
    if plot:
        from hybridest_nodes.plots.fits import plot_regression

        plot_regression(
            plot,
            regressors,
            targets,
            predicted[:, None, None],
            result.inliers - 1,
            arx.names,
            arx.outputs,
            result.epsilon,
            outputs.summary("fit", [log], lines, notes + result.notes),
        )
    finish(as_json, plain(result) | {"regressors": arx.names}, lines, notes + result.notes)


def subspace(
    log: Log,
    dim: Annotated[int, Option(metavar="K", help="The dimension of the subspace.")],
    epsilon: Annotated[float, Option(metavar="E", help="The largest distance of an inlier.")],
    reading: Reading,
    searching: Searching,
    x: Annotated[
        list[str] | None,
        Option(metavar="A,B", help="The columns. [default: every number but the time]"),
    ] = None,
    intercept: Annotated[
        bool, Option("--intercept", help="It need not pass through the origin.")
    ] = False,
    method: Annotated[
        Literal["exact", "sampled"], Option(help="sampled gives no proof.")
    ] = "sampled",
    samples: Samples = 3000,
    align: Align = None,
    output: Output = None,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Find the subspace that most rows lie near."""
    import numpy as np

    import hybridest
    from hybridest_nodes.tables.aligning import aligned
    from hybridest_nodes.tables.writing import write_csv

    outputs.check([log], output, plot=plot)
    table = reading.read(log)
    columns = columns_named(x, table.names) or table.data_names
    table = aligned(table, columns, align).in_file_order()
    require(len(columns) > 1, f"{log}: a subspace needs at least two columns of numbers")
    points = np.column_stack([table[name] for name in columns])
    with searching.limits() as limits:
        result = hybridest.subspace(
            points,
            dim,
            epsilon,
            intercept=intercept,
            method=method,
            samples=samples,
            limits=limits,
            seed=seed,
        )
    if output:
        write_csv(output, {"distance": result.distance(points), "inlier": result.inliers * 1})
    shown = result.basis if result.offset is None else np.r_[result.basis, [result.offset]]
    rows = [[name, *_cells(column)] for name, column in zip(columns, shown.T.tolist(), strict=True)]
    lines = [
        grid(["", *(f"direction {k}" for k in range(dim))] + ["offset"] * intercept, rows),
        f"{result.inliers.sum():,} of {len(points):,} rows are within {epsilon:.4g}.",
        verdict(result),
    ]
    if plot:
        from hybridest_nodes.plots.fits import plot_subspace

        summary = outputs.summary("subspace", [log], lines, table.notes + result.notes)
        plot_subspace(plot, points, result, summary)
    finish(as_json, plain(result) | {"columns": columns}, lines, table.notes + result.notes)
