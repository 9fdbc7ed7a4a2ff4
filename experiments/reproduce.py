"""What the scripts of the five papers share: their tables, and their kinds of figure."""

import argparse
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

import bqfpf as bq
from experiments.references import MOMENTS, REFERENCES, estimates, holds, index_error, score
from experiments.table import header, row


class Case(NamedTuple):
    problem: str
    label: str
    method: Any
    calls: int | None = None  # the paper's


def reproduce(paper: str, cases: Iterable[Case], chosen: argparse.Namespace) -> None:
    """Medians over the seeds. The first seed also gives the indices and the figures."""
    titles = "Calls", "Paper's", "Constant", "C.o.v.", "Lower", "Upper", "Errors", "Indices", "Held"
    header("Problem", "Method", *titles)
    first, alone = {}, {}
    for name, label, method, calls in cases:
        if not chosen.wants(f"{name} {label}"):
            continue
        reference = (REFERENCES | MOMENTS)[name]
        verb = bq.moment if name in MOMENTS else bq.failure_probability
        results = [verb(reference.problem, method=method, key=key) for key in chosen.keys]
        errors, held = score(results, reference.values_for(label))
        values = np.median([[e.value for e in estimates(r)] for r in results], axis=0)
        spent, cov = np.median([(r.calls, r.constant.cov) for r in results], axis=0)
        known = reference.first and not reference.is_local(label)
        indices = f"{np.median([index_error(r, reference) for r in results]):.3f}" if known else ""
        constant, lower, upper = (f"{value:.3g}" for value in values)
        cells = [f"{spent:,.0f}", f"{calls:,}" if calls else "", constant, f"{cov:.3f}"]
        row([name, label, *cells, lower, upper, " ".join(errors), indices, held])
        first[name, label] = results[0]
        alone[name, label] = sum(holds(r.constant, reference.values_for(label)[0]) for r in results)
    print()
    header("Problem", "Method", "Constant held", "Largest indices of first and second order")
    for (name, label), result in first.items():
        indices = sorted((result.sobol().first | result.sobol().second).items(), key=_falling)[:6]
        largest = "; ".join(f"{key} {index}" for key, index in indices)
        row([name, label, f"{alone[name, label]}/{chosen.seeds}", largest])
        result.plot(chosen.out / paper / f"{name} {label}".replace(",", "").replace(" ", "-"))
    print(f"\nThe figures are in {chosen.out / paper}")


def _falling(pair: tuple[Any, bq.Estimate]) -> float:
    return -pair[1].value
