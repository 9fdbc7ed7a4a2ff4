"""The file of scores: a line of JSON for each run, written as it ends, so a kill loses no other."""

import json
from pathlib import Path
from typing import NamedTuple


class Score(NamedTuple):
    commit: str
    row: str
    seed: int
    seconds: float  # of CPU
    calls: int
    converged: bool
    error: float
    held: list[bool]
    verdict: str = ""


def read(path: Path, commit: str) -> list[Score]:
    """The scores of one commit. A line that a kill has cut is left out, and so is run again."""
    lines = path.read_text().splitlines() if path.exists() else []
    scores = [Score(**json.loads(line)) for line in lines if line.endswith("}")]
    return [score for score in scores if score.commit == commit]


def append(path: Path, score: Score) -> None:
    with path.open("a") as file:
        file.write("\n" + json.dumps(score._asdict()))  # the newline first, to end a cut line
