"""The programs of a surrogate's next padded size, compiled while it is still filling this one."""

from functools import partial

import jax
import numpy as np

from bqfpf.core.ahead import ahead
from bqfpf.gp.beliefs import prepare_system
from bqfpf.gp.censored import fit_censored
from bqfpf.gp.data import padded_rows
from bqfpf.gp.observations import exact
from bqfpf.gp.selection import Inputs, Model, Runs
from bqfpf.gp.system import Mode, SystemGP
from bqfpf.learning.batches import CANDIDATES
from bqfpf.learning.robust import RobustKriging
from bqfpf.learning.surrogate import Surrogate

_NEARLY_FULL = 0.7  # the rest takes about as long to learn as the next size does to compile


def prepare_growth(surrogate: Surrogate, budget: float) -> None:
    """For a surrogate that is far from its tolerance, and may take `budget` runs in all."""
    model, points = surrogate.modes[0].model, surrogate.points
    size = padded_rows(len(points))
    if isinstance(model, RobustKriging) and len(points) >= _NEARLY_FULL * size and budget > size:
        more = np.resize(points, (size + 1, points.shape[1]))
        task = partial(_prepare, model.inputs, more, model.contenders[0], len(surrogate.modes))
        ahead(task, "growth", more.shape, len(surrogate.modes))


def _prepare(inputs: Inputs, points: np.ndarray, model: Model, modes: int) -> None:
    runs = Runs(inputs, points, exact(np.ones(len(points))), None)
    fitted = fit_censored.prepare(*runs.arguments(model.choice, model), 0, 1.0)
    component = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), fitted.component)
    prepare_system(SystemGP.of([Mode((component,))] * modes), CANDIDATES)
