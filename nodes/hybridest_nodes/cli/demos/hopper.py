"""The hopping leg."""

from hybridest_nodes.cli.demos.recorded import Report, Topics, column, estimate, events
from hybridest_nodes.cli.terminal import grid
from hybridest_nodes.plots.trajectories import plot_estimate
from hybridest_sim import Simulation, load_model, score
from hybridest_sim.scoring import separate_events


def report(topics: Topics) -> Report:
    model = load_model("hopper")
    t, mode, state = (column(topics["sim/truth"], k) for k in ("timestamp", "mode", "state"))
    data = {name: column(topics["sim/sensors"], name) for name in model.measurements}
    truth = Simulation(model, t, data, mode, state, events(topics.get("sim/event", [])), 0.0)
    estimates = {name: estimate(model, topics, "leg", name) for name in ("now", "smoothed")}
    scores = {name: score(truth, one) for name, one in estimates.items()}
    true_states = dict(zip(model.states, state.T, strict=True))
    rows = [
        (f"leg/{name}", f"{one.mode_accuracy:.1%}", f"{one.rms_error['foot_vel']:.3f} m/s")
        for name, one in scores.items()
    ]
    return Report(
        dict(scores),
        f"{sum(event.reset for event in separate_events(truth))} impacts",
        grid(("topic", "modes right", "foot velocity error (RMS)"), rows),
        lambda path, summary: plot_estimate(
            path, model, estimates["smoothed"], t, data, true_states, mode, None, summary
        ),
    )
