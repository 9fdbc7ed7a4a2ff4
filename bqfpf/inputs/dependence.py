"""How the inputs of a dict depend on each other: by correlations, or by copulas of pairs."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from bqfpf.core.errors import InputError, check_choice, suggest
from bqfpf.inputs.copula import gaussian_copula, pair_copula
from bqfpf.inputs.correlation import KINDS, Pair, Pearson, of_normal_scores
from bqfpf.inputs.intervals import Interval, parameter
from bqfpf.inputs.pair_copulas import Copula

Matrix = np.typing.ArrayLike | Sequence[Sequence[float | Interval]] | Interval
Correlation = Mapping[Pair, float | Interval] | Matrix


class Dependence:
    """`inputs` are the random inputs, in their order."""

    def __init__(
        self,
        inputs: Mapping[str, object],
        correlation: Correlation | None,
        kind: str,
        copulas: Mapping[Pair, Copula] | None,
    ) -> None:
        check_choice("correlation_kind", kind, KINDS)
        random = list(inputs)
        copulas = {} if copulas is None else copulas
        if not isinstance(copulas, Mapping) or not all(map(_is_copula, copulas.values())):
            raise InputError(
                "copula must be a dict by pairs of inputs, such as "
                f"{{('a', 'b'): bq.Copula('clayton', tau=0.4)}}, not {copulas!r}."
            )
        if not (correlation is None or isinstance(correlation, Mapping)):
            correlation = pairs_of(correlation, random)
        self.kind, self.correlation, self.copulas = kind, dict(correlation or {}), dict(copulas)
        _check_pairs("correlation", self.correlation, random)
        _check_pairs("copula", self.copulas, random)
        self._correlated = [n for n in random if any(n in pair for pair in self.correlation)]
        self.names = [*self._correlated, *(name for pair in self.copulas for name in pair)]
        for name in self.names:
            if self.names.count(name) > 1:
                raise InputError(
                    f"Input {name!r} is in a copula, and in another copula or a correlation. A "
                    "copula joins just two inputs: for three or more, use correlations alone."
                )
        self._pearson = Pearson(inputs, self.correlation) if kind == "pearson" else None

    def sample(self, marginals: dict[str, dist.Distribution]) -> None:
        """Inside a program, declare the sites of the inputs in `names`."""
        if self._correlated:
            matrix = jnp.eye(len(self._correlated))
            for pair, given in self.correlation.items():
                i, j = map(self._correlated.index, pair)
                target = jnp.asarray(parameter(f"{pair[0]}.{pair[1]}.correlation", given), float)
                if self._pearson is None:
                    entry = of_normal_scores(self.kind, target, pair)
                else:
                    entry = self._pearson.of_normal_scores(target, pair, marginals)
                matrix = matrix.at[i, j].set(entry).at[j, i].set(entry)
            gaussian_copula({name: marginals[name] for name in self._correlated}, matrix)
        for pair, copula in self.copulas.items():
            params = {
                name: jnp.asarray(parameter(f"{pair[0]}.{pair[1]}.{name}", value), float)
                for name, value in copula._params.items()
            }
            pair_copula({name: marginals[name] for name in pair}, copula.family, params)

    def notes(self) -> list[str]:
        """Sentences that say what was meant."""
        notes = [f"Correlations are {KINDS[self.kind]}."] if self.correlation else []
        for (first, second), copula in self.copulas.items():
            family = f"a {copula.family.capitalize()} copula"
            if isinstance(copula.df, int | float):
                family += f" with {copula.df:g} degrees of freedom"
            notes.append(f"{first} and {second} have {family}, given by Kendall's tau.")
        return notes


def _is_copula(thing: object) -> bool:
    return isinstance(thing, Copula)


def pairs_of(matrix: Matrix, names: Sequence[str]) -> dict[Pair, float | Interval]:
    """The entries of a correlation matrix that are not zero."""
    size = len(names)
    ends = (matrix.low, matrix.high) if isinstance(matrix, Interval) else (matrix, matrix)
    try:
        entries = [np.array(end, object) for end in ends]
        low, high = (
            np.vectorize(lambda entry, side=side: getattr(entry, side, entry), [float])(end)
            for end, side in zip(entries, ("low", "high"), strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.zeros(0)
    if not low.shape == high.shape == (size, size):
        raise InputError(
            "correlation must be a dict by pairs of inputs, such as {('a', 'b'): 0.5}, or a "
            f"{size} by {size} matrix of the random inputs {list(names)}, in that order."
        )
    for end in (low, high):
        if not (np.allclose(end, end.T) and np.allclose(np.diag(end), 1)):
            raise InputError(
                f"The correlation of {list(names)} must be symmetric, with ones on its diagonal; "
                f"got {end.tolist()}."
            )
    pairs: dict[Pair, float | Interval] = {}
    for i, j in combinations(range(size), 2):
        entry = entries[0][i, j] if low[i, j] == high[i, j] else Interval(low[i, j], high[i, j])
        if isinstance(entries[0][i, j], Interval):
            entry = entries[0][i, j]  # it may be a design variable
        if low[i, j] or high[i, j]:
            pairs[names[i], names[j]] = entry
    return pairs


def _check_pairs(setting: str, pairs: Mapping[Pair, object], random: Sequence[str]) -> None:
    for pair in pairs:
        if not (isinstance(pair, tuple) and len(set(pair)) == len(pair) == 2):
            raise InputError(f"{setting} is keyed by pairs of different inputs, not {pair!r}.")
        if pair[::-1] in pairs:
            raise InputError(f"{setting} gives the pair {pair!r} twice. Keep one.")
        for name in pair:
            if name not in random:
                raise InputError(
                    f"{setting} names {name!r}, which is no random input. {suggest(name, random)}"
                )
