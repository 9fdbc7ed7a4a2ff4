"""The result of a design search."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from bqfpf.auto.further_runs import still_to_make
from bqfpf.core.system_rule import in_words
from bqfpf.driver.learning import MOST_LEARNED
from bqfpf.driver.rounds import gathering
from bqfpf.driver.shortfalls import detection_in_words, doubt_of, unanswered_in_words
from bqfpf.learning.remarks import remarks
from bqfpf.optimization.goal import SYSTEM
from bqfpf.optimization.search import DesignSearch, State
from bqfpf.report.digits import interval, number
from bqfpf.report.layout import Section, as_html, as_text, plain
from bqfpf.report.summary import probability_data, probability_row


class Optimum:
    """The design that was found, and what fresh samples say of it.

    `failure_probability` is the worst case over the intervals, with `.at`: one estimate for a
    system target, or a dict by mode. `active` names the targets, constraints and ends of ranges
    that hold the design back. If it is not `feasible`, the design is the closest that was found.
    """

    def __init__(self, search: DesignSearch, state: State) -> None:
        goal, runner = search.goal, search.runner
        self._search, self._state = search, state
        self.design = goal.named(state.design)
        self.cost = float(goal.cost(state.design)[0])
        self.failure_probability: Any = state.checked if goal.by_mode else state.checked[SYSTEM]
        self.calls, self.gradient_calls = runner.calls, runner.gradient_calls
        self.history, self._invalid = tuple(search.history), runner.invalid_calls
        ratios = {name: found.value / goal.targets[name] for name, found in state.checked.items()}
        slacks = goal.slacks(state.design)
        self._missed = [str(name) for name, ratio in ratios.items() if not ratio <= 1 + search.rtol]
        self._missed += [name for name, slack in slacks.items() if slack < -1e-4]
        self.detection, self._doubt = state.detection, ""
        if search.surrogate and state.detection is not None:
            self._doubt = doubt_of(search.surrogate, state.detection, search.detection)
        self._crashes = gathering(runner, search.surrogate) if search.surrogate else ""
        self._doubt = self._crashes or self._doubt
        if runner.is_waiting:
            self._doubt = "runs that would test it are still to be told"
        self.feasible = not self._missed and not self._doubt
        ends = zip(goal.box.names, state.design, goal.box.free, strict=True)
        self.active = (
            *(name for name, ratio in ratios.items() if ratio > 1 - 3 * search.rtol),
            *(name for name, slack in slacks.items() if slack < 1e-4),
            *(
                f"{name} at its {'lower' if unit < 0.5 else 'upper'} end"
                for name, unit, free in ends
                if free and min(unit, 1 - unit) < 1e-6
            ),
        )
        # A probability need be exact only where it is near its target.
        self._vague = [
            str(name)
            for name, found in state.checked.items()
            if not found.interval()[1] <= goal.targets[name] * (1 + 2 * search.rtol)  # or is NaN
        ]
        self._journal_calls = runner.journal_calls
        self.converged = self.feasible and state.settled and not self._vague
        self.message = " ".join(filter(None, self._sentences()))

    def _sentences(self) -> list[str]:
        search = self._search
        if search.runner.is_waiting:
            verdict = f"The design has not settled. {still_to_make(search.runner, 0.0)}."
        elif self._crashes:
            verdict = f"The design is not known to be feasible: {self._doubt}. Mend g there."
        elif search.spent and not self.converged:
            remedy = "Raise max_calls" if self.calls < MOST_LEARNED else "Loosen rtol"
            verdict = f"All {self.calls} calls were spent before the design settled. {remedy}."
            verdict += f" This design misses: {', '.join(self._missed)}." * bool(self._missed)
            verdict += f" It is not known to be feasible: {self._doubt}." * bool(self._doubt)
        elif self._missed:
            verdict = (
                "No feasible design was found. This is the closest; it misses: "
                f"{', '.join(self._missed)}. Widen the design ranges, narrow the intervals, or "
                "raise max_pf."
            )
        elif self._doubt:
            verdict = f"The design seems to meet its targets, but {self._doubt}. Lower detection."
        elif self._vague:
            verdict = f"The check of {', '.join(self._vague)} is not exact enough. Loosen rtol."
        elif not self.converged:
            verdict = "The design is feasible, but the search did not settle. Try another start."
        else:
            verdict = f"The design meets its targets to {search.rtol:.0%}, on fresh samples."
        route = "a surrogate learned near the designs" if search.learner else "g itself"
        invalid = unanswered_in_words(self._invalid, search.system.on_error)
        found = remarks(search.surrogate, search.runner.mode_names) if search.surrogate else []
        rule = "" if search.goal.by_mode else in_words(search.system.kind, search.runner.mode_names)
        found += [] if self.detection is None else [detection_in_words(self.detection)]
        found += [*search.system.inputs.notes, rule]
        return [verdict, f"Route: {route}.", *found, invalid * bool(self._invalid)]

    @property
    def answer(self) -> str:
        """The outcome in one sentence."""
        design = f"design of cost {number(self.cost, 6)}"
        if self._missed:
            return f"NOT FEASIBLE: the closest {design} misses {', '.join(self._missed)}."
        if not self.converged:
            return f"NOT CONVERGED: a {design} was reached, and is not settled."
        return f"A {design} meets its targets to {self._search.rtol:.0%}, in the worst case."

    def _sections(self) -> list[Section]:
        goal, state = self._search.goal, self._state
        status = "converged" if self.converged else "NOT CONVERGED"
        status = "NOT FEASIBLE" if self._missed else status
        gradients = f" and {self.gradient_calls:,} of its gradient" * bool(self.gradient_calls)
        if self._journal_calls:
            status = f"{self._journal_calls:,} of them came from the journal; {status}"
        box, whole = goal.box, self._search.system.box
        values = zip(box.names, box.at(state.design), box.low, box.high, strict=True)
        designs = [[name, number(x), interval(low, high)] for name, x, low, high in values]
        checks = [
            [*probability_row(str(name), found)[:5], f"{goal.targets[name]:.3e}"]
            for name, found in state.checked.items()
        ]
        unknown = [name for name in whole.names if name not in box.names]
        places = [[n, *(number(b.at[n]) for b in state.checked.values())] for n in unknown]
        titles = ["", "worst-case Pf", "c.o.v.", "95% interval", "reliability index", "target"]
        sections = [
            Section(
                f"Design of cost {self.cost:.6g}", f"{self.calls:,} calls of g{gradients}; {status}"
            ),
            Section(rows=[["", "value", "range"], *designs]),
            Section(
                rows=[titles, *checks],
                notes=[f"Active: {', '.join(map(str, self.active)) or 'none'}"],
            ),
        ]
        if places:
            sections.append(Section("Worst case", rows=[["", *map(str, state.checked)], *places]))
        return [*sections, Section(text=textwrap.fill(self.message, 100))]

    def plot(self, folder: str | Path | None = None) -> dict[str, Any]:
        """Matplotlib figures by name: open in pyplot, or written as PNG files to `folder`.

        They evaluate a traced g again, but never call a black box.
        """
        from bqfpf.report.design_figures import draw

        return draw(self._search, self._state, self.history, folder)

    def to_dict(self) -> dict[str, Any]:
        """The summary as plain data, as `bqfpf run --json` prints it."""
        checks = {
            str(name): probability_data(found) | {"at": found.at, "target": target}
            for name, found in self._state.checked.items()
            for target in [self._search.goal.targets[name]]
        }
        names = "answer design cost feasible converged detection active message".split()
        names += ["calls", "gradient_calls"]
        data = {name: getattr(self, name) for name in names} | {"failure_probability": checks}
        return plain(data | {"history": [step._asdict() for step in self.history]})

    def _repr_html_(self) -> str:
        return as_html(self._sections())

    def __str__(self) -> str:
        return as_text([Section(text=self.answer), *self._sections()])

    def __repr__(self) -> str:
        design = {name: np.round(value, 6).tolist() for name, value in self.design.items()}
        return f"Optimum(design={design}, cost={self.cost:.6g}, converged={self.converged})"
