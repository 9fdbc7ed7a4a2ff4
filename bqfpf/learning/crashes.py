"""Whether runs that gave no answer lie at random among the others, or gather in one region."""

import numpy as np
from scipy.spatial.distance import cdist

from bqfpf.gp.predictive import posterior_at
from bqfpf.learning.surrogate import Surrogate

# The chance, at one look, of taking random crashes for gathered ones. A learner looks after each.
_FALSE_ALARM = 0.002
_SHUFFLES = 5000


def crashes_gather(surrogate: Surrogate, crashed: np.ndarray) -> bool:
    """A permutation test of the energy distance (Székely and Rizzo) between the two kinds of run.

    It is made on the inputs. A learner's runs crowd along the limit state, where the inputs hardly
    show which side each lies on, so for a probability it is made on the predicted sign as well.
    """
    runs = surrogate.runs
    points = np.vstack([crashed, runs.points[~np.isnan(runs.responses).any(axis=1)]])
    if len(crashed) < 2:
        return False
    views = [surrogate.inputs.standard(points)]
    if surrogate.unfitted.assumptions.signs_suffice:
        views.append(np.sign(posterior_at(surrogate.system, points).distance)[:, None])
    is_crash = np.arange(len(points)) < len(crashed)
    contrast = np.where(is_crash, 1 / is_crash.sum(), -1 / (~is_crash).sum())
    shuffled = np.random.default_rng(0).permuted(np.tile(contrast, (_SHUFFLES, 1)), axis=1)
    weights = np.vstack([contrast, shuffled])
    for view in views:
        energies = -((weights @ cdist(view, view)) * weights).sum(axis=1)
        as_large = (energies >= energies[0]) | np.isclose(energies, energies[0])
        if as_large.mean() < _FALSE_ALARM / len(views):
            return True
    return False
