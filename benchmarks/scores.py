"""The speed of `evplat score`. Run as a script, it renews the record and the README's table."""

import re
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import evplat
from evplat.report.numbers import as_text
from evplat.report.score_tables import main_table
from measuring import CASES, Row, whole_process

README = CASES.parent / "README.md"
_TABLE = re.compile(r"(?m)^\| Strategy \| Mean .*\n(\|.*\n)+")


def rows() -> Iterator[Row]:
    run = whole_process("score", "mpc", "--jobs=2")
    work = "`score mpc`, with its references, two processes"
    yield Row(work, f"{run.wall_s:.0f} s by the clock", "180 s", run.wall_s <= 180)


def readme_table(scores: evplat.Scores) -> str:
    table = main_table(scores)
    rule = "|---|" + "--:|" * (table.shape[1] - 1)
    heading, *lines = (f"| {' | '.join(row)} |" for row in [table.columns, *as_text(table)])
    return "\n".join([heading, rule, *lines]) + "\n"


def record(folder: Path) -> None:
    """`folder` holds the results of a plain `evplat score`, with no other plugins installed."""
    scores = evplat.load_results(folder)
    if scores.failures or scores.means.recorded.any() or not scores.summary["standard"]:
        sys.exit(f"{folder} does not hold a whole run of every strategy")
    shutil.copyfile(folder / "runs.csv", CASES / "score" / "built-in.csv")
    text = README.read_text(encoding="utf-8")
    README.write_text(_TABLE.sub(readme_table(scores), text), encoding="utf-8")
    print(f"Recorded. docs/images/scores.png is the chart of means in {folder / 'report.html'}")


if __name__ == "__main__":
    out = Path("results", "score")
    evplat.score(out=out)
    record(out)
