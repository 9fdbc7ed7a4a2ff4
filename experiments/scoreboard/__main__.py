"""Score Auto on every kind of problem. A run that is killed goes on where it ended.

python -m experiments.scoreboard --short                 # this checkout
python -m experiments.scoreboard --short --commit REV    # another commit's library
python -m experiments.scoreboard --compare REV           # the two side by side
python -m experiments.scoreboard --write                 # the tables of docs/benchmarks.md
"""

import argparse
import os
import sys
from pathlib import Path

from experiments.scoreboard import scores, tables
from experiments.scoreboard.running import run, stamp
from experiments.sides import ROOT


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--short", action="store_true", help="fewer rows and seeds")
    parser.add_argument("--only", default="", help="only the rows that hold one of these: A,B")
    parser.add_argument("--seeds", type=int, help="of each row that is run")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--commit", help="whose library is scored; by default this checkout's")
    parser.add_argument("--scores", type=Path, default=Path("scores.jsonl"))
    parser.add_argument("--compare", metavar="REV", help="run nothing, and compare with this")
    parser.add_argument("--write", action="store_true", help="run nothing, and fill the manual")
    chosen = parser.parse_args()
    commit = stamp(chosen.commit)
    all_ran = bool(chosen.compare or chosen.write) or run(chosen, commit)
    commits = [stamp(chosen.compare), commit] if chosen.compare else [commit]
    sides = [scores.read(chosen.scores, one) for one in commits]
    if not all(sides):
        sys.exit(f"{chosen.scores} lacks scores of {' or '.join(commits)}. Run each with --commit.")
    if chosen.write:
        tables.write(ROOT / "docs/benchmarks.md", sides[0])
    print(" → ".join(commits), tables.table(*sides), sep="\n\n")
    return 0 if all_ran else 1


if __name__ == "__main__":
    sys.exit(main())
