"""The exported library, driven by a C program, beside a Smoother that is given the same calls."""

import math
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from hybridest import InputError, Model, Smoother
from hybridest.smoothing.results import GONE_QUIET, SOUND, names_of
from hybridest_sim import load_model, walk_quadruped
from support import ask, hop, refusal

ARM, NAN = "aarch64-linux-gnu", math.nan
STRICT = ("-Wall", "-Wextra", "-Werror", "-pedantic")
LIBM = "acos asin atan atan2 cos cosh erf erfc exp expm1 floor fma fmod hypot log log1p pow rint"
ALLOWED = {*LIBM.split(), "sin", "sincos", "sinh", "tan", "tanh", "memcpy", "memmove", "memset"}


def output(*words, text=""):
    if not shutil.which(words[0]):
        pytest.skip(f"{words[0]} is not installed")
    done = subprocess.run(words, input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def in_c(model, lag, calls, target=None):
    tools, runner = (f"{target}-", ["qemu-aarch64"]) if target else ("", [])
    for tool in f"{tools}gcc", *runner:
        output(tool, "--version")
    ask("export", model, "--lag", lag, "--name", "it", "-o", ".", *["--target", ARM] * bool(target))
    needs = re.findall(r" U (?!hybridest_)(\S+)", output(f"{tools}nm", "libit.a"))
    assert "exp" in needs and set(needs) <= ALLOWED
    sections = re.findall(r"^(\.\S+) +[1-9]", output(f"{tools}size", "-A", "libit.a"), re.MULTILINE)
    assert ".text" in sections and {".data", ".bss", ".tdata", ".tbss"}.isdisjoint(sections)
    driver = Path(__file__).with_name("driver.c")
    output(f"{tools}gcc", *STRICT, "-static", driver, "-I.", "libit.a", "-lm", "-o", "run")
    text = "".join(" ".join(map(str, call)) + "\n" for call in calls)
    return [
        np.array(line.split(), float) for line in output(*runner, "./run", text=text).splitlines()
    ]


def flat(estimate):
    tables = estimate.probability, estimate.state, estimate.std
    return [estimate.t, estimate.mode_index, *(x for table in tables for x in table.values())]


def given(names, numbers):
    return {name: x for name, x in zip(names, numbers, strict=True) if not math.isnan(x)}


def answer(smoother, command, first, *rest):
    names = names_of(smoother.model)
    modes = [*names.modes, *names.part_modes]
    if command == "p":
        return [1, *flat(smoother.predict(first))]
    if command == "s":
        smoother.set_parameters(**{[*smoother.model.parameters][first]: rest[0]})
        return [1]
    if command == "r":
        state, std = rest[: len(names.states)], rest[len(names.states) :]
        mode = modes[first] if first >= 0 else None
        smoother.reset(given(names.states, state), given(names.coordinates, std), mode)
        return [1]
    step = smoother.update(first, np.array(rest))
    smoothed = step.smoothed or (step.confirmed and step.confirmed.smoothed)
    outcome = step.accepted + 2 * bool(smoothed) + 4 * bool(step.events) + 8 * step.waiting
    found = [outcome, smoother.healthy, len(step.events), *flat(step.now)]
    found += flat(smoothed) if smoothed else []
    for event in step.events:
        found += [event.t, modes.index(event.from_mode), modes.index(event.to_mode), event.reset]
        found += event.jump.values()
    return found


def assert_alike(model, lag, calls, target):
    """Returns the C program's answers."""
    answers, smoother = in_c(model, lag, calls, target), Smoother(load_model(model), lag)
    for call, ours in zip(calls, answers, strict=True):
        try:
            right = answer(smoother, *call)
        except (InputError, IndexError):
            right = [0]
        np.testing.assert_allclose(ours, right, 1e-5, 1e-6, err_msg=str(call[:2]))
    return answers


def updates(model, t, data):
    columns = [data[name] for name in (*model.measurements, *model.inputs)]
    return [("u", *row) for row in np.column_stack([t, *columns]).tolist()]


@pytest.mark.parametrize("target, lag", [(None, 0), (None, 30), (ARM, 30)])
def test_the_hopper_through_commands_and_an_awkward_stream(target, lag):
    run = hop(seconds=8)
    calls, keep = updates(run.model, run.t, run.data), [NAN] * 4
    calls[100], calls[105] = calls[105], calls[100]
    calls[150] = ("u", calls[150][1], NAN, math.inf)
    calls[200] = ("u", 1e6, *calls[200][2:])
    calls[700] = ("u", 0.5, *calls[700][2:])
    del calls[300:340]
    calls[600:600] = [("r", 1, 2.0, NAN, NAN, NAN, 0.1, NAN, math.inf, NAN), ("p", 6.42)]
    refused = [("r", 9, *keep, *keep), ("r", -1, math.inf, *keep[1:], *keep), ("s", 99, 1.0)]
    refused += [("r", -1, *keep, -1.0, *keep[1:]), ("s", 0, NAN), ("p", 0.1), ("p", NAN)]
    changed = 1.2 * next(iter(run.model.parameters.values()))
    calls[500:500] = [*refused, ("r", -1, *keep, *keep), ("s", 0, changed), ("p", 5.9)]
    # At lift-off the foot is exactly on its guard, so another processor's rounding can tip it.
    (run.model.without_guards() if target else run.model).save("leg.toml")
    answers = assert_alike("leg.toml", lag, [("p", 0.0), *calls], target)
    assert [one.tolist() for one in answers[501:510]] == [[0]] * 7 + [[1]] * 2
    outcomes = {int(one[0]) for one in answers if len(one) > 1}
    assert 0 in outcomes and any(one & 4 for one in outcomes) and any(one & 8 for one in outcomes)


def test_the_hopper_lands_through_its_guard_on_arm():
    run = hop(seconds=8)
    landing = next(event.t for event in run.events if event.reset)
    calls = [call for call in updates(run.model, run.t, run.data) if call[1] < landing + 0.4]
    assert any(int(one[0]) & 4 for one in assert_alike("hopper", 30, calls, ARM))


@pytest.mark.slow
@pytest.mark.parametrize("target", [None, ARM])
def test_the_quadruped_with_its_rotation_and_feet(target):
    model, log = load_model("quadruped"), walk_quadruped(1.0, "trot", "flat", seed=7)
    calls, names = updates(model, log["t"], log), names_of(model)
    unchanged = [NAN] * len(names.coordinates)

    def turned(mode, *quaternion):
        known = dict(
            zip(("attitude_w", "attitude_x", "attitude_y", "attitude_z"), quaternion, strict=False)
        )
        return ("r", mode, *(known.get(name, NAN) for name in names.states), *unchanged)

    resets = [turned(-1, 1.0), turned(-1, 2.0, 0, 0, 0), turned(3, -0.8, 0, 0, 0.6)]
    calls[-50:-50] = [*resets, ("p", calls[-50][1])]
    answers = assert_alike("quadruped", 10, calls, target)
    assert [one[0] for one in answers[-54:-50]] == [0, 0, 1, 1]


def test_a_quiet_sensor_is_named_and_a_bad_time_changes_nothing():
    run = hop(seconds=8)
    calls = updates(run.model, run.t, run.data)[:200]
    calls[100:] = [(*call[:3], NAN) for call in calls[100:]]
    ending = ("u", NAN, 1.0, 1.0), ("f", 0), ("p", 100.0), ("p", 1.7e9)
    *_, last, bad, faults, far, absurd = in_c("hopper", 0, [*calls, *ending])
    assert (far[0], absurd.tolist()) == (1, [0])
    assert faults.tolist() == [SOUND, GONE_QUIET] and last[1] == 0
    assert bad[0] == 0 and np.array_equal(bad[3:], last[3 : len(bad)])


def test_names_stay_text_and_the_example_builds():
    modes = ['*/ #error "x" ??/', "a-b", "a_b", "NAMES", "größe\\", "%s"]
    Path("m.toml").write_text(
        Model(
            states=["x"],
            modes={name: {} for name in modes},
            switching={"dwell": 1.0},
            noise={"x": 1.0},
            measurements={"z": {"value": "x", "std": 0.1}},
        ).to_toml()
    )
    ask("export", "m.toml", "--name", "it", "-o", "it", "--example")
    ask("export", "hopper", "--name", "leg", "-o", "it")
    Path("names.c").write_text(
        '#include <stdio.h>\n#include "it.h"\n#include "leg.h"\n'
        "int main(void) { const char *names[] = IT_MODE_NAMES;\n"
        "for (int k = 0; k < IT_MODES; k++) puts(names[k]);\n"
        "return IT_MODE_a_b != 2 || it_size() == leg_size(); }\n"
    )
    output("gcc", *STRICT, "-std=c99", "names.c", "-Iit", "it/libit.a", "it/libleg.a", "-lm")
    assert output("./a.out").splitlines() == modes
    output("cmake", "-S", "it", "-B", "build")
    output("cmake", "--build", "build")
    last = output("build/example", text="0,3\n0.01,3\n").splitlines()[-1]
    assert re.fullmatch(r"0\.010000 healthy .* 3", last)


def test_an_export_repeats_and_spares_an_edited_example():
    words = "export", "hopper", "--name", "leg", "--example", "-o"
    for folder in "a", "b", "a":
        ask(*words, folder)
    assert Path("a/libleg.a").read_bytes() == Path("b/libleg.a").read_bytes()
    Path("a/main.c").write_text("mine")
    assert "would replace" in refusal(*words, "a") and Path("a/main.c").read_text() == "mine"


@pytest.mark.parametrize(
    "words, cause",
    [
        (("--name", "a b"), "cannot begin a name in C"),
        (("--name", "../a"), "cannot begin a name in C"),
        (("--name", "a", "--target", "armv7-linux-gnueabihf"), "x86_64 or aarch64"),
        (("--name", "a", "--target", "x86_64-pc-windows-msvc"), "ELF"),
        (("--name", "a", "--cpu", "cortex-a76"), "processor"),
        (("--name", "a", "--lag", "-1"), "lag must be"),
    ],
)
def test_what_cannot_be_exported_is_refused(words, cause):
    assert cause in refusal("export", "hopper", *words, "-o", "out") and not Path("out").exists()
