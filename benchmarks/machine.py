"""From a pick-and-place machine's raw log to a mode estimator, with no equation written."""

import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from measure import COMMAND, public_data


def ask(*words: object) -> dict[str, Any]:
    done = subprocess.run([*COMMAND, *map(str, words), "--json"], check=True, capture_output=True)
    return json.loads(done.stdout)


if __name__ == "__main__":
    log = public_data("regression/pick_and_place.csv")
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder) / "head.toml"
        options = (
            "--y position --u voltage --na 2 --nb 2 --intercept --modes 2 --dwell 50 --holdout 0.3"
        )
        fit = ask("identify", log, *options.split(), "--time-limit", 10, "-o", model)
        smoothed = ask("smooth", log, "--model", model)
    errors = fit["held_out"]
    print(
        f"The held-out error one step ahead is {errors['switching']:.5f} with two modes and "
        f"{errors['single']:.5f} with one ARX model. The fit is "
        f"{'certified' if fit['certified'] else 'not certified'}. "
        f"`smooth` runs the model file that it writes, and finds {smoothed['events']} events."
    )
