"""Many Markov chains side by side, within one level of g."""

from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bqfpf.core.arrays import ArrayKind
from bqfpf.core.compiling import compiled_quickly
from bqfpf.core.limit_state import Calls, LimitState
from bqfpf.mcmc.proposals import Proposal

FIRST_STEP_SIZE = 0.6  # about 1/β of the first levels; adaptation goes on from there


class ChainState(NamedTuple, Generic[ArrayKind]):
    """Where a chain is."""

    position: ArrayKind
    margin: ArrayKind  # g there


class StepInfo(NamedTuple):
    """What happened in one step of a chain."""

    accepted: Array
    proposed: ChainState


def transition(
    g: LimitState,
    proposal: Proposal,
    noise: Array,
    chains: ChainState,
    level: Array,
    step_size: Array,
) -> tuple[ChainState, StepInfo, Calls]:
    """One step of every chain."""
    trial, calls = proposal.move(g, noise, chains.position, level, step_size)
    margins, more = g.evaluate(trial)
    chains, info = _decided(chains, ChainState(trial, margins), level)
    return chains, info, calls.plus(more)


@compiled_quickly
def _decided(chains: ChainState, proposed: ChainState, level: Array) -> tuple[ChainState, StepInfo]:
    accepted = proposed.margin <= level
    position = jnp.where(accepted[:, None], proposed.position, chains.position)
    margin = jnp.where(accepted, proposed.margin, chains.margin)
    return ChainState(position, margin), StepInfo(accepted, proposed)


@compiled_quickly
def _adapted(step_size: Array, accepted: Array, target: float, done: Array) -> Array:
    """A Robbins-Monro step towards the target rate of acceptance."""
    factor = jnp.exp((accepted.mean(dtype=float) - target) / jnp.sqrt(1.0 + done))
    return jnp.minimum(step_size * factor, jnp.pi / 2)


def run_chains(
    g: LimitState,
    proposal: Proposal,
    noise: Array,
    seeds: ChainState,
    level: Array,
    step_size: Array,
) -> tuple[tuple[ChainState, Array], Calls]:
    """One new state for each row of `noise`, round after round, and the adapted step size."""
    rounds = noise.reshape(-1, len(seeds.margin), noise.shape[1])
    Carry = tuple[ChainState, Array, Calls]

    def one_round(carry: Carry, done: Array) -> tuple[Carry, ChainState]:
        chains, step_size, calls = carry
        chains, info, more = transition(g, proposal, rounds[done], chains, level, step_size)
        step_size = _adapted(step_size, info.accepted, proposal.acceptance, done)
        return (chains, step_size, calls.plus(more)), chains

    start = seeds, step_size, Calls.none(g.dimension)
    (_, step_size, calls), visited = g.scan(one_round, start, np.arange(len(rounds)))
    visited = ChainState(visited.position.reshape(-1, g.dimension), visited.margin.ravel())
    return (visited, step_size), calls
