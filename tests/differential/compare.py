"""Each analysis against the references, on random games.

`python -m tests.differential.compare 480` runs the long form: that many maps of each shape, and
half as many flows. An answer is *right*, *flagged* (it says that it is no result) or *wrong*. Where
the reference has not settled it is *open*, unless it can be shown to be wrong.
"""

import collections
import dataclasses
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import replijax as rx
from tests.differential import references
from tests.differential.cases import SHAPES, random_case

OSCILLATIONS = ("cycle", "quasiperiodic", "chaotic")
SHORT_RUN = 12


def verdict(is_right):
    return "right" if is_right else "wrong"


def is_moderate(case):
    """Whether mpmath can hold the map's fitness in a few hundred digits."""
    return case.flow or case.beta <= 30


def judged(case, truth, status, frequency, period=None):
    if status not in ("converged", *OSCILLATIONS):
        return "open" if truth.kind == "open" else "flagged"
    if truth.kind == "rest" or (truth.kind == "oscillation" and status != "converged"):
        same_kind = (status == "converged") == (truth.kind == "rest")
        same_period = period is None or not truth.period or period == truth.period
        return verdict(
            same_kind and same_period and np.abs(frequency - truth.frequency).max() <= truth.error
        )
    if status == "converged" and is_moderate(case):
        drift, growth = references.growth_rates(case, frequency)
        scale = case.beta if case.flow else min(case.beta, 1)
        # With mutation, a strategy that is reported as 0 is held up by it, and repels nothing.
        if drift > 1e-8 * (scale + case.nu) or (
            growth[0] > 1e-6 * scale and not 0 < case.nu < 1e-20
        ):
            return "wrong"
    return "open"


def check_sweep(case, truth):
    # Where the reference has not settled, only a quick verdict can be checked at all.
    steps = 16_384 if truth.kind == "open" else None
    it = rx.sweep(case.population(), {}, start=case.start, max_steps=steps, progress=False)
    return judged(case, truth, it.status.item(), it.frequency.values, it.period.item())


def check_basins(case, truth):
    if truth.kind == "open":
        return None
    it = rx.basins(case.population(), starts=[case.start], progress=False)
    if not it.sizes["attractor"]:
        return judged(case, truth, "unresolved", None)
    status = it.kind.item().replace("fixed_point", "converged")
    return judged(case, truth, status, it.state.values[0], it.period.item())


def check_hysteresis(case, truth):
    if truth.kind != "rest":
        return None
    it = rx.hysteresis(case.population(), "beta", [case.beta], case.start, progress=False)
    return judged(case, truth, it.status.values[1, 0], it.frequency.values[1, 0])


def check_fixed_point(case, truth):
    if truth.kind != "rest":
        return None
    it = rx.fixed_point(case.population(), case.start)
    return judged(case, truth, str(it.status), np.asarray(it.state))


