"""What the real compilers make of the kernels for a TPU v5e and an A100, with no device present.

Cycles and bytes are the compilers' estimates. Lane-steps and the times of Wright-Fisher come from
running the accelerator form on this CPU.
"""

import functools
import re
import time

import compilers  # first, since it must set the environment before JAX loads
import harness
import jax
import numpy as np
from harness import report
from planes import PLANES

import replijax as rx
from replijax._core.devices import backend
from tests import imitation
from tests.models import Shifted

GAME = rx.games.PunishingInstitutions()
PLANE = {"r": np.linspace(1, 11, 500), "rho": np.linspace(1, 8, 500)}
V5E, A100 = (backend.DeviceProfile(on_cpu=False, memory=size * 2**30) for size in (16, 30))
SMALL_A100 = backend.DeviceProfile(on_cpu=False, memory=2**24)  # a CPU copes with its blocks
DEVICES = {"tpu": (V5E, "float32"), "cuda": (A100, "float64")}


def compiled(platform, population, grid, name, **settings):
    """The kernel of this name as a sweep calls it: its program, call and seconds to compile."""
    profile, dtype = DEVICES[platform]
    call = imitation.first_call(profile, name, rx.sweep, population, grid, dtype=dtype, **settings)
    with backend.precision(dtype):
        began = time.perf_counter()
        program = compilers.compiled(platform, *call)
        return program, call, time.perf_counter() - began


def step_cycles(program):
    """The TPU's estimate for one turn of the dearest innermost loop, which takes the steps."""
    bodies = [body for body in compilers.loop_bodies(program) if " while(" not in body]
    return max(map(compilers.estimated_cycles, bodies))


def map_cycles():
    table = rx.games.Table(np.random.default_rng(0).uniform(size=(4, 220)), 9)
    betas = {"beta": np.linspace(0, 2, 500**2)}
    for name, game, grid, steps in [
        ("the paper's game, to convergence", GAME, PLANE, None),
        ("the paper's game, fixed steps", GAME, PLANE, 200),
        ("the same without waste", GAME.replace(wasteful=False), PLANE, 200),
        ("a user's subclass of it", Shifted(), PLANE, 200),
        ("a random table of that size", table, betas, 200),
        ("peer punishment", rx.games.PeerPunishment(), betas, 200),
        ("public goods", rx.games.PublicGoods(), betas, 200),
    ]:
        program, call, _ = compiled("tpu", rx.Replicator(game), grid, "block_kernel", steps=steps)
        cycles = step_cycles(program) / call.arguments[2].shape[-1]
        report(f"v5e, map: {name}", cycles, "cycles/step", at_most=6)


def programs(platform):
    runs = {"steps": 1000, "replicates": 4096}
    for name, population, grid, kernel, settings in [
        ("map", rx.Replicator(GAME), PLANE, "block_kernel", {}),
        ("lattice", rx.Lattice(GAME), {}, "runs_kernel", runs),
        ("Wright-Fisher", rx.WrightFisher(GAME), {}, "runs_kernel", runs),
    ]:
        program, call, seconds = compiled(platform, population, grid, kernel, **settings)
        profile, dtype = DEVICES[platform]
        with backend.precision(dtype):
            traced = call.kernel.for_platform(platform).trace(*call.arguments, **call.static)
        loops, memory = imitation.innermost_loops(traced.jaxpr), program.memory_analysis()
        used = memory.temp_size_in_bytes + memory.argument_size_in_bytes
        title = f"{'v5e' if platform == 'tpu' else 'A100'}, {name}"
        report(f"{title}: compiling", seconds, "s", at_most=15 if name == "lattice" else None)
        report(
            f"  of {len(loops)} innermost loops, of no fixed length",
            loops.count("while"),
            at_most=0,
        )
        report("  scatters", len(re.findall(r" scatter\(", program.as_text())), at_most=0)
        report("  memory of one call", 100 * used / profile.memory, "% of all", at_most=50)
        if (platform, name) == ("tpu", "lattice"):
            report("  a site and step", step_cycles(program) / call.arguments[3].size, "cycles")


def lane_steps(platform):
    """On four devices, as in a v5e-4. The host's lane-steps count too."""
    profile, dtype = DEVICES[platform]
    jax.config.update("jax_num_cpu_devices", 4)
    with imitation.counting_lane_steps(profile) as counts:
        result = rx.sweep(rx.Replicator(GAME), PLANE, dtype=dtype, progress=False)
    return counts["device"], counts["host"], int(result.steps.sum())


def oscillating(name):
    """The kernels that a plane calls on an A100, and the steps that it leaves to the host."""
    calls = {}

    def note(call):
        if call.static.get("profile") == SMALL_A100:
            calls.setdefault(call.static["task"], call)

    with imitation.counting_lane_steps(SMALL_A100) as counts, imitation.watching(SMALL_A100, note):
        PLANES[name].sweep(64, threads=2)
    for task, call in calls.items():
        with backend.precision("float64"):
            traced = call.kernel.for_platform("cuda").trace(*call.arguments, **call.static)
            began = time.perf_counter()
            compilers.compiled("cuda", *call)
        report(
            f"A100, {name}: compiling {task.function.__name__}", time.perf_counter() - began, "s"
        )
        loops = imitation.innermost_loops(traced.jaxpr)
        if task.function.__name__ != "_linearise":  # whose only loop is that over the blocks
            report("  innermost loops of no fixed length", loops.count("while"), at_most=0)
    report(f"{name}, 64 x 64: lane-steps on the host", 100 * counts["host"] / counts.total(), "%")


def wright_fisher_rates():
    def sweep(size):
        population = rx.WrightFisher(GAME, size, beta=1e-4)
        return rx.sweep(population, {}, steps=4, replicates=16, progress=False)

    with backend.imitating(V5E):
        sizes = (10**4, 10**6, 10**7)
        return harness.race({size: (functools.partial(sweep, size), 4 * 16) for size in sizes}, 2)


def main():
    map_cycles()
    for platform, (_, dtype) in DEVICES.items():
        programs(platform)
        device, host, useful = harness.in_fresh_process(lane_steps, platform)[0]
        title = f"Fig. 1, 500 x 500, {dtype}: lane-steps against the useful ones"
        report(title, (device + host) / useful, "times", at_most=3)
        report("  of which on the host", 100 * host / (device + host), "%")
    for name in list(PLANES)[:3]:
        oscillating(name)
    rates = wright_fisher_rates()
    for size, rate in rates.items():
        report(f"Wright-Fisher's accelerator form on this CPU, N = {size:,}", 1e3 / rate, "ms")
    growth = np.log(rates[10**4] / rates[10**7]) / np.log(1000)
    report("  the power of N by which it grows", growth, at_most=0.5)


if __name__ == "__main__":
    harness.run(globals())
