"""What is valid in a study, but plainly not meant."""

from collections.abc import Collection, Iterator, Mapping

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from bqfpf.inputs.program import Inputs
from bqfpf.simulators.reader import Readings
from bqfpf.simulators.solver import Solver
from bqfpf.simulators.templates import Values

_LARGEST_COV = 1.5  # above any material's or load's, and below the usual ones in per cent
_FAR = 10.0  # in distances from the median that three quarters of the measurements keep within


def cov_warnings(name: str, cov: float) -> Iterator[str]:
    if cov >= _LARGEST_COV:
        yield (
            f"{name} has a cov of {cov:.4g}, that is {100 * cov:,.0f}% of its mean. If "
            f"{cov:.4g} per cent is meant, write {cov / 100:.4g}."
        )


def distribution_warnings(inputs: Inputs, described: Collection[str]) -> Iterator[str]:
    """Of the positive inputs, but for those that the study has `described` itself."""
    trace = inputs.draw(jnp.zeros(inputs.dimension), jnp.asarray(inputs.box.centre))
    for name, distribution in trace.distributions.items():
        is_positive = isinstance(distribution, dist.LogNormal | dist.Gamma | dist.Weibull)
        if is_positive and name not in described:
            yield from cov_warnings(
                name, np.max(np.sqrt(distribution.variance) / distribution.mean)
            )


def outlier_warnings(file: str, by_line: Mapping[int, float]) -> Iterator[str]:
    values = np.array(list(by_line.values()))
    far = _is_far(values)
    if (values > 0).all():  # a long upper tail is no mistake
        far &= _is_far(np.log(values)) | (values < np.median(values))
    for line in np.array(list(by_line))[far].tolist():
        yield (
            f"{file}, line {line}: {by_line[line]:.6g} is far from the other measurements, which "
            f"lie between {values[~far].min():.6g} and {values[~far].max():.6g}. Check it."
        )


def _is_far(values: np.ndarray) -> np.ndarray:
    distances = np.abs(values - np.median(values))
    usual = np.quantile(distances, 0.75, method="lower") or np.sort(distances)[-2]
    return (distances > _FAR * usual) & (usual > 0)


def margin_warnings(margins: Mapping[str, float]) -> Iterator[str]:
    for name, value in margins.items():
        if np.isinf(value):
            yield f"The margin {name} is infinite ({value}). Look for a division by zero."


def solver_warnings(solver: Solver, inputs: Values, readings: Readings) -> Iterator[str]:
    for name, template in solver.templates.items():
        if not template.placeholders:
            yield f"The template {name} holds no {{{{name}}}}. Add one, or list it under files."
    for text in solver.texts:
        yield from text.losses(inputs)
    for name, found in readings.sources.items():
        if found.matches > 1 and solver.reader.patterns[name].take is None:
            yield (
                f"The pattern for {name} matches {found.matches} times, and the last match is "
                f'used. Say which is meant: {name} = {{ pattern = ..., take = "last" }}, or '
                '"first", "max", "min", "absmax", "sum" or "all".'
            )
