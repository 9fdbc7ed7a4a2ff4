import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STANDARD, assert_holds, central_differences, data_of, quietly
from scipy import integrate, stats

import bqfpf as bq
from bqfpf.estimators.quadrature import Functional, average_of_all, covariance, moments
from bqfpf.gp.kernel_means import kernel_double_mean, kernel_mean
from bqfpf.gp.posterior import condition
from bqfpf.gp.prior import Hyperparameters
from bqfpf.learning.pvc import contribution
from experiments.references import MOMENTS, estimates, index_error
from models import cubic, flutter, seepage

CLOSED = bq.NIPI(space="augmented")
RANDOM = np.random.default_rng(0)
W, LENGTHS = RANDOM.normal(size=(20, 2)), np.array([0.8, 1.3])
Y = np.sin(W[:, 0]) + W.prod(axis=1)


@pytest.fixture(scope="module")
def gp():
    data = data_of(W, Y, "constant", (np.zeros(2), np.ones(2)))
    return jax.jit(condition)(data, Hyperparameters(0, np.log(LENGTHS), 0.0))


@pytest.mark.parametrize("reach", [np.inf, 1.7])
@pytest.mark.parametrize("length", [0.1, 1.0, 30.0])
def test_kernel_integrals_against_quadrature(length, reach):
    edge, mass = min(reach, 9), stats.norm.cdf(reach) - stats.norm.cdf(-reach)

    def mean(a):
        def integrand(t):
            return np.exp(-0.5 * ((a - t) / length) ** 2 - t * t / 2) / np.sqrt(2 * np.pi) / mass

        return integrate.quad(integrand, -edge, edge, points=[np.clip(a, -edge, edge)], limit=200)[
            0
        ]

    for a in (-2.0, 0.3):
        assert kernel_mean(a, length, reach) == pytest.approx(mean(a), rel=1e-7)
    both = integrate.quad(lambda a: mean(a) * stats.norm.pdf(a) / mass, -edge, edge)[0]
    assert kernel_double_mean(np.array([length]), reach)[0] == pytest.approx(both, rel=1e-6)


def test_functionals_against_quadrature_of_the_posterior(gp):
    reach = np.array([np.inf, 1.7])
    (u, by_u), (v, by_v) = (
        np.polynomial.hermite_e.hermegauss(48),
        np.polynomial.legendre.leggauss(24),
    )
    by_v *= stats.norm.pdf(1.7 * v)
    u, v = np.append(u, 0.4), np.append(1.7 * v, -0.9)
    averages = [np.append(w / w.sum(), 0) for w in (by_u, by_v)]
    grid = np.stack(np.meshgrid(u, v, indexing="ij"), axis=-1).reshape(-1, 2)
    mean, joint = np.asarray(jax.jit(gp.mean)(grid)), np.asarray(jax.jit(gp.covariance)(grid, grid))
    # The constant, the function of v, a first-order component and the second-order one.
    for held, averaged in (
        ([0, 0], [1, 1]),
        ([0, 1], [1, 0]),
        ([0, 1], [1, -1]),
        ([1, 1], [-1, -1]),
    ):
        factors = zip(held, averaged, averages, strict=True)
        weights = np.kron(*(h * (w == 0) + a * w for h, a, w in factors))
        one = Functional(np.array([0.4, -0.9]), np.array(held) * 1.0, np.array(averaged) * 1.0)
        found = jax.jit(moments)(gp, reach, one)
        np.testing.assert_allclose(found, [weights @ mean, weights @ joint @ weights], rtol=1e-5)
    np.testing.assert_allclose(
        jax.jit(gp.covariance_with_sum)(grid, grid, weights), joint @ weights, atol=1e-9
    )


@pytest.mark.slow
def test_pvc_integrates_to_the_constants_variance(gp):
    reach, t = np.full(2, np.inf), np.linspace(-8, 8, 81)
    grid = np.stack(np.meshgrid(t, t), axis=-1).reshape(-1, 2)
    total = (
        jax.jit(jax.vmap(contribution, (None, None, 0)))(gp, reach, grid).sum() * 0.04 / (2 * np.pi)
    )
    variance = jax.jit(covariance)(gp, reach, average_of_all(2), average_of_all(2))
    assert total == pytest.approx(float(variance), rel=1e-6)


