"""The box in which the parameters θ lie."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from bqfpf.core.arrays import AnyArray, SameArray, Values
from bqfpf.core.errors import InputError, suggest

# A user's parameters: by name, or in order.
Theta = Mapping[str, ArrayLike] | Sequence[ArrayLike] | ArrayLike

# The parameter of a problem with free p-boxes. At 0 each takes the most favourable value of its
# slice, and at 1 the least favourable.
SLICING = "free_pbox.slicing"


def unit_corners(size: int, most: int) -> np.ndarray:
    """List all the corners of a unit cube, or a fixed selection if there are more than `most`."""
    if 2**size <= most:
        return np.array(list(product((0.0, 1.0), repeat=size)))
    half = np.random.default_rng(0).integers(0, 2, (most // 2, size)).astype(float)
    half[0] = 0.0
    return np.concatenate([half, 1 - half])


def round_off(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Say how far outside an interval a value is forgiven, such as low + (high - low)."""
    return 1e-9 * (high - low) + 1e-14 * np.abs(low + high) / 2


@dataclass(frozen=True, eq=False)
class Box:
    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    design: np.ndarray  # which parameters are chosen, not unknown

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def width(self) -> np.ndarray:
        return self.high - self.low

    @property
    def centre(self) -> np.ndarray:
        return (self.low + self.high) / 2

    @property
    def free(self) -> np.ndarray:
        """Which parameters can vary at all."""
        return self.high > self.low

    @property
    def design_names(self) -> tuple[str, ...]:
        return tuple(name for name, chosen in zip(self.names, self.design, strict=True) if chosen)

    @property
    def designs(self) -> "Box":
        return self.part(np.flatnonzero(self.design).tolist())

    @property
    def slicing(self) -> np.ndarray:
        """Flags the parameter `SLICING`, if there is one."""
        return np.array([name == SLICING for name in self.names], bool)

    def limits_at(
        self, unit_design: Values, unfavourable: bool | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the part of the unit cube that has this design.

        An extreme lies at one end of `SLICING` by construction, so a search for it may say which.
        """
        low, high = np.zeros(self.size), self.free * 1.0
        if unfavourable is not None:
            low[self.slicing] = high[self.slicing] = unfavourable
        low[self.design] = high[self.design] = unit_design
        return low, high

    def at(self, unit: SameArray) -> SameArray:
        """θ at a point of the unit cube; exact on the faces."""
        return self.low * (1 - unit) + self.high * unit

    def unit(self, theta: SameArray) -> SameArray:
        return (theta - self.low) * (self.free / np.where(self.free, self.width, 1.0))

    def corners(self, most: int) -> np.ndarray:
        """Corners of the unit cube: all, or a fixed selection if there are more than `most`."""
        return unit_corners(self.size, most)

    def is_corner(self, theta: np.ndarray) -> bool:
        """To a thousandth of each width."""
        return bool((np.abs(self.unit(theta) - 0.5) >= 0.499).all())

    def part(self, indices: Sequence[int]) -> "Box":
        chosen = list(indices)
        names = tuple(self.names[i] for i in chosen)
        return Box(names, self.low[chosen], self.high[chosen], self.design[chosen])

    def index(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"There is no parameter {name!r}. {suggest(name, self.names)}")
        return self.names.index(name)

    def named(self, theta: Float[AnyArray, "parameters"]) -> dict[str, float]:
        return dict(zip(self.names, map(float, np.asarray(theta)), strict=True))

    def read(self, theta: Theta) -> Array:
        """A user's θ, by name or in order, as an array."""
        if isinstance(theta, Mapping):
            for name in theta:
                self.index(name)
            if missing := [name for name in self.names if name not in theta]:
                raise InputError(f"Give a value for every parameter. Missing: {missing}.")
            theta = [theta[name] for name in self.names]
        expected = (
            f"Expected one number for each of {list(self.names)}, as a dict by name or an array "
            "in that order. Use jax.vmap for many points."
        )
        try:
            theta = jnp.asarray(theta, float)
        except (TypeError, ValueError) as error:
            raise InputError(expected) from error
        if theta.shape == () and self.size == 1:
            theta = theta[None]
        if theta.shape != (self.size,):
            raise InputError(f"{expected} Got shape {theta.shape}.")
        return self.guard(theta)

    def guard(self, theta: Array) -> Array:
        """θ, or rows of it. Outside the box this raises; under jit and vmap it gives NaN."""
        slack = round_off(self.low, self.high)
        inside = (theta >= self.low - slack) & (theta <= self.high + slack)
        if isinstance(inside, jax.core.Tracer):
            return theta * jnp.where(inside.all(axis=-1, keepdims=True), 1.0, jnp.nan)
        for place in np.argwhere(~np.asarray(inside)):
            i = place[-1]
            raise InputError(
                f"{self.names[i]} = {jax.lax.stop_gradient(theta)[tuple(place)]} is outside its "
                f"interval [{self.low[i]:g}, {self.high[i]:g}]. Widen the interval and run again."
            )
        return theta
