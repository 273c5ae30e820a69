"""How an update's cost grows, on a body that stands on springy legs."""

import itertools

import numpy as np

from hybridest import Model, smooth
from hybridest_sim import score, simulate
from measure import table
from smoothing import update_times


def legged(states: int, legs: int) -> Model:
    """A mode for each set of feet on the ground. Masses that are not feet ride on the body."""
    names = [f"q{k}" for k in range(states // 2)]
    springs = {name: f"{30 + 7 * k}*(q0 - {name} - 0.5)" for k, name in enumerate(names) if k}
    feet = names[1 : legs + 1]
    label = "down{}".format
    modes: dict[str, object] = {}
    transitions = []
    for contacts in itertools.product("01", repeat=legs):
        down = {foot for foot, contact in zip(feet, contacts, strict=True) if contact == "1"}
        flow = {name: f"v{name}" for name in names}
        flow["vq0"] = f"-({' + '.join(springs.values())})/{3 * len(springs)} - 2"
        flow |= {f"v{name}": f"{force} - 2" for name, force in springs.items() if name not in down}
        mode = label("".join(contacts))
        modes[mode] = {"flow": flow, "noise": {f"v{foot}": 0.0 for foot in down}}
        for k, foot in enumerate(feet):
            other = "".join((*contacts[:k], "0" if foot in down else "1", *contacts[k + 1 :]))
            landing = {"when": f"{foot} < 0 and v{foot} < 0", "reset": {foot: "0", f"v{foot}": "0"}}
            rule = {"when": f"{springs[foot]} > 2"} if foot in down else landing
            transitions.append({"from": mode, "to": label(other), **rule})
    heights = {
        name: {"mean": 1 + 0.02 * k if k else 1.5, "std": 0.1} for k, name in enumerate(names)
    }
    return Model(
        format=1,
        states=[*names, *(f"v{name}" for name in names)],
        modes=modes,
        transitions=transitions,
        measurements={f"y{name}": {"value": name, "std": 0.002} for name in names},
        noise={f"v{name}": 0.01 for name in names},
        initial={"mode": label("0" * legs)}
        | heights
        | {f"v{n}": {"mean": 0.0, "std": 0.1} for n in names},
    )


def row(states: int, legs: int) -> list[object]:
    guarded = legged(states, legs)
    run = simulate(guarded, 3, 1000)
    jumps = {"interval": 1.0, "std": {f"vq{k + 1}": 2.0 for k in range(legs)}}
    blind = Model(
        **guarded.to_dict() | {"transitions": [], "switching": {"dwell": 0.5}, "jumps": jumps}
    )
    cells: list[object] = [states, 2**legs]
    for model in guarded, blind:
        times = [update_times(model, lag, run)[500:] for lag in (0, 50, 200)]
        right = score(run, smooth(model, run.t, run.data, lag=50)).mode_accuracy
        cells += [
            " / ".join(f"{np.mean(one):.0f}" for one in times),
            np.percentile(times[1], 99),
            100 * right,
        ]
    return cells


if __name__ == "__main__":
    table(
        "States | Modes | Guards, µs | 99th | Modes right, % | No guards, µs | 99th | "
        "Modes right, %",
        [row(*size) for size in ((4, 1), (12, 1), (12, 2), (12, 4), (24, 1), (24, 2), (24, 4))],
    )