def test_constant_against_emukit(gp):
    from emukit.quadrature.interfaces import IRBF, IBaseGaussianProcess
    from emukit.quadrature.kernels import QuadratureRBFGaussianMeasure
    from emukit.quadrature.measures import GaussianMeasure
    from emukit.quadrature.methods import VanillaBayesianQuadrature

    variance, mean = (
        float(gp.variance * gp.data.y_scale**2),
        float(gp.mean(np.full((1, 2), 99.0))[0]),
    )

    def gram(a, b):
        return variance * np.exp(-0.5 * (((a[:, None] - b) / LENGTHS) ** 2).sum(-1))

    factor = np.linalg.cholesky(gram(W, W) + 1e-10 * variance * np.eye(len(W)))

    class Kernel(IRBF):
        lengthscales, K = LENGTHS, staticmethod(gram)

    class Process(IBaseGaussianProcess):
        X, Y = W, (Y - mean)[:, None]

        def set_data(self, *_):
            pass

        def solve_linear(self, z):
            return np.linalg.solve(factor @ factor.T, z)

        def graminv_residual(self):
            return self.solve_linear(self.Y)

    Kernel.variance = variance
    process = Process(QuadratureRBFGaussianMeasure(Kernel(), GaussianMeasure(np.zeros(2), 1.0)))
    peer_mean, peer_variance = VanillaBayesianQuadrature(process, W, process.Y).integrate()
    ours = jax.jit(moments)(gp, np.full(2, np.inf), average_of_all(2))
    # Emukit takes the prior mean as known; this is what not knowing it adds.
    solved = process.solve_linear(np.ones(len(W)))
    from_mean = (1 - process.kern.qK(W).ravel() @ solved) ** 2 / solved.sum()
    np.testing.assert_allclose(ours, [peer_mean + mean, peer_variance + from_mean], rtol=1e-6)


SMOOTH = bq.Problem(
    {
        "x": bq.PBox(bq.normal, mean=bq.Interval(-1, 1), std=bq.Interval(0.8, 1.0)),
        "y": bq.Interval(1, 2),
    },
    lambda x, y: x * y,
)
EXACT = {  # the average, the lowest and the highest
    "mean": (0.0, -2.0, 2.0),
    "variance": (7 / 3 * 2.44 / 3, 0.64, 4.0),
    2: (7 / 3 * (1 + 2.44) / 3, 0.64, 8.0),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "statistic, method",
    [("mean", "auto"), ("variance", "nipi"), (2, "nipi")]
    + [("mean", CLOSED), ("variance", "gemcs"), (2, bq.DoubleLoop(bq.MonteCarlo(20_000)))]
    + [("variance", bq.Auto(max_calls=60))],
    ids=str,
)
def test_closed_forms_with_an_interval_input(statistic, method):
    result = bq.moment(SMOOTH, statistic, method, key=0)
    scale = np.ptp(EXACT[statistic])
    for estimate, truth in zip(estimates(result), EXACT[statistic], strict=True):
        assert_holds(estimate, truth)
        assert abs(estimate.value - truth) < 0.1 * scale
    theta = np.array([0.3, 0.9, 1.4])
    differences = central_differences(result, theta, 1e-3)
    np.testing.assert_allclose(jax.grad(result)(theta), differences, rtol=1e-3, atol=1e-4)
    assert "reliability" not in str(result) and result.to_dict()["quantity"] != "Pf"


@pytest.mark.parametrize("method", ["lemcs", "asi-mcs"])
def test_reweighted_moments(method):
    inputs = {"x": bq.PBox(bq.normal, mean=bq.Interval(-0.5, 0.5), std=1)}
    result = bq.moment(
        bq.Problem(inputs, lambda x: 1e6 + jnp.exp(x / 2)), "variance", method, key=0
    )
    for bound, mean in zip(result.bounds(), (-0.5, 0.5), strict=True):
        assert_holds(bound, np.exp(mean + 0.25) * np.expm1(0.25), within=0.2)


