"""A lattice sweep against an earlier release in the same run. Needs the git history."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import harness
from harness import report

RELEASE, ROOT = "42d99b4", Path(__file__).parent.parent
AVX2 = {
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
}
PROGRAM = """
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


def sweep_in(folder, flags):
    environment = os.environ | {"PYTHONPATH": str(folder)} | flags
    command = [sys.executable, "-c", PROGRAM]
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def main():
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", RELEASE, "replijax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for name, flags, target in [("", {}, 1.3), (", AVX2 alone", AVX2, 1.5)]:
            turns = [[sweep_in(folder, flags) for folder in (earlier, ROOT)] for _ in range(2)]
            (old, before), (new, after) = map(min, zip(*turns, strict=True))
            assert before == after, "a seeded run has changed"
            report(f"lattice sweep against {RELEASE}{name}", old / new, "times", at_least=target)


if __name__ == "__main__":
    harness.run(globals())
