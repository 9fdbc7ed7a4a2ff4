import numpy as np
import pytest

from bqfpf.gp.observations import grid_step, observe, relaxed

INF = np.inf


def intervals(*responses):
    return list(zip(*observe(np.array(responses, float)), strict=True))


def test_a_repeated_value_gives_only_its_side_and_order():
    assert intervals(np.pi, -9999, -9999, np.e) == [
        (np.pi, np.pi),
        (-INF, 0),
        (-INF, 0),
        (np.e,) * 2,
    ]
    assert intervals(1, 1, -1, -1) == [(0, INF), (0, INF), (-INF, 0), (-INF, 0)]
    assert intervals(0.3, 0.7, 0.7, -0.123456)[1] == (0.3, INF)
    assert intervals(0, 0, np.e)[0] == (-INF, 0)


def test_runs_counted_as_failed_or_safe_are_signs():
    assert intervals(-INF, INF, 2.5) == [(-INF, 0), (0, INF), (2.5, 2.5)]


def test_a_rounded_zero_fails_so_the_limit_state_lies_half_a_step_above_it():
    found = intervals(0.0, 0.1, -0.3, 1.2, 0.7)
    np.testing.assert_allclose(
        found, [(-0.1, 0), (0, 0.1), (-0.4, -0.3), (1.1, 1.2), (0.6, 0.7)], atol=1e-12
    )


@pytest.mark.parametrize("seed", range(20))
def test_a_grid_is_found_and_keeps_every_sign(seed):
    random = np.random.default_rng(seed)
    unit = 10 ** random.uniform(-6, 6)
    smooth, step = unit * random.normal(1, 2, 30), unit * random.uniform(0.02, 1)
    rounded = unit * random.normal() - step * np.round(smooth / step)
    assert grid_step(smooth) == 0
    assert grid_step(rounded) == pytest.approx(step)
    seen = observe(rounded)
    assert (seen.failed == (rounded <= 0)).all() and (seen.low >= 0)[rounded > 0].all()


def test_dropped_values_keep_their_sign_and_cost_evidence():
    kept, cost = relaxed(observe(np.array([-1e6, -np.e, np.pi])), (100.0, INF))
    assert list(zip(*kept, strict=True)) == [(-INF, 0), (-np.e, -np.e), (np.pi, np.pi)]
    assert cost < -np.log(1e6)
