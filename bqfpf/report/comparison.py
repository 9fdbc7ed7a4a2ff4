"""A comparison of methods: its table, its CSV file and its figure."""

from pathlib import Path
from typing import Any

import numpy as np

from bqfpf.core.files import write_csv
from bqfpf.report.layout import Section, as_html, as_text

QUANTITIES = ("average", "lower", "upper")
_COLUMNS = [
    *"method seed calls gradient_calls seconds converged".split(),
    *(f"{name}{part}" for name in QUANTITIES for part in ("", "_low", "_high", "_error", "_held")),
    "refusal",
]


class Comparison:
    """`rows` has a dict for each run, with the columns of the CSV file."""

    def __init__(
        self, rows: list[dict[str, Any]], reference: dict[str, float], has_bounds: bool
    ) -> None:
        self.rows, self._reference = rows, reference
        self._shown = QUANTITIES if has_bounds else QUANTITIES[:1]
        for row in rows:
            for name, truth in reference.items():
                if name in row:
                    row[f"{name}_error"] = abs(row[name] - truth) / (abs(truth) or 1.0)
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
        """Error against calls. With no reference, it is the error that each run claims."""
        from bqfpf.report.canvas import drawn

        return drawn({"comparison": self._figure}, folder)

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
            points = np.array([(max(row["calls"], 1), max(self._error(row), 1e-9)) for row in rows])
            style: dict[str, Any] = {
                "color": f"C{index}",
                "marker": "os^Dv"[index // 10 % 5],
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
