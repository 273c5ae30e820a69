"""Every solver's certificates on 10,000 awkward problems, against optima in exact rationals."""

import sys
from collections import Counter
from pathlib import Path

from measure import table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from rationals import SOLVERS, false_claim, trial

PROBLEMS = 10_000

if __name__ == "__main__":
    names = list(SOLVERS)
    counts = {name: Counter() for name in names}
    for number in range(PROBLEMS):
        seed, name = number // len(names), names[number % len(names)]
        tried = trial(name, seed)
        if claim := false_claim(tried):
            print(f"{name}, seed {seed}: {claim}", file=sys.stderr)
        outcome = "certified" if tried.result.certified else tried.result.stopped
        counts[name].update(["all", outcome] + ["false"] * bool(claim))
    keys = "all", "false", "certified", "finished", "node limit"
    table(
        "Solver | Problems | False claims | Certified | Beyond doubles | Out of nodes",
        [[name, *(one[key] for key in keys)] for name, one in counts.items()],
    )
