"""Runs the named groups, or all, and writes their tables into docs/performance.md."""

import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs/performance.md"


def section(group: str) -> re.Pattern[str]:
    return re.compile(rf"(?<=<!-- {group} -->\n).*?(?=<!-- end -->)", re.DOTALL)


def run(group: str) -> bool:
    print(f"Measuring {group}", file=sys.stderr)
    # A process a group, so that its peak memory is its own.
    done = subprocess.run([sys.executable, HERE / f"{group}.py"], stdout=subprocess.PIPE, text=True)
    print(done.stdout, flush=True)
    if done.returncode == 0 and done.stdout:
        PAGE.write_text(section(group).sub(lambda _: done.stdout, PAGE.read_text(), count=1))
    return done.returncode == 0


if __name__ == "__main__":
    groups = [name for name in re.findall(r"<!-- (\w+) -->", PAGE.read_text()) if name != "end"]
    if unknown := set(sys.argv[1:]) - set(groups):
        sys.exit(f"no group {', '.join(sorted(unknown))}; there are {', '.join(groups)}")
    failed = [group for group in sys.argv[1:] or groups if not run(group)]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
