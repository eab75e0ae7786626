"""A lattice sweep and Fig. 1 against earlier releases in the same run. Needs the git history."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import harness
from harness import report

ROOT = Path(__file__).parent.parent
AVX2 = {
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
}
LATTICE = """
import json, time, numpy as np, replijax as rx
lattice = rx.Lattice(rx.games.PunishingInstitutions(r=4, rho=2))
times = []
for _ in range(3):
    began = time.perf_counter()
    result = rx.sweep(lattice, {"r": np.linspace(3.9, 4.1, 8)}, steps=500, progress=False)
    times.append(time.perf_counter() - began)
counts = np.rint(result.frequency.values * lattice.side**2)
print(json.dumps([min(times), counts.tolist()]))
"""
FIG_1 = """
import json, time, numpy as np, replijax as rx
mixed = rx.Replicator(rx.games.PunishingInstitutions())
grid = {"r": np.linspace(1, 11, 500), "rho": np.linspace(1, 8, 500)}
times = []
for _ in range(5):
    began = time.perf_counter()
    result = rx.sweep(mixed, grid, progress=False)
    times.append(time.perf_counter() - began)
print(json.dumps([min(times), np.unique(result.phase, return_counts=True)[1].tolist()]))
"""


def sweep_in(folder, program, flags):
    environment = os.environ | {"PYTHONPATH": str(folder)} | flags
    command = [sys.executable, "-c", program]
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def compare(name, release, program, flags, target):
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", release, "replijax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        turns = [[sweep_in(it, program, flags) for it in (earlier, ROOT)] for _ in range(2)]
    (old, before), (new, after) = map(min, zip(*turns, strict=True))
    assert before == after, "a result has changed"
    report(f"{name}, against {release}", old / new, "times", at_least=target)


def lattice():
    compare("lattice sweep", "42d99b4", LATTICE, {}, 1.3)
    compare("lattice sweep, AVX2 alone", "42d99b4", LATTICE, AVX2, 1.5)


def fig_1():
    compare("converged Fig. 1, 500 x 500", "eef3208", FIG_1, {}, 1.5)


def main():
    lattice()
    fig_1()


if __name__ == "__main__":
    harness.run(globals())
