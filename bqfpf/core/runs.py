"""The table of runs, which is all that a learner knows of g."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float


class Runs(NamedTuple):
    """Calls of g, in the order in which they were made."""

    points: Float[np.ndarray, "runs inputs"]
    # Infinite where a run was counted as failed or safe, and NaN where a probe gave no answer.
    responses: Float[np.ndarray, "runs modes"]
    # The low end, middle and high end of the 95% prediction from the runs before. NaN where there
    # was none, and infinite where it was of the sign alone.
    forecasts: Float[np.ndarray, "runs modes 3"] | None = None
    complete: bool = True  # False for a selection
    gradients: Float[np.ndarray, "runs modes inputs"] | None = None  # NaN where one is not known
    probes: Bool[np.ndarray, " runs"] | None = None  # made only to look for unseen failure
    # The margin at each row of a solver's tables, of which the least response is the least.
    table_rows: Float[np.ndarray, "runs rows"] | None = None

    @classmethod
    def none(cls, inputs: int = 0) -> "Runs":
        return cls(np.zeros((0, inputs)), np.zeros((0, 0)))

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def is_probe(self) -> Bool[np.ndarray, " runs"]:
        return np.zeros(self.size, bool) if self.probes is None else self.probes

    def rows(self, chosen: np.ndarray | slice) -> "Runs":
        return Runs._make(part[chosen] if isinstance(part, np.ndarray) else part for part in self)

    def joined(self, later: "Runs") -> "Runs":
        """These runs and then the later ones. What only one of them holds is NaN in the other."""
        if not self.size or not later.size:
            return self if self.size else later

        def stacked(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
            like = second if first is None else first
            if like is None:
                return None
            unknown = np.full((self.size + later.size, *like.shape[1:]), np.nan)
            first = unknown[: self.size] if first is None else first
            return np.concatenate([first, unknown[self.size :] if second is None else second])

        return Runs(
            np.concatenate([self.points, later.points]),
            np.concatenate([self.responses, later.responses]),
            stacked(self.forecasts, later.forecasts),
            self.complete and later.complete,
            stacked(self.gradients, later.gradients),
            np.concatenate([self.is_probe, later.is_probe]),
            stacked(self.table_rows, later.table_rows),
        )
