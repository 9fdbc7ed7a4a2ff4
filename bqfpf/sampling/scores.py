"""From the arguments of g back to standard normal space, at one θ.

Each argument is taken as a rising function of one combination of the coordinates. That is exact for
independent inputs, the Nataf model and random fields. For other programs it is a first guess, which
a few corrections mend. Only the forward map is needed, so a run may come from anywhere.
"""

from functools import cached_property

import numpy as np

from bqfpf.sampling.space import Space

_STEP = 1e-3
_DISCRETE_STEP = 6.0  # which reaches every state that could matter
_REACH, _KNOTS = 8.0, 64  # of each argument's table
_CORRECTIONS = 10
_SLIGHT = 1e-3  # of the largest singular value: such a direction moves no argument
_BLOCK = 512
_PROJECTIONS = 4


class NormalScores:
    def __init__(self, space: Space) -> None:
        self.space = space
        loadings = self._differences(_STEP)
        is_stepped = ~loadings.any(axis=1)
        if is_stepped.any() and space.system.inputs.discrete:
            loadings[is_stepped] = self._differences(_DISCRETE_STEP)[is_stepped]
        self.is_random = loadings.any(axis=1)  # for each argument; the others are set by θ
        loadings = loadings[self.is_random]
        self.loadings = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
        is_used = self.loadings != 0
        self._are_independent = is_used.sum() == len(loadings) == is_used.any(axis=0).sum()
        # `basis` has orthonormal rows, along which some argument moves.
        self.basis = self._inverse = self.loadings
        if not self._are_independent:
            left, sizes, right = np.linalg.svd(self.loadings, full_matrices=False)
            kept = sizes > _SLIGHT * sizes[0]
            self.basis, self._inverse = right[kept], left[:, kept] / sizes[kept] @ right[kept]

    def points(self, u: np.ndarray) -> np.ndarray:
        """The forward map."""
        return np.asarray(self.space.samples(u).points)

    def _differences(self, step: float) -> np.ndarray:
        """Argument × coordinate, about the origin."""
        size, parts = self.space.dimension, []
        for start in range(0, size, _BLOCK):
            moves = step * np.eye(min(_BLOCK, size - start), size, start)
            parts.append(np.subtract(*np.split(self.points(np.vstack([moves, -moves])), 2)))
        return np.vstack(parts).T

    def within(self, u: np.ndarray, reach: float) -> np.ndarray:
        """Rows near these, in which no coordinate and no argument's own score exceeds `reach`."""
        u = u.clip(-reach, reach)
        if self._are_independent:
            return u
        for _ in range(_PROJECTIONS):
            u = ((u @ self.loadings.T).clip(-reach, reach) @ self._inverse).clip(-reach, reach)
        return u * reach / np.abs(u @ self.loadings.T).max(axis=1, keepdims=True).clip(reach)

    @cached_property
    def _tables(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each random argument: rising values, and their scores."""
        lengths = np.linspace(0, _REACH, _KNOTS)[:, None]
        u = lengths * np.ones(self.space.dimension)
        if not self._are_independent:
            signs = np.random.default_rng(0).choice([-1, 1], (8 * _KNOTS, self.space.dimension))
            u = self.within(np.tile(u, (8, 1)) * signs, _REACH)
        u = np.vstack([u, -u])
        tables = []
        columns = self.points(u)[:, self.is_random].T, self.loadings @ u.T
        for values, scores in zip(*columns, strict=True):
            # A state of a discrete input stands for all of its scores, and so for the farthest.
            order = np.argsort(-np.abs(scores), kind="stable")
            values, first = np.unique(values[order], return_index=True)
            scores = scores[order][first]
            # Where the argument depends on more than its combination, their ranks are matched.
            tables.append((values, scores if self._are_independent else np.sort(scores)))
        return tables

    def _own_scores(self, points: np.ndarray) -> np.ndarray:
        pairs = zip(points[:, self.is_random].T, self._tables, strict=True)
        return np.reshape(
            [np.interp(column, *table) for column, table in pairs], (-1, len(points))
        ).T

    def of(self, points: np.ndarray) -> np.ndarray:
        """The shortest u that gives each of these points."""
        wanted = self._own_scores(points)
        u = wanted @ self._inverse
        for _ in range(0 if self._are_independent else _CORRECTIONS):
            u = u.clip(-_REACH, _REACH)
            u += (wanted - self._own_scores(self.points(u))) @ self._inverse
        return u
