"""What the pieces of a mode say together."""

from types import SimpleNamespace

import pytest

from bqfpf.gp.system import Mode


@pytest.mark.parametrize(
    ("noises", "pieces", "is_stray"),
    [
        ((0.0, 1.7, 0.0), 3, True),
        ((0.2, 0.3), 2, False),
        ((0.0, 1e-7), 2, False),
        ((0.2,), 1, False),
        ((0.2, 0.2, 0.0, 0.0), 2, False),  # the switches have no noise
    ],
)
def test_scatter_in_only_some_pieces_is_not_the_solvers_noise(noises, pieces, is_stray):
    components = tuple(SimpleNamespace(noise=noise, slope=1.0) for noise in noises)
    assert Mode(components, pieces=pieces).has_stray_scatter == is_stray
