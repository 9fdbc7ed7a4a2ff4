"""The probability of one mode, from a surrogate whose runs were placed for the whole system."""

import numpy as np
from scipy.special import ndtr

from bqfpf.auto.probabilities import Probabilities
from bqfpf.estimators.estimate import Z95, Assessment
from bqfpf.sampling.sampler import Sample
from bqfpf.sampling.space import Space

_DEEPEST = 30.0  # e-folds below the estimate, which for any use is zero


class ModeProbabilities(Probabilities):
    """With an error that reaches as low as a fitted warp allows.

    Where no run came near zero, the warp leaves its place in doubt by whole spreads. The estimate
    is then made of the nearest places, and an error to first order says nothing of the farthest.
    """

    def _assess(self, space: Space, sample: Sample, closely: bool = False) -> Assessment:
        found, system = super()._assess(space, sample, closely), self.gp
        assert system is not None
        brackets = system.brackets()
        if not brackets.any() or not found.value > 0:
            return found
        belief = self._response(space).believed(sample.w).belief
        of_warp = brackets[belief.component]
        rest = np.sqrt(np.maximum(belief.spread**2 - of_warp**2, 1e-300))
        lowest = sample.weights @ ndtr(-(belief.mean + Z95 * of_warp) / rest)
        depth = np.log(found.value / max(lowest, found.value * np.exp(-_DEEPEST)))
        return found._replace(surrogate=max(found.surrogate, found.value * depth / Z95))
