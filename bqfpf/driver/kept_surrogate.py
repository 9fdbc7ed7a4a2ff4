"""What a result keeps of a surrogate: the model, its runs, and their detection probability."""

from dataclasses import replace

import numpy as np

from bqfpf.analysis.findings import Findings
from bqfpf.learning.detection import MATTERS, Coverage, Guard
from bqfpf.learning.surrogate import Surrogate
from bqfpf.sampling.space import Space
from bqfpf.simulators.system import System


def with_surrogate(findings: Findings, surrogate: Surrogate) -> Findings:
    return replace(
        findings,
        surrogate=surrogate.system,
        surrogate_sign=surrogate.sign,
        surrogate_offset=float(surrogate.offset),
        runs=surrogate.runs._replace(gradients=None, table_rows=None),
    )


def with_detection(findings: Findings, system: System, surrogate: Surrogate) -> Findings:
    """For a method that spends no run on it."""
    upper = findings.bounds.upper
    space = Space.at(system, upper.theta).sliced(surrogate.system)
    probability = MATTERS * np.nan_to_num(upper.value)
    guard = Guard(space, probability, surrogate.system, surrogate.margins())
    return replace(findings, detection=Coverage(guard, surrogate.runs, surrogate.inputs).detection)
