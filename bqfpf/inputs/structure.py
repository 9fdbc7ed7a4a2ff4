"""How each parameter acts: through a density, by moving a support, or straight on g."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.sparse.csgraph import connected_components

from bqfpf.core.compiling import compiled_quickly
from bqfpf.inputs.program import Inputs


class Block(NamedTuple):
    """Parameters that share terms of the log density with each other and with no others."""

    parameters: tuple[int, ...]
    terms: tuple[int, ...]


class Structure(NamedTuple):
    direct: tuple[int, ...]  # reach g without passing through a density
    moving: tuple[int, ...]  # move the end of a support
    blocks: tuple[Block, ...]
    jumping: tuple[int, ...] = ()  # change the value that a discrete input has at some u

    @property
    def by_density_alone(self) -> bool:
        """Whether a density ratio carries samples from one θ to any other."""
        return not (self.direct or self.moving)


def structure_of(inputs: Inputs, arguments: Sequence[str]) -> Structure:
    box = inputs.box
    if not box.free.any():
        return Structure((), (), ())
    random = np.random.default_rng(0)
    probes = 24
    u = random.normal(size=(probes, inputs.dimension)) * np.linspace(0.3, 2, probes)[:, None]
    base = box.at(random.uniform(size=(probes, box.size)))
    # Row j + 1 moves parameter j alone, to either end in turn.
    ends = box.at(np.arange(probes)[:, None] % 2)
    moved = np.eye(box.size + 1, box.size, -1, dtype=bool)
    thetas = np.where(moved, ends[:, None], base[:, None])

    def observe(u: jax.Array, thetas: jax.Array) -> tuple[jax.Array, ...]:
        x = inputs.sample(u, thetas[0])

        def at(theta: jax.Array) -> tuple[jax.Array, ...]:
            values = inputs.replay(x, theta).values
            seen = [values[name].ravel() for name in arguments]
            return jax.numpy.concatenate(seen), inputs.support(x, theta), inputs.log_terms(x, theta)

        return jax.vmap(at)(thetas)

    def changes(seen: np.ndarray) -> np.ndarray:
        seen = np.asarray(seen).reshape(probes, box.size + 1, -1)
        same = np.isclose(seen[:, 1:], seen[:, :1], rtol=1e-13, atol=0, equal_nan=True)
        return ~same.all(axis=0) & box.free[:, None]

    values, supports, terms = map(changes, compiled_quickly(jax.vmap(observe))(u, thetas))
    direct = np.array(values.any(axis=1))
    # A branch that no probe took still shows in the program's graph.
    for name in _reaching(inputs, arguments):
        members = inputs.intervals.split(np.arange(box.size))[name].ravel()
        if not direct[members].any():
            direct[members] = box.free[members]

    labels = connected_components(terms @ terms.T, directed=False)[1]
    groups = [(labels == label) & terms.any(axis=1) for label in np.unique(labels)]
    blocks = [Block(_where(g), _where(terms[g].any(axis=0))) for g in groups if g.any()]
    jumping = _where(_behind_discrete(inputs) & box.free)
    return Structure(_where(direct), _where(supports.any(axis=1)), tuple(blocks), jumping)


def _where(flags: np.ndarray | np.bool_) -> tuple[int, ...]:
    return tuple(map(int, np.flatnonzero(flags)))


def _behind_discrete(inputs: Inputs) -> np.ndarray:
    def drawn(parameters: dict[str, jax.Array], u: jax.Array) -> list[jax.Array]:
        values = inputs.draw(u, parameters).values
        return [values[name] for name in inputs.discrete]

    return inputs.intervals.flags(_sources(inputs, drawn) if inputs.discrete else ())


def _reaching(inputs: Inputs, arguments: Sequence[str]) -> set[str]:
    """The intervals with a path to an argument of g that passes through no sample site."""

    def seen(parameters: dict[str, jax.Array], x: jax.Array) -> list[jax.Array]:
        values = inputs.replay(x, parameters).values
        return [values[name] for name in arguments]

    return _sources(inputs, seen)


def _sources(
    inputs: Inputs, function: Callable[[dict[str, jax.Array], jax.Array], list[jax.Array]]
) -> set[str]:
    """The intervals that reach the output of a function of them and of a sample, in its graph."""
    parameters = inputs.intervals.split(inputs.box.centre)
    return set().union(*_behind_each(function, parameters, np.zeros(inputs.dimension)))


def dependent_sites(inputs: Inputs) -> list[str]:
    """List the sample sites whose value may follow from another's standard normal value too."""
    names = list(inputs.samples.shapes)

    def drawn(scores: dict[str, jax.Array], theta: jax.Array) -> list[jax.Array]:
        values = inputs.draw(scores, theta).values
        return [values[name] for name in names]

    sources = _behind_each(drawn, inputs.samples.split(np.zeros(inputs.dimension)), inputs.box.low)
    return [name for name, behind in zip(names, sources, strict=True) if behind - {name}]


def _behind_each(
    function: Callable[[dict[str, jax.Array], jax.Array], list[jax.Array]],
    named: dict[str, np.ndarray],
    other: np.ndarray,
) -> list[set[str]]:
    """Find the named arguments that reach each output of a function, in its graph."""
    graph = jax.make_jaxpr(function)(named, other).jaxpr
    sources = {id(var): {name} for var, name in zip(graph.invars, sorted(named), strict=False)}

    def behind(variables: Sequence[object]) -> set[str]:
        return set().union(*(sources.get(id(var), ()) for var in variables))

    for equation in graph.eqns:
        sources.update({id(var): behind(equation.invars) for var in equation.outvars})
    return [behind([var]) for var in graph.outvars]
