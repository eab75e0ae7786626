"""Check each kernel on a GPU or TPU against the CPU, and print the rates.

Run it once on a new kind of device; it takes a few minutes. With no accelerator, it checks the
kernels' accelerator forms on the CPU. The exit code is 1 if any check fails.

examples:
  replijax doctor
  replijax doctor --only map lattice --dtype float32
"""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import replijax as rx
from replijax._core import checks
from replijax._core.devices import backend, machine
from replijax._core.devices.threads import local_devices
from replijax._core.status import OSCILLATIONS
from replijax.cli.options.parser import Parser
from replijax.populations import Population
from replijax.results import provenance

if TYPE_CHECKING:
    import xarray as xr

ON_CPU = 256  # cells or runs; a device does more, and these are compared
# An accelerator with so little memory that a CPU copes with its blocks.
IMITATED = backend.DeviceProfile(on_cpu=False, memory=2**25)
AGREEING = 0.99  # of the cells, since rounding may tip one that lies on a phase boundary
# The most that a frequency may differ between a device and the CPU, by the device's precision.
FLOAT64_TOLERANCE = 1e-8
FLOAT32_TOLERANCE = 1e-4
OSCILLATION_TOLERANCE = 1e-5  # a time average has about six digits on any device
STANDARD_ERRORS = 5  # by which the means of random runs may differ
ROUNDING = 1e-6  # of a frequency in float32; it also keeps a standard error from being 0


class Check(NamedTuple):
    """A sweep that runs one kernel: over `r`, or over replicates if it is random."""

    population: Population
    steps: int | None
    multiple: int  # how many times more than the CPU a device does
    oscillates: bool = False

    @property
    def is_random(self) -> bool:
        """Whether it draws random numbers."""
        return isinstance(self.population, rx.StochasticPopulation) and self.steps is not None


@dataclasses.dataclass(frozen=True)
class OwnGame(rx.Game):
    """A game as a user writes one, with a product that a device might round to a few digits."""

    r: float = 1.0
    group_size: int = 2
    strategies = ("A", "B", "C")

    def payoffs(self, counts: Array) -> Array:
        """Against the one mate that `counts` holds."""
        table = jnp.array([[0.1, 0.7, 1.3], [0.9, 0.3, 0.7], [1.1, 0.9, 0.1]], counts.dtype)
        return (self.r * table) @ counts


@dataclasses.dataclass(frozen=True)
class Cycling(OwnGame):
    """Rock-paper-scissors, in which a loss costs more than a win earns."""

    def payoffs(self, counts: Array) -> Array:
        """The first strategy's loss grows with `r`, so that the centre is no fixed point."""
        a, b, c = counts
        return jnp.stack([c - (2 + self.r / 8) * b, a - 2 * c, b - 2 * a])


def all_checks() -> dict[str, Check]:
    """One for each kernel."""
    game = rx.games.PunishingInstitutions(rho=2)
    flow = rx.ContinuousReplicator(rx.games.PublicGoods(group_size=5), nu=0.01)
    optional = rx.games.OptionalPublicGoods(sigma=0.3)
    return {
        "map": Check(rx.Replicator(game, beta=0.05), 200, 4096),
        "map-converged": Check(rx.Replicator(game), None, 4096),
        "own-game": Check(rx.Replicator(OwnGame(), beta=0.3), 20, 4096),
        "flow": Check(flow, 10, 256),
        "flow-converged": Check(flow, None, 256),
        "map-torus": Check(rx.Replicator(optional), None, 16, oscillates=True),
        "flow-spiral": Check(rx.ContinuousReplicator(optional, nu=1e-3), None, 64, oscillates=True),
        "flow-cycle": Check(rx.ContinuousReplicator(Cycling(), nu=0.02), None, 64, oscillates=True),
        "lattice": Check(rx.Lattice(game, side=32), 50, 16),
        "network": Check(rx.Network(game, "random-regular:20:3", "fermi", "sequential"), 5, 16),
        "wright-fisher": Check(rx.WrightFisher(game, size=1000, beta=0.05), 10, 16),
        "moran": Check(rx.Moran(game, size=50), 100, 16),
        "rare-mutation": Check(rx.Moran(game, size=50, beta=0.1), None, 256),
    }


