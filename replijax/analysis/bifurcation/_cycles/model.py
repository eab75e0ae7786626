"""A map or a flow in the log-ratios of the strategies that are present, as `cycles` needs it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core.devices.backend import Kernel
from replijax._solvers.continuation.cycles import Motion
from replijax.analysis import _linear as linear
from replijax.analysis.bifurcation._branches import Scaling
from replijax.populations.deterministic import DeterministicPopulation
from replijax.spaces import logs as lg
from replijax.spaces.log_ratios import LogRatios

MAP_NODES, FLOW_NODES = 8, 128  # in one call
OFF_LIMIT = 1e-7


def supported(population: DeterministicPopulation, logs: np.ndarray, floor: float) -> np.ndarray:
    """Rows of logarithms, in which a strategy that stays below `floor` is absent unless fed."""
    faint = (logs < np.log(floor)).all(axis=0)
    if not faint.any():
        return logs
    fed = linear.examine(population, np.where(faint, lg.absent(float), logs[:1])).logs
    return np.where(faint & ((fed < lg.lost(float)) | (logs < lg.lost(float))), fed, logs)


@dataclasses.dataclass(frozen=True)
class Ratios:
    """The dynamics on one face. Use it in exact arithmetic."""

    population: DeterministicPopulation
    face: LogRatios
    scaling: Scaling | None = None  # without one, the only coordinate changes nothing
    time_unit: float = 1

    @classmethod
    def of(
        cls,
        population: DeterministicPopulation,
        logs: np.ndarray,
        scaling: Scaling | None = None,
        time_unit: float = 1,
    ) -> "Ratios":
        """For the strategies that are present in these rows, the most frequent first."""
        return cls(population, LogRatios.of(population._space, logs), scaling, time_unit)

    @property
    def coordinates(self) -> np.ndarray:
        """Those of the population's own parameters."""
        if self.scaling is None:
            return np.zeros(1)
        return self.scaling.coordinates([self.population.value(it) for it in self.scaling.names])

    def parameters(self, coordinates: np.ndarray) -> dict[str, float]:
        """Every real parameter at these coordinates."""
        moved = self.scaling.within_limits(self.population, coordinates) if self.scaling else {}
        return self._values | moved

    def is_fed_at(self, changes: dict[str, float]) -> bool:
        """Whether these changes would bring in a strategy that is absent, as mutation does."""
        logs = self.face.to_logs(np.zeros((1, len(self.face.free))))
        if not len(self.face.absent):
            return False
        fed = linear.examine(self.population.replace(**changes), logs).logs
        return bool((fed > lg.lost(float)).sum() > len(self.face.present))

    def motion(self, ratios: np.ndarray, coordinates: np.ndarray) -> Motion:
        """The dynamics at each row of `ratios`."""
        names, logs = list(self._values), self.face.to_uncentred_logs(ratios)
        moved = self.scaling.values(coordinates) if self.scaling else {}
        settings, columns = np.zeros((3, len(names))), [names.index(it) for it in moved]
        settings[0] = list((self._values | moved).values())
        steepness = self.scaling.slopes(coordinates) if self.scaling else np.zeros(0)
        settings[1 + np.arange(len(moved)), columns] = steepness
        table = self._table(logs, settings)
        table[..., 1 + len(moved) : 3] = 0
        for number, name in enumerate(moved):
            # In logarithms, a mutation rate of exactly 0 has lost its derivative. A root of any
            # parameter that is 0 spoils all the derivatives.
            if moved[name] != 0 and np.isfinite(table[..., 1 + number]).all():
                continue
            nudged = settings + OFF_LIMIT * np.outer([1, 0, 0], settings[1 + number] > 0)
            change = self._table(logs, nudged)[..., 0] - table[..., 0]
            table[..., 1 + number] = change * steepness[number] / OFF_LIMIT
        free = self.face.from_logs(table) * self.time_unit
        absent = self.face.absent
        return Motion(
            free[..., 0],
            free[..., 3 + self.face.free],
            free[..., 1 : 1 + len(coordinates)],
            table[:, absent, 0] * self.time_unit,
            table[:, absent[:, None], 3 + absent] * self.time_unit,
        )

    @functools.cached_property
    def _values(self) -> dict[str, float]:
        moving = self.scaling.names if self.scaling else ()
        return self.population._scalar_values() | {it: self.population.value(it) for it in moving}

    @functools.cached_property
    def _hosted(self) -> DeterministicPopulation:
        return jax.device_put(self.population._on_host(float))

    def _table(self, logs: np.ndarray, settings: np.ndarray) -> np.ndarray:
        width = FLOW_NODES if self.population._dynamics.is_flow else MAP_NODES
        padded = np.resize(logs, (-(-len(logs) // width), width, logs.shape[1]))
        names = tuple(self._values)
        kernel = motion_kernel.compiled_for(self._hosted, padded[0], settings, names=names)
        parts = [kernel(self._hosted, rows, settings, names=names) for rows in padded]
        return np.concatenate([np.asarray(it) for it in parts])[: len(logs)]


@Kernel
def motion_kernel(
    population: DeterministicPopulation, logs: Array, settings: Array, *, names: tuple[str, ...]
) -> Array:
    """At each row of `logs`, each strategy's rate, its two slopes, and those in the logarithms.

    `settings` holds the values of the parameters `names`, then the directions of the two slopes.
    """

    def rates(changes: Array, shifts: Array) -> tuple[Array, Array]:
        values = settings[0] + (changes[:, None] * settings[1:]).sum(axis=0)
        moved = population._unchecked(**dict(zip(names, values, strict=True)))
        rows = lg.as_invaders(logs) + shifts[None]
        return (jax.vmap(moved._dynamics.log_model(logs.dtype).rates)(rows),) * 2

    # The two kinds of slope are taken apart, so that one that is infinite does not spoil the other.
    zeros = jnp.zeros(2, logs.dtype), jnp.zeros(logs.shape[1], logs.dtype)
    by_parameter, values = jax.jacfwd(rates, 0, has_aux=True)(*zeros)
    by_state, _ = jax.jacfwd(rates, 1, has_aux=True)(*zeros)
    return jnp.concatenate([values[..., None], by_parameter, by_state], axis=-1)
