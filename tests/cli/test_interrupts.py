import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

SWEEP = ["sweep", "--r", "1:11:2000", "--rho", "1:8:2000", "--steps", "1e5", "--quiet"]
HOW_TO_RESUME = "nothing was kept; with --out run.zarr, the same command would resume"
ENDED = (130, "replijax: interrupted\n")
SCRIPT = "from replijax.cli import main; sys.exit(main())"
MODULE = "runpy.run_module('replijax', run_name='__main__')"
# Tests that run as a background job inherit an ignored SIGINT.
AS_IN_A_TERMINAL = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
PRELUDE = f"""{AS_IN_A_TERMINAL}
import gc, runpy, sys
def press():
    signal.raise_signal(signal.SIGINT)
def on_import(name, action):
    sys.addaudithook(lambda event, about: event == "import" and about[0] == name and action())
def as_command(action):
    from replijax.cli import dispatch
    dispatch.run = lambda _: action()
"""


def ending(setup, entry=SCRIPT):
    program = [sys.executable, "-c", f"{PRELUDE}\n{setup}\n{entry}", *SWEEP]
    done = subprocess.run(program, capture_output=True, text=True, timeout=120)
    return done.returncode, done.stderr


@pytest.mark.parametrize("entry", [SCRIPT, MODULE], ids=["script", "module"])
@pytest.mark.parametrize("module", ["argparse", "numpy"])
def test_ctrl_c_during_an_import(entry, module):
    assert ending(f"on_import({module!r}, press)", entry) == ENDED


def test_ctrl_c_while_an_extension_module_of_jax_sets_itself_up():
    setup = """
def inside(frame, event, _):
    if event == "call" and frame.f_code.co_filename.endswith("enum.py"):
        press()
on_import("jaxlib._jax", lambda: sys.setprofile(inside))
"""
    assert ending(setup) == ENDED


@pytest.mark.parametrize(
    "body",
    [
        "gc.callbacks.append(lambda *_: press()); gc.collect(); print('lost', file=sys.stderr)",
        "try: press()\n    except KeyboardInterrupt: raise SystemError",
        "try: press()\n    except KeyboardInterrupt: press(); print('lost', file=sys.stderr)",
    ],
    ids=["dropped", "disguised", "twice"],
)
def test_ctrl_c_that_a_library_mishandles(body):
    assert ending(f"def command():\n    {body}\nas_command(command)") == ENDED


def test_ctrl_c_removes_a_draft(tmp_path):
    setup = f"""
from pathlib import Path
from replijax.storage.paths import replacing
def command():
    with replacing(Path({str(tmp_path)!r}, "a.csv")) as draft:
        draft.write_text("half")
        press()
as_command(command)
"""
    assert ending(setup) == ENDED
    assert not list(tmp_path.iterdir())


def test_a_background_job_goes_on_ignoring_ctrl_c():
    assert ending("signal.signal(signal.SIGINT, signal.SIG_IGN); as_command(press)") == (0, "")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "first_moment"),
    [
        ([sys.executable, "-m", "replijax"], 200),
        ([Path(sys.executable).with_name("replijax")], 100),
    ],
    ids=["module", "script"],
)
def test_ctrl_c_at_any_moment_of_the_start(command, first_moment, tmp_path):
    """Both ways in soon run the same code, so they take the moments in turn."""
    # The clock starts once Python itself has, since no program can guard the time before.
    started = "import sys; sys.addaudithook(lambda e, a: e == 'import' and a[0] == 'argparse' and "
    (tmp_path / "sitecustomize.py").write_text(AS_IN_A_TERMINAL + started + "print(flush=True))")
    path = os.pathsep.join([str(tmp_path), *sys.path])
    for moment in [0, *range(first_moment, 2000, 200)]:
        with subprocess.Popen(
            [*command, *SWEEP, "--plot", tmp_path / "a.png"],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONPATH": path},
        ) as process:
            process.stdout.readline()
            time.sleep(moment / 1000)
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=120)[1]
        # A quick machine is already within the sweep, which adds how to make it resumable.
        errors = errors.replace(f"; {HOW_TO_RESUME}", "")
        assert (process.returncode, errors) == ENDED, moment
