"""The smooth alternatives among which a minimum, a maximum or an absolute value chooses."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bqfpf.core.limits import OUTPUTS


class Branches(NamedTuple):
    """A value, and along a first axis the alternatives, of which it is one."""

    value: np.ndarray
    alternatives: np.ndarray
    labels: np.ndarray  # of the row of a table that each comes from, or empty

    @classmethod
    def plain(cls, value: ArrayLike, labels: ArrayLike = "") -> "Branches":
        value = np.asarray(value, float)
        return cls(value, value[None], np.broadcast_to(labels, value.shape)[None])

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Branches":
        """Through a smooth function that acts on each element."""
        return Branches(function(self.value), function(self.alternatives), self.labels)

    def at(self, index: tuple[int, ...]) -> "Branches":
        of_each: tuple[slice | int, ...] = (slice(None), *index)
        return Branches(self.value[index], self.alternatives[of_each], self.labels[of_each])

    def absolute(self) -> "Branches":
        return Branches.among(abs(self.value), [self, self.mapped(np.negative)])

    def reduced(self, value: np.ndarray) -> "Branches":
        """As the one of all its elements that has this value."""
        return Branches(value, self.alternatives.ravel(), self.labels.ravel())

    @classmethod
    def among(cls, value: np.ndarray, options: Sequence["Branches"]) -> "Branches":
        parts = [option._broadcast(np.shape(value)) for option in options]
        return cls(value, *(np.concatenate(part) for part in zip(*parts, strict=True)))

    def joined(self, other: "Branches", operator: Callable[..., np.ndarray]) -> "Branches":
        """Each alternative with each of the other's, or where those are too many, its value."""
        value = operator(self.value, other.value)
        if len(self.labels) * len(other.labels) * np.size(value) > OUTPUTS.most:
            if len(self.labels) < len(other.labels):
                return Branches.plain(self.value)._with(other, operator, value)
            other = Branches.plain(other.value)
        return self._with(other, operator, value)

    def _with(
        self, other: "Branches", operator: Callable[..., np.ndarray], value: np.ndarray
    ) -> "Branches":
        shape = np.shape(value)
        (own, labels), (theirs, their_labels) = self._broadcast(shape), other._broadcast(shape)
        labels = np.where(labels[:, None] != "", labels[:, None], their_labels)
        pairs = operator(own[:, None], theirs)
        return Branches(value, pairs.reshape(-1, *shape), labels.reshape(-1, *shape))

    def _broadcast(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        count, spare = len(self.labels), (1,) * (len(shape) - np.ndim(self.value))
        parts = (part.reshape(count, *spare, *part.shape[1:]) for part in self[1:])
        return [np.broadcast_to(part, (count, *shape)) for part in parts]
