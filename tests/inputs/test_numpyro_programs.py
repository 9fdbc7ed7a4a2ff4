"""NumPyro programs: its handlers on intervals, and its families of vectors and matrices."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import stats

import bqfpf as bq

slow = pytest.mark.slow
FIXING = [handlers.substitute, handlers.condition]


def shifted():
    spread = bq.interval("spread", 1, 2)
    with numpyro.plate("copies", 1):
        numpyro.sample("x", bq.normal(mean=bq.interval("centre", 0, 1), std=spread))
    return bq.interval("centre", 0, 1)


@pytest.mark.parametrize("fix", FIXING)
def test_a_handler_fixes_an_interval_outside_a_problem(fix):
    model = handlers.seed(fix(shifted, data={"centre": 0.2}), 0)
    sites = handlers.trace(model).get_trace()
    assert (sites["x"]["fn"].mean, sites["x"]["fn"].variance) == (0.2, 1.5**2)
    assert sites["centre"]["value"] == model() == 0.2


@pytest.mark.parametrize("fix", FIXING)
def test_a_fixed_interval_is_a_constant_of_the_problem(fix):
    problem = bq.Problem(fix(shifted, data={"centre": 0.2}), lambda x, centre: centre - x)
    assert problem.parameters == ("spread",)
    found = problem.transform([1.0], {"spread": 2})
    assert (found["centre"], found["x"][0]) == pytest.approx((0.2, 2.2))


@pytest.mark.parametrize("fix", FIXING)
def test_handlers_choose_by_function_and_see_scopes_and_blocks(fix):
    def value(model):
        return handlers.seed(model, 0)()

    scoped = handlers.scope(shifted, "deck")
    assert value(fix(scoped, None, lambda site: {"deck/centre": 0.9}.get(site["name"]))) == 0.9
    assert value(fix(scoped, data={"centre": 0.9})) == 0.5
    assert value(fix(handlers.block(shifted, hide=["centre"]), data={"centre": 0.9})) == 0.5


def test_a_handler_around_a_problem_does_not_overrule_theta():
    with handlers.substitute(data={"centre": 0.2}):
        problem = bq.Problem(shifted, lambda x: x)
        assert problem.transform([0.0], {"spread": 1, "centre": 0.7})["x"] == 0.7


def fixed_once():
    bq.interval("centre", 0, 1)
    handlers.substitute(shifted, data={"centre": 0.2})()


@pytest.mark.parametrize(
    "program, words",
    [
        (handlers.substitute(shifted, data={"centre": 1.5}), "'centre' is fixed at 1.5, outside"),
        (handlers.condition(shifted, data={"centre": np.nan}), "'centre' is fixed at nan"),
        (handlers.condition(shifted, data={"centre": [0, 1]}), r"shape \(\)"),
        (fixed_once, "not fixed alike"),
    ],
)
def test_a_bad_value_for_an_interval_is_refused(program, words):
    with pytest.raises(bq.InputError, match=words):
        bq.Problem(program, lambda x: x)


def test_a_substituted_value_can_be_traced():
    def median(centre):
        problem = bq.Problem(handlers.substitute(shifted, data={"centre": centre}), lambda x: x)
        return problem.transform([0.0], {"spread": 1})["x"][0]

    with_slope = jax.jit(jax.value_and_grad(median))
    assert with_slope(0.3) == pytest.approx((0.3, 1))
    assert np.isnan(with_slope(1.3)[0])


def problem_of(make, g=lambda x: x.sum()):
    return bq.Problem(lambda: numpyro.sample("x", make()), g)


def drawn(problem, count=4000, theta=()):
    u = np.random.default_rng(0).standard_normal((count, problem.dimension))
    return np.asarray(jax.jit(jax.vmap(lambda u: problem.transform(u, theta)["x"]))(u))


def assert_follows(values, reference):
    """A false alarm one time in 10,000."""
    assert stats.kstest(values, reference.cdf).pvalue > 1e-4


LOC, ROOT = np.array([1.0, -2, 0]), np.array([[2.0, 0, 0], [1, 1, 0], [-1, 0.5, 3]])
WEIGHTS = np.array([1.0, 2, -1])


def test_a_low_rank_normal_has_its_covariance():
    diagonal = np.array([0.5, 2, 1e-4])
    problem = problem_of(lambda: dist.LowRankMultivariateNormal(LOC, ROOT[:, :2], diagonal))
    root = jax.jit(jax.jacfwd(problem.transform))(np.zeros(3))["x"]
    covariance = ROOT[:, :2] @ ROOT[:, :2].T + np.diag(diagonal)
    np.testing.assert_allclose(root @ root.T, covariance, 1e-12)
    expected = stats.multivariate_normal(LOC, covariance).logpdf(WEIGHTS)
    assert problem.log_density({"x": WEIGHTS}) == pytest.approx(expected)


@slow
def test_a_student_vector_agrees_with_scipy_from_its_centre_to_its_far_tail():
    problem = problem_of(lambda: dist.MultivariateStudentT(4.5, LOC, ROOT))
    marginal = stats.t(4.5, WEIGHTS @ LOC, np.linalg.norm(WEIGHTS @ ROOT))
    assert_follows(drawn(problem) @ WEIGHTS, marginal)
    at = jax.jit(lambda u: problem.transform(u)["x"])
    for radius in (1e-3, 2.0, 9.0):
        length = np.linalg.norm(np.linalg.solve(ROOT, at(radius * np.array([0.6, 0, 0.8])) - LOC))
        for tail in ("logcdf", "logsf"):
            expected = getattr(stats.chi2(3), tail)(radius**2)
            assert getattr(stats.f(3, 4.5), tail)(length**2 / 3) == pytest.approx(expected, 1e-7)
    np.testing.assert_array_equal(at(np.zeros(3)), LOC)
    expected = stats.multivariate_t(LOC, ROOT @ ROOT.T, 4.5).logpdf(WEIGHTS)
    assert problem.log_density({"x": WEIGHTS}) == pytest.approx(expected)


@slow
def test_dirichlet_shares_in_a_plate_agree_with_scipy():
    shapes = np.array([0.3, 2, 5])

    def inputs():
        with numpyro.plate("batches", 2):
            numpyro.sample("x", dist.Dirichlet(shapes))

    problem = bq.Problem(inputs, lambda x: x[0, 0])
    x = drawn(problem)
    np.testing.assert_allclose(x.sum(axis=-1), 1, 1e-14)
    assert_follows(x[:, 0, 0], stats.beta(0.3, 7))
    assert_follows(x[:, 1, 1] / (1 - x[:, 1, 0]), stats.beta(2, 5))
    density = jax.jit(problem.log_density)
    assert density({"x": x[0]}) == pytest.approx(stats.dirichlet(shapes).logpdf(x[0].T).sum())
    assert density({"x": 0.9 * x[0]}) == -np.inf


@slow
@pytest.mark.parametrize("family", [dist.LKJ, dist.LKJCholesky])
def test_every_entry_of_an_lkj_matrix_has_its_beta_distribution(family):
    x = drawn(problem_of(lambda: family(4, 1.5)))
    matrices = x if family is dist.LKJ else x @ x.mT
    np.testing.assert_allclose(np.einsum("nii->ni", matrices), 1, 1e-13)
    assert np.linalg.eigvalsh(matrices).min() > 0
    for row, column in zip(*np.tril_indices(4, -1), strict=True):
        assert_follows(matrices[:, row, column], stats.beta(2.5, 2.5, -1, 2))


@pytest.mark.parametrize(
    "choose", [lambda site: site["fn"].mean, lambda site: {"x": 0.5}[site["name"]]]
)
def test_a_function_that_conditions_samples_passes_over_an_interval(choose):
    def inputs():
        return numpyro.sample("x", bq.normal(mean=bq.interval("mean", 0, 1), std=1))

    assert numpyro.handlers.condition(inputs, condition_fn=choose)() == 0.5
