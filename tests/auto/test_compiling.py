"""What a surrogate route compiles, and when. Each count needs a process of its own."""

import json
import os
import subprocess
import sys

import pytest

PROGRAM = """
import json, threading
import jax
import bqfpf as bq

compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **__: "backend_compile" in event and compiled.append(event)
)

def analyse(family, g, method):
    inputs = {
        "a": bq.PBox(family, mean=bq.Interval(7, 8), std=0.8),
        "b": bq.normal(mean=4, std=0.6),
        "c": bq.Interval(0.0, 0.3),
    }
    result = bq.failure_probability(bq.Problem(inputs, bq.BlackBox(g)), method, key=0)
    str(result)
    return len(compiled)

# Curved, so that it needs every step of the learning.
first = analyse(bq.lognormal, lambda a, b, c: a - b - c - 0.3 * (b - 4) ** 2, "auto")
both = analyse(bq.gumbel, lambda a, b, c: a * (1 - c) - b, "auto")
print(json.dumps([first, both - first, threading.active_count()]))
"""


@pytest.fixture(scope="module")
def seen():
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.slow
def test_a_second_problem_compiles_only_its_inputs_and_no_thread_is_left(seen):
    first, second, threads = seen
    assert second <= 5 < first and threads == 1
