"""When a model is searched afresh and when it is tuned. Both cost the cube of the runs."""

from typing import NamedTuple

_FEW = 40  # runs, below which each new one can change the best model


class Schedule(NamedTuple):
    """The numbers of runs at the last search and tuning. More `patience` spaces them further."""

    patience: float = 0.0
    last_search: int = 0
    last_tuning: int = 0

    def search_is_due(self, runs: int, refuted: bool) -> bool:
        growth = (1.25 if self.last_search < _FEW else 1.5) + 0.25 * self.patience
        if refuted:  # the model is wrong, and should not wait long
            growth = 1.0 if self.last_search < _FEW else 1.15
        return runs >= growth * self.last_search

    def tuning_is_due(self, runs: int) -> bool:
        growth = (1.0 if self.last_tuning < _FEW else 1.06) + 0.06 * self.patience
        return runs >= growth * self.last_tuning

    def searched(self, runs: int) -> "Schedule":
        return self._replace(last_search=runs, last_tuning=runs)

    def tuned(self, runs: int) -> "Schedule":
        return self._replace(last_tuning=runs)