def check_simulate(case, truth):
    population = case.population()
    if case.flow:
        logs = references.integrate(case, np.arange(SHORT_RUN + 1) * population.dt)
    else:
        logs = references.iterate([case], SHORT_RUN, 1)[0]
    if logs is None:
        return "open"
    half = rx.simulate(population, SHORT_RUN // 2, start=case.start, progress=False)
    end = rx.simulate(population, SHORT_RUN // 2, start=half, progress=False)
    swept = rx.sweep(population, {}, steps=SHORT_RUN, start=case.start, progress=False)
    return verdict(
        np.allclose(end.final_log_state, logs[-1], rtol=1e-6, atol=1e-6)
        and np.allclose(swept.frequency, np.exp(logs[-1]), rtol=1e-4, atol=1e-240)
    )


def check_equilibria(case, truth):
    if not is_moderate(case):
        return None
    found = rx.equilibria(case.population(), starts=100)
    scale = case.beta if case.flow else min(case.beta, 1)
    for it in found[:: 1 + len(found) // 6]:
        drift, growth = references.growth_rates(case, it.state)
        signs = set(np.sign(growth))
        expected = "saddle" if len(signs) > 1 else "stable" if signs == {-1} else "source"
        is_clear = np.abs(growth).min() > 1e-6 * scale
        if drift > 1e-9 * (scale + case.nu) or (is_clear and it.stability != expected):
            return "wrong"
    if truth.kind == "rest" and case.flavour == "real":
        stable = [it.state for it in found if it.stability == "stable"]
        return verdict(any(np.abs(it - truth.frequency).max() <= truth.error for it in stable))
    return "right"


def check_lyapunov_exponents(case, truth):
    if truth.kind != "rest" or truth.error > 2e-6 or not 0.1 < case.beta <= 3:
        return None
    expected = references.growth_rates(case, truth.frequency)[1]
    exponents = rx.lyapunov_exponents(case.population(), truth.frequency, 1000, progress=False)
    return verdict(np.allclose(exponents, expected, rtol=0.01, atol=0.01))


def check_gradient(case, truth):
    if truth.kind != "rest" or truth.error > 1.01e-6 or not truth.beside:
        return None
    low, high = truth.beside
    if not low.kind == high.kind == "rest" or max(low.error, high.error) > 1.01e-6:
        return None
    below, above = (
        (truth.frequency - low.frequency) / 1e-5,
        (high.frequency - truth.frequency) / 1e-5,
    )
    _, slope = jax.jvp(
        lambda it: rx.fixed_point(case.pushed(it).population(), case.start).state, (0.0,), (1.0,)
    )
    if np.abs(above - below).max() > 0.01 * (1 + np.abs(above).max()):
        return verdict(np.isnan(slope).all())  # a kink or a jump
    if np.isnan(slope).any():
        return "flagged"
    return verdict(np.allclose(slope, (below + above) / 2, rtol=1e-3, atol=1e-4))


def check_continuation(case, truth):
    if truth.kind != "rest" or case.flavour != "real" or case.beta > 3:
        return None
    branch = rx.continuation(case.population(), "beta", (case.beta, 2 * case.beta), case.start)
    if branch.stopped in ("stalled", "max_points"):
        return "flagged"
    last = dataclasses.replace(case, beta=branch.parameters["beta"][-1])
    drift, growth = references.growth_rates(last, branch.states[-1])
    is_clear = np.abs(growth).min() > 1e-6 * case.beta
    agrees = not is_clear or (branch.stability[-1] == "stable") == (growth[0] < 0)
    return verdict(drift < 1e-9 and agrees)


def check_fixation(case, truth):
    if case.flow:
        return None
    moran = rx.Moran(case.population().game, size=12, beta=case.beta)
    expected = references.fixation(case, 12)
    return verdict(np.allclose(rx.fixation_probabilities(moran), expected, rtol=1e-7, atol=1e-300))


# The slower an analysis, the fewer of the games it gets.
ONE_IN = {
    check_sweep: 1,
    check_fixed_point: 2,
    check_simulate: 4,
    check_basins: 8,
    check_hysteresis: 8,
    check_equilibria: 16,
    check_fixation: 16,
    check_gradient: 2,
    check_lyapunov_exponents: 8,
    check_continuation: 8,
}


def count_verdict(counts, check, case, truth):
    """Run one check and count its verdict, if it has one. Gives the analysis and the verdict."""
    name = check.__name__.removeprefix("check_")
    try:
        outcome = check(case, truth)
    except rx.InputError:
        outcome = "flagged"
    if outcome is not None:
        counts[name, outcome] += 1
    return name, outcome


def compare(shape, flow, seeds, checks=tuple(ONE_IN)):
    """The number of each (analysis, verdict), and the cases that were wrong or flagged."""
    cases = [random_case(shape, flow, seed) for seed in seeds]
    smooth = [it for it in cases if it.seed % ONE_IN[check_gradient] == 0 and 0.1 < it.beta <= 3]
    pushed = [it.pushed(way * 1e-5) for it in smooth for way in (-1, 1)]
    truths = references.long_runs(cases + pushed)
    beside = {it.seed: truths[len(cases) + 2 * k :][:2] for k, it in enumerate(smooth)}
    counts, notable = collections.Counter(), []
    with (
        jax.enable_x64(True),
        warnings.catch_warnings(action="ignore", category=rx.ConvergenceWarning),
    ):
        for case, truth in zip(cases, truths, strict=False):
            truth = truth._replace(beside=beside.get(case.seed, ()))
            for check in (it for it in checks if case.seed % ONE_IN[it] == 0):
                name, outcome = count_verdict(counts, check, case, truth)
                if outcome in ("wrong", "flagged"):
                    notable.append(
                        f"{outcome}: {name} of {shape}, {flow}, {case.seed}: "
                        f"{case.flavour}, beta {case.beta:g}, nu {case.nu:g}"
                    )
    return counts, notable


if __name__ == "__main__":
    games, total = int(sys.argv[1]), collections.Counter()
    # Compiling takes longer than the games do, so the rarer analyses get one shape of each kind.
    common = (check_sweep, check_fixed_point, check_simulate, check_basins, check_hysteresis)
    jobs = [
        (shape, flow, range(games // (1 + flow)), tuple(ONE_IN) if k % 2 else common)
        for k, shape in enumerate(SHAPES)
        for flow in (True, False)
    ]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for counts, notable in pool.map(compare, *zip(*jobs, strict=True)):
            total += counts
            print(*notable, f"{sum(total.values())} answers so far", sep="\n", flush=True)
    for name in dict.fromkeys(name for name, _ in total):
        words = (f"{total[name, it]} {it}" for it in ("right", "flagged", "wrong", "open"))
        print(f"{name:<20}{', '.join(words)}")
    sys.exit(any(outcome == "wrong" for _, outcome in total))
