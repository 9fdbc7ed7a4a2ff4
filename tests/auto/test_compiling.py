"""What a surrogate route compiles, and when. Each count needs a process of its own."""

import json
import os
import subprocess
import sys
from collections import Counter

import pytest

PROGRAM = """
import json, threading, warnings
import jax, numpy as np
import bqfpf as bq
from bqfpf.core.compiling import Program, is_tracing

compiled, forms = [], {"prepare": set(), "__call__": set()}
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: "backend_compile" in event and compiled.append(fun_name)
)

def watched(name, method):
    def call(program, *arguments):
        leaves = [leaf for leaf in jax.tree.leaves(arguments) if hasattr(leaf, "dtype")]
        form = program.__name__, *(leaf.shape for leaf in leaves if leaf.shape)
        is_ahead = threading.current_thread().name.startswith("bqfpf-compiler")
        if not is_tracing():
            forms["prepare" if is_ahead else name].add(str(form))
        return method(program, *arguments)
    setattr(Program, name, call)

for name in forms:
    watched(name, getattr(Program, name))

def analyse(family, g, method):
    inputs = {
        "a": bq.PBox(family, mean=bq.Interval(7, 8), std=0.8),
        "b": bq.normal(mean=4, std=0.6),
        "c": bq.Interval(0.0, 0.3),
    }
    result = bq.failure_probability(bq.Problem(inputs, bq.BlackBox(g)), method, key=0)
    str(result)
    found = [name.removeprefix("jit(").removesuffix(")") for name in compiled]
    compiled.clear()
    return found

warnings.simplefilter("ignore")
first = analyse(bq.lognormal, lambda a, b, c: a - b - c, "auto")
second = analyse(bq.gumbel, lambda a, b, c: a * (1 - c) - b, "auto")
wavy = lambda a, b, c: a - b - c + 0.5 * np.sin(3 * a) * np.cos(4 * b)
longer = analyse(bq.lognormal, wavy, bq.Auto(rtol=0.01, max_calls=40))
ahead, called = map(sorted, forms.values())
threads = [thread.name for thread in threading.enumerate()]
names = "first second longer ahead called threads".split()
print(json.dumps({name: globals()[name] for name in names}))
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
def test_nothing_is_compiled_in_vain_and_a_second_problem_compiles_only_its_inputs(seen):
    of_the_inputs = {"_drawn": 1, "observe": 1, "_realise": 2, "local_step": 1}
    assert Counter(seen["second"]) == of_the_inputs

    ahead = {eval(form)[0] for form in seen["ahead"]}
    assert {"search_hyperparameters", "assess", "_draw", "_appraise", "_correlations"} <= ahead
    assert {"error_terms", "_ranked"} <= ahead
    assert set(seen["ahead"]) <= set(seen["called"])
    first, longer = Counter(seen["first"]), Counter(seen["longer"])
    for name in ("search_hyperparameters", "search_extreme", "tabulate", "assess", "_appraise"):
        assert first[name] == 1, name
    for name in ("coarse_normals", "_level", "_draw", "_em_step"):  # over the box, and at one θ
        assert first[name] == 2, name
    assert first["fit_censored"] == 1  # though several threads ask for it at once
    assert longer["fit_censored"] == longer["_correlations"] == 1
    assert seen["threads"] == ["MainThread"]
