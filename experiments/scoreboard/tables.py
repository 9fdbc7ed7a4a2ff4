"""Scores as Markdown tables: of one commit, of two side by side, and in the manual."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from experiments.scoreboard.scores import Score

FALSELY_CONVERGED = 0.15  # the relative error beyond which "converged" is counted as false
_TABLE = re.compile(r"(<!-- scoreboard: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)


def _share(flags: Iterable[bool]) -> str:
    flags = list(flags)
    return f"{sum(flags)}/{len(flags)}" if flags else ""


def _errors(summary: Callable[[list[float]], float], scores: Sequence[Score]) -> str:
    # A verdict's run stops once that is settled, so its error is no measure of it.
    errors = [abs(score.error) for score in scores if score.converged and not score.verdict]
    return f"{summary(errors):.1%}" if errors else ""


def _is_false(score: Score) -> bool:
    if score.verdict:
        return score.verdict.startswith("false")
    return score.converged and abs(score.error) > FALSELY_CONVERGED


COLUMNS: dict[str, Callable[[Sequence[Score]], str]] = {
    "Calls": lambda scores: f"{np.median([score.calls for score in scores]):,.10g}",
    "Converged": lambda scores: _share(score.converged for score in scores),
    "Median error": lambda scores: _errors(np.median, scores),
    "Worst error": lambda scores: _errors(max, scores),
    "False": lambda scores: str(sum(map(_is_false, scores))),
    "Held": lambda scores: _share(h for s in scores if s.converged for h in s.held),
    "Held, if not": lambda scores: _share(h for s in scores if not s.converged for h in s.held),
    "CPU seconds": lambda scores: f"{np.mean([score.seconds for score in scores]):.1f}",
}


def _by_row(scores: Sequence[Score]) -> dict[str, list[Score]]:
    """With a total after each group, and one of all."""
    groups: dict[str, dict[str, list[Score]]] = defaultdict(lambda: defaultdict(list))
    for score in sorted(scores, key=lambda score: score.row):
        groups[score.row.partition("/")[0]][score.row].append(score)
    found: dict[str, list[Score]] = {}
    for group, rows in groups.items():
        found |= rows
        if len(rows) > 1:
            found[f"{group}/all"] = [score for row in rows.values() for score in row]
    return found | ({"all": list(scores)} if len(groups) > 1 else {})


def table(*sides: Sequence[Score]) -> str:
    """Of one commit's scores, or of several on the rows and seeds that all of them have."""
    common = set.intersection(*({(score.row, score.seed) for score in side} for side in sides))
    by_row = [_by_row([s for s in side if (s.row, s.seed) in common]) for side in sides]
    lines = [["Problem", *COLUMNS], ["---"] * (1 + len(COLUMNS))]
    for name in by_row[0]:
        cells = [[column(side[name]) for side in by_row] for column in COLUMNS.values()]
        lines.append([name, *(" → ".join(cell) if any(cell) else "" for cell in cells)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def write(page: Path, scores: Sequence[Score]) -> None:
    """Fill each `<!-- scoreboard: GROUP -->` … `<!-- end -->` of the page that has scores."""

    def filled(match: re.Match[str]) -> str:
        prefix = f"{match[2]}/"
        chosen = [score for score in scores if score.row.startswith(prefix)]
        return match[1] + table(chosen).replace(prefix, "") + match[3] if chosen else match[0]

    page.write_text(_TABLE.sub(filled, page.read_text("utf-8")), "utf-8")
