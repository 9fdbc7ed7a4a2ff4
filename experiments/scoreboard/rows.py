"""The scoreboard's rows: each is a problem, a way to analyse it, and the true answer.

They use released names alone, so that any commit can be scored.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np

import bqfpf as bq
from experiments import (
    curve_problems,
    design_problems,
    exact_problems,
    gradient_problems,
    hidden_problems,
    input_problems,
    quantile_problems,
    rough_problems,
)
from experiments.generated import generated
from experiments.references import MOMENTS, REFERENCES, as_black_box, estimates, holds
from experiments.rough_problems import Case
from models import ten_bar_design, two_variable_design


class Outcome(NamedTuple):
    calls: int
    converged: bool
    error: float  # relative and with its sign, of the worse bound
    held: list[bool]  # for each 95% interval, whether it holds the truth
    verdict: str = ""  # "right", "undecided", "false pass" or "false fail"


class Row(NamedTuple):
    group: str
    name: str
    run: Callable[[int], Outcome]  # of a seed
    short: int  # seeds in the short form
    full: int = 20


BENCHMARKS = (
    *("four-branch I", "four-branch II", "oscillator", "dome", "rare cubic", "ten-bar", "mixed"),
    *("front axle", "composite beam", "flutter"),
)
_VERDICTS = ("four-branch I", "oscillator", "rare cubic", "front axle", "column", "flag", "noise")
_GRADIENTS = (
    *("ridge, 50 inputs", "ridge, 1,000 inputs", "composite beam", "ten-bar", "two masses"),
    *("Duffing oscillator", "paraboloid, 100 inputs", "waves, 100 inputs"),
)
# Rows of the short form, in the groups that it does not run whole.
_SHORT = {
    *("ridge, 50 inputs", "ten-bar", "two masses", "sentinel, 200 inputs", "Bernoulli", "parallel"),
    *("field", "wind pressure, 0.98", "curved, interval input, 1e-4"),
    *("yearly checks", "girder, 120 outputs"),
}
# Generated problems with lower numbers have shaped the method.
_FIRST_UNSEEN = 32
# A verdict's target over the true upper bound: even in the logarithm, and on either side in turn.
_FACTORS = np.geomspace(1.5, 100, 10) ** np.resize([-1, 1], 10)
_HIGHEST_TARGET = 0.9


def _outcome(result: bq.Result, truths: Sequence[float], scale: float | None = None) -> Outcome:
    """`truths` is one value, both bounds, or the average and both bounds.

    Errors are relative to the truth, or to `scale`. A bound of zero has none.
    """
    found = {1: [result.constant], 2: result.bounds(), 3: estimates(result)}[len(truths)]
    pairs = list(zip(found, truths, strict=True))
    errors = [(e.value - truth) / (scale or abs(truth)) for e, truth in pairs[-2:] if truth]
    held = [bool(holds(*pair)) for pair in pairs]
    return Outcome(int(result.calls), bool(result.converged), float(max(errors, key=abs)), held)


def _probability(case: Callable[[], Case], seed: int, **settings: object) -> Outcome:
    problem, truths = case()
    return _outcome(bq.failure_probability(problem, bq.Auto(**settings), key=seed), truths)


def _numbered(
    family: Callable[[int], tuple[Case, str]], first: int, most: int, seed: int
) -> Outcome:
    return _probability(lambda: family(first + seed)[0], seed, max_calls=most)


def _verdict(case: Case, target: float, seed: int) -> Outcome:
    result = bq.failure_probability(case.problem, bq.Auto(max_pf=target), key=seed)
    right = "passes" if case.truths[-1] <= target else "fails"
    names = {
        "passes": "false pass",
        "fails": "false fail",
        "undecided": "undecided",
        right: "right",
    }
    upper = result.bounds().upper
    error, held = float(upper.value / case.truths[-1] - 1), bool(holds(upper, case.truths[-1]))
    return Outcome(
        int(result.calls), bool(result.converged), error, [held], names[result.verdict()]
    )


def _varied_verdict(case: Callable[[], Case], offset: int, seed: int) -> Outcome:
    upper, factor = case().truths[-1], _FACTORS[(seed + offset) % len(_FACTORS)]
    target = upper * factor if upper * factor < _HIGHEST_TARGET else upper / factor
    return _verdict(case(), target, seed)


def _failing_verdict(case: Case, seed: int) -> Outcome:
    return _verdict(case, case.truths[-1] / 1.5, seed)


@cache
def _benchmark(name: str, traced: bool = False) -> Case:
    reference = (REFERENCES | MOMENTS)[name]
    return Case(reference.problem if traced else as_black_box(reference.problem), reference.values)


def _named(name: str) -> Case:
    return rough_problems.CASES.get(name) or _benchmark(name)


def _moment(name: str, statistic: str, seed: int) -> Outcome:
    problem, truths = _benchmark(name)
    return _outcome(bq.moment(problem, statistic, key=seed), truths, truths[2] - truths[1])


def _noisy_mean(seed: int) -> Outcome:
    g = bq.BlackBox(lambda r, s: r - s**2 / 4 + 0.5 * rough_problems.scatter(r, s))
    problem = bq.Problem(rough_problems.RESISTANCE_AND_LOAD, g)
    return _outcome(bq.moment(problem, "mean", bq.Auto(max_calls=300), key=seed), [12 - 37 / 4])


def _quantile(case: quantile_problems.Case, traced: bool, seed: int) -> Outcome:
    low, high = np.array(list(case.problem.intervals.values())).T
    values = [case.exact(*theta) for theta in product(*np.linspace(low, high, 3).T)]
    problem = case.problem if traced else as_black_box(case.problem)
    return _outcome(bq.quantile(problem, case.level, key=seed), [min(values), max(values)])


def _two_variables(name: str, traced: bool, seed: int) -> Outcome:
    problem, stds, best = design_problems.OPTIMA[name]
    model = two_variable_design
    found = bq.optimize(
        problem if traced else as_black_box(problem), model.cost, model.max_pf, key=seed
    )
    truths = design_problems.true_probabilities(found.design, stds)
    held = [bool(holds(found.failure_probability[f"g{i + 1}"], truths[i])) for i in range(2)]
    return Outcome(int(found.calls), bool(found.converged), float(found.cost / best - 1), held)


def _column(seed: int) -> Outcome:
    problem, best = design_problems.column_design()
    found = bq.optimize(problem, lambda design: design["critical.mean"], 1e-4, key=seed)
    held = holds(found.failure_probability, rough_problems.load_exceeds(0.92, found.cost))
    return Outcome(
        int(found.calls), bool(found.converged), float(found.cost / best - 1), [bool(held)]
    )


def _truss(traced: bool, seed: int) -> Outcome:
    """Its optimum is not known, so the error is that of the true worst case from its target."""
    model = ten_bar_design
    problem = model.problem if traced else as_black_box(model.problem)
    found = bq.optimize(problem, model.cost, model.max_pf, key=seed)
    truth = design_problems.truss_worst_case(found.design["areas.mean"])[0]
    held = bool(holds(found.failure_probability, truth))
    return Outcome(int(found.calls), bool(found.converged), float(truth / model.max_pf - 1), [held])


def _curve(case: Callable[[], curve_problems.Case], seed: int, mean: bool = False) -> Outcome:
    """The error is the worst along it, and each place has an interval."""
    problem, at, *truths = case()
    result = (bq.moment if mean else bq.failure_probability)(problem, key=seed)
    curve, errors, held = result.curve(at), [], []
    sides = list(zip((curve.lower, curve.upper), truths, strict=True))
    for side, truth in (
        sides if len(problem.parameters) > len(problem.design_variables) else sides[1:]
    ):
        (low, high), counts = side.interval(), truth > curve_problems.LEAST
        errors += (side.value / truth - 1)[counts].tolist()
        held += ((low <= truth * (1 + 1e-12)) & (truth <= high * (1 + 1e-12)))[counts].tolist()
    return Outcome(int(result.calls), bool(result.converged), max(errors, key=abs), held)


def _girder(points: int, seed: int) -> Outcome:
    result = bq.failure_probability(curve_problems.girder_problem(points), key=seed)
    return _outcome(result, [curve_problems.GIRDER[points]])


def _girder_shares(seed: int) -> Outcome:
    """The error is that of the worst share of a span's likeliest output, as a difference."""
    result = bq.failure_probability(curve_problems.girder_problem(), key=seed)
    shares = np.array([result.shares[f"[{i}]"] for i in range(120)]).reshape(3, -1).max(axis=1)
    error = max(shares - curve_problems.GIRDER_SHARES, key=abs)
    return Outcome(int(result.calls), bool(result.converged), float(error), [])


