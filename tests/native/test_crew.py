"""Compiling on several cores."""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import psutil
import pytest

from hybridest.native import crew
from hybridest.native.crew import Crew
from support import all_gone, eventually

pytestmark = pytest.mark.usefixtures("one_helper")


@pytest.fixture
def one_helper(monkeypatch):
    monkeypatch.setattr(crew, "spare_cores", lambda: 1)


def sign(name):
    Path(name).touch()
    print("what a job prints is not its result")
    return f"{name} {os.getpid()}".encode()


def sign_or_die(name, home):
    signed = sign(name)
    return signed if os.getpid() == home else os._exit(3)


def never_end():
    sign("begun")
    time.sleep(600)


def test_jobs_are_shared_and_come_back_in_order():
    with Crew([partial(sign, str(k)) for k in range(20)]) as working:
        eventually(Path("0").exists)
        names, makers = zip(*map(bytes.split, working.results()), strict=True)
    assert list(map(int, names)) == list(range(20))
    assert int(makers[0]) != os.getpid()
    assert not psutil.pid_exists(int(makers[0]))


def test_a_job_that_a_helper_dies_of_is_done_at_home():
    with Crew([partial(sign_or_die, name, os.getpid()) for name in "ab"]) as working:
        eventually(Path("a").exists)
        assert list(working.results()) == [sign("a"), sign("b")]


def test_a_helper_that_cannot_start_is_not_missed(monkeypatch):
    monkeypatch.setattr(sys, "executable", str(Path("python").absolute()))
    with Crew([partial(sign, "a")]) as working:
        assert list(working.results()) == [sign("a")]


def test_another_program_is_not_taken_for_python(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(sys, "executable", "/opt/simulator/bin/simulator")
    assert crew.spare_cores() == 0


def test_a_busy_helper_does_not_outlive_a_kill():
    script = (
        f"import sys, time; sys.path.insert(0, {str(Path(__file__).parent)!r})\n"
        f"sys.path.insert(0, {str(Path(__file__).parents[1])!r})\n"
        "from test_crew import *\ncrew.spare_cores = lambda: 1\n"
        "with Crew([never_end]): time.sleep(600)"
    )
    with psutil.Popen([sys.executable, "-c", script]) as home:
        eventually(Path("begun").exists)
        helpers = home.children()
        home.kill()
    assert len(helpers) == 1
    eventually(lambda: all_gone(helpers))


PIECES = """
import numpy as np
from hybridest.arrays import StateVector, Vector
from hybridest.native import crew
from hybridest.native.kernels import entry, kernel, piece, small_entry
from hybridest.native.record import Record

class Holder(Record):
    x: StateVector

@piece
def size(holder: Holder, twice: bool) -> int:
    return len(holder.x) * (1 + twice)

@kernel
def between(holder):
    return size(holder, True)

@piece
def note(holder: Holder, out: Vector, factor: float) -> None:
    out[len(out) - 1] = factor * between(holder)

def whole(holder):
    note(holder, holder.x, 10)
    return holder.x[7] + size(holder, False)

general, small, eight = entry(whole), small_entry(whole), Holder(x=np.zeros(8))
"""


@pytest.mark.parametrize("helpers", [0, 2])
def test_each_form_of_an_entry_has_its_own_pieces(helpers):
    Path("hybridest_pieces.py").write_text(PIECES)
    script = (
        f"from hybridest_pieces import *; crew.spare_cores = lambda: {helpers}\n"
        "print(general(eight), small(eight), eight.x[3])"
    )
    environment = os.environ | {"HYBRIDEST_CACHE": "cache"}
    printed = subprocess.check_output([sys.executable, "-B", "-c", script], env=environment)
    assert printed.split() == [b"168.0", b"164.0", b"80.0"]
