"""A comparison of methods: its table, its CSV file and its figures."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bqfpf.core.files import write_csv
from bqfpf.report.layout import Section, as_html, as_text

if TYPE_CHECKING:  # Matplotlib is slow to import
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from bqfpf.report.canvas import NewFigure

QUANTITIES = ("average", "lower", "upper")
_BAND = (0.1, 0.9)  # quantiles over the seeds
_LEAST_ERROR = 1e-9  # that a logarithmic axis shows
_COLUMNS = [
    *"method seed calls gradient_calls seconds converged".split(),
    *(f"{name}{part}" for name in QUANTITIES for part in ("", "_low", "_high", "_error", "_held")),
    "refusal",
]


def _relative_error(value: float | np.ndarray, truth: float) -> float | np.ndarray:
    return abs(value - truth) / (abs(truth) or 1.0)


def _errors_by_calls(
    histories: list[list[list[float]]], truth: float
) -> tuple[np.ndarray, np.ndarray]:
    """The calls from which every run has an estimate, and run × calls: the error of its latest.

    A run that has ended keeps its last, or the slowest runs alone would make the curve's end.
    """
    runs = [np.transpose(history) for history in histories]
    calls = np.unique(np.concatenate([made for made, _ in runs]))
    calls = calls[calls >= max(made[0] for made, _ in runs)]
    latest = [values[np.searchsorted(made, calls, side="right") - 1] for made, values in runs]
    return calls, np.asarray(_relative_error(np.array(latest), truth))


def _marker(index: int) -> str:
    return "os^Dv"[index // 10 % 5]


def _draw_band(axis: "Axes", calls: np.ndarray, errors: np.ndarray, index: int) -> None:
    low, median, high = np.quantile(errors.clip(_LEAST_ERROR), [_BAND[0], 0.5, _BAND[1]], axis=0)
    calls, color = calls.clip(1), f"C{index}"
    axis.fill_between(calls, low, high, step="post", color=color, alpha=0.2, linewidth=0)
    axis.vlines(calls[-1], low[-1], high[-1], color=color, alpha=0.5)  # all that one estimate shows
    axis.step(calls, median, where="post", color=color, marker=_marker(index), markevery=[-1])


class Comparison:
    """`rows` has a dict for each run, with the columns of the CSV file and its "history".

    That lists the calls and the estimate so far, for each of "average", "lower" and "upper".
    """

    def __init__(
        self, rows: list[dict[str, Any]], reference: dict[str, float], has_bounds: bool
    ) -> None:
        self.rows, self._reference = rows, reference
        self._shown = QUANTITIES if has_bounds else QUANTITIES[:1]
        for row in rows:
            for name, truth in reference.items():
                if name in row:
                    row[f"{name}_error"] = _relative_error(row[name], truth)
                    row[f"{name}_held"] = row[f"{name}_low"] <= truth <= row[f"{name}_high"]

    def _by_method(self) -> dict[str, list[dict[str, Any]]]:
        found: dict[str, list[dict[str, Any]]] = {}
        for row in self.rows:
            if not row["refusal"]:
                found.setdefault(row["method"], []).append(row)
        return found

    def _sections(self) -> list[Section]:
        errors = [f"{name}_error" for name in self._reference]
        layout = {"calls": ",.0f", "seconds": ".2f"} | dict.fromkeys(self._shown, ".4g")
        layout |= dict.fromkeys(errors, ".1%")
        titles = ["method", *(name.replace("_", " ") for name in layout), "converged"]
        table = [titles + ["95% held"] * bool(errors)]
        for method, rows in self._by_method().items():
            medians = [
                format(np.median([row[name] for row in rows]), form) if name in rows[0] else "-"
                for name, form in layout.items()
            ]
            held = [row[key] for row in rows for key in row if key.endswith("_held")]
            counts = [f"{sum(row['converged'] for row in rows)}/{len(rows)}"]
            table.append([method, *medians, *counts, *[f"{sum(held)}/{len(held)}"] * bool(errors)])
        refusals = {f"{r['method']} refused: {r['refusal']}": 0 for r in self.rows if r["refusal"]}
        seeds = len({row["seed"] for row in self.rows})
        return [Section(f"Medians over {seeds} seed{'s' * (seeds > 1)}", "", table, [*refusals])]

    def to_csv(self, path: str | Path) -> None:
        write_csv(path, [_COLUMNS, *([row.get(key, "") for key in _COLUMNS] for row in self.rows)])

    def plot(self, folder: str | Path | None = None) -> dict[str, Any]:
        """Error against calls: at the end of each run, and with a reference on the way there too.

        With no reference, it is the error that each run claims.
        """
        from bqfpf.report.canvas import drawn

        makers = {"comparison": self._figure}
        if self._reference:
            makers["convergence"] = self._convergence
        return drawn(makers, folder)

    def _convergence(self, new: "NewFigure") -> "Figure":
        from bqfpf.report.canvas import HEIGHT, WIDTH, literal

        # One above another, since methods may differ in their calls by many decades.
        count = len(self._reference)
        figure = new(figsize=(WIDTH, HEIGHT * (1 + count) / 2), layout="constrained")
        figure.suptitle(f"Error over the seeds: the median, and {_BAND[0]:.0%} to {_BAND[1]:.0%}")
        axes = figure.subplots(count, squeeze=False, sharex=True, sharey=True)[:, 0]
        lines = {}
        for axis, (name, truth) in zip(axes, self._reference.items(), strict=True):
            for index, (method, rows) in enumerate(self._by_method().items()):
                # A file from an earlier release has only the end of each run.
                histories = [
                    row["history"][name] if "history" in row else [[row["calls"], row[name]]]
                    for row in rows
                    if name in row
                ]
                if histories:
                    _draw_band(axis, *_errors_by_calls(histories, truth), index)
                    lines[method] = axis.lines[-1]
            axis.set(title=name, xscale="log", yscale="log", ylabel="relative error")
        axes[-1].set_xlabel("calls of g")
        if lines:
            labels = [literal(method) for method in lines]
            figure.legend(
                [*lines.values()], labels, loc="outside lower center", ncols=min(len(labels), 3)
            )
        return figure

    def _error(self, row: dict[str, Any]) -> float:
        if self._reference:
            return max((row[key] for key in row if key.endswith("_error")), default=np.nan)
        names = [name for name in self._shown if row.get(name)]
        widths = ((row[f"{n}_high"] - row[f"{n}_low"]) / 2 / abs(row[n]) for n in names)
        return max(widths, default=np.nan)

    def _figure(self, new: Any) -> Any:
        from bqfpf.report.canvas import literal, single

        figure, axis = single(new, "Each run, and each method's median")
        marks = []
        for index, (method, rows) in enumerate(self._by_method().items()):
            points = np.array(
                [(max(row["calls"], 1), max(self._error(row), _LEAST_ERROR)) for row in rows]
            )
            style: dict[str, Any] = {
                "color": f"C{index}",
                "marker": _marker(index),
                "linestyle": "",
            }
            axis.plot(*points.T, alpha=0.35, ms=4, **style)
            marks += [(axis.plot(*np.median(points, axis=0), ms=10, mec="k", **style)[0], method)]
        kind = "relative error" if self._reference else "claimed 95% relative error"
        axis.set(xscale="log", yscale="log", xlabel="calls of g", ylabel=f"largest {kind}")
        if marks:
            labels = [literal(method) for _, method in marks]
            figure.legend([mark for mark, _ in marks], labels, loc="outside right center")
        return figure

    def _repr_html_(self) -> str:
        return as_html(self._sections())

    def __str__(self) -> str:
        return as_text(self._sections())

    __repr__ = __str__
