"""The runs behind a result, and how well its surrogate predicted them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from bqfpf.core.system_rule import governing_mode
from bqfpf.report.context import Context
from bqfpf.report.digits import number
from bqfpf.report.layout import Section
from bqfpf.report.record import Record
from bqfpf.simulators.run_table import write_runs
from bqfpf.simulators.runs import Run

_MOST_ROWS, _MOST_COLUMNS = 300, 6  # so that the table fits the width of a sheet of paper
_LATEST = 5


class Outcomes(NamedTuple):
    """Each run, in the mode that decided it."""

    margins: np.ndarray
    forecasts: np.ndarray  # run × (low, middle, high)
    modes: np.ndarray

    @property
    def was_predicted(self) -> np.ndarray:
        return ~np.isnan(self.forecasts[:, 1])

    @property
    def by_value(self) -> np.ndarray:
        return np.isfinite(self.forecasts[:, 1]) & np.isfinite(self.margins)

    @property
    def held(self) -> np.ndarray:
        """Whether it lay in its 95% interval, or had a sign that this allowed."""
        low, _, high = self.forecasts.T
        by_sign = np.where(self.margins <= 0, low <= 0, high > 0)
        return np.where(self.by_value, (low <= self.margins) & (self.margins <= high), by_sign)


def mode_names(record: Record) -> tuple[str, ...]:
    """Of the columns of responses, which may be the system's margin alone."""
    runs = record.findings.runs
    return record.modes if runs and runs.responses.shape[1] == len(record.modes) else ("",)


def outcomes(record: Record) -> Outcomes | None:
    if (runs := record.findings.runs) is None or not runs.complete or record.findings.elements:
        return None
    names, rows = mode_names(record), np.arange(len(runs.points))
    modes = governing_mode(runs.responses, record.system.rule(names) if names[1:] else None)
    forecasts = np.full((len(rows), 3), np.nan)
    if runs.forecasts is not None:
        forecasts = runs.forecasts[rows, modes]
    return Outcomes(runs.responses[rows, modes], forecasts, np.array(names)[modes])


def prediction_text(found: Outcomes) -> str:
    held = found.held[found.was_predicted]
    if not len(held):
        return ""
    text = (
        f"The surrogate predicted {len(held)} runs before it had seen them, and {held.sum()} lay "
        "within its 95% interval"
    )
    if len(held) > _LATEST:
        text += f", as did {held[-_LATEST:].sum()} of the last {_LATEST}"
    text += ". A miss widens its later intervals."
    if signs := (found.was_predicted & ~found.by_value).sum():
        text += f" For {signs} of them only the sign could be compared."
    if either := (
        ~found.by_value & (found.forecasts[:, 0] <= 0) & (found.forecasts[:, 2] > 0)
    ).sum():
        text += f" In {either} of those it allowed either sign, and so could not miss."
    return text


def run_section(record: Record, found: Outcomes, context: Context, first: list[str]) -> Section:
    """`first` names the inputs that matter most, for where there is no room for all."""
    runs, labels = record.findings.runs, record.system.model.arguments.labels
    assert runs is not None
    varying = np.flatnonzero(np.ptp(runs.points, axis=0) > 0).tolist()
    ranks = {name: rank for rank, name in enumerate(first)}
    columns = sorted(varying, key=lambda i: ranks.get(labels[i].partition("[")[0], len(ranks)))
    columns = sorted(columns[:_MOST_COLUMNS])
    table = {"run": [str(row + 1) for row in range(len(runs.points))]}
    for i in columns:
        table[f"{context.labelled(labels[i])} "] = list(map(number, runs.points[:, i]))
    heading = f"g ({context.margin_unit})" if context.margin_unit else "g"
    table[heading] = [_margin(margin) for margin in found.margins]
    if len(mode_names(record)) > 1:
        table["mode"] = found.modes.tolist()
    if found.was_predicted.any():
        table["predicted"] = [_forecast(*forecast) for forecast in found.forecasts]
    rows = [[heading.strip() for heading in table], *map(list, zip(*table.values(), strict=True))]
    notes = []
    if record.earlier_runs:
        notes.append(f"The first {record.earlier_runs} were made before this analysis.")
    if record.invalid_calls and np.isfinite(runs.responses).all():
        notes.append(f"The {record.invalid_calls} runs that gave no answer are not listed.")
    if len(rows) > _MOST_ROWS + 1 or len(columns) < len(varying):
        rows = rows[:1] + rows[1:][-_MOST_ROWS:]
        notes.append(
            f"These are the last {len(rows) - 1} of {len(runs.points)} runs, and {len(columns)} of "
            f"{len(varying)} inputs. runs.csv and result.json have all."
        )
    return Section("The runs", rows=rows, notes=notes, dense=True)


def _margin(margin: float) -> str:
    if np.isnan(margin):
        return "no answer"
    if np.isinf(margin):
        return "counted as failed" if margin < 0 else "counted as safe"
    return number(margin, 4)


def _forecast(low: float, middle: float, high: float) -> str:
    if np.isinf(middle):
        return "either" if low != high else "fails" if middle < 0 else "safe"
    return "" if np.isnan(middle) else f"{number(low, 4)} to {number(high, 4)}"


def run_data(record: Record) -> dict[str, object] | None:
    if (found := outcomes(record)) is None or (runs := record.findings.runs) is None:
        return None
    predicted = found.was_predicted
    return {
        "inputs": record.system.model.arguments.labels,
        "modes": mode_names(record),
        "points": runs.points,
        "responses": runs.responses,
        "failed": found.margins <= 0,
        "predictions": found.forecasts,
        "held": np.where(predicted, found.held, np.array(None)),
    }


def write_run_table(record: Record, path: Path) -> None:
    if (runs := record.findings.runs) is not None and runs.complete:
        pairs = zip(runs.points, runs.responses, strict=True)
        rows = [Run(point, response, "", mode_names(record)) for point, response in pairs]
        write_runs(path, record.system.model.arguments.labels, rows)
