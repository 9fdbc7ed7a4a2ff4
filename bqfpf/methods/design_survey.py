"""Auto's survey of a problem with design variables: the worst case, as a function of the design."""

from contextlib import suppress
from dataclasses import replace

import jax
import numpy as np
from jax import Array

from bqfpf.analysis.findings import Findings, assess, find_bounds
from bqfpf.analysis.worst_case import worst_place
from bqfpf.estimators.estimate import Assessment
from bqfpf.estimators.probabilities import Probabilities
from bqfpf.methods.pointwise import constant_findings, is_featureless
from bqfpf.methods.survey import Extreme, Survey
from bqfpf.sampling.designs import generator, unit_points
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import OutOfCalls

_PROBES, _ROUNDS, _ADDED = 64, 8, 12
_OF_USE = (1e-9, 0.5)  # no design is aimed at a probability outside these


class DesignSurvey(Survey):
    """Its error is that of the worst case at nine designs in ten, of those that are of use."""

    def _probe(self) -> tuple[np.ndarray, Assessment, np.ndarray]:
        """The worst θ of some designs, the surface there, and its 95% relative errors."""
        box = self.box
        designs = unit_points("sobol", generator(next(self.keys)), _PROBES, int(box.design.sum()))
        thetas = np.array([worst_place(self._surface, box, True, design) for design in designs])
        found = Assessment(*np.array(jax.device_get([assess(self._surface, t) for t in thetas])).T)
        errors = 1.96 * np.hypot(found.sampling, found.surrogate) / (found.value + 1e-300)
        of_use = (found.value * (1 + errors) > _OF_USE[0]) & (found.value < _OF_USE[1])
        return thetas, found, np.where(of_use, errors, np.nan)

    def extremes(self) -> list[Extreme]:
        self.sketch(0.5)
        thetas, found, errors = self._probe()
        doubts = np.nan_to_num(0 * errors + found.surrogate / (found.value + 1e-300))
        return [Extreme(theta, theta, 0.0) for theta in thetas[np.argsort(-doubts)[:4]]]

    def findings(self) -> Findings:
        with self.runner.allowed(0.25):
            constant = self._estimate(self.integrator.accurate, Space.whole(self.system))
        surface = self.sketch()
        if is_featureless(self.found, constant):
            return constant_findings(self.box, constant)
        for attempt in range(_ROUNDS + 1):
            thetas, found, errors = self._probe()
            error = float(np.nanquantile(errors, 0.9)) if np.isfinite(errors).any() else 0.0
            # More nodes cannot mend the surrogate's part.
            own = np.nan_to_num(errors) * (found.sampling > found.surrogate / 2)
            if error <= self.rtol or attempt == _ROUNDS or own.max() <= self.rtol:
                break
            with suppress(OutOfCalls):
                for index in np.argsort(-own)[: min(_ADDED, (own > self.rtol / 2).sum())]:
                    self._add(self.integrator.rough, thetas[index])
                    self._add(self.integrator.rough, thetas[index])
            self._surface = None
            surface = self.sketch()
        findings = Findings(self.box, surface, constant, find_bounds(surface, self.box))
        return replace(findings, error=error)


def survey_of(integrator: Probabilities, rtol: float, key: Array) -> Survey:
    box = integrator.runner.system.box
    return (DesignSurvey if (box.design & box.free).any() else Survey)(integrator, rtol, key)
