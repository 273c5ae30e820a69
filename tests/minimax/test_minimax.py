import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from hybridest import InputError, SearchLimits, enclose, minimax_fit
from hybridest.minimax import estimate
from hybridest_nodes.tables.writing import write_csv
from support import ask, cli, refusal

T = np.arange(1, 11) ** 2 / 4
TWO = "p1*exp(-p2*t) + p3*exp(-p4*t)"
BOX = {"p1": (-40, 40), "p2": (0, 1), "p3": (-40, 40), "p4": (0, 1)}


def decay(spoiled=0):
    y = 20 * np.exp(-0.8 * T) - 10 * np.exp(-0.2 * T)
    y += (np.abs(y) + 5) * np.random.default_rng(3).uniform(-0.1, 0.1, 10)
    y[[2, 7][:spoiled]] = [30, -30][:spoiled]
    return y


def holds(boxes, point):
    return ((boxes[..., 0] - 1e-9 <= point) & (point <= boxes[..., 1] + 1e-9)).all(1).any()


def test_q_max_is_the_papers():
    costs = [
        minimax_fit("p", {}, np.array([3, -4, 3, 5, 0]) + 4, {"p": (0, 0)}, q).cost - 4
        for q in range(5)
    ]
    assert costs == pytest.approx([5, 3, 3, 0, -4])


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(0, 2))
def test_a_linear_formula_equals_the_best_linear_program(seed, q):
    x, y = np.random.default_rng(seed).normal(size=(2, 7))
    solutions = []
    for rows in map(list, itertools.combinations(range(7), 7 - q)):
        a = np.c_[x[rows], np.ones(7 - q)]
        solutions.append(
            linprog(
                [0, 0, 1],
                np.c_[np.r_[a, -a], -np.ones(14 - 2 * q)],
                np.r_[y[rows], -y[rows]],
                bounds=(-5, 5),
            )
        )
    best = min(solutions, key=lambda one: one.fun)
    fit = minimax_fit("a*x + b", {"x": x}, y, {"a": (-5, 5), "b": (-5, 5)}, q)
    assert fit.certified and fit.lower_bound <= best.fun <= fit.cost + 1e-9
    assert holds(fit.boxes, best.x[:2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [
        "a*sin(3*b*x)",
        "a/(x - b)",
        "sqrt(a*x + b)",
        "abs(a - x)^b",
        "atan2(a + x, b)",
        "max(a*x, b)*tan(b*x)",
        "log(a^2 + b*x) + tanh(a)",
    ],
)
@pytest.mark.parametrize("q", [0, 2])
def test_no_point_of_a_fine_grid_beats_the_bound_or_escapes_the_enclosure(formula, q):
    x, y = np.linspace(0.1, 2, 8), np.random.default_rng(len(formula)).uniform(0, 2, 8)
    box = {"a": (-2, 2), "b": (-2, 2)}
    fit = minimax_fit(formula, {"x": x}, y, box, q)
    a, b = (one.reshape(-1, 1) for one in np.meshgrid(*[np.linspace(-2, 2, 301)] * 2))
    costs = np.sort(np.nan_to_num(np.abs(y - fit._formula({"a": a, "b": b, "x": x})), nan=np.inf))[
        :, -1 - q
    ]
    assert fit.certified and fit.lower_bound <= costs.min()
    assert fit.cost == pytest.approx(
        np.sort(np.nan_to_num(np.abs(y - fit.predict({"x": x})), nan=np.inf))[-1 - q]
    )
    region = enclose(formula, {"x": x}, y, box, 1.3 * costs.min(), q)
    inside = np.c_[a, b][costs <= 1.3 * costs.min()]
    assert region.empty is False
    assert all(holds(region.boxes, point) for point in inside[:: len(inside) // 200 + 1])


def test_both_mirror_solutions_come_out_as_clusters():
    fit = minimax_fit(TWO, {"t": T}, decay(1), BOX, 1)
    best = np.array(list(fit.best.values()))
    assert (fit.certified, fit.outliers, len(fit.clusters)) == (True, [2], 2)
    assert holds(fit.boxes, best) and holds(fit.boxes, np.roll(best, 2))
    assert np.ptp(fit.clusters, axis=2).max() < 2


@pytest.mark.parametrize("spoiled", [0, 1, 2])
def test_the_number_of_outliers_is_chosen_by_the_three_part_rule(spoiled):
    y = 5 * np.exp(-0.3 * T) + np.random.default_rng(0).uniform(-0.05, 0.05, 10)
    y[[2, 7][:spoiled]] = [30, -30][:spoiled]
    fit = minimax_fit("a*exp(-b*t)", {"t": T}, y, {"a": (0, 40), "b": (0, 1)}, "auto")
    assert (fit.outliers, len(fit.trials)) == ([2, 7][:spoiled], spoiled + 1)


@pytest.mark.parametrize("reason", ["node limit", "memory limit"])
def test_a_search_that_is_stopped_still_encloses_the_minimisers(monkeypatch, reason):
    best = np.array(list(minimax_fit(TWO, {"t": T}, decay(), BOX).best.values()))
    monkeypatch.setattr(estimate, "MOST_KEPT", 1 if reason == "memory limit" else 10**6)
    cut = minimax_fit(
        TWO,
        {"t": T},
        decay(),
        BOX,
        limits=SearchLimits(node_limit=30 if reason == "node limit" else None, tolerance=0.3),
    )
    assert cut.stopped == reason
    assert holds(cut.boxes, best) and holds(cut.boxes, np.roll(best, 2))


def test_too_tight_a_bound_is_proved_empty():
    cost = minimax_fit(TWO, {"t": T}, decay(), BOX).cost
    region = enclose(TWO, {"t": T}, decay(), BOX, 0.9 * cost)
    assert (region.empty, len(region.boxes), region.best) == (True, 0, None)


def test_exact_data_an_edge_and_an_undefined_formula():
    assert minimax_fit(
        "a*exp(-b*t)", {"t": T}, 3 * np.exp(-0.1 * T), {"a": (0, 9), "b": (0, 1)}
    ).certified
    fit = minimax_fit("a*t", {"t": T}, 3 * T, {"a": (0, 2)})
    assert fit.on_edge == ["a"] and "touches the search box" in fit.notes[0]
    with pytest.raises(InputError, match="undefined all over"):
        minimax_fit("log(a - t)", {"t": T}, T, {"a": (0, 2)})


def test_the_command_counts_rows_as_the_file_has_them():
    y = decay(2)
    write_csv("d.csv", {"t": np.r_[0.1, T], "y": np.r_[np.nan, y]})
    words = [
        "minimax",
        "d.csv",
        "--y",
        "y",
        "--formula",
        TWO,
        *(f"--param={n}={a}:{b}" for n, (a, b) in BOX.items()),
    ]
    result = ask(*words, "--outliers", 2, "--plot", "p.png")
    assert (result["outliers"], np.shape(result["boxes"])[1:]) == ([3, 8], (4, 2))
    assert "Proved: no parameters" in cli(*words, "--bound", 1, "--plot", "p.png")[1]
    assert "give its range with --param" in refusal(*words[:-1])