def _input_case(name: str, black_box: bool) -> Case:
    case = input_problems.CASES[name]
    return Case(case.problem(black_box), case.truths)


def _of_black_boxes() -> Iterator[Row]:
    for name in BENCHMARKS:
        yield Row("benchmarks", name, partial(_probability, partial(_benchmark, name)), 2)
    yield Row("benchmarks", "wide cubic", partial(_moment, "wide cubic", "mean"), 2)
    for name in rough_problems.CASES:
        yield Row("rough", name, partial(_probability, partial(_named, name), max_calls=300), 2)
    heavy = partial(rough_problems.noisy, 0.7)
    yield Row("rough", "heavy noise", partial(_probability, heavy, max_calls=300), 2, 40)
    yield Row("generated", "distorted", partial(_numbered, generated, _FIRST_UNSEEN, 300), 12, 32)
    for name, case in hidden_problems.CASES.items():
        yield Row("hidden", name, partial(_probability, cache(case), max_calls=200), 1)
    least = hidden_problems.least_of_modes
    yield Row("hidden", "least of modes", partial(_numbered, least, _FIRST_UNSEEN, 200), 6, 32)
    for name in input_problems.CASES:
        run = partial(_probability, partial(_input_case, name, True))
        yield Row("inputs", name, run, int(name in _SHORT), 10)


