"""Auto's surrogate route for a probability."""

from functools import partial

import numpy as np
from jax import Array

from bqfpf.analysis.findings import Findings
from bqfpf.estimators.probabilities import Probabilities
from bqfpf.gp.kernels import KERNELS
from bqfpf.learning.loop import learn
from bqfpf.learning.pool import Pool
from bqfpf.learning.surrogate import Surrogate
from bqfpf.learning.targets import NEGLIGIBLE, Target, for_probabilities, least_known
from bqfpf.methods.design_survey import survey_of
from bqfpf.methods.survey import Survey
from bqfpf.sampling.designs import generator, keys_from
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner


def first_runs(
    runner: Runner, max_calls: int, random: np.random.Generator, stretch: float
) -> Surrogate:
    """The centre and the rim of a sample whose normal scores are stretched by this factor."""
    space = Space.whole(runner.system)
    w = random.standard_normal((10_000, space.dimension))
    surrogate = Surrogate(runner, space.samples(w).points, "fitted", KERNELS, by_mode=True)
    size = min(2 * surrogate.dimension + 5, surrogate.dimension + 6, max(2 * max_calls // 3, 3))
    surrogate.start(Pool(space.samples((stretch * w).clip(-4.5, 4.5)).points), size, max_calls)
    return surrogate


def widest_error(findings: Findings) -> float:
    """The greatest half-width of a 95% interval, relative to its probability."""
    if findings.error is not None:
        return findings.error
    estimates = findings.constant.estimate("probability"), *findings.bounds
    return max(
        (high - low) / 2 / max(estimate.value, 1e-300)
        for estimate in estimates
        for low, high in [estimate.interval() if estimate.interval()[1] > NEGLIGIBLE else (0, 0)]
    )


def learn_probability(runner: Runner, rtol: float, max_calls: int, key: Array) -> Findings:
    system, keys = runner.system, keys_from(key)
    random = generator(next(keys))
    surrogate = first_runs(runner, max_calls, random, 1.2)

    def survey() -> Survey:
        return survey_of(
            Probabilities(runner, next(keys), surrogate.series(), True), rtol, next(keys)
        )

    def targets_of(survey: Survey, sketched: bool = True) -> list[Target]:
        def target(space: Space, allowance: float = 0.0) -> Target:
            return Target(space, survey.integrator.regions(space).mixture, allowance)

        targets = [target(Space.whole(system))]
        if sketched and system.box.free.any():
            for theta, rival, lead in survey.extremes():
                targets.append(target(Space.at(system, theta)))
                if np.abs(system.box.unit(rival) - system.box.unit(theta)).max() > 0.2:
                    targets.append(target(Space.at(system, rival), lead))
        return targets

    def learn_towards(targets: list[Target], tol: float, delay: int) -> bool:
        # The extremes move as the surrogate learns, so each stage at most doubles the runs.
        criterion = partial(for_probabilities, surrogate, targets, tol, random)
        return learn(surrogate, criterion, min(max_calls, 2 * runner.calls + 10), delay)

    def guard(targets: list[Target]) -> bool:
        """Look where no run has been. False if g is far from what was expected there."""
        last = min(runner.calls + (6 if surrogate.dimension <= 3 else 2), max_calls)
        while runner.calls < last:
            most = min(runner.batch, max_calls - runner.calls)
            points = least_known(surrogate, targets, random, most)
            if not len(points):
                break
            if surrogate.add(points) and (surrogate.responses[-len(points) :] <= 0).any():
                return False
        return True

    learn_towards(targets_of(survey(), sketched=False), 8 * rtol, 1)
    targets, tol, guarded, idle = targets_of(survey()), 0.85 * rtol, False, 0
    while True:
        before = runner.calls
        settled = learn_towards(targets, tol, 2)
        if settled and not guarded:
            guarded = guard(targets)
            settled = guarded and learn_towards(targets, tol, 1)
        latest = survey()
        if settled or runner.calls >= max_calls:
            findings = latest.findings()
            # More runs cannot mend an error that sampling the surrogate leaves.
            idle += runner.calls - before <= 1
            stuck = idle >= 3 or findings.constant.effective < 0.5
            if widest_error(findings) <= rtol or runner.calls >= max_calls or stuck:
                break
            tol *= 0.85
        targets = targets_of(latest)
    return findings
