"""How a user declares what is known only within limits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution
from numpyro.handlers import condition, substitute
from numpyro.primitives import _PYRO_STACK, Message, Messenger, default_process_message

from bqfpf.core.arrays import AnyArray
from bqfpf.core.errors import InputError
from bqfpf.inputs.box import round_off
from bqfpf.inputs.revisions import is_first_revision

T = TypeVar("T")
End = float | Sequence[float] | np.ndarray | Array
UNKNOWN, CHOSEN, SWEPT = range(3)  # the roles of a parameter


@dataclass(frozen=True)
class Interval:
    """A quantity that is only known to lie between `low` and `high`: a parameter in θ.

    It can be an input itself, a parameter of a `PBox`, or a correlation. The ends are checked when
    the Problem is built, where the error can name the input.

    Args:
        low: the lower end. Arrays give one parameter for each element.
        high: the upper end.

    Example:
        >>> inputs = {"load": bq.normal(mean=0, std=1), "capacity": bq.Interval(2, 3)}
    """

    low: End
    high: End


@dataclass(frozen=True)
class Design(Interval):
    """A quantity that the engineer chooses, between `low` and `high`. It is not an unknown.

    It stands wherever an `Interval` can. Bounds are taken at a design, and `optimize` finds one.

    Example:
        >>> inputs = {"load": bq.normal(mean=0, std=1), "thickness": bq.Design(2, 6)}
    """


@dataclass(frozen=True)
class Sweep(Design):
    """A quantity that the answer is wanted along, such as a water level. It is not an unknown.

    It stands wherever a `Design` can, and no bound is taken over it. `Result.curve` gives both
    bounds along it: for a failure probability, the fragility curves. A problem may have one.

    Example:
        >>> inputs = {"crest": bq.normal(mean=4, std=0.4), "level": bq.Sweep(2, 6)}
    """


class PBox:
    """A parametric probability box: a known family, with any parameter given as an Interval.

    Args:
        constructor: a function from named parameters to a NumPyro distribution.
        **params: numbers or Intervals. Of an input "load", the mean is "load.mean" in θ.

    Example:
        >>> load = bq.PBox(bq.gumbel, mean=bq.Interval(28, 32), cov=0.25)
    """

    def __init__(self, constructor: Callable[..., Distribution], /, **params: object) -> None:
        if not callable(constructor) or hasattr(type(constructor), "log_prob"):
            raise InputError(
                "PBox takes the family itself, not a distribution made from it: "
                "write PBox(bq.normal, mean=Interval(0, 1), std=1)."
            )
        if is_scipy(constructor):
            raise InputError(
                "JAX cannot vary the parameters of a SciPy distribution, so it makes no PBox. Use "
                "one of bq's families or NumPyro's, or give SciPy's with fixed parameters."
            )
        self.constructor = constructor
        self.params = params

    def __repr__(self) -> str:
        params = ", ".join(f"{name}={value!r}" for name, value in self.params.items())
        return f"PBox({getattr(self.constructor, '__name__', self.constructor)}, {params})"


def is_scipy(thing: object) -> bool:
    """Whether it is a distribution of SciPy's, or a family of them, or a subclass of one."""
    kinds = thing.__mro__ if isinstance(thing, type) else type(thing).__mro__
    return any(kind.__module__.startswith("scipy.stats") for kind in kinds)


def interval(name: str, low: End, high: End) -> Array:
    """Declare an interval inside a NumPyro program.

    Args:
        name: its name in θ, and as an argument of g.
        low: the lower end, a fixed number or array.
        high: the upper end.

    Returns:
        Its value. Outside a Problem that is its midpoint. NumPyro's `substitute` and `condition`
        fix it at a value between its ends, and it is then no parameter.

    Example:
        >>> def inputs():
        ...     numpyro.sample("x", bq.normal(mean=bq.interval("centre", 0, 1), std=1))
        >>> bq.Problem(inputs, lambda x: 3 - x).parameters
        ('centre',)
    """
    return declare(name, Interval(low, high), is_input=True)


def design(name: str, low: End, high: End) -> Array:
    """Declare a design variable inside a NumPyro program.

    Args:
        name: its name in θ, and as an argument of g.
        low: the lower end, a fixed number or array.
        high: the upper end.

    Returns:
        Its value. Outside a Problem that is its midpoint. NumPyro's `substitute` and `condition`
        fix it at a value between its ends, and it is then no parameter.

    Example:
        >>> def inputs():
        ...     numpyro.sample("x", bq.normal(mean=bq.design("centre", 0, 1), std=1))
        >>> bq.Problem(inputs, lambda x: 3 - x).parameters
        ('centre',)
    """
    return declare(name, Design(low, high), is_input=True)


