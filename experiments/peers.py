"""The same work in other libraries, for experiments/speed.py. None of it imports bqfpf or JAX."""

import sys
import warnings

import numpy as np
from scipy.special import ndtr, ndtri


def four_branch_pool(seed: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    mean, std = random.uniform(-0.5, 0.5, (100_000, 2)), random.uniform(0.8, 1.2, (100_000, 2))
    return mean + std * random.standard_normal((100_000, 2))


def four_branch(x: np.ndarray) -> np.ndarray:
    along, across = (x[:, 0] + x[:, 1]) / np.sqrt(2), x[:, 0] - x[:, 1]
    return np.minimum(3 + 0.1 * across**2 - np.abs(along), 4 / np.sqrt(2) - np.abs(across))


def alapi_loop(seed: int, fit_and_predict) -> float:
    pool, rows = four_branch_pool(seed), list(range(12))
    while True:
        mean, std = fit_and_predict(pool[rows], four_branch(pool[rows]), pool)
        scores = mean / np.maximum(std, 1e-12)
        if len(rows) == 93:
            return ndtr(-scores).mean()
        scores[rows] = np.inf
        rows.append(int(np.abs(scores).argmin()))


def alapi_scikit_learn(seed: int) -> float:
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel

    def fit_and_predict(x, y, pool):
        gp = GaussianProcessRegressor(ConstantKernel() * RBF([1.0, 1.0]), normalize_y=True)
        return gp.fit(x, y).predict(pool, return_std=True)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return alapi_loop(seed, fit_and_predict)


def subset(expression: str, names: list[str], marginals: list, samples: int, seed: int) -> float:
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    inputs = ot.RandomVector(ot.JointDistribution(marginals))
    g = ot.CompositeRandomVector(ot.SymbolicFunction(names, [expression]), inputs)
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(g, ot.LessOrEqual(), 0.0))
    algorithm.setMaximumOuterSampling(samples // 1000)
    algorithm.setBlockSize(1000)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def subset_rare_cubic(seed: int) -> float:
    import openturns as ot

    return subset("1 - (a-1)^2/25 - (b-1)^3/36", ["a", "b"], [ot.Normal()] * 2, 100_000, seed)


def subset_linear(seed: int) -> float:
    import openturns as ot

    names = [f"x{i}" for i in range(100)]
    g = f"{-ndtri(1e-6)} - ({'+'.join(names)})/10"
    return subset(g, names, [ot.Normal()] * 100, 10_000, seed)


def axle_bounds(seed: int) -> list[float]:
    """COBYLA around subset simulation, with the same random numbers at every θ."""
    import openturns as ot
    from scipy.optimize import minimize

    bending, torsion = "(a*(h-2*t)^3 + b*(h^3-(h-2*t)^3))/(6*h)", "0.8*b*t^2 + 0.4*a^3*(h-2*t)/t"
    g = f"680 - sqrt((m/({bending}))^2 + 3*(q/({torsion}))^2)"
    fixed = [ot.Normal(65, 6.5), ot.Normal(85, 8.5)]
    fixed += [ot.LogNormalMuSigma(m, m / 10).getDistribution() for m in (3.5e6, 3.1e6)]

    def loss(theta, side):
        marginals = [ot.Normal(theta[0], 1.2), ot.Normal(theta[1], 1.4), *fixed]
        return side * np.log(subset(g, list("atbhmq"), marginals, 100_000, seed))

    options = {"bounds": [(11, 13), (13, 15)], "method": "COBYLA", "tol": 0.05}
    return [np.exp(side * minimize(loss, [12, 14], (side,), **options).fun) for side in (1, -1)]


def nipi_emukit(seed: int) -> float:
    import GPy
    from emukit.model_wrappers.gpy_quadrature_wrappers import create_emukit_model_from_gpy_model
    from emukit.quadrature.loop import VanillaBayesianQuadratureLoop
    from emukit.quadrature.measures import GaussianMeasure
    from emukit.quadrature.methods import VanillaBayesianQuadrature
    from scipy.stats import qmc

    def wide_cubic(w):
        x = 4 * ndtr(w[:, 2:4]) - 2 + (0.5 + ndtr(w[:, 4:])) * w[:, :2]
        return (1 - (x[:, 0] - 1) ** 2 / 9 - (x[:, 1] - 1) ** 3 / 16)[:, None]

    np.random.seed(seed)
    w = ndtri(qmc.LatinHypercube(6, rng=seed).random(50))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Emukit's integrals take one length scale for all inputs.
        gp = GPy.models.GPRegression(w, wide_cubic(w), GPy.kern.RBF(6))
        model = create_emukit_model_from_gpy_model(gp, measure=GaussianMeasure(np.zeros(6), 1.0))
        quadrature = VanillaBayesianQuadrature(model, w, wide_cubic(w))
        VanillaBayesianQuadratureLoop(quadrature).run_loop(wide_cubic, 35)
        return quadrature.integrate()[0]


if __name__ == "__main__":
    print(axle_bounds(int(sys.argv[1])))
