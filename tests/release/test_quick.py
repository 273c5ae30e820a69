import subprocess
import sys
from pathlib import Path

from support import ROOT

TESTS = """
import multiprocessing, os, subprocess, pytest

@pytest.fixture(scope="module")
def browser():
    subprocess.run(["touch", "started"])

def test_plain(): ...
def test_fixture(browser): ...
def test_shell(): os.system("touch started")
def test_spawn():
    multiprocessing.get_context("spawn").Process(target=open, args=("started", "w")).start()
def test_import(): import probing

@pytest.mark.slow
def test_slow(): open("started", "w")
"""


def test_a_quick_run_starts_no_process():
    Path("test_them.py").write_text(TESTS)
    Path("probing.py").write_text("import os; os.system('true')")
    words = "-p", "quick", "--quick", "-o", f"pythonpath={ROOT / 'tests'}", "-o", "markers=slow"
    printed = subprocess.check_output([sys.executable, "-m", "pytest", *words], text=True)
    assert "2 passed, 3 skipped, 1 deselected" in printed
    assert not Path("started").exists()
