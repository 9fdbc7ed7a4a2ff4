import re

import jax.numpy as jnp
import numpy as np
import pytest

import bqfpf as bq
from bqfpf.analysis.bounds import Extreme, judge
from bqfpf.analysis.expansion import Expansion
from bqfpf.analysis.findings import find_bounds, find_extremes
from bqfpf.analysis.remedies import Remedies
from bqfpf.analysis.sobol import sobol_indices
from bqfpf.core.pytree import frozen
from bqfpf.estimators.estimate import DRAWS, Assessment, Table
from bqfpf.inputs.box import Box

BOX = Box(("a", "b"), np.array([-1.0, -1.0]), np.array([1.0, 1.0]), np.zeros(2, bool))


@frozen
class Exact:
    """a - (b - 0.3)², with no error."""

    cost = 1

    def value(self, theta):
        return theta[0] - (theta[1] - 0.3) ** 2

    def assess(self, theta):
        return Assessment(self.value(theta), 1e-6)

    def tabulate(self, thetas):
        return Table(self.value(thetas.T), 0 * thetas[:, 0], jnp.zeros((len(thetas), DRAWS)))


def test_extremes_at_a_corner_and_on_a_face():
    lower, upper = find_bounds(Exact(), BOX, scale="real")
    assert (lower.value, lower.at) == (pytest.approx(-2.69), {"a": -1, "b": -1})
    assert upper.value == pytest.approx(1, abs=1e-4)
    assert upper.at == pytest.approx({"a": 1, "b": 0.3}, abs=0.01)


def test_each_extreme_is_estimated_afresh_and_crossed_ones_are_put_in_order():
    found = find_extremes(Exact(), BOX, "real", lambda t, side: Extreme(t, Assessment(side, 0.1)))
    assert [extreme.found.value for extreme in found] == [-1, 1]
    lower, upper = find_bounds(Exact(), BOX, lambda t: Assessment(-t[0], 0.1), "real")
    assert (lower.value, lower.at["a"], upper.value) == (-1, 1, 1)


def test_indices_of_an_exact_function():
    sobol = sobol_indices(Expansion(Exact(), BOX).variances(), BOX.names, BOX.free)
    variances = np.array([1 / 3, 4 / 45 + 0.12])
    shares = [sobol.first[name].value for name in BOX.names]
    np.testing.assert_allclose(shares, variances / variances.sum(), rtol=1e-6)


@pytest.mark.parametrize(
    "method",
    [bq.Auto(), bq.ALAPI(), bq.NISS(active=True), bq.ASI(), bq.IASS(), bq.NIPI(adaptive=False)],
    ids=lambda method: type(method).__name__,
)
@pytest.mark.parametrize(
    "found", [Assessment(0.01, 0.01), Assessment(0.01, 0.0, 0.01), Assessment(0.0, 1e-3, 0.0, 0.0)]
)
def test_a_remedy_names_only_settings_that_the_method_has(method, found):
    note = judge(found, {}, "probability").advised(Remedies.of(method)).note
    named = {*re.findall(r"\b(?:r?tol|samples|max_calls|pool|initial)\b", note)}
    assert named <= {*vars(method), *vars(getattr(method, "sampler", method))}
    assert named or found.surrogate  # a method with no surrogate has no setting for one
