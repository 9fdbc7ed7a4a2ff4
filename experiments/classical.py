"""FORM and SORM against OpenTURNS', and Auto's design points against FORM's."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import openturns as ot
from scipy.special import ndtri

import bqfpf as bq
from experiments.references import REFERENCES, as_black_box
from experiments.table import header, options, row
from models import front_axle, oscillator

Marginal = tuple[str, float, float]  # the family, the mean and the standard deviation
IN_OPENTURNS = {
    "normal": ot.Normal,
    "lognormal": lambda mean, std: ot.LogNormalMuSigma(mean, std).getDistribution(),
    "gumbel": lambda mean, std: ot.GumbelMuSigma(mean, std).getDistribution(),
    "weibull": lambda mean, std: ot.WeibullMinMuSigma(mean, std).getDistribution(),
}


class Case(NamedTuple):
    marginals: dict[str, Marginal]
    g: Callable[..., float]
    correlation: dict[tuple[str, str], float] = {}

    def problem(self) -> bq.Problem:
        inputs = {n: getattr(bq, kind)(mean=m, std=s) for n, (kind, m, s) in self.marginals.items()}
        return bq.Problem(inputs, self.g, correlation=self.correlation)

    def by_openturns(self) -> ot.SORMResult:
        names = list(self.marginals)
        matrix = ot.CorrelationMatrix(len(names))
        for (a, b), value in self.correlation.items():
            matrix[names.index(a), names.index(b)] = value
        marginals = [IN_OPENTURNS[kind](m, s) for kind, m, s in self.marginals.values()]
        joint = ot.JointDistribution(marginals, ot.NormalCopula(matrix))
        g = ot.PythonFunction(len(names), 1, lambda x: [float(self.g(*x))])
        steps = np.array(joint.getStandardDeviation())
        g.setGradient(ot.CenteredFiniteDifferenceGradient(1e-5 * steps, g.getEvaluation()))
        g.setHessian(ot.CenteredFiniteDifferenceHessian(1e-3 * steps, g.getEvaluation()))
        output = ot.CompositeRandomVector(g, ot.RandomVector(joint))
        solver = ot.AbdoRackwitz()
        solver.setMaximumIterationNumber(1000)
        solver.setMaximumCallsNumber(100_000)
        solver.setMaximumAbsoluteError(1e-8)
        solver.setMaximumRelativeError(1e-8)
        solver.setStartingPoint(joint.getMean())
        analysis = ot.SORM(solver, ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0))
        analysis.run()
        return analysis.getResult()


def _all(kind: str, **moments: tuple[float, float]) -> dict[str, Marginal]:
    return {name: (kind, *pair) for name, pair in moments.items()}


CASES = {
    "R - S": Case({"r": ("lognormal", 12, 1.2), "s": ("normal", 6, 1)}, lambda r, s: r - s),
    "front axle": Case(
        _all("normal", web=(12, 1.2), flange=(14, 1.4), width=(65, 6.5), height=(85, 8.5))
        | _all("lognormal", moment=(3.5e6, 0.35e6), torque=(3.1e6, 0.31e6)),
        front_axle.margin,
    ),
    "oscillator": Case(
        _all("normal", mass=(1, 0.05), c1=(1, 0.1), c2=(0.1, 0.01), r=(0.5, 0.05))
        | {"force": ("lognormal", 0.8, 0.16), "duration": ("normal", 1, 0.2)},
        oscillator.margin,
    ),
    "short column, correlated": Case(
        {
            "axial": ("normal", 500, 100),
            "moment": ("gumbel", 2000, 400),
            "strength": ("weibull", 5, 0.5),
        },
        lambda axial, moment, strength: (
            1 - moment / (1250 * strength) - (axial / (250 * strength)) ** 2
        ),
        {("axial", "moment"): 0.5},
    ),
    "strongly curved": Case(
        _all("normal", a=(0, 1), b=(0, 1), c=(0, 1)),
        lambda a, b, c: 3 - a + 0.4 * (b - 0.5) ** 2 + 0.3 * jnp.exp(0.5 * c),
    ),
}
ONE_SMOOTH_REGION = ("oscillator", "dome", "ten-bar", "front axle", "flutter")


def index_of(problem: bq.Problem, method: object) -> tuple[float, bq.Result]:
    result = bq.failure_probability(problem, method, key=0)
    return -ndtri(result.constant.value), result


def against_openturns(wants: Callable[[str], bool]) -> None:
    header("Problem", "g", "FORM's β", "Calls", "FORM", "SORM", "Importance")
    for name, case in CASES.items():
        if not wants(name):
            continue
        peer = case.by_openturns()
        second = {
            "breitung": peer.getGeneralisedReliabilityIndexBreitung(),
            "hohenbichler": peer.getGeneralisedReliabilityIndexHohenbichler(),
            "tvedt": peer.getGeneralisedReliabilityIndexTvedt(),
        }
        # Its α² depends on the order of dependent inputs, so only the others are compared.
        importance = np.array(peer.getImportanceFactors(ot.AnalyticalResult.CLASSICAL))
        importance *= np.nan if case.correlation else 1.0
        for kind, problem in (
            ("traced", case.problem()),
            ("black box", as_black_box(case.problem())),
        ):
            index, result = index_of(problem, "form")
            own = result.design_points()[0].importance
            gaps = [
                abs(index - peer.getHasoferReliabilityIndex()),
                max(abs(index_of(problem, bq.SORM(f))[0] - value) for f, value in second.items()),
                np.abs(np.array([own[n] for n in case.marginals]) - importance).max(),
            ]
            row(
                [
                    name,
                    kind,
                    f"{index:.4f}",
                    result.calls,
                    *(f"{gap:.0e}".replace("nan", "") for gap in gaps),
                ]
            )


def against_form(wants: Callable[[str], bool], keys: range) -> None:
    header("Problem", "FORM's β", "Median gap", "Worst gap", "Worst gap in importance")
    for name in filter(wants, ONE_SMOOTH_REGION):
        problem = REFERENCES[name].problem
        form, gaps = bq.failure_probability(problem, "form", key=0), []
        exact = form.design_points()[0]
        for key in keys:
            result = bq.failure_probability(as_black_box(problem), key=key)
            point = result.design_points(exact.theta)[0]
            shares = [abs(point.importance[n] - share) for n, share in exact.importance.items()]
            gaps.append([abs(point.beta / exact.beta - 1), max(shares)])
        median, worst = np.quantile(gaps, [0.5, 1], axis=0)
        row([name, f"{exact.beta:.4f}", f"{median[0]:.2%}", f"{worst[0]:.2%}", f"{worst[1]:.3f}"])


if __name__ == "__main__":
    chosen = options(__doc__, seeds=5)
    against_openturns(chosen.wants)
    print()
    against_form(chosen.wants, chosen.keys)
