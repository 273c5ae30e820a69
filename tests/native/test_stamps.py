"""Which edits to the source compile a kernel again."""

import ast
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from hybridest.native import cache, stamps

SOURCE = """
from hybridest_lib import first, second
LIMIT = 2
def f(x):
    if x:
        x += 1
    return g(x, "a # b")
"""


@pytest.fixture
def stamp(monkeypatch, tmp_path):
    """Of a module, as a new process would find it."""

    def of(source=SOURCE, first="", second=""):
        for name, text in {"top": source, "lib.first": first, "lib.second": second}.items():
            Path(name).write_text(text, encoding="utf-8")
            module = SimpleNamespace(__file__=str(tmp_path / name))
            monkeypatch.setitem(sys.modules, f"hybridest_{name}", module)
        stamps._read.cache_clear()
        return stamps.source_stamp.__wrapped__("hybridest_top")

    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path / "cache")
    return of


@pytest.mark.parametrize(
    "old, new",
    [
        ("x += 1", "x += 1  # λ"),
        ("\nfrom", '"""The module."""\n\n# Why.\nfrom'),
        ("(x):", '(x):\n    """The function."""'),
        ("= 2", '= 2\n"""The constant."""'),
        ("first, second", "(\n    first,\n    second,\n)"),
        ('(x, "a # b")', "(\n        (x),\n        'a # b',\n    )"),
        ("\n", "\r\n"),
    ],
)
def test_comments_docstrings_and_layout_are_not_in_the_stamp(stamp, old, new):
    assert old in SOURCE and stamp(SOURCE.replace(old, new)) == stamp()


@pytest.mark.parametrize(
    "old, new", [("= 2", "= 2.0"), ("+=", "-="), ("# b", "# c"), ("    return", "        return")]
)
def test_any_change_of_meaning_is(stamp, old, new):
    assert stamp(SOURCE.replace(old, new)) != stamp()


@pytest.mark.parametrize("module", ["first", "second"])
def test_each_module_of_an_import_is_followed(stamp, module):
    assert stamp(**{module: "k = 1"}) != stamp() == stamp(**{module: "# k = 1"})


def test_a_file_is_parsed_once_unless_what_is_remembered_is_damaged(stamp, monkeypatch):
    first = stamp()
    with monkeypatch.context() as patch:
        patch.setattr(ast, "parse", None)
        assert stamp() == first
    for entry in Path("cache/sources").iterdir():
        entry.write_bytes(entry.read_bytes()[:-1])
    assert stamp() == first
