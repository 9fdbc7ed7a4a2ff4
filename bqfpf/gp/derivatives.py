"""Gradients as rows of a GP (gradient-enhanced kriging), along a few directions.

The rows are a choice among all that the runs gave, so their number does not grow with the inputs.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bqfpf.core.batching import pad, padded_size
from bqfpf.gp.data import Data
from bqfpf.gp.inputs import Inputs
from bqfpf.gp.subspace import MOST_DIRECTIONS, Subspace, active_subspace

_MOST_UNKNOWN = 8  # inputs without a derivative, beside the directions of those with one
_ROWS = 384  # a fit costs the cube of its rows, and a prediction the square
_LARGE_REMAINDER = 0.2**2  # it then sets the error, and half the rows do as well
# Standard deviations of the squared distance from the centre. Weights that differ among ordinary
# runs would select on their remainders.
_TYPICAL = 3.5
_BESIDE = 0.06  # in each input's spread
_UNKNOWN_VARIATION = 0.1  # assumed of an input without a derivative, until the fit moves it
# Of the remainder, which is a mean squared gradient, the share that is a value's variance (that of
# a quadratic is half), and the share that is a derivative's along one of the directions.
_OF_A_VALUE, _OF_A_DERIVATIVE = 0.5, 0.15
_FLATTEST = 1e-10  # of the greatest variation


class Layout(NamedTuple):
    """The rows of a GP. Those of values come last, one for each run."""

    data: Data
    runs: np.ndarray  # of each row
    varies: np.ndarray  # flags for the coordinates
    length_offsets: np.ndarray
    derivatives: np.ndarray | None = None
    # What the directions that are left out add, as standard deviations in the units of g: to each
    # row, and to a value at the limit state.
    scatter: np.ndarray | float = 0.0
    remainder: float = 0.0


def differentiated_inputs(inputs: Inputs, gradients: np.ndarray) -> np.ndarray:
    """Flags for the inputs that vary, and whose derivative most gradients hold."""
    given = np.isfinite(gradients) & inputs.varies
    return given.any(axis=0) & (given.sum(axis=0) >= given.any(axis=1).sum() / 2)


@dataclass(frozen=True, eq=False)
class Gradients:
    """Those of one response. They hold NaN for what is not known."""

    inputs: Inputs
    points: np.ndarray
    gradients: np.ndarray

    @cached_property
    def known(self) -> np.ndarray:
        return differentiated_inputs(self.inputs, self.gradients)

    @cached_property
    def _whole(self) -> np.ndarray:
        """The runs whose gradients are used: not one right beside another, which repeats it."""
        whole = np.flatnonzero(np.isfinite(self.gradients[:, self.known]).all(axis=1))
        x = self.inputs.standard(self.points[whole])
        squares = (x * x).sum(axis=1)
        near = squares + squares[:, None] - 2 * x @ x.T < _BESIDE**2 * self.inputs.dimension
        return whole[~np.tril(near, -1).any(axis=1)]

    @property
    def width(self) -> int:
        """The coordinates of the GP, padding included."""
        return min(len(self.inputs.padded(0)[1]), MOST_DIRECTIONS + _MOST_UNKNOWN)

    @property
    def are_usable(self) -> bool:
        known = self.known.sum()
        room = _MOST_UNKNOWN + max(MOST_DIRECTIONS - known, 0)
        has_slope = self.gradients[np.ix_(self._whole, self.known)].any()
        return bool(has_slope and self.inputs.dimension - known <= room)

    @cached_property
    def _standard(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each input warp: the runs, the gradients there, and typical points."""
        found = []
        for warps in self.inputs.warps:
            x, slopes = self.inputs.warped(self.points, warps)
            used = np.ix_(self._whole, self.known)
            typical = self.inputs.warped(self.inputs.typical, warps)[0][:, self.known]
            found.append((x, self.gradients[used] / slopes[used], typical))
        return found

    def _subspace(
        self, input_warp: int, along_axes: bool, stretches: np.ndarray, sizes: np.ndarray
    ) -> tuple[Subspace, float]:
        """With its variances in squares of the typical warped slope, which is also returned."""
        x, gradients, typical = self._standard[input_warp]
        x = x[np.ix_(self._whole, self.known)] - typical.mean(axis=0)
        typical, stretches = typical - typical.mean(axis=0), stretches[self._whole]
        lengths = (gradients @ typical.T).std(axis=1) * stretches
        near = sizes[self._whole] <= np.median(sizes[self._whole])
        slope = float(np.sqrt(np.mean(lengths[near] ** 2))) or float(lengths.max())
        warped = gradients * (stretches / slope)[:, None]
        found = active_subspace(x, warped, typical, 1.0 * near, along_axes)
        return found._replace(slopes=found.slopes * (slope / stretches)[:, None]), slope

    def _atypical(self, input_warp: int, subspace: Subspace) -> np.ndarray:
        """What each run's remainder may have beyond a typical one's, as a share of it.

        Slight curvatures in many directions add up, so a run that is much nearer the centre in
        those than samples are, or much further, says little about the samples.
        """
        if not subspace.remainder:
            return np.zeros(len(self.points))
        x, _, typical = self._standard[input_warp]
        own, usual = (
            ((rows - rows @ subspace.projection @ subspace.duals.T) ** 2).sum(axis=1)
            for rows in (x[:, self.known], typical)
        )
        return ((own - usual.mean()) / (_TYPICAL * usual.std() + 1e-9)) ** 4

    def layout(
        self, input_warp: int, along_axes: bool, stretches: np.ndarray, sizes: np.ndarray
    ) -> Layout:
        """The derivatives that tell most, and every value.

        `stretches` are the output warp's slopes at the runs, and `sizes` their distances from zero.
        """
        subspace, slope = self._subspace(input_warp, along_axes, stretches, sizes)
        scaling, warps = self.inputs.padded(input_warp)
        width, count = self.width, len(subspace.variation)
        # An input without a derivative is a coordinate of its own.
        unknown = np.flatnonzero(self.inputs.varies & ~self.known)
        projection = np.zeros((len(warps), width))
        projection[np.flatnonzero(self.known), :count] = subspace.projection
        projection[unknown, count + np.arange(len(unknown))] = 1.0
        x = self._standard[input_warp][0] @ projection[: len(self.known)]
        x[self._whole, :count] -= subspace.own_pull

        # A derivative varies as the inverse square of its own length scale.
        variation = np.append(subspace.variation + 1e-12, np.full(len(unknown), _UNKNOWN_VARIATION))
        offsets = -np.log(np.maximum(variation / variation.max(), _FLATTEST)) / 2

        ages = np.arange(len(self._whole), 0, -1)[:, None]
        worth = variation[:count] ** 0.25 / ages + (ages == 1)
        room = _ROWS if subspace.remainder < _LARGE_REMAINDER else _ROWS // 2
        chosen = np.argsort(-worth, axis=None)[: max(room - len(x), room // 3)]
        places, axes = np.unravel_index(chosen, worth.shape)
        runs = np.concatenate([self._whole[places], np.arange(len(x))])
        size = padded_size(len(runs), 64)
        mask = pad(np.ones(len(runs)), size, 0.0)
        data = Data(
            *("proper", pad(x[runs], size, 0.0), 0 * mask, mask, None, *scaling),
            *(np.zeros(()), np.ones(()), warps),
            along=pad(np.eye(width)[axes], size, 0.0),
            projection=projection,
        )
        of_values = _OF_A_VALUE + self._atypical(input_warp, subspace)
        shares = np.append(np.full(len(axes), _OF_A_DERIVATIVE), of_values)
        return Layout(
            data,
            runs,
            pad(np.ones(len(variation)), width, 0.0),
            pad(offsets, width, 0.0),
            pad(subspace.slopes[places, axes], size, 0.0),
            slope * np.sqrt(shares * subspace.remainder) / stretches[runs],
            slope * np.sqrt(_OF_A_VALUE * subspace.remainder),
        )
