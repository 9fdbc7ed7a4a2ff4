"""The line on standard error that shows how far an analysis has come."""

import math
import sys
import threading
import time

from tqdm import tqdm

from bqfpf.learning.detection import NEGLIGIBLE
from bqfpf.simulators.runner import Step

_ROUND_OFF = 1e-12  # a relative error below it comes from a model that has seen too little


def progress_bar(layout: str, total: int | None = None) -> tqdm:
    """On a terminal its clock goes on while nothing else does, as during compiling."""
    # Off a terminal, as in a cluster's log, a line now and then is enough.
    pause = 0.1 if sys.stderr.isatty() else 10.0
    bar = tqdm(bar_format=layout, total=total, mininterval=pause, miniters=0)

    def tick() -> None:
        while not bar.disable:
            bar.refresh()
            time.sleep(1)

    if sys.stderr.isatty():
        threading.Thread(target=tick, name="bqfpf-progress", daemon=True).start()
    return bar


class Progress:
    """The count moves with each finished run, and the estimate with each step of the method.

    Stages of a method have targets of their own, which would only confuse. So it shows the user's
    `target` if there is one, and otherwise the first that the method names.
    """

    def __init__(self, bar: tqdm, target: float | None, of_probability: bool) -> None:
        self._bar, self._target, self._of_probability = bar, target, of_probability
        self._measure: str | None = None  # the name of that which has the target

    def runs_finished(self, count: int) -> None:
        self._bar.update(count)

    def __call__(self, step: Step) -> None:
        if text := self._described(step):
            self._bar.set_postfix_str(text, refresh=False)
        self.reach(step.calls)

    def reach(self, calls: int) -> None:
        """Runs that verify a journal, or that ended early, may have taken the count further."""
        self._bar.update(max(calls - self._bar.n, 0))

    def _described(self, step: Step) -> str:
        """Empty for a step that is only a part of another."""
        if self._measure is None and step.target is not None:
            self._measure, self._target = step.measure_name, self._target or step.target
        if self._measure not in (None, step.measure_name):
            return ""
        target = f", target {self._target:g}" if self._measure else ""
        if self._of_probability and step.estimate <= NEGLIGIBLE:
            return f"estimate below {NEGLIGIBLE:g} so far{target}"
        is_known = math.isfinite(step.measure) and (not target or step.measure > _ROUND_OFF)
        measure = f"{step.measure:.3g}" if is_known else "not known yet"
        estimate = f", estimate {step.estimate:.4g}" * math.isfinite(step.estimate)
        return f"{step.measure_name} {measure}{target}{estimate}"


class DesignProgress(Progress):
    """Each design has an analysis of its own, whose steps are not shown."""

    def __init__(self, bar: tqdm) -> None:
        super().__init__(bar, None, False)

    def _described(self, step: Step) -> str:
        if step.measure_name != "index shortfall":
            return ""
        return f"cost {step.estimate:.4g}, {step.measure_name} {step.measure:.3g}"
