"""bqfpf's side of the rows that run in a worker. The release runs this file too."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import jax

import bqfpf as bq
from experiments import cantilever
from experiments.references import REFERENCES
from experiments.rough_problems import TWO_MASSES, two_masses
from experiments.smooth_problems import SMOOTH, Marginal
from experiments.subset import PROBLEMS
from experiments.worker import Counted

UNREACHABLE_RTOL = 1e-6
AXLE = REFERENCES["front axle"].problem


def axle_bounds(key: int) -> list[float]:
    return [bound.value for bound in bq.failure_probability(AXLE, key=key).bounds()]


def subset(name: str, samples: int, key: int) -> float:
    method = bq.ASI(bq.SubsetSimulation(samples))
    return bq.failure_probability(PROBLEMS[name][0], method, key=key).constant.value


def held_two_masses(calls: int, must_spend: bool, key: int) -> dict:
    inputs = {name: bq.lognormal(mean=mean, std=std) for name, (mean, std) in TWO_MASSES.items()}
    g = Counted(two_masses)
    method = bq.Auto(rtol=UNREACHABLE_RTOL if must_spend else bq.Auto().rtol, max_calls=calls)
    result = bq.failure_probability(bq.Problem(inputs, bq.BlackBox(g)), method, key=key)
    return {"pf": result.constant.value, "calls": g.calls}


def first_problem() -> bq.Problem:
    inputs = {
        "resistance": bq.PBox(bq.lognormal, mean=bq.Interval(7, 8), cov=0.1),
        "load": bq.gumbel(mean=4.5, std=0.6),
        "wear": bq.Interval(0.0, 0.1),
    }
    return bq.Problem(
        inputs, bq.BlackBox(lambda resistance, load, wear: resistance * (1 - wear) - load)
    )


def second_problem() -> bq.Problem:
    """As many inputs, intervals and modes as the first, and nothing else in common."""
    inputs = {
        "strength": bq.PBox(bq.normal, mean=bq.Interval(290, 310), std=25),
        "force": bq.weibull(mean=2000, std=300),
        "area": bq.Interval(9.5, 10.5),
    }
    return bq.Problem(inputs, bq.BlackBox(lambda strength, force, area: strength - force / area))


@contextmanager
def compilations() -> Iterator[Counter]:
    """How often each program is compiled meanwhile, by name."""
    programs = Counter()

    def listen(event: str, seconds: float, **details: object) -> None:
        if event.endswith("/backend_compile_duration"):
            programs[str(details["fun_name"]).removeprefix("jit(").removesuffix(")")] += 1

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield programs
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def programs_compiled(second: bool, key: int) -> dict:
    """From building the problem to its summary."""
    with compilations() as programs:
        result = bq.failure_probability(second_problem() if second else first_problem(), key=key)
        str(result)
    return {"programs": programs, "calls": result.calls}


def distribution(marginal: Marginal) -> object:
    if marginal.family == "uniform":
        reach = 3**0.5 * marginal.std
        return bq.uniform(low=marginal.mean - reach, high=marginal.mean + reach)
    return getattr(bq, marginal.family)(mean=marginal.mean, std=marginal.std)


@cache  # a warm run is of the same Problem
def smooth_black_box(name: str) -> tuple[bq.Problem, Counted]:
    inputs = {label: distribution(marginal) for label, marginal in SMOOTH[name].inputs.items()}
    g = Counted(SMOOTH[name].g)
    return bq.Problem(inputs, bq.BlackBox(g)), g


def smooth(name: str, key: int) -> dict:
    problem, g = smooth_black_box(name)
    before = g.calls
    with compilations() as programs:
        result = bq.failure_probability(problem, key=key)
        pf = result.constant.value
    status = "converged" if result.converged else "not converged"
    return {"pf": pf, "calls": g.calls - before, "status": status, "programs": programs}


def cantilever_bounds(modes: list[str], key: int) -> dict:
    inputs = {}
    for name, std in cantilever.STDS.items():
        if name in cantilever.MEAN_INTERVALS:
            mean = bq.Interval(*cantilever.MEAN_INTERVALS[name])
            inputs[name] = bq.PBox(bq.normal, mean=mean, std=std)
        else:
            inputs[name] = bq.normal(mean=cantilever.MEANS[name], std=std)
    g = Counted(lambda **values: cantilever.margins(modes, values))
    result = bq.failure_probability(bq.Problem(inputs, bq.BlackBox(g)), key=key)
    return {"bounds": [bound.value for bound in result.bounds()], "calls": g.calls}