def sweep(name: str, low: float, high: float) -> Array:
    """Declare, inside a NumPyro program, the quantity that the answer is wanted along.

    Args:
        name: its name in θ, and as an argument of g.
        low: the lower end, a fixed number.
        high: the upper end.

    Returns:
        Its value. Outside a Problem that is its midpoint.

    Example:
        >>> def inputs():
        ...     numpyro.sample("load", bq.gumbel(mean=bq.sweep("wind", 20, 60) ** 2, cov=0.2))
        >>> bq.Problem(inputs, lambda load: 2500 - load).parameters
        ('wind',)
    """
    return declare(name, Sweep(low, high), is_input=True)


def parameter(name: str, value: T | Interval) -> T | Array:
    """Inside a program, the value itself, or that of an Interval which is no argument of g."""
    return declare(name, value, is_input=False) if isinstance(value, Interval) else value


def declare(name: str, ends: Interval, *, is_input: bool) -> Array:
    """Send an interval site up NumPyro's handlers. Only inputs may be arguments of g."""
    low, high = _checked_ends(name, ends)
    role = SWEPT if isinstance(ends, Sweep) else CHOSEN if isinstance(ends, Design) else UNKNOWN
    if role == SWEPT and (low.ndim or low == high):
        raise InputError(f"The sweep {name!r} needs two different numbers as its ends.")
    message: Message = {
        "type": "interval",
        "name": name,
        "fn": lambda low, high, _: (low + high) / 2,
        "args": (low, high, np.full(low.shape, role)),
        "kwargs": {},
        "value": None,
        "is_input": is_input,
        "is_settled": False,  # by a Problem, which the handlers around it must not overrule
    }
    # NumPyro's own apply_stack would do, but its substitute and condition skip a site of this type.
    # It cannot pass for a sample site: plates would then expand it, and MCMC would sample it.
    reached = []
    for handler in _PYRO_STACK[::-1]:
        reached.append(handler)
        handler.process_message(message)
        if not message["is_settled"] and (value := _offered_by(handler, message)) is not None:
            message["value"] = _checked_value(message["name"], value, low, high)
        if message.get("stop"):
            break
    default_process_message(message)
    for handler in reached[::-1]:
        handler.postprocess_message(message)
    return message["value"]


def _offered_by(handler: Messenger, message: Message) -> object:
    """Find the value at which this handler fixes the site, if it does."""
    if not isinstance(handler, substitute | condition) or is_first_revision():
        return None
    if handler.data is not None and message["name"] in handler.data:
        return handler.data[message["name"]]
    choose = handler.substitute_fn if isinstance(handler, substitute) else handler.condition_fn
    try:
        return None if choose is None else choose(message)
    except (AttributeError, KeyError):
        # It was written for NumPyro's own sites, and asks for a distribution or a sample's name.
        return None


def _checked_value(name: str, value: object, low: np.ndarray, high: np.ndarray) -> AnyArray:
    """Refuse a value outside the interval. A traced one becomes NaN there, as θ does."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    xp = jnp if is_traced else np
    try:
        fixed = xp.broadcast_to(xp.asarray(value, float), low.shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Interval {name!r} cannot be fixed at {value!r}. Give numbers of shape {low.shape}."
        ) from error
    slack = round_off(low, high)
    inside = (fixed >= low - slack) & (fixed <= high + slack)
    if not is_traced and not inside.all():
        raise InputError(
            f"Interval {name!r} is fixed at {fixed}, outside [{low}, {high}]. Choose a value "
            "between its ends, or widen it."
        )
    return fixed * xp.where(inside, 1.0, np.nan)


def _checked_ends(name: str, ends: Interval) -> tuple[np.ndarray, np.ndarray]:
    try:
        low, high = np.broadcast_arrays(np.asarray(ends.low, float), np.asarray(ends.high, float))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The ends of interval {name!r} must be fixed numbers, or NumPy arrays of one shape. "
            "They cannot depend on other inputs."
        ) from error
    if not (np.isfinite(low).all() and np.isfinite(high).all()):
        raise InputError(f"Interval {name!r} is [{low}, {high}]. Give it two finite ends.")
    if (low > high).any():
        raise InputError(f"Interval {name!r} is [{low}, {high}]. Put the lower end first.")
    return low, high