def run(parser: Parser, arguments: Sequence[str]) -> None:
    """Describe the machine, then run the checks."""
    known = all_checks()
    parser.add_argument("--only", nargs="+", metavar="NAME", help=f"of {', '.join(known)}")
    parser.add_argument("--dtype", help="float32 or float64 (default: as in a sweep)")
    options = parser.read(arguments)
    names = [checks.choice("check", name, known) for name in options.only or known]
    dtype = backend.driver_dtype(options.dtype).name
    profile = backend.current_profile()
    print(", ".join(f"{name} {version}" for name, version in provenance.versions().items()))
    print(f"host: {machine.core_count()} cores, {machine.memory_bytes() / 2**30:.1f} GiB")
    if profile.on_cpu:
        print(f"devices: no GPU or TPU, so their forms of the kernels run on the CPU, in {dtype}")
    else:
        kinds = f"{len(local_devices())} x {local_devices()[0].device_kind}"
        print(f"devices: {kinds}, {profile.memory / 2**30:.1f} GiB each, in {dtype}")
    print(f"{'kernel':<16}{'device':>10}{'CPU':>10}  {'a second':<10}against the CPU")
    failed = [name for name in names if not _passes(name, known[name], dtype, profile.on_cpu)]
    if failed:
        raise OSError(
            f"the device and the CPU disagree in {', '.join(failed)}; trust no such result from "
            "it, set JAX_PLATFORMS=cpu, and report this output"
        )
    print("all checks passed")


def _passes(name: str, check: Check, dtype: str, imitated: bool) -> bool:
    """Run one check and print its line."""
    if check.oscillates and dtype != "float64":
        print(f"{name:<16}not run: in {dtype}, oscillations go to the CPU", flush=True)
        return True
    multiple = 1 if imitated else check.multiple
    values = np.linspace(1, 8, ON_CPU * multiple)
    with backend.on_host():
        expected, cpu_rate = _timed(check, values[::multiple], "float64")
    try:
        with backend.imitating(IMITATED) if imitated else contextlib.nullcontext():
            found, rate = _timed(check, values, dtype)
    except RuntimeError as error:  # the device's compiler or its memory; the rest may still work
        print(f"{name:<16}FAILED: {str(error).splitlines()[0]}", flush=True)
        return False
    if check.is_random:
        agrees, words = _same_mean(found.frequency.values, expected.frequency.values)
    else:
        agrees, words = _same_cells(found.isel(r=slice(None, None, multiple)), expected)
    unit = "steps" if check.steps else "cells"
    verdict = "ok" if agrees else "FAILED"
    print(f"{name:<16}{rate:>10.3g}{cpu_rate:>10.3g}  {unit:<10}{verdict}: {words}", flush=True)
    return agrees


def _timed(check: Check, values: np.ndarray, dtype: str) -> tuple["xr.Dataset", float]:
    """The sweep and its rate, from a second run, which does not compile."""
    grid = {} if check.is_random else {"r": values}
    replicates = len(values) if check.is_random else None
    for _ in range(2):
        began = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rx.ConvergenceWarning)  # the statuses are compared
            result = rx.sweep(
                check.population,
                grid,
                steps=check.steps,
                replicates=replicates,
                dtype=dtype,
                progress=False,
                distributed=False,
            )
    return result, len(values) * (check.steps or 1) / (time.perf_counter() - began)


def _same_cells(found: "xr.Dataset", expected: "xr.Dataset") -> tuple[bool, str]:
    tolerance = FLOAT64_TOLERANCE if found.frequency.dtype == np.float64 else FLOAT32_TOLERANCE
    gaps = np.abs(found.frequency.values - expected.frequency.values).max(axis=1)
    if expected.status.isin(OSCILLATIONS).any():
        tolerance = max(tolerance, OSCILLATION_TOLERANCE)
    share = np.mean((gaps <= tolerance) & (found.status.values == expected.status.values))
    return bool(share >= AGREEING), f"{share:.1%} of the cells within {tolerance:g}"


def _same_mean(found: np.ndarray, expected: np.ndarray) -> tuple[bool, str]:
    """Rounding sends some runs another way, so only their means must agree."""
    error = np.sqrt(expected.var(axis=0) * (1 / len(found) + 1 / len(expected))) + ROUNDING
    gap = (np.abs(found.mean(axis=0) - expected.mean(axis=0)) / error).max()
    alike = np.isclose(found[: len(expected)], expected, rtol=0, atol=ROUNDING).all(axis=1).mean()
    words = f"means within {gap:.1f} standard errors, {alike:.0%} of the runs identical"
    return bool(gap <= STANDARD_ERRORS), words
