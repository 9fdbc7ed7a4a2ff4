"""The smooth problems by PC-Kriging with subset simulation. No bqfpf or JAX is imported."""

import pystra
from pystra import active_learning
from threadpoolctl import threadpool_limits

from experiments.smooth_problems import SMOOTH
from experiments.worker import Counted


def smooth(name: str, threads: int | None, seed: int) -> dict:
    model = pystra.StochasticModel()
    for label, (family, mean, std) in SMOOTH[name].inputs.items():
        model.add_variable(getattr(pystra, family.capitalize())(label, mean, std))
    g = Counted(SMOOTH[name].g)
    # Every setting is a default but this, which Pystra's manual advises with subset simulation:
    # the default rule, U > 2, goes on learning where the probability no longer changes.
    rules = active_learning.BetaBounds(consecutive=2), active_learning.BetaStability(consecutive=2)
    analysis = active_learning.ActiveLearning(
        model,
        pystra.LimitState(g),
        surrogate="pc_kriging",
        estimator=active_learning.SubsetSimulationEstimator(),
        stopping_criterion=active_learning.AllCriteria(criteria=rules),
        rng=seed,
    )
    try:
        with threadpool_limits(threads):
            result = analysis.run()
    except RuntimeError as error:  # how Pystra reports a fit that failed
        return {"failure": str(error)}
    return {"pf": result.failure_probability, "calls": g.calls, "status": result.status}
