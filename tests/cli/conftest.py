import shlex

import pytest

from replijax.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder; gives (exit code, output, errors)."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def refused(run, tmp_path):
    """Runs a command line that must fail in one line and write nothing; gives that line."""

    def refused(line):
        before = sorted(tmp_path.iterdir())
        code, output, errors = run(line)
        assert (code, output, errors.count("\n")) == (2, "", 1)
        assert sorted(tmp_path.iterdir()) == before
        return errors

    return refused
