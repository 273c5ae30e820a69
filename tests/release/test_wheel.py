import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from hybridest_nodes.launch_file import shipped_files
from support import ROOT, free_address

PACKAGES = ("hybridest", "hybridest_sim", "hybridest_nodes")


def python(*words, **options):
    command = [sys.executable, *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The wheel, built from the source archive and installed where nothing may be written."""
    folder = tmp_path_factory.mktemp("wheel")
    site = folder / "site"
    python("-m", "build", "--no-isolation", "--outdir", folder, ROOT)
    python("-m", "pip", "install", "--no-deps", "--no-index", "-t", site, *folder.glob("*.whl"))
    files = sorted(site.rglob("*"))
    for path in files:
        path.chmod(0o555)
    yield site
    assert sorted(site.rglob("*")) == files  # permissions alone do not stop root
    for path in files:
        path.chmod(0o755)


def installed(site, *words):
    return python(*words, env=os.environ | {"PYTHONPATH": str(site)})


@pytest.mark.parametrize("package", PACKAGES)
def test_each_package_is_installed_and_typed(site, package):
    place = Path(installed(site, "-c", f"import {package}; print({package}.__path__[0])").strip())
    assert place == site / package and (place / "py.typed").exists()


def test_the_demo_runs(site):
    result = json.loads(installed(site, site / "bin/hybridest", "demo", "--duration", 3, "--json"))
    assert result["samples"] == 300
    assert Path("demo.png").read_bytes().startswith(b"\x89PNG")


def test_a_page_has_its_script_and_style(site):
    installed(site, site / "bin/hybridest", "simulate", "ball", "--duration", 1, "--plot", "p.html")
    page = Path("p.html").read_text()
    assert "new Page()" in page and "#cursor {" in page


@pytest.mark.parametrize("name", shipped_files())
def test_every_shipped_launch_file_runs(site, name):
    own_ports = ["--set", f"leg.connect={free_address()}", "--set", f"leg.bind={free_address()}"]
    changes = own_ports if name == "sensor" else []
    words = ["launch", name, "--duration", 1, "--json", *changes]
    result = json.loads(installed(site, site / "bin/hybridest", *words))
    states = result["nodes"].values()
    assert {(state["phase"], state["restarts"]) for state in states} == {("finished", 0)}
