"""What `observe=` records beside the frequencies: functions of the population and its state.

Kernels carry one vector of *readings*: the frequencies, and then every observable, flattened. So
all of them are averaged, stored and cut into chunks alike.
"""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import checks, user_code
from replijax._core.aliases import Numbers, Real
from replijax._core.devices import backend
from replijax._core.errors import ConvergenceWarning, InputError
from replijax._core.parameters import label_of
from replijax.populations import Population
from replijax.populations._dynamics.base import State
from replijax.results import provenance
from replijax.results.blocks import strategy_axes
from replijax.run._compute.graph_kernels import GraphKernel
from replijax.spaces.coordinates import Coordinates

Observable: TypeAlias = str | Callable[..., Real | Numbers]
Observe: TypeAlias = Observable | Sequence[Observable] | Mapping[str, Observable] | None
"""The word "mean_payoff", a memory's name or a `function(population, state)`; or several."""

MAX_NUMBERS = 4096  # of one observable


def mean_payoff(population: Population, state: State) -> Array:
    """The mean over all individuals of what they earn."""
    return population._dynamics.mean_payoff(state)


BUILT_IN = {"mean_payoff": mean_payoff}


@dataclasses.dataclass(frozen=True)
class _MeanOf:
    """The observable that a memory's name stands for."""

    recipe: str  # that name, under which `provenance` looks for it

    def __call__(self, population: Population, state: State) -> Array:
        dynamics = population._dynamics
        parts = dynamics.parts(state)
        if self.recipe not in parts:
            raise InputError(f"not every rule here has the memory {self.recipe}; sweep them apart")
        return dynamics.mean_of(parts[self.recipe])


@dataclasses.dataclass(frozen=True)
class Observers:
    """Checked observables. Kernels take this as a static argument."""

    names: tuple[str, ...] = ()
    shapes: tuple[tuple[int, ...], ...] = ()
    digest: str = ""  # of what the functions compute, so that a new lambda need not recompile
    functions: tuple[Callable, ...] = dataclasses.field(default=(), compare=False)

    @classmethod
    def of(
        cls, observe: Observe, variants: Sequence[Population], taken: Collection[str]
    ) -> "Observers":
        """Check the functions on each population. No name may be one that is `taken`."""
        coordinates = variants[0]._coordinates
        taken = {*taken, *coordinates.space, *strategy_axes(coordinates)}
        named = _by_name(observe, taken, variants)
        if not named:
            return cls()
        draft = cls(tuple(named), functions=tuple(named.values()))

        def on_unknown_state(population: Population) -> list[Array]:
            # The barriers hide the values, so that tracing shows all that the functions compute.
            key = jax.lax.optimization_barrier(jnp.zeros(2, jnp.uint32))
            start: Any = population._dynamics.checked_start(None)
            state = jax.lax.optimization_barrier(population._dynamics.first_state(key, start))
            return draft._values(population, population._dynamics.shown(state))

        hosted = [it.for_run(0, 0)._on_host(float) for it in variants]
        with backend.exact_arithmetic():
            found = {tuple(it.shape for it in jax.eval_shape(on_unknown_state, p)) for p in hosted}
        if len(found) > 1 or any(math.prod(it) > MAX_NUMBERS for it in min(found)):
            raise InputError(
                f"an observable must give one shape in all cells, and at most {MAX_NUMBERS:,} "
                f"numbers; {', '.join(named)} gave {' and '.join(map(str, sorted(found)))}"
            )
        digest = "".join(
            user_code.digest(on_unknown_state, it) for it in hosted if draft.has_own_code
        )
        observers = dataclasses.replace(draft, shapes=found.pop(), digest=digest)
        for name, dims in observers.dims(coordinates).items():
            for dim in dims:
                if dim != "strategy" and (dim in taken or dim in named):
                    raise InputError(
                        f"the result has a {dim!r} already, which is also an axis of the "
                        f"observable {name}; give the observable another name"
                    )
        return observers

    def __bool__(self) -> bool:
        return bool(self.names)

    @property
    def has_own_code(self) -> bool:
        """Whether a user has written any of the functions."""
        return any(it is not mean_payoff for it in self.functions)

    @property
    def size(self) -> int:
        """How many readings follow the frequencies."""
        return sum(map(math.prod, self.shapes))

    def attributes(self) -> dict[str, str]:
        """Where a user's functions came from, if there are any."""
        sources = dict(zip(self.names, map(provenance.source_of, self.functions), strict=True))
        own = {name: source for name, source in sources.items() if source}
        return {"observers": provenance.to_json(own)} if own else {}

    def read(self, population: Population, frequencies: Array, shown: State) -> Array:
        """The readings of one state, as its dynamics have `shown` it. Pure JAX."""
        values = (it.ravel().astype(frequencies.dtype) for it in self._values(population, shown))
        return jnp.concatenate([frequencies, *values])

    def reader(self, population: Population) -> Callable[[State], Array]:
        """The readings of a run's state, or of each row if a map has one start a row."""
        dynamics = population._dynamics

        def read(state: State) -> Array:
            frequencies = dynamics.frequencies(state)
            if frequencies.ndim > 1:
                return jax.vmap(read)(state)
            return self.read(population, frequencies, dynamics.shown(state))

        return read if self else dynamics.frequencies

    def split(self, readings: np.ndarray) -> dict[str, np.ndarray]:
        """`frequency` and each observable, from readings along the last axis."""
        sizes = [readings.shape[-1] - self.size, *map(math.prod, self.shapes)]
        frequency, *parts = np.split(readings, np.cumsum(sizes)[:-1], axis=-1)
        failed = np.isnan(frequency[..., :1])
        return {"frequency": frequency} | {
            name: np.where(failed, np.nan, part).reshape(part.shape[:-1] + shape)
            for name, shape, part in zip(self.names, self.shapes, parts, strict=True)
        }

    def dims(self, coordinates: Coordinates) -> dict[str, dict[str, int]]:
        """Each observable's own dimensions, with their lengths."""
        strategies = len(coordinates.labels)
        return {
            name: {"strategy": strategies}
            if shape == (strategies,) and not coordinates.by_block
            else {f"{name}_axis_{axis}": length for axis, length in enumerate(shape)}
            for name, shape in zip(self.names, self.shapes, strict=True)
        }

    def count_gaps(self, outputs: Mapping[str, np.ndarray]) -> dict[str, int]:
        """For each observable, the states that have frequencies while it is not finite."""
        valid = ~np.isnan(outputs["frequency"][..., 0]) if self else None
        gaps = {}
        for name in self.names:
            is_missing = ~np.isfinite(outputs[name][valid])
            own_axes = tuple(range(1, is_missing.ndim))
            gaps[name] = int(is_missing.any(own_axes).sum())
        return gaps

    def _values(self, population: Population, shown: State) -> list[Array]:
        values = []
        for name, function in zip(self.names, self.functions, strict=True):
            with user_code.explained(population, label_of(function), f"the observable {name}"):
                is_own = function is not mean_payoff
                value = function(population, population._shown(shown) if is_own else shown)
                if value is None:
                    raise InputError(f"the observable {name} returned nothing; return a number")
                values.append(jnp.asarray(value, float))
        return values


