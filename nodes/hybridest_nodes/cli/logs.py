"""Commands `inspect` and `replay`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from hybridest_nodes.cli.dashboard import left_out
from hybridest_nodes.cli.options import AsJson, Changes, Log, Reading, Seed, changes
from hybridest_nodes.cli.terminal import finish, grid, working

LaunchName = Annotated[str, Option(metavar="FILE", help="A launch file, or a shipped one's name.")]


def inspect(log: Log, reading: Reading, as_json: AsJson = False) -> None:
    """Show how a log is understood."""
    from hybridest_nodes.tables.summary import describe

    table = reading.read(log)
    seen = describe(table)
    facts = [
        f"{key} {seen[key]!r}"
        for key in ("encoding", "separator", "sheet", "order")
        if seen.get(key)
    ]
    lines = [
        f"{seen['rows']:,} rows of {seen['format']}"
        + "".join(f", {fact}" for fact in facts)
        + ", decimal comma" * (seen["decimal"] == "comma")
        + "."
    ]
    lines += [
        f"Topic {topic}: {count:,} messages." for topic, count in seen.get("topics", {}).items()
    ]
    rows = [
        (
            one["name"],
            one["kind"],
            one.get("missing", ""),
            one.get("min", ""),
            one.get("max", one.get("first_text", "").removesuffix(" is not a number")),
        )
        for one in seen["details"]
    ]
    finish(
        as_json,
        seen,
        [*lines, *_time_lines(seen), grid(("column", "kind", "missing", "min", "max"), rows)],
        table.notes,
    )


def _time_lines(seen: dict[str, Any]) -> list[str]:
    if seen["time_problem"]:
        return [f"No time: {seen['time_problem']}"]
    first, last = seen["dates"] or (f"{seen['start']:g} s", f"{seen['end']:g} s")
    pace = (
        f"{seen['rate']:.5g} Hz"
        if not seen["rate"] < 0.1
        else f"a row every {1 / seen['rate']:.6g} s"
    )
    return [
        f"Time: {seen['time'] or 'row numbers'} ({seen['time_is']}), from {first} to "
        f"{last}, {pace}.",
        f"Gaps: {seen['gaps']}; longest interval {seen['longest_gap']:.5g} s. "
        f"Repeated times: {seen['repeated_times']}. Steps back: {seen['steps_back']}.",
    ]


def replay(
    log: Log,
    launch: LaunchName,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="Where to write: .jsonl or .mcap.")
    ],
    reading: Reading,
    settings: Changes = None,
    all_inputs: Annotated[
        bool, Option("--all-inputs", help="Feed all that was recorded, not what each node took.")
    ] = False,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Run a launch file's nodes over a log, at full speed."""
    import hybridest_nodes

    file = hybridest_nodes.Launch.load(launch, changes(settings), seed)
    with working("Replaying") as progress:
        done = hybridest_nodes.replay(
            log,
            file,
            output,
            reading.options(),
            lambda n: progress(n, None, f"{n:,} messages"),
            all_inputs=all_inputs,
        )
    notes = list(done.notes)
    for name, status in done.status.items():
        notes += left_out(name, status)
        if skipped := status["dropped"] + status["abandoned"]:
            notes.append(f"node {name} skips {skipped:,} messages as it did live; see --all-inputs")
        notes += [f"node {name} dropped {status['late']:,} late messages"] * bool(status["late"])
        if status.get("stray"):
            notes.append(f"node {name} saw {status['stray']:,} stray stamps")
        notes += [
            f"node {name}: {one}" for key in ("problems", "warnings") for one in status.get(key, ())
        ]
    finish(
        as_json,
        done,
        [grid(("topic", "messages"), done.published.items()), f"Wrote {output}."],
        notes,
    )
