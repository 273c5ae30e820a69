"""Runs each page's examples in order. A block that opens with `# NAME` is that file."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from support import ROOT, free_address

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python|toml)\n(?!make )(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_the_examples_run(page):
    text = page.read_text()
    for port in 5556, 9872:
        text = text.replace(f"tcp://127.0.0.1:{port}", free_address())
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    for language, code in BLOCK.findall(text):
        if file := re.match(r"# (\w+\.(toml|py))\n", code):
            Path(file[1]).write_text(code)
            continue
        shell = ["bash", "-ec", f"{code}for job in $(jobs -p); do wait $job; done"]
        command = {"sh": shell, "python": [sys.executable, "-c", code]}[language]
        done = subprocess.run(command, capture_output=True, text=True, env=os.environ | path)
        assert done.returncode == 0, f"{code}\n{done.stderr}"


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            file = page.parent / (target or page.name)
            assert file.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", file.read_text().lower(), re.MULTILINE)
                slugs = [re.sub(r"[^\w ]", "", one).replace(" ", "-") for one in headings]
                assert anchor in slugs, f"{page.name}: {target}#{anchor}"
