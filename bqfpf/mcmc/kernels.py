"""The kernels of subset simulation, for one chain and any function g."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from bqfpf.core.errors import InputError
from bqfpf.core.limit_state import MOST_ROWS, TracedLimitState
from bqfpf.mcmc.chains import FIRST_STEP_SIZE, ChainState, StepInfo, transition
from bqfpf.mcmc.proposals import PROPOSALS, Proposal


class MarkovKernel(Protocol):
    """Leaves the standard normal distribution, cut to g(u) <= level, as it is.

    Both methods are pure: use `jax.lax.scan` for many steps, and `jax.vmap` for many chains.
    """

    def init(self, u: ArrayLike) -> ChainState:
        """The state at u. A chain that starts outside the level waits for a move into it."""

    def step(self, key: Array, state: ChainState) -> tuple[ChainState, StepInfo]:
        """The next state, and what was proposed."""


@dataclass(frozen=True, eq=False)
class _Kernel:
    proposal: Proposal
    g: Callable[[Array], ArrayLike]
    level: ArrayLike
    step_size: ArrayLike

    def __post_init__(self) -> None:
        if not callable(self.g):
            raise InputError(f"g must be a function of a standard normal vector, not {self.g!r}.")
        if jnp.ndim(self.level) or (isinstance(self.level, float) and math.isnan(self.level)):
            raise InputError(f"level must be one number, not {self.level!r}.")
        if isinstance(self.step_size, numbers.Real) and not 0 < self.step_size <= math.pi / 2:
            raise InputError(f"step_size is an angle in (0, π/2], not {self.step_size!r}.")

    def _limit_state(self, u: Array) -> TracedLimitState:
        def modes(w: Array) -> tuple[Array, Array]:
            return jnp.ravel(jnp.asarray(self.g(w.reshape(u.shape)), float)), jnp.array(True)

        return TracedLimitState(Partial(modes), None, u.size, "safe", MOST_ROWS, False)

    def init(self, u: ArrayLike) -> ChainState:
        u = jnp.asarray(u, float)
        return ChainState(u, self._limit_state(u).margin_and_fault(u.ravel())[0])

    def step(self, key: Array, state: ChainState) -> tuple[ChainState, StepInfo]:
        u, g = state.position, self._limit_state(state.position)
        if self.proposal.uses_gradient and not g.has_gradient:
            raise InputError("hmc needs a g that JAX can differentiate. Use pcn.")
        noise = jax.random.normal(key, (1, self.proposal.normals(u.size)))
        chains = ChainState(u.reshape(1, -1), state.margin[None])
        level, step_size = jnp.asarray(self.level, float), jnp.asarray(self.step_size, float)
        chains, info, _ = transition(g, self.proposal, noise, chains, level, step_size)

        def only(rows: ChainState) -> ChainState:
            return ChainState(rows.position.reshape(u.shape), rows.margin[0])

        return only(chains), StepInfo(info.accepted[0], only(info.proposed))


def hmc(
    g: Callable[[Array], ArrayLike], level: ArrayLike, *, step_size: ArrayLike = FIRST_STEP_SIZE
) -> MarkovKernel:
    """Hamiltonian Monte Carlo, with one bounce off the boundary g(u) = level.

    The flow of a standard normal is a rotation, so there is no integration error. A step costs
    two calls of g and one of its gradient. Of the three kernels it mixes fastest.

    Args:
        g: a JAX function of one standard normal array. Of several values the least counts, and a
            NaN counts as infinite.
        level: the target is the standard normal distribution where g(u) <= level.
        step_size: the angle turned before the bounce, and again after it, in (0, π/2].

    Returns:
        A kernel with `init(u)`, and `step(key, state)`, which gives `(state, info)`.

    Example:
        >>> kernel = bq.mcmc.hmc(lambda u: 3 - u[0], 0.0)
        >>> state, info = kernel.step(jax.random.key(0), kernel.init(jnp.array([3.5, 0.0])))
        >>> bool(state.position[0] >= 3)
        True
    """
    return _Kernel(PROPOSALS["hmc"], g, level, step_size)


def pcn(
    g: Callable[[Array], ArrayLike], level: ArrayLike, *, step_size: ArrayLike = FIRST_STEP_SIZE
) -> MarkovKernel:
    """Preconditioned Crank-Nicolson, also known as conditional sampling.

    It proposes cos(step_size) u + sin(step_size) ξ, with ξ standard normal. A step costs one call
    of g and no gradient, and the rate of acceptance does not fall with the dimension.

    Args:
        g: a JAX function of one standard normal array, as for `hmc`.
        level: the target is the standard normal distribution where g(u) <= level.
        step_size: an angle in (0, π/2]. About 1/β suits a level with reliability index β.

    Returns:
        A kernel with `init(u)`, and `step(key, state)`, which gives `(state, info)`.

    Example:
        >>> kernel = bq.mcmc.pcn(lambda u: 3 - u[0], 0.0, step_size=0.3)
        >>> state, info = kernel.step(jax.random.key(0), kernel.init(jnp.array([3.5, 0.0])))
    """
    return _Kernel(PROPOSALS["pcn"], g, level, step_size)


def mmh(g: Callable[[Array], ArrayLike], level: ArrayLike) -> MarkovKernel:
    """Modified Metropolis-Hastings (Au and Beck, 2001).

    Each coordinate tries a uniform step within ±1 on its own. A step costs one call of g.

    Args:
        g: a JAX function of one standard normal array, as for `hmc`.
        level: the target is the standard normal distribution where g(u) <= level.

    Returns:
        A kernel with `init(u)`, and `step(key, state)`, which gives `(state, info)`.

    Example:
        >>> kernel = bq.mcmc.mmh(lambda u: 3 - u[0], 0.0)
        >>> state, info = kernel.step(jax.random.key(0), kernel.init(jnp.array([3.5, 0.0])))
    """
    return _Kernel(PROPOSALS["mmh"], g, level, FIRST_STEP_SIZE)
