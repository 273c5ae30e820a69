"""Command `identify`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from hybridest.errors import InputError, require
from hybridest_nodes.cli import outputs
from hybridest_nodes.cli.fitting import (
    Align,
    Box,
    Epsilon,
    Intercept,
    Loss,
    X,
    coefficient_lines,
    on_one_clock,
    proof_line,
    regression_columns,
)
from hybridest_nodes.cli.options import AsJson, Logs, Plot, Reading, Seed, columns_named, names
from hybridest_nodes.cli.searching import Searching
from hybridest_nodes.cli.terminal import finish, plain

if TYPE_CHECKING:
    from hybridest import Arx, SwitchingFit
    from hybridest.arrays import Matrix
    from hybridest_nodes.plots.page.description import Summary


def _scales(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in names(text)]
    except ValueError:
        raise InputError("--scales takes numbers, with commas between them") from None


def _held_out_lines(errors: dict[str, float]) -> list[str]:
    lines = [
        f"Held-out error one step ahead (RMS): {errors['switching']:.4g}, and "
        f"{errors['single']:.4g} for a single model. With the mode chosen in "
        f"hindsight: {errors['best_mode']:.4g}."
    ]
    if "free_run_fit" in errors:
        fit, single = (
            f"{errors[key]:.1%}" if errors[key] > -1e3 else "none (it runs away)"
            for key in ("free_run_fit", "single_free_run_fit")
        )
        lines.append(f"Held-out fit from the inputs alone: {fit}, and {single} for a single model.")
    if "glitches" in errors:
        lines.append(f"Held-out glitches, which those figures leave out: {errors['glitches']:,}.")
    return lines


def _summary(result: "SwitchingFit", arx: "Arx") -> list[str]:
    import numpy as np

    modes = len(result.coefficients)
    outliers, *sizes = np.bincount(result.labels + 1, minlength=modes + 1).tolist()
    heads = [f"mode{k} ({size:,})" for k, size in enumerate(sizes)]
    if len(arx.outputs) > 1:
        heads = [f"{head} {name}" for head in heads for name in arx.outputs]
    lines = [coefficient_lines(result.coefficients, result.box, arx.names, heads)]
    if result.regions is not None:
        lines += [
            "The mode is the one whose column here has the largest product with the regressors:",
            coefficient_lines(result.regions, None, arx.names, [f"mode{k}" for k in range(modes)]),
        ]
    lines += [f"{outliers:,} rows are outliers or incomplete." * bool(outliers), proof_line(result)]
    if result.steps:
        proved = sum(step.certified for step in result.steps)
        lines.append(
            f"{proved} of {len(result.steps)} models were proved the best single one for "
            "the points then left. That does not prove the set of them best."
        )
    return lines


def _draw(
    path: Path, result: "SwitchingFit", x: "Matrix", y: "Matrix", arx: "Arx", summary: "Summary"
) -> None:
    import numpy as np

    from hybridest_nodes.plots.fits import plot_regression

    several = len(arx.outputs) > 1
    predictions, epsilon = np.atleast_3d(result.predict(x)), None if several else result.epsilon
    plot_regression(
        path, x, y, predictions, result.labels, arx.names, arx.outputs, epsilon, summary
    )


def identify(
    logs: Logs,
    y: Annotated[
        list[str], Option(metavar="A,B", help="The columns to explain, which share their modes.")
    ],
    reading: Reading,
    searching: Searching,
    x: X = None,
    intercept: Intercept = False,
    modes: Annotated[
        int | None, Option(metavar="N", help="How many. [default: as many as --epsilon needs]")
    ] = None,
    epsilon: Epsilon = None,
    u: Annotated[
        list[str] | None, Option(metavar="A,B", help="The inputs of an ARX model.")
    ] = None,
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
    partition: Annotated[
        bool, Option("--partition", help="Learn where each mode applies, to simulate from inputs.")
    ] = False,
    scales: Annotated[
        str | None, Option(metavar="A,B", help="A typical error of each output, to weigh them.")
    ] = None,
    holdout: Annotated[
        float, Option(metavar="SHARE", help="Keep the last rows out, and predict them.")
    ] = 0.0,
    test: Annotated[Path | None, Option(metavar="LOG", help="Predict this log too.")] = None,
    align: Align = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="Write a model file that smooth runs."),
    ] = None,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Fit a switching linear or ARX model, with proof."""
    import hybridest
    from hybridest.switching.held_out import held_out_errors

    outputs.check([*logs, test], output, plot=plot)
    require(
        0 <= holdout < 1 and not (holdout and test),
        "--holdout is a share below 1, and does not go with --test",
    )
    tables = [reading.read(log) for log in logs]
    ys, us, xs = (columns_named(given, tables[0].names) for given in (y, u, x))
    arx = hybridest.Arx(ys[0] if len(ys) == 1 else ys, us, xs, na, nb, delay)
    tables = [on_one_clock(table, arx, align) for table in tables]
    tested = [on_one_clock(reading.read(test), arx, align)] if test else []
    notes = list(dict.fromkeys(note for table in tables + tested for note in table.notes))
    require(arx.terms or intercept, "there are no regressors. Give --x, or --na, or --u and --nb.")
    in_time = bool(na or nb or dwell or holdout or test or output)
    tables = tables if in_time else [table.in_file_order() for table in tables]
    regressors, targets = arx.regressors(
        *(regression_columns(table, arx, reading, notes) for table in tables)
    )
    cut = len(targets) - round(holdout * len(targets))
    train, unseen = (regressors[:cut], targets[:cut]), (regressors[cut:], targets[cut:])
    if tested:
        unseen = arx.regressors(regression_columns(tested[0], arx, reading, notes))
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
            partition=partition,
            scales=_scales(scales),
            limits=limits,
            seed=seed,
        )
    errors = held_out_errors(result, arx, train, unseen) if holdout or test else None
    if output:
        hybridest.arx_model(result, arx).save(output)
    lines = _summary(result, arx) + (_held_out_lines(errors) if errors else [])
    notes += result.notes
    if in_time and any(table.facts.get("order") for table in tables):
        notes.append("the log is newest first, and the labels are oldest first")
    if plot:
        _draw(plot, result, *train, arx, outputs.summary("identify", logs, lines, notes))
    finish(
        as_json,
        plain(result) | {"regressors": arx.names, "outputs": arx.outputs, "held_out": errors},
        [*lines, outputs.report(output, "the model", plot)],
        notes,
    )
