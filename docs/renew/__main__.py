"""Measure every table and draw every figure of the README and the manual, and write them in.

    ./run python docs/renew [NAME...] [--data FOLDER]

It takes about an hour on two idle cores, and needs the extra `bench`. Finished runs wait in
build/renew, so after an interruption the same command goes on. A page marks a table's place with
<!-- measured: NAME --> and <!-- end -->.
"""

import argparse
import re
import sys
from pathlib import Path

from figures import FIGURES
from runner import ROOT, MissingData, Runner
from tables import TABLES


def write_in(name: str, text: str) -> None:
    pattern, count = re.compile(rf"(<!-- measured: {name} -->\n).*?(<!-- end -->)", re.DOTALL), 0
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        new, found = pattern.subn(lambda m: f"{m[1]}{text}\n{m[2]}", page.read_text("utf-8"))
        if found:
            page.write_text(new, "utf-8")
        count += found
    if not count:
        raise SystemExit(f"no page has a place for the table {name}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    known = [*TABLES, *FIGURES]
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"only some of {', '.join(known)}")
    parser.add_argument("--data", type=Path, help="a folder with the files that public.py names")
    parser.add_argument("--work", type=Path, help="for the runs; by default build/renew/COMMIT")
    flags = parser.parse_args()
    if unknown := set(flags.names) - set(known):
        parser.error(f"there is no table or figure {', '.join(unknown)}")
    runner, left = Runner(flags.data, flags.work), []
    for name in flags.names or known:
        try:
            if name in TABLES:
                write_in(name, f"{TABLES[name](runner)}\n\n*{runner.stamp()}*")
            else:
                FIGURES[name](runner)
        except (MissingData, RuntimeError, FileNotFoundError) as error:
            left.append(f"{name} stays as it was: {error}")
    print(*left or ["all is renewed"], sep="\n")
    return int(bool(left))


if __name__ == "__main__":
    sys.exit(main())
