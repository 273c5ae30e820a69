"""The page of a long hopper log: its size, and its speed in headless Chromium."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from hybridest import smooth
from hybridest_nodes.plots.trajectories import plot_estimate
from hybridest_sim import load_model, simulate
from measure import table, timed

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from browser import CHROMIUM, Browser, chromium

SIMULATED = 60_000  # a longer log repeats these rows


def zoom_milliseconds(browser: Browser, seconds: float, share: float) -> float:
    """The median, until the frame after the one that shows it."""

    def zoom(start: float) -> None:
        frame = "() => new Promise(requestAnimationFrame)"
        browser.run(f"page.zoom({start}, {start + share * seconds}).then({frame}).then({frame})")

    starts = np.linspace(0, (1 - share) * seconds, 9)
    return 1000 * float(np.median([timed(zoom, start)[1] for start in starts]))


def row(rows: int, folder: Path) -> list[object]:
    page, seconds = folder / "page.html", rows / 100
    run, t = simulate(load_model("hopper"), SIMULATED / 100), np.arange(rows) / 100
    repeated = np.arange(rows) % SIMULATED
    data = {name: column[repeated] for name, column in run.data.items()}
    estimate = smooth(run.model.without_guards(), t, data)
    truth = dict(zip(run.model.states, run.state[repeated].T, strict=True))
    _, writing = timed(plot_estimate, page, run.model, estimate, t, data, truth, run.mode[repeated])
    with chromium() as browser:
        _, opening = timed(browser.open, page)
        zooms = [zoom_milliseconds(browser, seconds, share) for share in (0.9, 0.1, 100 / rows)]
        if browser.complaints:
            sys.exit(f"the page complained: {browser.complaints}")
    return [
        f"{rows:,}",
        f"{len(estimate.events):,}",
        f"{writing:.1f} s",
        f"{page.stat().st_size / 1e6:.0f} MB",
        f"{opening:.1f} s",
        *(f"{one:.0f} ms" for one in zooms),
    ]


if __name__ == "__main__":
    if CHROMIUM is None:
        print("Skipped: Chromium is not installed", file=sys.stderr)
        sys.exit(0)
    with tempfile.TemporaryDirectory() as folder:
        table(
            "Rows | Events | Written in | Size | Opens in | A zoom to 90% | To 10% | To 100 rows",
            [row(rows, Path(folder)) for rows in (60_000, 10**6)],
        )
