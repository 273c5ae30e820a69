"""`pytest --quick` leaves out the live tests, the pages, what is marked `slow`, and processes.

A test needs no mark for starting a process, or a browser: it is skipped when it tries to.
"""

import importlib._bootstrap
import multiprocessing.process
import sys
import traceback

import pytest

from hybridest.native import crew

# The crew's processes are excused below, so its own tests are named here.
LEFT_OUT = ("tests/loop", "tests/cli/test_pages.py", "tests/native/test_crew.py")
# Python's audit events. multiprocessing has a way to start a process that raises none.
STARTS = frozenset({"subprocess.Popen", "os.fork", "os.forkpty", "os.posix_spawn", "os.system"})
# Not the test's doing: the compiler's helpers, and a library that asks for a version on import.
EXCUSED = crew.__name__, importlib._bootstrap.__name__


def _refuse(*_):
    frames = traceback.walk_stack(sys._getframe())
    if not any(frame.f_globals.get("__name__") in EXCUSED for frame, _ in frames):
        pytest.skip("it starts a process")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help=__doc__.splitlines()[0])


def pytest_ignore_collect(collection_path, config):
    left_out = collection_path in (config.rootpath / name for name in LEFT_OUT)
    return True if left_out and config.option.quick else None


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if config.option.quick:
        config.hook.pytest_deselected(items=[k for k in items if k.get_closest_marker("slow")])
        items[:] = [k for k in items if not k.get_closest_marker("slow")]


@pytest.fixture(scope="session", autouse=True)
def no_processes_if_quick(pytestconfig):
    if pytestconfig.option.quick:
        multiprocessing.process.BaseProcess.start = _refuse
        sys.addaudithook(lambda event, _: event in STARTS and _refuse())