def _with_gradients() -> Iterator[Row]:
    for name, case in (gradient_problems.CASES | gradient_problems.MISLEADING).items():
        if name in _GRADIENTS or name in gradient_problems.MISLEADING:
            run = partial(_probability, cache(case), max_calls=150)
            yield Row("gradients", name, run, int(name in _SHORT), 10)
    for name in ("ridge, 50 inputs", "frame", "frame with intervals"):
        case = cache(gradient_problems.CASES[name])
        run = partial(_probability, case, max_calls=300, gradients=False)
        yield Row("many inputs", name, run, 0, 10)


def _of_other_questions() -> Iterator[Row]:
    yield Row(
        "moments", "wide cubic, variance", partial(_moment, "wide cubic, variance", "variance"), 1
    )
    yield Row("moments", "seepage", partial(_moment, "seepage", "mean"), 0, 10)
    yield Row("moments", "noisy mean", _noisy_mean, 1)
    for name, case in quantile_problems.cases().items():
        yield Row("quantiles", name, partial(_quantile, case, False), int(name in _SHORT), 10)
        yield Row("sampled", f"quantile: {name}", partial(_quantile, case, True), 0, 10)
    for offset, name in enumerate(_VERDICTS):
        yield Row("verdicts", name, partial(_varied_verdict, partial(_named, name), offset), 1, 10)
    for name, case in hidden_problems.CASES.items():
        yield Row("verdicts", name, lambda seed, case=case: _failing_verdict(case(), seed), 0)

    def least_of_modes(seed: int) -> Outcome:
        return _failing_verdict(hidden_problems.least_of_modes(_FIRST_UNSEEN + seed)[0], seed)

    yield Row("verdicts", "least of modes", least_of_modes, 0, 32)
    for name in design_problems.OPTIMA:
        yield Row("designs", name, partial(_two_variables, name, False), 1, 10)
        yield Row("sampled", f"design: {name}", partial(_two_variables, name, True), 0, 10)
    yield Row("designs", "column", _column, 1)
    yield Row("designs", "truss", partial(_truss, False), 0, 10)
    yield Row("sampled", "design: truss", partial(_truss, True), 0, 10)


def _of_whole_responses() -> Iterator[Row]:
    cases = {
        "yearly checks": curve_problems.yearly_checks,
        "decay": curve_problems.decay,
        "decay, with an interval": partial(curve_problems.decay, reach=0.2),
        "fragility": curve_problems.fragility,
        "fragility, with an interval": partial(curve_problems.fragility, reach=5),
        "cooling": curve_problems.cooling,
    }
    for name, case in cases.items():
        run, count = partial(_curve, mean=name == "cooling"), 5 if "interval" in name else 20
        yield Row("curves", name, partial(run, case), int(name in _SHORT), count)
        yield Row("sampled", f"curve: {name}", partial(run, partial(case, True)), 0, 5)
    for points, count in ((20, 20), (170, 3), (1700, 1)):
        name = f"girder, {6 * points:,} outputs"
        yield Row("outputs", name, partial(_girder, points), int(name in _SHORT), count)
    yield Row("outputs", "girder, shares", _girder_shares, 0, 5)


def _sampled() -> Iterator[Row]:
    for name, (problem, truth) in (exact_problems.DESIGNED_ON | exact_problems.FURTHER).items():
        yield Row("sampled", name, partial(_probability, partial(Case, problem, (truth,))), 0, 10)
    for name in REFERENCES:
        if name != "flutter":  # which JAX cannot trace
            yield Row(
                "sampled", name, partial(_probability, partial(_benchmark, name, True)), 0, 10
            )
    for name in input_problems.CASES:
        run = partial(_probability, partial(_input_case, name, False))
        yield Row("sampled", f"inputs: {name}", run, 0, 10)


@cache
def rows() -> dict[str, Row]:
    """Every row, by its group and name."""
    from experiments import offline  # whose rows are built from this module's

    found = [*_of_black_boxes(), *_with_gradients(), *_of_other_questions()]
    found += [*_of_whole_responses(), *offline.rows(), *_sampled()]
    return {f"{row.group}/{row.name}": row for row in found}
