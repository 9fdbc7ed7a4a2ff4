"""Auto's search on a problem with design variables: the worst case, as a function of the design."""

from contextlib import suppress

import jax
import numpy as np
from jax import Array

from bqfpf.analysis.findings import Findings, find_bounds
from bqfpf.analysis.pointwise import constant_findings, is_featureless
from bqfpf.analysis.worst_case import worst_place
from bqfpf.auto.bound_search import FOR_THE_AVERAGE, BoundSearch, Candidate
from bqfpf.auto.probabilities import Probabilities
from bqfpf.core.limit_state import OutOfCalls
from bqfpf.estimators.estimate import Z95, Assessment
from bqfpf.estimators.programs import assess
from bqfpf.estimators.surface import Surface
from bqfpf.sampling.designs import generator, unit_points
from bqfpf.sampling.space import Space

_PROBES = 64  # designs: some six lie beyond the quantile that is judged
_ROUNDS, _ADDED = 8, 12  # each place is estimated twice, so at most 192 nodes join
_LEAST_KNOWN = 4  # worst cases that a surrogate learns for at once
_OF_USE = (1e-9, 0.5)  # no design is aimed at a probability outside these


class WorstCaseSearch(BoundSearch[Probabilities]):
    """Its error is that of the worst case at nine designs in ten, of those that are of use."""

    def _probe(self, surface: Surface) -> tuple[np.ndarray, Assessment, np.ndarray]:
        """The worst θ of some designs, the surface there, and its 95% relative errors."""
        box = self.box
        designs = unit_points("sobol", generator(next(self.keys)), _PROBES, int(box.design.sum()))
        thetas = np.array([worst_place(surface, box, True, design) for design in designs])
        found = Assessment(*np.array(jax.device_get([assess(surface, t) for t in thetas])).T)
        errors = Z95 * np.hypot(found.sampling, found.surrogate) / (found.value + 1e-300)
        of_use = (found.value * (1 + errors) > _OF_USE[0]) & (found.value < _OF_USE[1])
        return thetas, found, np.where(of_use, errors, np.nan)

    def extremes(self) -> list[Candidate]:
        thetas, found, errors = self._probe(self.sketch(0.5))
        posterior_stds = np.nan_to_num(0 * errors + found.surrogate / (found.value + 1e-300))
        return [
            Candidate(theta, theta, 0.0)
            for theta in thetas[np.argsort(-posterior_stds)[:_LEAST_KNOWN]]
        ]

    def findings(self) -> Findings:
        with self.runner.allowed(FOR_THE_AVERAGE):
            constant = self._estimate(self.integrator.accurate, Space.whole(self.system))
        surface = self.sketch()
        if is_featureless(self.found, constant):
            return constant_findings(self.box, constant)
        for attempt in range(_ROUNDS + 1):
            thetas, found, errors = self._probe(surface)
            error = float(np.nanquantile(errors, 0.9)) if np.isfinite(errors).any() else 0.0
            # More nodes cannot mend the surrogate's part.
            own = np.nan_to_num(errors) * (found.sampling > found.surrogate / 2)
            if error <= self.rtol or attempt == _ROUNDS or own.max() <= self.rtol:
                break
            with suppress(OutOfCalls):
                for index in np.argsort(-own)[: min(_ADDED, (own > self.rtol / 2).sum())]:
                    self._add(self.integrator.rough, thetas[index])
                    self._add(self.integrator.rough, thetas[index])
            surface = self.sketch()
        return Findings(self.box, surface, constant, find_bounds(surface, self.box), error=error)


def bound_search(integrator: Probabilities, rtol: float, key: Array) -> BoundSearch[Probabilities]:
    inputs = integrator.runner.system.inputs
    has_designs = (inputs.box.design & inputs.box.free).any() and not inputs.sweep
    return (WorstCaseSearch if has_designs else BoundSearch)(integrator, rtol, key)