NONE = Observers()


def _by_name(
    observe: Any, taken: Collection[str], variants: Sequence[Population]
) -> dict[str, Callable]:
    if isinstance(observe, Mapping):
        given = list(observe.items())
    elif isinstance(observe, list | tuple):
        given = [(None, it) for it in observe]
    else:
        given = [] if observe is None else [(None, observe)]
    named: dict[str, Callable] = {}
    for name, it in given:
        function = it if callable(it) else _named(it, variants)
        name = getattr(function, "recipe", label_of(function)) if name is None else name
        checks.variable_name("an observable", name, ", as in observe={'welfare': function}")
        if name in taken or name in named:
            raise InputError(f"the result has a {name!r} already; give the observable another name")
        try:
            inspect.signature(function).bind("population", "state")
        except TypeError:
            raise InputError(f"the observable {name} must take (population, state)") from None
        named[name] = function
    return named


def _named(word: object, variants: Sequence[Population]) -> Callable:
    known: dict[str, Callable] = dict(BUILT_IN)
    if word != "mean_payoff":
        known |= {name: _MeanOf(name) for it in variants for name in it._dynamics.part_names}
    return known[checks.choice("observable", word, known)]


def warn_of_gaps(gaps: Mapping[str, int], unit: str) -> None:
    """One warning for the observables that were not always finite."""
    counts = ", ".join(f"{name} in {n:,} {unit}" for name, n in gaps.items() if n)
    if counts:
        message = (
            f"an observable has no value: {counts}. Its function is not finite there, or its "
            "average over an oscillation does not settle"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


@GraphKernel
def readings_kernel(population: Population, state: State, *, observers: Observers) -> Array:
    """The readings of one state of a run."""
    return observers.reader(population)(state)
