"""Command `tune`."""

from typing import Annotated

from typer import Option

from hybridest_nodes.cli import outputs
from hybridest_nodes.cli.options import (
    AsJson,
    Guards,
    Logs,
    ModelName,
    Output,
    Plot,
    Reading,
    Seed,
    names,
)
from hybridest_nodes.cli.smoothing import Truth, Windowing, open_model
from hybridest_nodes.cli.terminal import finish, grid, working
from hybridest_nodes.cli.verdicts import agreement, verdict


def tune(
    logs: Logs,
    model: ModelName,
    reading: Reading,
    windowing: Windowing,
    output: Output = None,
    fit: Annotated[
        str | None,
        Option(
            metavar="A,B",
            help="Parameters to fit, beside the noise levels; or measurements.NAME.delay.",
        ),
    ] = None,
    keep: Annotated[
        str | None, Option(metavar="A,B", help="Levels to leave alone: jumps, noise.z, ...")
    ] = None,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="Then return the best so far.")
    ] = None,
    guards: Guards = True,
    truth: Truth = None,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Fit a model's noise levels and parameters to logs."""
    import hybridest
    from hybridest_nodes.tables.samples import samples_for

    outputs.check([*logs, model], output, plot=plot)
    system = open_model(model, guards=guards)
    options = hybridest.SmootherOptions(**vars(windowing))
    read = [samples_for(system, reading.read(log)) for log in logs]
    tables, data = [table for table, _ in read], [(table.t, columns) for table, columns in read]
    for table in tables if truth else ():
        table.text(truth or "")
    with working("Tuning") as progress:
        result = hybridest.tune(
            system,
            data,
            names(fit),
            keep=names(keep),
            options=options,
            progress=progress,
            time_limit=time_limit,
        )
    estimates = [hybridest.smooth(result.model, *one, options=options) for one in data]
    agreed = [
        agreement(table, truth, estimate) for table, estimate in zip(tables, estimates, strict=True)
    ]
    judged, judgement = verdict(result.model, estimates[0])
    if output:
        result.model.save(output)
    rows = [(name, one.guess, one.value, f"± {one.std:.2g}") for name, one in result.values.items()]
    lines = [grid(("", "guess", "fitted", ""), rows)]
    lines += [f"Held fixed: {', '.join(result.fixed)}."] * bool(result.fixed)
    lines.append(
        f"Log-likelihood {result.initial_log_likelihood:,.1f} → "
        f"{result.log_likelihood:,.1f}, in {result.seconds:.1f} s."
    )
    lines += ["The fit has not converged, and the notes say why."] * (not result.converged)
    lines += [
        f"{log}: agreement with the true modes {share:.1%}."
        for log, share in zip(logs, agreed, strict=True)
        if share is not None
    ]
    lines += judgement
    notes = [note for table in tables for note in table.notes]
    notes += result.warnings + estimates[0].warnings
    if plot:
        from hybridest_nodes.plots.page.timeline import epoch_of
        from hybridest_nodes.plots.trajectories import plot_estimate

        first, epoch = estimates[0], epoch_of(tables[0])
        summary = outputs.summary("tune", [logs[0], model], lines, notes, first.problems)
        plot_estimate(
            plot, result.model, first, *data[0], {}, None, None, summary, epoch, options.gate
        )
    lines.append(outputs.report(output, "the model", plot))
    found = (
        {key: value for key, value in vars(result).items() if key != "model"}
        | {"agreement": agreed}
        | judged
    )
    finish(as_json, found, lines, notes)
