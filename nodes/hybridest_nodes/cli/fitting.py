"""Commands `identify`, `fit` and `subspace`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from hybridest.errors import require
from hybridest_nodes.cli import outputs
from hybridest_nodes.cli.options import AsJson, Log, Logs, Output, Plot, Reading, Seed, names
from hybridest_nodes.cli.searching import Searching, verdict
from hybridest_nodes.cli.terminal import finish, grid, plain

if TYPE_CHECKING:
    from hybridest import Arx, RobustFit, SwitchingFit
    from hybridest.arrays import Matrix, Vector
    from hybridest_nodes import Table

Y = Annotated[str, Option(metavar="COLUMN", help="The column to explain.")]
X = Annotated[str | None, Option(metavar="A,B", help="The columns to explain it by.")]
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
    Option(metavar="B", help="Search [-B, B] on each coefficient. [default: from the data]"),
]
Samples = Annotated[int, Option(metavar="N", help="Tries, for the sampled method.")]


def _columns(table: "Table", arx: "Arx") -> dict[str, "Vector"]:
    return ({"t": table.t} if table.has_time else {}) | {name: table[name] for name in arx.columns}


def _coefficient_lines(
    result: "SwitchingFit | RobustFit", regressors: Sequence[str], heads: Sequence[str]
) -> str:
    rows = [
        [name, *column]
        for name, column in zip(
            [*regressors, "intercept"], result.coefficients.T.tolist(), strict=False
        )
    ]
    if result.box is not None:
        rows = [
            [*row, f"{low:.4g} to {high:.4g}"]
            for row, (low, high) in zip(rows, result.box, strict=True)
        ]
    return grid(["", *heads] + ["box"] * (result.box is not None), rows)


def _held_out(
    result: "SwitchingFit", train: tuple["Matrix", "Vector"], test: tuple["Matrix", "Vector"]
) -> dict[str, float]:
    """Errors of predictions one step ahead, beside those of one linear model."""
    import numpy as np

    from hybridest.regression.data import Regression, design

    single = Regression.of(design(train[0], result.intercept), train[1])
    x, y = test
    errors = {
        "switching": y - result.forecast(x, y),
        "single": y - design(x, result.intercept) @ np.linalg.lstsq(single.x, single.y)[0],
        "best_mode": np.abs(y[:, None] - result.predict(x)).min(1),
    }
    require(np.isfinite(errors["single"]).any(), "no complete rows are held out")
    return {
        name: float(np.sqrt(np.mean(error[np.isfinite(error)] ** 2)))
        for name, error in errors.items()
    }


def identify(
    logs: Logs,
    y: Y,
    reading: Reading,
    searching: Searching,
    x: X = None,
    intercept: Intercept = False,
    modes: Annotated[
        int | None, Option(metavar="N", help="How many. [default: as many as --epsilon needs]")
    ] = None,
    epsilon: Epsilon = None,
    u: Annotated[str | None, Option(metavar="A,B", help="The inputs of an ARX model.")] = None,
    na: Annotated[int, Option(metavar="N", help="Past values of y.")] = 0,
    nb: Annotated[int, Option(metavar="N", help="Values of each input.")] = 0,
    delay: Annotated[
        int, Option(metavar="N", help="The age of an input's newest value, in samples.")
    ] = 1,
    method: Annotated[
        Literal["global", "local", "klinreg", "dca"], Option(help="Only global gives a proof.")
    ] = "global",
    loss: Loss = 2,
    box: Box = None,
    ridge: Annotated[
        float, Option(metavar="GAMMA", help="The dca method's penalty on the coefficients.")
    ] = 0.0,
    restarts: Annotated[
        int | None, Option(metavar="N", help="Starts, or fruitless tries, of a local method.")
    ] = None,
    dwell: Annotated[
        float | None, Option(metavar="SAMPLES", help="A mode's mean length, to steady the labels.")
    ] = None,
    holdout: Annotated[
        float, Option(metavar="SHARE", help="Keep the last rows out, and predict them.")
    ] = 0.0,
    test: Annotated[Path | None, Option(metavar="LOG", help="Predict this log too.")] = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="Write a model file that smooth runs."),
    ] = None,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Fit a switching linear or ARX model, with proof."""
    import numpy as np

    import hybridest

    outputs.check([*logs, test], output, plot=plot)
    require(
        0 <= holdout < 1 and not (holdout and test),
        "--holdout is a share below 1, and does not go with --test",
    )
    arx, tables = (
        hybridest.Arx(y, names(u), names(x), na, nb, delay),
        [reading.read(log) for log in logs],
    )
    require(arx.terms or intercept, "there are no regressors. Give --x, or --na, or --u and --nb.")
    in_time = bool(na or nb or dwell or holdout or test or output)
    tables = tables if in_time else [table.in_file_order() for table in tables]
    regressors, targets = arx.regressors(*(_columns(table, arx) for table in tables))
    cut = len(targets) - round(holdout * len(targets))
    train, unseen = (regressors[:cut], targets[:cut]), (regressors[cut:], targets[cut:])
    unseen = arx.regressors(_columns(reading.read(test), arx)) if test else unseen
    with searching.limits() as limits:
        result = hybridest.identify(
            *train,
            modes,
            epsilon=epsilon,
            intercept=intercept,
            method=method,
            loss=loss,
            box=box,
            ridge=ridge,
            restarts=restarts,
            dwell=dwell,
            limits=limits,
            seed=seed,
        )
    errors = _held_out(result, train, unseen) if holdout or test else None
    if output:
        hybridest.arx_model(result, arx).save(output)
    if plot:
        from hybridest_nodes.plots.fits import plot_regression

        plot_regression(
            plot, *train, result.predict(train[0]), result.labels, arx.names, y, result.epsilon
        )
    outliers, *sizes = np.bincount(
        result.labels + 1, minlength=len(result.coefficients) + 1
    ).tolist()
    lines = [
        _coefficient_lines(
            result, arx.names, [f"mode{k} ({size:,})" for k, size in enumerate(sizes)]
        ),
        f"{outliers:,} rows are outliers or incomplete." * bool(outliers),
        verdict(result, " in the box"),
    ]
    if result.steps:
        proved = sum(step.certified for step in result.steps)
        lines.append(
            f"{proved} of {len(result.steps)} models were proved the best single one for "
            "the points then left. That does not prove the set of them best."
        )
    if errors:
        lines.append(
            f"Held-out error one step ahead (RMS): {errors['switching']:.4g}, and "
            f"{errors['single']:.4g} for a single model. With the mode chosen in "
            f"hindsight: {errors['best_mode']:.4g}."
        )
    notes = [note for table in tables for note in table.notes] + result.notes
    if in_time and any(table.facts.get("order") for table in tables):
        notes.append("the log is newest first, and the labels are oldest first")
    finish(
        as_json,
        plain(result) | {"regressors": arx.names, "held_out": errors},
        [*lines, f"Wrote {output}." * bool(output)],
        notes,
    )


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
    output: Output = None,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Fit one linear model among outliers, with proof."""
    import hybridest
    from hybridest_nodes.tables.writing import write_csv

    outputs.check([log], output, plot=plot)
    arx, table = hybridest.Arx(y, x=names(x)), reading.read(log).in_file_order()
    require(arx.terms or intercept, "there are no regressors. Give --x.")
    regressors, targets = arx.regressors(_columns(table, arx))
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
    if plot:
        from hybridest_nodes.plots.fits import plot_regression

        plot_regression(
            plot,
            regressors,
            targets,
            predicted[:, None],
            result.inliers - 1,
            arx.names,
            y,
            result.epsilon,
        )
    lines = [
        _coefficient_lines(result, arx.names, ["coefficient"]),
        f"{result.inliers.sum():,} of {len(targets):,} rows are within {result.epsilon:.4g}.",
        verdict(result, " in the box" * (result.box is not None)),
    ]
    finish(as_json, plain(result) | {"regressors": arx.names}, lines, table.notes + result.notes)


def subspace(
    log: Log,
    dim: Annotated[int, Option(metavar="K", help="The dimension of the subspace.")],
    epsilon: Annotated[float, Option(metavar="E", help="The largest distance of an inlier.")],
    reading: Reading,
    searching: Searching,
    x: Annotated[
        str | None, Option(metavar="A,B", help="The columns. [default: every number but the time]")
    ] = None,
    method: Annotated[
        Literal["exact", "sampled"], Option(help="sampled gives no proof.")
    ] = "sampled",
    samples: Samples = 3000,
    output: Output = None,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Find the subspace that most rows lie near."""
    import numpy as np

    import hybridest
    from hybridest_nodes.tables.writing import write_csv

    outputs.check([log], output, plot=plot)
    table = reading.read(log).in_file_order()
    columns = names(x) or table.data_names
    require(len(columns) > 1, f"{log}: a subspace needs at least two columns of numbers")
    points = np.column_stack([table[name] for name in columns])
    with searching.limits() as limits:
        result = hybridest.subspace(
            points, dim, epsilon, method=method, samples=samples, limits=limits, seed=seed
        )
    if output:
        write_csv(output, {"distance": result.distance(points), "inlier": result.inliers * 1})
    if plot:
        from hybridest_nodes.plots.fits import plot_subspace

        plot_subspace(plot, points, result)
    rows = [[name, *column] for name, column in zip(columns, result.basis.T.tolist(), strict=True)]
    lines = [
        grid(["", *(f"direction {k}" for k in range(dim))], rows),
        f"{result.inliers.sum():,} of {len(points):,} rows are within {epsilon:.4g}.",
        verdict(result),
    ]
    finish(as_json, plain(result) | {"columns": columns}, lines, table.notes + result.notes)
