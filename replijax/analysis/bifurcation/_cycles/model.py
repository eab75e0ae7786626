"""A map or a flow in log-ratios, as the solver for cycles needs it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core.devices.backend import Kernel
from replijax._solvers.continuation.cycles import NodeRates
from replijax.analysis import _linear as linear
from replijax.analysis.bifurcation._scaling import Scaling
from replijax.populations.deterministic import DeterministicPopulation
from replijax.spaces import logs as lg
from replijax.spaces.log_ratios import LogRatios

# The nodes in one call of the kernel. They are fixed, so that it is compiled only once.
MAP_NODES = 8
FLOW_NODES = 128
DIFFERENCE_STEP = 1e-7  # in a parameter whose exact derivative cannot be used

# The last axis of what the kernel gives: a rate, its derivatives in the coordinates of two
# parameters, and from `BY_LOGS` on those in the logarithm of each entry.
RATE = 0
BY_PARAMETER = 1
BY_LOGS = 3


def without_negligible(
    population: DeterministicPopulation, logs: np.ndarray, floor: float
) -> np.ndarray:
    """Rows of logarithms, with each strategy whose frequency stays below `floor` made absent.

    One that the others give rise to, as by mutation, is kept, or brought in if it was absent.
    """
    is_negligible = (logs < np.log(floor)).all(axis=0)
    if not is_negligible.any():
        return logs
    fed = linear.examine(population, np.where(is_negligible, lg.absent(float), logs[:1])).logs
    is_absent_in_either = (fed < lg.lost(float)) | (logs < lg.lost(float))
    return np.where(is_negligible & is_absent_in_either, fed, logs)


@dataclasses.dataclass(frozen=True)
class RatioModel:
    """A population's dynamics on one face of its space. Use it in exact arithmetic."""

    population: DeterministicPopulation
    face: LogRatios
    scaling: Scaling | None = None  # without one, there is one coordinate, which changes nothing
    time_unit: float = 1  # by which every rate is multiplied

    @classmethod
    def of(
        cls,
        population: DeterministicPopulation,
        logs: np.ndarray,
        scaling: Scaling | None = None,
        time_unit: float = 1,
    ) -> "RatioModel":
        """The model on the face in which these rows of logarithms lie."""
        return cls(population, LogRatios.of(population._space, logs), scaling, time_unit)

    @property
    def coordinates(self) -> np.ndarray:
        """Those of the population's own values of the parameters that move."""
        if self.scaling is None:
            return np.zeros(1)
        return self.scaling.coordinates([self.population.value(it) for it in self.scaling.names])

    def parameters(self, coordinates: np.ndarray) -> dict[str, float]:
        """Every real parameter at these coordinates."""
        moved = self.scaling.within_limits(self.population, coordinates) if self.scaling else {}
        return self._values | moved

    def states(self, ratios: np.ndarray) -> np.ndarray:
        """The state that each row of log-ratios stands for."""
        return np.exp(self.face.to_logs(ratios))

    def is_fed_at(self, changes: dict[str, float]) -> bool:
        """Whether these changes would bring in a strategy that is absent, as mutation does."""
        if not len(self.face.absent):
            return False
        centre = self.face.to_logs(np.zeros((1, len(self.face.free))))
        fed = linear.examine(self.population.replace(**changes), centre).logs
        return bool((fed > lg.lost(float)).sum() > len(self.face.present))

    def evaluate(self, ratios: np.ndarray, coordinates: np.ndarray) -> NodeRates:
        """The dynamics at each row of `ratios`, with the parameters at these coordinates."""
        table = self._table(self.face.to_uncentred_logs(ratios), coordinates)
        of_ratios = self.face.from_logs(table) * self.time_unit
        absent = self.face.absent
        return NodeRates(
            rates=of_ratios[..., RATE],
            jacobians=of_ratios[..., BY_LOGS + self.face.free],
            by_parameter=of_ratios[..., BY_PARAMETER : BY_PARAMETER + len(coordinates)],
            invasion_rates=table[:, absent, RATE] * self.time_unit,
            invasion_jacobians=table[:, absent[:, None], BY_LOGS + absent] * self.time_unit,
        )

    @functools.cached_property
    def _values(self) -> dict[str, float]:
        moving = self.scaling.names if self.scaling else ()
        return self.population._scalar_values() | {it: self.population.value(it) for it in moving}

    @functools.cached_property
    def _hosted(self) -> DeterministicPopulation:
        return jax.device_put(self.population._on_host(float))

    def _table(self, logs: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """What `rates_kernel` gives, with a finite difference in place of a failed derivative."""
        names = list(self._values)
        moved = self.scaling.values(coordinates) if self.scaling else {}
        derivatives = self.scaling.derivatives(coordinates) if self.scaling else np.zeros(0)
        settings = np.zeros((3, len(names)))
        settings[0] = list((self._values | moved).values())
        for number, name in enumerate(moved):
            settings[1 + number, names.index(name)] = derivatives[number]
        table = self._run_kernel(logs, settings)
        table[..., BY_PARAMETER + len(moved) : BY_LOGS] = 0
        for number, name in enumerate(moved):
            # In logarithms, a mutation rate of exactly 0 has lost its derivative. And the square
            # root of any parameter that is 0 makes the derivatives in all of them NaN.
            if moved[name] != 0 and np.isfinite(table[..., BY_PARAMETER + number]).all():
                continue
            shifted = settings.copy()
            shifted[0, names.index(name)] += DIFFERENCE_STEP
            change = self._run_kernel(logs, shifted)[..., RATE] - table[..., RATE]
            table[..., BY_PARAMETER + number] = change * derivatives[number] / DIFFERENCE_STEP
        return table

    def _run_kernel(self, logs: np.ndarray, settings: np.ndarray) -> np.ndarray:
        width = FLOW_NODES if self.population._dynamics.is_flow else MAP_NODES
        calls = -(-len(logs) // width)
        padded = np.resize(logs, (calls, width, logs.shape[1]))
        names = tuple(self._values)
        kernel = rates_kernel.compiled_for(self._hosted, padded[0], settings, names=names)
        parts = [kernel(self._hosted, rows, settings) for rows in padded]
        return np.concatenate([np.asarray(it) for it in parts])[: len(logs)]


@Kernel
def rates_kernel(
    population: DeterministicPopulation, logs: Array, settings: Array, *, names: tuple[str, ...]
) -> Array:
    """The rate of each logarithm at each row of `logs`, with its derivatives on a last axis.

    The first row of `settings` holds the values of the parameters `names`. The other two are the
    directions, in those parameters, in which to differentiate.
    """

    def rates(changes: Array, shifts: Array) -> tuple[Array, Array]:
        values = settings[0] + (changes[:, None] * settings[1:]).sum(axis=0)
        moved = population._unchecked(**dict(zip(names, values, strict=True)))
        rows = lg.as_invaders(logs) + shifts[None]
        return (jax.vmap(moved._dynamics.log_model(logs.dtype).rates)(rows),) * 2

    # The two Jacobians are taken apart, so that one that is infinite does not spoil the other.
    no_changes = jnp.zeros(2, logs.dtype)
    no_shifts = jnp.zeros(logs.shape[1], logs.dtype)
    by_parameter, values = jax.jacfwd(rates, 0, has_aux=True)(no_changes, no_shifts)
    by_logs, _ = jax.jacfwd(rates, 1, has_aux=True)(no_changes, no_shifts)
    return jnp.concatenate([values[..., None], by_parameter, by_logs], axis=-1)
