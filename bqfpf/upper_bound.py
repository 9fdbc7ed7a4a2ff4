"""The upper bound over the intervals, for a design loop of the user's own."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.api import checked
from bqfpf.core.compiling import is_tracing, make_room
from bqfpf.core.errors import InputError, SimulatorError
from bqfpf.core.randomness import as_key
from bqfpf.driver.response import Response
from bqfpf.methods.scope import check_scope
from bqfpf.optimization.rivals import Rivals, WorstCase
from bqfpf.problem import Problem
from bqfpf.sampling.sampler import Sampler, check_sampler
from bqfpf.sampling.space import Space
from bqfpf.simulators.runner import Runner
from bqfpf.simulators.system import System


def worst_case(
    problem: Problem, sampler: Sampler, *, key: int | Array, state: Rivals | None = None
) -> tuple[WorstCase, Rivals]:
    """The highest failure probability over the intervals, as a pure function.

    It works under `jit`, `vmap` and `grad`. The derivative of `.value` reaches all that the problem
    closes over, such as a pytree of design variables, and is taken at the worst θ. Under a
    transformation, NaN takes the place of an error, as in `bq.estimate`.

    The search climbs from several starts, and can miss a narrow peak. Each call looks for new worst
    cases, and climbs again from those in `state`, so that a design cannot learn to please one θ.

    Args:
        problem: with a g that JAX can differentiate. It may be built inside the transformed
            function, and has no `Design` or `Sweep`.
        sampler: `MonteCarlo`, `ImportanceSampling`, `SubsetSimulation` or `LineSampling`.
        key: a seed or a JAX key. Give each step of a loop its own.
        state: from the last call, for a problem with the same intervals. None is short for
            `worst_case_state(problem)`.

    Returns:
        An `Estimate`, whose `.at` is the worst θ by name, and the state: a pytree of fixed shapes
        that holds the rival worst cases. The standard error includes the doubt over which of them
        is worst.

    Example:
        >>> def upper(capacity):
        ...     load = bq.PBox(bq.normal, mean=bq.Interval(0, 0.5), std=1)
        ...     problem = bq.Problem({"load": load}, lambda load: capacity - load)
        ...     found, state = bq.worst_case(problem, bq.ImportanceSampling(), key=0)
        ...     return found.value, found.at
        >>> slope, at = jax.jit(jax.grad(upper, has_aux=True))(4.0)
        >>> bool(slope < 0), float(at["load.mean"])
        (True, 0.5)
    """
    system, jax_key = checked(problem, pure=True)._system, as_key(key)
    check_sampler(sampler)
    check_scope(sampler, system)
    _check_searchable(system)
    found, rivals, calls = problem._worst_case(sampler, _rivals(system, state), jax_key)
    if not is_tracing():
        make_room()
        theta = system.box.at(np.asarray(rivals.places[0]))
        Response(Runner(system), Space.at(system, theta)).book(jax.device_get(calls))
        if jnp.isnan(found.value):
            raise SimulatorError(
                "g returned NaN, or an input was not valid, at a θ that the search tried. Mend g, "
                "narrow the intervals, or say what such a run counts as with on_error."
            )
    return found, rivals


def worst_case_state(problem: Problem) -> Rivals:
    """The state of `worst_case` before its first call.

    It has the shapes of every later one, so a loop that starts from it is compiled once, and can
    be a `lax.scan`.

    Args:
        problem: only its intervals matter.

    Example:
        >>> load = bq.PBox(bq.normal, mean=bq.Interval(0, 0.5), std=1)
        >>> state = bq.worst_case_state(bq.Problem({"load": load}, lambda load: 3 - load))
    """
    return jax.tree.map(jnp.asarray, Rivals.none(checked(problem, pure=True)._system.box))


def _check_searchable(system: System) -> None:
    if names := system.box.design_names:
        raise InputError(
            f"{list(names)} are chosen or swept, so no bound is taken over them. Build the problem "
            "from their values, inside the function that you differentiate, or use bq.optimize."
        )
    if system.model.black_box is not None:
        raise InputError(
            "g is a black box, or JAX cannot trace it, so its worst case is no pure function. "
            "Write g with jax.numpy, or use bq.failure_probability or bq.optimize."
        )


def _rivals(system: System, state: Rivals | None) -> Rivals:
    fresh = Rivals.none(system.box)
    if state is None:
        return fresh
    if not isinstance(state, Rivals) or jnp.shape(state.places) != fresh.places.shape:
        raise InputError(
            "state must be None, or the second thing that bq.worst_case returned for a problem "
            f"with the parameters {list(system.box.names)}. Use jax.vmap for many states."
        )
    return state
