"""What a kill leaves half written is removed, and nothing else is."""

import errno
import fcntl
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from hybridest import InputError, scratch
from hybridest.files import replacing
from support import PATIENCE, all_gone, eventually, running

# It stops where its file is written but not yet in place, until its input ends.
PAUSING = """
import os, sys
from pathlib import Path
from hybridest.files import replacing
from hybridest.native.cache import write_entry

def pause(event, _):
    if event == "os.rename":
        print("paused", flush=True)
        sys.stdin.read()

def write(name):
    with replacing(name) as scratch:
        scratch.write_text("theirs")

sys.addaudithook(pause)
"""


@contextmanager
def paused(code):
    with subprocess.Popen(
        [sys.executable, "-B", "-c", PAUSING + code],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"HYBRIDEST_CACHE": "cache"},
    ) as writer:
        assert writer.stdout.readline() == b"paused\n"
        yield writer


def write(name):
    scratch._sweep.cache_clear()  # as in a new process
    with replacing(name) as file:
        file.write_text("ours")


def everything(folder="."):
    return sorted(str(path) for path in Path(folder).rglob("*"))


@pytest.mark.parametrize("next_file", ["a.csv", "b.csv"])
def test_the_next_writer_in_a_folder_removes_what_a_killed_one_left(next_file):
    with paused("write('a.csv')") as writer:
        writer.kill()
    assert everything() and not Path("a.csv").exists()
    write(next_file)
    assert everything() == [next_file]


def test_a_killed_cache_entry_is_removed_though_its_kernel_is_never_compiled_again():
    with paused("write_entry('kernels/old/a.bin', b'a')") as writer:
        writer.kill()
    with paused("write_entry('kernels/new/a.bin', b'a')"):
        pass
    files = [name for name in everything() if Path(name).is_file()]
    assert files == ["cache/kernels/new/a.bin"]


def test_a_live_writer_keeps_its_scratch():
    with paused("write('a.csv')") as writer:
        write("a.csv")
        assert Path("a.csv").read_text() == "ours"
    assert (writer.returncode, Path("a.csv").read_text(), everything()) == (0, "theirs", ["a.csv"])


def test_two_writers_in_one_process_do_not_meet():
    with replacing("a.csv") as first:
        first.write_text("first")
        write("a.csv")
    assert (Path("a.csv").read_text(), everything()) == ("first", ["a.csv"])


def test_a_users_files_stay_whatever_they_are_called():
    with scratch.scratch_folder(".") as folder:
        ours = folder.name
    for name in ".hybridest-notes", f"{ours}.copy", "precious":
        Path(name).mkdir()
        Path(name, "data").touch()
    Path(".13679.a.csv").touch()
    Path(ours[:-12] + 12 * "0").touch()
    Path(ours).symlink_to("precious")
    before = everything()
    write("a.csv")
    assert everything() == sorted([*before, "a.csv"])


def test_another_machines_scratch_stays_until_it_has_long_been_idle():
    with paused("import hybridest.scratch as s; s._machine = lambda: 8 * '0'; write('a')") as one:
        one.kill()  # its lock does not show here
    long_ago = time.time() - 2 * scratch.FOREIGN_IDLE_SECONDS
    for name in everything():  # the folder, then the file
        write("b")
        assert Path(name).exists()
        os.utime(name, (long_ago, long_ago))
    write("b")
    assert everything() == ["b"]


def test_a_writer_that_is_swept_before_it_has_its_lock_begins_again(monkeypatch):
    def sweep_first(*arguments):
        monkeypatch.setattr(fcntl, "flock", flock)
        write("b.csv")
        assert everything() == ["b.csv"]
        flock(*arguments)

    flock = fcntl.flock
    monkeypatch.setattr(fcntl, "flock", sweep_first)
    write("a.csv")
    assert everything() == ["a.csv", "b.csv"]


def test_a_disk_without_locks_is_written_to_and_not_swept(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with replacing("a.csv") as first:
        first.write_text("first")
        write("b.csv")
    assert everything() == ["a.csv", "b.csv"]


def test_a_failed_write_leaves_the_old_file_and_nothing_else():
    write("a.csv")
    with pytest.raises(InputError, match="cannot write it"), replacing("a.csv") as file:
        file.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert (Path("a.csv").read_text(), everything()) == ("ours", ["a.csv"])


def test_a_killed_launchs_folder_is_removed_by_the_next_once_its_nodes_have_gone(client):
    Path("mine.py").write_text("from hybridest_nodes import Node\nclass Idle(Node): ...")
    file = client.launch_file('kind = "mine.py:Idle"')
    with tempfile.TemporaryDirectory(dir="/tmp") as short:  # enough for a socket's path
        options = {"env": os.environ | {"TMPDIR": short}}
        with running("launch", file, **options) as launcher:
            client.receive("leg/status")
            (node,), (folder,) = launcher.children(), Path(short).iterdir()
            node.suspend()
            try:
                launcher.kill()
                launcher.wait()
                write(Path(short, "other"))
                assert folder.exists()
            finally:
                node.kill()
        eventually(lambda: all_gone([node]))
        with running("launch", file, "--duration", 0.1, **options) as launcher:
            assert launcher.wait(PATIENCE) == 0
        assert everything(short) == [f"{short}/other"]
