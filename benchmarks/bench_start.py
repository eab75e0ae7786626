"""How long a command takes to start, against importing the libraries that it needs."""

import functools
import subprocess
import sys
import tempfile

import harness
from harness import report


def main():
    with tempfile.TemporaryDirectory() as folder:
        picture = f"-m replijax sweep --r 1:11:50 --rho 1:8:50 --quiet --plot {folder}/a.png"
        commands = {
            "importing JAX, xarray and pyplot": ["-c", "import jax, xarray, matplotlib.pyplot"],
            "from the command to a 50 x 50 picture": picture.split(),
            "--help": ["-m", "replijax", "--help"],
        }
        rates = harness.race(
            {
                name: (functools.partial(subprocess.check_output, [sys.executable, *words]), 1)
                for name, words in commands.items()
            },
            rounds=3,
        )
    for name, rate in rates.items():
        report(name, 1 / rate, "s")
    imports, picture, usage = rates.values()
    report("picture / imports", imports / picture, "times", at_most=1.6)
    report("--help / imports", imports / usage, "times", at_most=0.25)


if __name__ == "__main__":
    harness.run(globals())
