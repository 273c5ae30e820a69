"""Every solver's certificates on 10,000 awkward problems, against optima in exact rationals."""

import sys
from collections import Counter
from multiprocessing import Pool
from pathlib import Path

from measure import table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from rationals import SOLVERS, false_claim, trial

PROBLEMS, NAMES = 10_000, list(SOLVERS)


def judge(number: int) -> tuple[str, list[str]]:
    seed, name = number // len(NAMES), NAMES[number % len(NAMES)]
    tried = trial(name, seed)
    if claim := false_claim(tried):
        print(f"{name}, seed {seed}: {claim}", file=sys.stderr)
    outcome = "certified" if tried.result.certified else tried.result.stopped
    return name, ["all", outcome] + ["false"] * bool(claim)


if __name__ == "__main__":
    counts = {name: Counter() for name in NAMES}
    with Pool() as pool:
        for name, outcomes in pool.imap_unordered(judge, range(PROBLEMS), 50):
            counts[name].update(outcomes)
    keys = "all", "false", "certified", "finished", "node limit"
    table(
        "Solver | Problems | False claims | Certified | Beyond doubles | Out of nodes",
        [[name, *(one[key] for key in keys)] for name, one in counts.items()],
    )
