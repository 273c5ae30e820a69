"""What the commands say of an estimate: its modes, its agreement with the truth, its health."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

from hybridest_nodes.cli.terminal import grid

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from hybridest import Model, SensorHealth, Trajectory
    from hybridest.arrays import Vector
    from hybridest_nodes.tables.table import Table

LISTED_SPANS = 10


def mode_shares(modes: "NDArray[np.str_]") -> dict[str, float]:
    return {name: count / len(modes) for name, count in Counter(modes.tolist()).most_common()}


def has_own_modes(model: "Model") -> bool:
    return len(model.modes) > 1 or not model.parts


def mode_line(modes: "NDArray[np.str_]", of: str = "Modes") -> str:
    shares = ", ".join(f"{name} {share:.0%}" for name, share in mode_shares(modes).items())
    return f"{of}: {shares}."


def part_summary(
    estimate: "Trajectory", part: str, table: "Table", truth: list[str] | None
) -> tuple[dict[str, object], str]:
    modes = estimate.part_mode(part)
    agreed = (
        _share_agreeing(table.t, truth, estimate.t, modes, list(estimate.parts[part]))
        if truth
        else None
    )
    line = mode_line(modes, part) + ("" if agreed is None else f" Agreement: {agreed:.1%}.")
    return {"modes": mode_shares(modes), "agreement": agreed}, line


def _share_agreeing(
    t: "Vector",
    truth: Sequence[str],
    times: "Vector",
    modes: "NDArray[np.str_]",
    known: Sequence[str],
) -> float | None:
    """Of the labelled samples. Labels are names or indices."""
    names = {str(k): name for k, name in enumerate(known)} | {name: name for name in known}
    labels = dict(zip(t.tolist(), map(names.get, truth), strict=True))
    same = [
        labels[t] == mode for t, mode in zip(times.tolist(), modes, strict=True) if labels.get(t)
    ]
    return float(sum(same) / len(same)) if same else None


def agreement(table: "Table", truth: str | None, estimate: "Trajectory") -> float | None:
    from hybridest.errors import require

    if truth is None and table.position("true_mode") is None:
        return None
    labels = table.text(truth or "true_mode")
    agreed = _share_agreeing(table.t, labels, estimate.t, estimate.mode, estimate.modes)
    require(
        agreed is not None or truth is None,
        f"--truth: {truth} holds neither the model's mode names nor their indices",
    )
    return agreed


def _judge(sensor: "SensorHealth") -> str:
    if sensor.rejected > 0.1:
        return "wild in many readings"
    if not 1 / 1.5 <= sensor.error_ratio <= 1.5:
        return (
            f"{'larger' if sensor.error_ratio > 1 else 'smaller'} than the model says: try "
            "`hybridest tune`"
        )
    return "as large as the model says"


def _by_vector(model: "Model", names: list[str]) -> list[str]:
    """A vector's name stands for all its elements."""
    from hybridest.model.model import equations_of

    return [
        name
        for state in equations_of(model).declared.states.values()
        for name in (
            [state.name]
            if {*state.coordinates} <= {*names}
            else filter(names.__contains__, state.coordinates)
        )
    ]


def _span_lines(estimate: "Trajectory", origin: int) -> list[str]:
    """Of the longest spans, unless each is the whole log."""
    spans = [one for one in estimate.unhealthy_spans if len(one.rows) < len(estimate.t)]
    longest = sorted(spans, key=lambda one: -len(one.rows))[:LISTED_SPANS]
    rows = [
        (f"{origin + one.start:.3f}", f"{origin + one.end:.3f}", one.reason.split(":")[0])
        for one in sorted(longest, key=lambda one: one.rows.start)
    ]
    more = f"; --json lists the {len(spans) - len(rows):,} shorter spans" * (len(spans) > len(rows))
    lines = [f"{estimate.healthy_rows.mean():.1%} of the rows are healthy. These are not{more}:"]
    return [*lines, grid(("from, s", "to, s", "because"), rows)] if spans else []


def verdict(
    model: "Model", estimate: "Trajectory", origin: int = 0
) -> tuple[dict[str, object], list[str]]:
    from hybridest import unobserved_states

    hidden = unobserved_states(model, estimate)
    rows = [
        (name, f"{one.error_ratio:.2f}", f"{one.rejected:.1%}", _judge(one))
        for name, one in estimate.health.items()
    ]
    lines = [
        "Is the model right?",
        grid(("sensor", "errors / expected", "rejected", "its errors are"), rows),
    ] * bool(rows)
    lines.append(
        f"The sensors do not observe {', '.join(_by_vector(model, hidden))}."
        if hidden
        else "The sensors observe every state."
    )
    checked = estimate.healthy and model.to_dict().get("checks")
    lines += ["The model's own checks hold."] * bool(checked)
    lines += [f"Not healthy: {problem}." for problem in estimate.problems]
    lines += _span_lines(estimate, origin)
    spans = [
        {"start": one.start, "end": one.end, "samples": len(one.rows), "reason": one.reason}
        for one in estimate.unhealthy_spans
    ]
    judged = {"healthy": estimate.healthy, "problems": estimate.problems, "unhealthy_spans": spans}
    return judged | {"health": estimate.health, "unobserved": hidden}, lines
