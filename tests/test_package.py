import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def test_import_changes_no_global_state_and_leaves_matplotlib_alone():
    program = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import replijax
assert before == (dict(jax.config.values), dict(os.environ))
assert not jax._src.xla_bridge.backends_are_initialized()
print("matplotlib" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_run_and_print_what_their_comments_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(examples(page), {"__name__": "__main__"})
    promised = re.findall(r"^ *print\(.*\)  # (.*)$", examples(page), re.MULTILINE)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised
