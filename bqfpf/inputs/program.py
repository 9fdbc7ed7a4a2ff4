"""A NumPyro program as pure functions of flat arrays.

u is a standard normal vector, x the sample sites laid end to end, and θ the intervals.
"""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.extend.core import get_opaque_trace_state
from numpyro.primitives import Messenger

from bqfpf.core.arrays import AnyArray
from bqfpf.core.closures import holds_tracers
from bqfpf.core.compiling import is_tracing
from bqfpf.core.errors import InputError
from bqfpf.core.limits import INPUTS, PARAMETERS
from bqfpf.inputs.box import Box
from bqfpf.inputs.discrete import with_rare_states_last
from bqfpf.inputs.fields import RandomField
from bqfpf.inputs.intervals import SWEPT, UNKNOWN
from bqfpf.inputs.piecewise import data_in
from bqfpf.inputs.revisions import LATEST, under_revision
from bqfpf.inputs.tabulated import extrapolation_notes
from bqfpf.inputs.transforms import Kind, Transform, transform_of

_TERMS = ".terms"  # ends the name of the site that holds a random field's standard normal values


class Layout:
    """Named arrays laid end to end in one vector. Those named in `whole` come out as integers."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]], whole: Collection[str] = ()) -> None:
        self.shapes, self.whole = dict(shapes), frozenset(whole)
        self.labels = tuple(
            f"{name}{list(index) if shape else ''}".replace(", ", ",")
            for name, shape in shapes.items()
            for index in np.ndindex(shape)
        )
        self.size = len(self.labels)

    def split(self, flat: Any) -> dict[str, Any]:
        """Works on rows of vectors too, and leaves NumPy arrays on the host."""
        parts, start = {}, 0
        for name, shape in self.shapes.items():
            stop = start + math.prod(shape)
            parts[name] = flat[..., start:stop].reshape(flat.shape[:-1] + shape)[()]
            if name in self.whole:
                parts[name] = parts[name].round().astype(int)
            start = stop
        return parts

    def part(self, names: Collection[str]) -> "Layout":
        return Layout({n: shape for n, shape in self.shapes.items() if n in names}, self.whole)

    def flags(self, names: Collection[str]) -> np.ndarray:
        """For each element, whether it belongs to one of these."""
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        return np.repeat([name in names for name in self.shapes], sizes).astype(bool)

    def join(self, parts: Mapping[str, Any]) -> Array:
        return _flat([jnp.broadcast_to(parts[name], shape) for name, shape in self.shapes.items()])


def _flat(arrays: list[Any]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(array) for array in arrays)])


class Trace(NamedTuple):
    values: dict[str, Array]  # every site that g may name, and the terms of random fields
    distributions: dict[str, Any]
    transforms: dict[str, Transform]
    intervals: dict[str, tuple[np.ndarray, ...]]  # both ends, and its role


class _Sites(Messenger):
    """Gives each site its value, and records what it meets."""

    def __init__(
        self,
        sample: Callable[[str, Transform, tuple[int, ...]], Array],
        interval: Callable[[str, np.ndarray], Any],
    ) -> None:
        super().__init__()
        self.sample, self.interval = sample, interval
        self.trace = Trace({}, {}, {}, {})
        self._declared: dict[str, tuple[tuple[np.ndarray, ...], AnyArray]] = {}  # ends, and value
        self._level = get_opaque_trace_state()

    def process_message(self, msg: dict[str, Any]) -> None:
        name, trace = msg.get("name", ""), self.trace
        if msg["type"] == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise InputError(f"Plate {name!r} subsamples. Remove its subsample_size.")
        if msg["type"] == "control_flow":
            construct = f"NumPyro's {msg['fn'].__name__.removesuffix('_wrapper')}"
            msg["args"] = tuple(
                _NoSites(part, construct) if callable(part) else part for part in msg["args"]
            )
        if msg["type"] == "sample" and get_opaque_trace_state() != self._level:
            raise _nested_site(name, "a JAX transformation such as scan, cond, vmap or jit")
        if msg["type"] not in ("sample", "deterministic", "interval"):
            return
        shared = msg["type"] == "interval" and name in self._declared
        if not shared and (name in trace.values or name in self._declared):
            raise InputError(f"Two sites are named {name!r}. Rename one.")
        if msg["type"] == "interval":
            msg["value"], msg["is_settled"] = jnp.asarray(self._within_interval(msg)), True
        elif msg["type"] == "sample":
            msg["value"] = self._sampled(msg)
        if msg.get("is_input", True):
            trace.values[name] = jnp.asarray(msg["value"], float)

    def _within_interval(self, msg: dict[str, Any]) -> AnyArray:
        """Give an interval its value. One that a handler has fixed is no parameter."""
        name, ends, fixed = msg["name"], msg["args"], msg["value"]
        first_ends, first_fixed = self._declared.setdefault(name, (ends, fixed))
        if not np.array_equal(first_ends, ends):
            raise InputError(f"Interval {name!r} is declared twice, with different ends or kinds.")
        known = [value for value in (fixed, first_fixed) if not isinstance(value, jax.core.Tracer)]
        if len(known) == 1 or (known and not np.array_equal(known[0], known[1])):
            raise InputError(
                f"Interval {name!r} is declared twice, and not fixed alike. Put substitute or "
                "condition around the whole program."
            )
        if fixed is not None:
            return first_fixed
        self.trace.intervals[name] = ends
        return self.interval(name, ends[0])

    def _sampled(self, msg: dict[str, Any]) -> Array:
        name, distribution = msg["name"], msg["fn"]
        if msg["is_observed"] or msg["value"] is not None:
            raise InputError(
                f"Site {name!r} is observed. The program describes inputs and conditions on no "
                "data: remove obs= (or the factor), or make it a numpyro.deterministic."
            )
        shape = distribution.shape(tuple(msg["kwargs"].get("sample_shape", ())))
        if isinstance(distribution, RandomField) and shape == distribution.event_shape:
            distribution = distribution.as_revised()
            terms = self._drawn(name + _TERMS, dist.Normal(), (distribution.terms,))
            self.trace.values[name + _TERMS] = terms
            self.trace.distributions[name] = distribution
            return distribution.at(terms)
        value = self._drawn(name, distribution, shape)
        return value.astype(int) if distribution.is_discrete else value

    def _drawn(self, name: str, distribution: dist.Distribution, shape: tuple[int, ...]) -> Array:
        try:
            transform = with_rare_states_last(distribution, transform_of(distribution))
        except InputError as error:
            raise InputError(f"Input {name!r}: {error}") from None
        self.trace.distributions[name], self.trace.transforms[name] = distribution, transform
        return self.sample(name, transform, shape)


class _NoSites(Messenger):
    """The body of a scan or cond, whose sites NumPyro hides from the handlers around it."""

    def __init__(self, body: Callable[..., object], construct: str) -> None:
        super().__init__(body)
        self.construct = construct

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] in ("sample", "interval"):
            raise _nested_site(msg["name"], self.construct)


def _nested_site(name: str, construct: str) -> InputError:
    return InputError(
        f"Site {name!r} is declared inside {construct}, which is not supported. Declare it "
        "before, in a plate if there is one for each step, and pass its value in."
    )


class Inputs:
    """The random inputs and intervals of a problem."""

    def __init__(
        self, program: Callable[[], object], notes: tuple[str, ...] = (), revision: int = LATEST
    ) -> None:
        """`notes` are sentences for the reader of a result."""
        self._program, self.notes, self.revision = program, notes, revision
        self.kinds: dict[str, Kind] = {}  # of each sample site
        self.fields: list[str] = []
        self.empirical: dict[str, np.ndarray] = {}  # the different values of each one's data
        self._whole: list[str] = []
        # Running the program is most of the time of tracing, so its graph is kept.
        self.log_terms = jax.jit(self._log_terms, inline=True)
        shapes, intervals = self._discover()
        INPUTS.check(sum(value.size for value in shapes[1].values()))
        PARAMETERS.check(sum(low.size for low, *_ in intervals.values()))
        hidden = [name + _TERMS for name in self.fields]
        visible = {name: value.shape for name, value in shapes[0].items() if name not in hidden}
        self.sites = Layout(visible, self._whole)
        self.samples = Layout({name: value.shape for name, value in shapes[1].items()})
        self.intervals = Layout({name: low.shape for name, (low, *_) in intervals.items()})
        low, high, roles = (
            np.concatenate([[], *(np.ravel(ends[side]) for ends in intervals.values())])
            for side in (0, 1, 2)
        )
        self.box = Box(self.intervals.labels, low, high, roles != UNKNOWN)
        self.sweep = self.box.names[roles.argmax()] if (roles == SWEPT).any() else None
        if self.sweep and self.box.design.sum() > 1:
            raise InputError(
                f"A curve runs along one quantity, and {list(self.box.design_names)} are all swept "
                f"or chosen. Fix all but {self.sweep!r}."
            )
        self.dimension = self.samples.size
        chosen = {name: low.shape for name, (low, _, role) in intervals.items() if role.any()}
        self.design_layout = Layout(chosen)
        # Whether the program closes over values that the user is transforming.
        self.holds_tracers = is_tracing() and holds_tracers(
            jax.make_jaxpr(lambda u, theta: self.draw(u, theta).values)(
                np.zeros(self.dimension), low
            )
        )

    def at_revision(self, revision: int, note: str) -> "Inputs":
        """Map the same program as an earlier revision did, with one more note."""
        return Inputs(self._program, (*self.notes, note), revision)

    def of_kind(self, *kinds: Kind) -> list[str]:
        """The names of such sample sites."""
        return [name for name, kind in self.kinds.items() if kind in kinds]

    @property
    def discrete(self) -> list[str]:
        return self.of_kind(Kind.COUNT, Kind.CATEGORY)

    def read_design(self, design: Any) -> Array:
        """A user's design, by name or in order. An array variable may stand under its own name."""
        if not self.design_layout.size:
            raise InputError("The problem has no design variable. Mark one with bq.Design(a, b).")
        if isinstance(design, Mapping):
            design = dict(design)
            for name, shape in self.design_layout.shapes.items():
                if shape and np.shape(design.get(name, ())) == shape:
                    values = jnp.ravel(jnp.asarray(design.pop(name)))
                    design |= zip(Layout({name: shape}).labels, values, strict=True)
        return self.box.designs.read(design)

    def run(
        self,
        sample: Callable[[str, Transform, tuple[int, ...]], Array],
        interval: Callable[[str, np.ndarray], Any],
        checked: bool = False,
    ) -> Trace:
        """Run the program, with these two functions giving its sites their values."""
        sites = _Sites(sample, interval)
        with numpyro.validation_enabled(checked), under_revision(self.revision), sites:
            self._program()
        return sites.trace

    def _discover(self) -> tuple[Any, dict[str, Any]]:
        intervals: dict[str, Any] = {}

        def shapes(zero: Array) -> Any:
            trace = self.run(lambda _, __, shape: jnp.full(shape, zero), lambda _, low: low + zero)
            intervals.update(trace.intervals)
            self.kinds = {name: transform.kind for name, transform in trace.transforms.items()}
            self.fields = [name for name in trace.distributions if name not in trace.transforms]
            data = {name: data_in(d) for name, d in trace.distributions.items()}
            self.empirical = {name: found for name, found in data.items() if found is not None}
            for name, d in trace.distributions.items():
                self.notes += tuple(n for n in extrapolation_notes(name, d) if n not in self.notes)
            self._whole = [name for name, d in trace.distributions.items() if d.is_discrete]
            # Lists keep the program's order, which a dict would lose on its way out of JAX.
            order.extend([list(trace.values), list(trace.transforms)])
            return trace.values

        order: list[list[str]] = []
        try:
            found = jax.eval_shape(shapes, 0.0)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                "JAX cannot trace the inputs. Write them with jax.numpy, not NumPy or math, and "
                f"with jnp.where in place of if. JAX says: {str(error).splitlines()[0]}"
            ) from error
        return [{name: found[name] for name in names} for names in order], intervals

    def _parameters(self, theta: AnyArray | dict[str, Array]) -> dict[str, Array]:
        return theta if isinstance(theta, dict) else self.intervals.split(theta)

    def draw(
        self, u: Array | dict[str, Array], theta: AnyArray | dict[str, Array], checked: bool = False
    ) -> Trace:
        """Run the program from standard normal values, in one vector or by site."""
        scores = u if isinstance(u, dict) else self.samples.split(u)
        parameters = self._parameters(theta)
        return self.run(
            lambda name, transform, _: transform.from_normal(scores[name]),
            lambda name, _: parameters[name],
            checked,
        )

    def replay(self, x: Array, theta: Array | dict[str, Array]) -> Trace:
        """Run the program with its sample sites held at x."""
        values, parameters = self.samples.split(x), self._parameters(theta)
        return self.run(lambda name, *_: values[name], lambda name, _: parameters[name])

    def sample(self, u: Array, theta: Array) -> Array:
        return self.samples.join(self.draw(u, theta).values)

    def _log_terms(self, x: Array, theta: Array) -> Array:
        """The independent terms of log f(x | θ); -inf outside the support."""
        trace, terms = self.replay(x, theta), []
        for name, transform in trace.transforms.items():
            value = trace.values[name]
            with numpyro.validation_enabled(False):
                term = transform.log_density(value)
            outside = (value < transform.low) | (value > transform.high)
            outside = outside.any(axis=tuple(range(term.ndim, outside.ndim)))
            terms.append(jnp.where(outside, -jnp.inf, term))
        return _flat(terms)

    def log_density(self, x: AnyArray, theta: AnyArray) -> Array:
        return self.log_terms(x, theta).sum()

    def support(self, x: Array, theta: Array) -> Array:
        """The two ends of each coordinate's support, and its `mark` where it is no box."""
        transforms = self.replay(x, theta).transforms
        low = self.samples.join({name: transform.low for name, transform in transforms.items()})
        high = self.samples.join({name: transform.high for name, transform in transforms.items()})
        marks = self.samples.join({name: transform.mark for name, transform in transforms.items()})
        return jnp.stack([low, high, marks])
