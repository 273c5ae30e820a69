"""Waiting for the compiler, from an empty cache."""

import os
import tempfile

from measure import command_cost, table

STEPS = {
    "First `demo`, which compiles": "demo",
    "`demo` again": "demo",
    "`simulate` a new model": "simulate pantograph -o new.csv",
    "`smooth` with a new model": "smooth new.csv --model pantograph",
    "`smooth` again": "smooth new.csv --model pantograph",
    "`simulate` the quadruped": "simulate quadruped --duration 1 -o walk.csv",
    "First `smooth` of it, which compiles": "smooth walk.csv --model quadruped",
    "`--help`": "--help",
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        fresh = os.environ | {"HYBRIDEST_CACHE": f"{folder}/cache"}
        table(
            "Command | Seconds",
            [
                [name, command_cost(*words.split(), cwd=folder, env=fresh)[0]]
                for name, words in STEPS.items()
            ],
        )