@pytest.mark.slow
def test_closed_form_variance_from_pairs_and_nuts():
    problem = bq.Problem({"x": bq.PBox(bq.normal, mean=0, std=bq.Interval(1, 2))}, lambda x: x)
    method = bq.NIPI(60, adaptive=False, space="augmented", hyperparameters="nuts")
    result = quietly(bq.moment, problem, "variance", method, key=0)
    assert result.calls == 120
    assert_holds(result.constant, 7 / 3, within=0.1)
    component = result.component("x.std")
    assert component(1.8) == pytest.approx(float(result([1.8])) - result.constant.value, abs=1e-6)
    assert abs(component(1.8) - (1.8**2 - 7 / 3)) < 4 * component.std(1.8)
    assert result.sobol().first["x.std"].value == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_a_life_that_is_all_kinks():
    reference = MOMENTS["compressor"]
    result = bq.moment(reference.problem, "mean", bq.NIPI(200, tol=0.02, max_calls=412), key=0)
    assert_holds(result.constant, reference.average, within=0.07)
    assert result.converged


# The offset loosens the stopping rule by a bounded factor, so the closed form, which is still far
# from its limit when it stops, is compared on one design.
@pytest.mark.slow
@pytest.mark.parametrize("method", ["nipi", bq.NIPI(85, False, space="augmented")], ids=str)
def test_an_offset_changes_no_index(method):
    shifted = bq.Problem(cubic.wide._inputs._program, lambda x1, x2: cubic.margin(x1, x2) + 1e6)
    plain, moved = (bq.moment(problem, "mean", method, key=1) for problem in (cubic.wide, shifted))
    for name, index in plain.sobol().first.items():
        assert moved.sobol().first[name].value == pytest.approx(index.value, abs=2e-3)
    assert plain.calls <= 85 and plain.constant.cov <= 0.04
    if method == "nipi":
        assert index_error(plain, MOMENTS["wide cubic"]) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", bq.NIPI(12), bq.NIPI(12, space="augmented")], ids=str)
def test_a_constant_response(method):
    problem = bq.Problem(
        {"x": bq.PBox(bq.normal, mean=bq.Interval(0, 1), std=1)}, lambda x: 0 * x + 3
    )
    result = bq.moment(problem, "mean", method, key=0)
    assert result([0.3]) == pytest.approx(3) and 0 <= result.std([0.3]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("space", ["inputs", "augmented"])
def test_widening_keeps_inputs_valid(space):
    seen = []
    inputs = {"x": bq.PBox(bq.normal, mean=0, std=bq.Interval(0.01, 1)), "y": bq.Interval(0, 1)}
    g = bq.BlackBox(lambda x, y: seen.append(y) or x + y)
    result = quietly(
        bq.moment, bq.Problem(inputs, g), "mean", bq.NIPI(30, space=space, widen=0.3), key=0
    )
    assert min(seen) >= -1e-12 and max(seen) <= 1 + 1e-12 and len(seen) == result.calls
    assert_holds(result.constant, 0.5, within=0.1)


@pytest.mark.slow
def test_black_box_models_at_known_points():
    assert seepage.outflow(8.5, 5e-7, 2e-7, 5e-6, 2e-6) == pytest.approx(2.00718, rel=1e-5)
    assert flutter.flutter_speed(20, 0.5, 30, -0.4, 50, 0.2) == pytest.approx(0.4675, rel=1e-5)


@pytest.mark.parametrize(
    "g, statistic, method, words",
    [
        (lambda x: x, "median", "nipi", "statistic must be"),
        (lambda x: x, 0, "nipi", "statistic must be"),
        (lambda x: x, "mean", "alapi", "no method for bq.moment"),
        (lambda x: x, "mean", "gess", "MonteCarlo"),
        (lambda x: jnp.array([x, x]), "mean", "nipi", "one response"),
    ],
)
def test_bad_requests(g, statistic, method, words):
    with pytest.raises(bq.InputError, match=words):
        bq.moment(bq.Problem({"x": STANDARD}, g), statistic, method, key=0)
