import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bqfpf as bq

LOAD = bq.PBox(bq.normal, mean=bq.Interval(0, 0.5), std=1)
PROBLEM = bq.Problem({"x": LOAD}, lambda x: 1.5 - x)
METHOD = bq.ASI(bq.MonteCarlo(600))


def results_of(keys, method=METHOD):
    return [bq.failure_probability(PROBLEM, method, key=key) for key in keys]


def test_results_stack_and_each_keeps_its_own_numbers():
    results = results_of(range(3))
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)
    values, constants = jax.vmap(lambda r: (r([0.2]), r.constant.value))(stack)
    np.testing.assert_allclose(values, [result([0.2]) for result in results], rtol=1e-12)
    np.testing.assert_allclose(stack([0.2]), values, rtol=1e-12)
    assert constants.tolist() == [result.constant.value for result in results]
    assert len(set(values.tolist())) == 3 and stack.calls.tolist() == [600] * 3
    assert jax.tree.map(lambda leaf: leaf[2], stack).bounds() == results[2].bounds()
    for ask in (stack.bounds, lambda: jax.vmap(lambda r: r.bounds().upper.value)(stack)):
        with pytest.raises(bq.InputError, match="stack of results"):
            ask()


def test_a_compiled_function_never_answers_with_another_results_record():
    same, upper = jax.jit(lambda r: r), jax.jit(lambda r: r.bounds().upper.value)
    results = results_of([10, 11])
    for result in results:
        assert same(result).bounds() == result.bounds()
    for result in results:
        assert upper(result) == result.bounds().upper.value


@pytest.mark.slow
def test_samples_of_unequal_length_are_padded():
    results = results_of(range(6), bq.ASI(bq.MonteCarlo(9450)))  # about 1,024 failures
    assert len({len(result._estimator.weighted_sum.terms) for result in results}) == 2
    stack = bq.Result.stack(results)
    np.testing.assert_allclose(stack([0.2]), [result([0.2]) for result in results], rtol=1e-12)
    np.testing.assert_allclose(stack.std([0.2]), [r.std([0.2]) for r in results], rtol=1e-9)


def test_results_of_other_methods_are_refused():
    with pytest.raises(bq.InputError, match="one Problem object, method and quantity"):
        bq.Result.stack([*results_of([0]), *results_of([0], bq.NISS("local", METHOD.sampler))])
