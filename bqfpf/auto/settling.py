"""Auto's criterion for a probability: to a tolerance, or only until a verdict is settled."""

import math
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
from jax import Array

from bqfpf.analysis.findings import Findings
from bqfpf.analysis.trail import Stage
from bqfpf.auto.logbook import Logbook
from bqfpf.auto.probabilities import Probabilities
from bqfpf.driver.response import Response
from bqfpf.estimators.estimate import Z95, Assessment
from bqfpf.estimators.surrogate_error import surrogate_error
from bqfpf.estimators.weighted_sum import WeightedSum
from bqfpf.gp.beliefs import beliefs
from bqfpf.gp.system import SystemGP
from bqfpf.learning.learner import Proposal
from bqfpf.learning.surrogate import Surrogate
from bqfpf.learning.targets import RelativeError, Target
from bqfpf.sampling.space import Space

# Standard errors between an estimate and the target. A little more than `is_settled` asks for,
# since sampling the surrogate adds an error of its own.
CLEARANCE = 3.2
# The widest 95% error with which a verdict is given. The error is of first order in the
# surrogate's, and means little once it is as large as the probability.
_WIDEST = 0.5
_FAR_BELOW = 0.01  # of the target: no run is spent on the digits of a smaller probability
_SAMPLES = 4096


def course(logbook: Logbook, integrator: Probabilities, findings: Findings) -> tuple[Stage, ...]:
    """What earlier surrogates give at the places of the final bounds, on one sample of each."""
    runner = integrator.runner
    systems = {calls: gp for calls, gp in logbook.systems.items() if calls < runner.calls}
    sides = []
    for bound in findings.bounds if findings.box.free.any() else findings.bounds[:1]:
        space = Space.at(runner.system, np.array(list(bound.at.values())))
        sides.append(_assessed(integrator, space, list(systems.values())))
    return tuple(map(Stage, systems, sides[0], sides[-1]))


def _assessed(integrator: Probabilities, space: Space, systems: list[SystemGP]) -> list[Assessment]:
    response = Response(integrator.runner, space, integrator.gp)
    mixture = integrator.regions(space).mixture
    sample = mixture.sample(response, np.random.default_rng(0), _SAMPLES)
    points, weights = response.space.samples(sample.w).points, np.asarray(sample.weights)
    found = []
    for system in systems:
        belief = beliefs(system, points)
        terms, _ = WeightedSum.of_failures(
            belief.chance, np.asarray(sample.groups), weights, 0.0, sample.resolution
        )
        error = surrogate_error(system, points, weights, belief, 0.5)
        found.append(terms.alone()._replace(surrogate=error))
    return found


@dataclass(frozen=True, eq=False)
class Settling(RelativeError):
    """With `max_pf`, each probability need be known only well enough to tell its side of that.

    The first target is then the upper bound, and any others are its rivals.
    """

    logbook: Logbook | None = None
    max_pf: float | None = None
    clearance: float = CLEARANCE
    error: float = 0.0  # the widest at the latest look, before any allowance for a target

    def propose(self, surrogate: Surrogate, batch: int, key: Array) -> tuple[Proposal, Self]:
        if self.logbook:
            self.logbook.note(surrogate)
        criterion = self
        if self.max_pf is not None:
            # The allowances follow from the values, which a first look gives.
            strict = tuple(target._replace(allowance=0.0) for target in self.targets)
            look, after = RelativeError.propose(
                replace(self, targets=strict), surrogate, batch, key
            )
            criterion = replace(self, targets=after.targets, error=look.measure)._eased(self.max_pf)
        proposal, after = RelativeError.propose(criterion, surrogate, batch, key)
        if self.max_pf is not None:  # whether noise could hide depends on the error itself
            proposal = proposal._replace(measure=criterion.error)
        return proposal, cast(Self, after)

    def _eased(self, max_pf: float) -> Self:
        highest = max(target.value for target in self.targets)

        def eased(target: Target) -> Target:
            least = _FAR_BELOW * max_pf if target is self.targets[0] else highest
            gap = abs(math.log(max(target.value, least, 1e-300) / max_pf))
            allowed = min(Z95 * gap / self.clearance, _WIDEST)
            return target._replace(least=least, allowance=max(allowed - self.rtol, 0.0))

        return replace(self, targets=tuple(map(eased, self.targets)))
