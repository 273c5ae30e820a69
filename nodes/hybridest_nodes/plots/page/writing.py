"""The HTML file. Users' text is escaped here, or travels as JSON and is set as a node's text. None
of it reaches plotly, which would read it as markup."""

import base64
import hashlib
import json
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

from matplotlib.figure import Figure

from hybridest.files import replacing
from hybridest.scratch import scratch_folder
from hybridest_nodes.extras import optional
from hybridest_nodes.plots.canvas import canvas
from hybridest_nodes.plots.page.description import Charts, Summary, is_page
from hybridest_nodes.plots.page.packing import Packing

SCRIPTS = ("arrays", "axes", "thinning", "chart", "panel", "strips", "page")


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text(encoding="utf-8")


def _policy(scripts: list[str]) -> str:
    """Only these scripts may run, and nothing may be fetched."""
    hashes = (base64.b64encode(hashlib.sha256(one.encode()).digest()).decode() for one in scripts)
    allowed = " ".join(f"'sha256-{one}'" for one in hashes) or "'none'"
    return (
        f"default-src 'none'; script-src {allowed}; style-src 'unsafe-inline'; img-src data:; "
        "base-uri 'none'; form-action 'none'"
    )


def _element(tag: str, kind: str, text: str) -> str:
    return f'<{tag} class="{kind}">{escape(text)}</{tag}>'


def _badge(summary: Summary) -> str:
    if summary.problems is None:
        return ""
    kind, text = ("unhealthy", "Not healthy") if summary.problems else ("healthy", "Healthy")
    return _element("span", f"badge {kind}", text)


def _verdict(summary: Summary) -> str:
    def line(text: str) -> str:
        if text.startswith("  "):  # a table, set out with spaces
            return _element("pre", "table", text)
        bad = any(problem in text for problem in summary.problems or ())
        return _element("p", "problem" if bad else "line", text)

    notes = [_element("p", "note", f"Note: {note}") for note in summary.notes]
    return "\n".join([*map(line, filter(None, summary.lines)), *notes])


def _data(charts: Charts) -> Iterator[str]:
    packing = Packing(charts)
    spec = json.dumps(packing.spec, allow_nan=False).replace("<", "\\u003c")
    yield f'<script type="application/json" id="spec">{spec}</script>\n'
    for place, (size, text) in enumerate(packing.arrays):
        yield f'<script type="text/plain" id="array{place}" data-size="{size}">{text}</script>\n'


def write_page(path: Path, summary: Summary, charts: Charts | None, svg: bytes = b"") -> None:
    scripts = []
    if charts:
        scripts.append(optional("plotly.offline", "html").get_plotlyjs())
        scripts.append("\n".join(['"use strict";', *(_asset(f"{name}.js") for name in SCRIPTS)]))
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    top = Template(_asset("page.html")).substitute(
        policy=_policy(scripts),
        style=_asset("page.css"),
        title=escape(summary.title),
        badge=_badge(summary),
        verdict=_verdict(summary),
        charts=_asset("charts.html") if charts else "",
        figure=f'<img id="figure" alt="The result, drawn" src="{source}">' if svg else "",
    )
    with (
        replacing(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="backslashreplace") as file,
    ):
        file.write(top)
        file.writelines(_data(charts) if charts else ())
        file.writelines(f"<script>{script}</script>\n" for script in scripts)


@contextmanager
def sheet(
    path: Path,
    width: float,
    height: float,
    summary: Summary,
    charts: Callable[[], Charts] | None = None,
) -> Iterator[Figure]:
    """A canvas. If `path` names a page, the figure goes on it, below the summary and the charts."""
    if not is_page(path):
        with canvas(path, width, height) as figure:
            yield figure
        return
    with scratch_folder(tempfile.gettempdir()) as folder:
        with canvas(drawn := folder / "figure.svg", width, height) as figure:
            yield figure
        write_page(path, summary, charts() if charts else None, drawn.read_bytes())
