"""The factors by which a GP's own errors must be widened, on problems that no scoreboard row uses.

A fitted GP is too sure of itself, since it takes its hyperparameters as known. Each row gives the
factor that the library applies, and the one that makes the errors likeliest, with a 95% interval.
"""

from collections.abc import Iterator
from itertools import count, islice

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import ndtr

import bqfpf as bq
from bqfpf.estimators import moment_error, surrogate_error
from experiments.generated import generated
from experiments.table import header, options, row

_FIRST_PROBLEM = 1000
_MOST_INPUTS = 4  # so that all share their compiled programs
_FACTORS = np.geomspace(0.2, 10, 400)
Miss = tuple[float, float, float]  # the error, its claimed size from the GP, and from sampling


def _missed(result: bq.Result, truth: float) -> Miss:
    found = result._record.findings.constant
    return float(found.value - truth), float(found.surrogate), float(found.sampling)


def probabilities() -> Iterator[Miss]:
    for number in count(_FIRST_PROBLEM):
        (problem, truths), words = generated(number)
        is_noisy = "noise" in words or "rounded" in words
        if len(truths) == 1 and problem.dimension <= _MOST_INPUTS and not is_noisy:
            result = bq.failure_probability(problem, bq.Auto(max_calls=64), key=number)
            yield _missed(result, truths[0])


def means(is_rough: bool) -> Iterator[Miss]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(200)
    for number in count(_FIRST_PROBLEM):
        random = np.random.default_rng([24, number])
        size = int(random.integers(2, _MOST_INPUTS + 1))
        a, b = np.linalg.qr(random.standard_normal((size, 2)))[0].T
        rate, frequency, phase = random.uniform([0.2, 0.5, 0], [0.6, 1.5, 3])

        def across(t, frequency=frequency, phase=phase):
            return np.abs(t - phase / 3) if is_rough else np.sin(frequency * t + phase)

        def g(x, a=a, b=b, rate=rate, across=across):
            return np.exp(rate * a @ x) + across(b @ x)

        problem = bq.Problem({"x": bq.normal(mean=np.zeros(size), std=1)}, bq.BlackBox(g))
        result = bq.moment(problem, "mean", bq.Auto(0.02, 64), key=number)
        yield _missed(result, np.exp(rate**2 / 2) + weights @ across(nodes) / weights.sum())


def surfaces() -> Iterator[Miss]:
    """Of the function between the places at which g itself was sampled."""
    inputs = {"t": bq.Interval(-np.ones(3), 1), "x": bq.normal(mean=0, std=1)}
    for number in count(_FIRST_PROBLEM):
        random = np.random.default_rng([13, number])
        slopes, waves = random.normal(0, 0.3, 3), random.normal(0, 1, (3, 4))

        def index(t, slopes=slopes, waves=waves):
            return 3 + t @ slopes + 0.05 * jnp.sin(t @ waves + 1).sum()

        problem = bq.Problem(inputs, lambda t, x, index=index: index(t) - x)
        for key in range(10):
            result = bq.failure_probability(problem, key=key)
            for theta in random.uniform(-1, 1, (5, 3)):
                yield float(result(theta) - ndtr(-index(theta))), float(result.std(theta)), 0.0


def likeliest(misses: list[Miss]) -> np.ndarray:
    """The factor on the GP's part, and the ends of its interval by the likelihood ratio.

    The errors are taken as Student's, with the same 95% interval as normal ones. Otherwise one
    missed failure mode, which no factor mends, would decide.
    """
    errors, of_gp, of_sampling = np.array(misses).T
    scales = np.hypot(_FACTORS[:, None] * of_gp, of_sampling) * 1.96 / stats.t.ppf(0.975, 5)
    deviances = -2 * stats.t.logpdf(errors, 5, scale=scales).sum(axis=1)
    within = _FACTORS[deviances <= deviances.min() + 1.96**2]
    return np.array([_FACTORS[deviances.argmin()], within[0], within[-1]])


def main() -> None:
    chosen = options(__doc__, seeds=30)
    header("Error of", "Errors", "Applied", "Measured", "95% interval")
    for name, misses, size, applied in (
        ("a surface", surfaces(), 5 * chosen.seeds, 1.0),
        ("a probability", probabilities(), chosen.seeds, surrogate_error.ALLOWANCE),
        ("a smooth mean", means(False), chosen.seeds, moment_error.ALLOWANCE),
        ("a mean with a kink", means(True), chosen.seeds, moment_error.ALLOWANCE),
    ):
        if chosen.wants(name):
            best, low, high = applied * likeliest(list(islice(misses, size)))
            row([name, size, applied, f"{best:.2f}", f"{low:.2f} to {high:.2f}"])


if __name__ == "__main__":
    main()
