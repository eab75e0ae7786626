"""Records what a release offers and writes, for the tests in this folder.

    python -m tests.released.record COMMIT

It unpacks that commit and runs it with the installed libraries. Commit the folder that it writes.
"""

import contextlib
import errno
import io
import json
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path
from unittest import mock

HERE = Path(__file__).resolve().parent
RECORDS = HERE / "records"
# The pages whose examples are kept. Together they must stay quick enough for CI.
PAGES = ("analyses", "models", "networks", "own-dynamics", "own-game", "phase-diagrams", "storage")
FINISHED_CHUNKS = 2  # of a store that is left half done


def record(commit):
    """Unpack a commit, and have a process that imports it write the record."""
    name = _git("rev-parse", "--short=7", f"{commit}^{{commit}}").decode().strip()
    with tempfile.TemporaryDirectory() as scratch:
        release = Path(scratch, "release")
        with tarfile.open(fileobj=io.BytesIO(_git("archive", name))) as archive:
            archive.extractall(release, filter="data")
        subprocess.run(
            [sys.executable, "-c", f"import record; record.write({name!r}, {str(release)!r})"],
            cwd=scratch,
            env=os.environ | {"PYTHONPATH": os.pathsep.join([str(release), str(HERE)])},
            check=True,
        )


def _git(*arguments):
    return subprocess.check_output(["git", *arguments], cwd=HERE.parent.parent)


def write(name, release):
    """Write the record of the replijax that is imported. This runs in an empty folder."""
    import interface

    import replijax

    assert Path(replijax.__file__).is_relative_to(release), replijax.__file__
    warnings.simplefilter("ignore")
    release = Path(release)
    pages = {page.stem: page.read_text() for page in sorted(release.glob("docs/**/*.md"))}
    in_code = set(re.findall(r"[`.](\w+)[`(]", "".join(pages.values())))
    folder = RECORDS / name
    folder.mkdir(parents=True, exist_ok=True)
    _write_json(folder / "signatures.json", interface.signatures(in_code.__contains__), depth=1)
    _write_json(folder / "flags.json", interface.flags(), depth=2)
    _write_json(folder / "programs.json", _programs(pages), depth=3)
    saved = Path("saved")
    saved.mkdir()
    _write_json(saved / "results.json", _results(saved), depth=2)
    _write_json(saved / "stores.json", _stores(saved), depth=2)
    with tarfile.open(folder / "saved.tar.xz", "w:xz", format=tarfile.USTAR_FORMAT) as archive:
        archive.add(saved, ".", filter=_anonymous)


def _anonymous(member):
    member.mtime = member.uid = member.gid = 0
    member.uname = member.gname = ""
    return member


def run_program(source):
    """The lines that a program prints. It writes its files into the present folder."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(source, {"__name__": "__main__"})
    return printed.getvalue().splitlines()


def _programs(pages):
    sources = {
        f"docs/{page}.md": "\n".join(re.findall(r"```python\n(.*?)```", pages[page], re.DOTALL))
        for page in PAGES
        if page in pages
    }
    sources |= {file.name: file.read_text() for file in sorted(HERE.glob("programs/*.py"))}
    programs = {}
    for name, source in sources.items():
        with _if_supported(name), tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
            programs[name] = {"source": source.splitlines(), "prints": run_program(source)}
    return programs


def _results(folder):
    """Save each result in each format. Gives what the release read from each file that it opens."""
    from contents import contents
    from samples import RESULTS

    import replijax as rx

    read = {}
    for kind, compute in RESULTS.items():
        with _if_supported(kind):
            result = compute()
            for name in (f"{kind}.nc", f"{kind}.zarr"):
                rx.save(result, folder / name)
                read[name] = contents(rx.load(folder / name))
            with _if_supported(f"{kind}.csv"):
                rx.save(result, folder / f"{kind}.csv")
    return read


def _stores(folder):
    """Leave each sweep half done. Gives the store's contents, and the whole sweep's frequencies."""
    from contents import contents, finished_cells
    from samples import SWEEPS

    import replijax as rx

    disk = _FillingDisk()
    stores = {}
    for kind, sweep in SWEEPS.items():
        with _if_supported(f"the store {kind}"):
            whole = sweep(None)
            store = folder / f"half-done-{kind}.zarr"
            # A refined sweep writes all its cells at once, so it is stopped as it computes.
            stop = _interrupted() if kind == "refined" else disk.full_after(FINISHED_CHUNKS)
            with stop, contextlib.suppress(OSError, KeyboardInterrupt):
                sweep(store)
            half = rx.load(store)
            pending = half.status == "pending"
            assert pending.any(), kind
            assert not pending.all(), kind
            stores[kind] = {
                "contents": contents(finished_cells(half)),
                "status": whole.status.values.tolist(),
                "values": {
                    name: whole[name].values.tolist()
                    for name in ("frequency", "fixation", "mean_payoff")
                    if name in whole
                },
            }
    return stores


def _interrupted():
    """Stops a sweep as Ctrl-C would, the second time that it reports its progress."""
    return mock.patch("tqdm.tqdm.update", side_effect=[None, KeyboardInterrupt])


class _FillingDisk:
    """Stops a sweep as a full disk would. Each chunk is finished by renaming its status file."""

    def __init__(self):
        self._room = None
        sys.addaudithook(self._on_event)

    @contextlib.contextmanager
    def full_after(self, chunks):
        self._room = chunks
        try:
            yield
        finally:
            self._room = None

    def _on_event(self, event, arguments):
        if event != "os.rename" or self._room is None:
            return
        target = Path(arguments[1])
        if target.parent.name == "status" and target.name.startswith("c."):
            if not self._room:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            self._room -= 1


@contextlib.contextmanager
def _if_supported(name):
    """Leave out, and report, what this release cannot do."""
    try:
        yield
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        print(f"left out {name}: {str(error)[:100]}", file=sys.stderr)


def _write_json(path, value, depth):
    """JSON with one line for each entry at this depth, so that it can be read."""

    def text(item, level):
        if level == depth or not item or not isinstance(item, dict | list):
            return json.dumps(item)
        if isinstance(item, dict):
            entries = [f"{json.dumps(key)}: {text(it, level + 1)}" for key, it in item.items()]
        else:
            entries = [text(it, level + 1) for it in item]
        opening, closing = "{}" if isinstance(item, dict) else "[]"
        lines = ",\n".join(" " * (level + 1) + entry for entry in entries)
        return f"{opening}\n{lines}\n{' ' * level}{closing}"

    path.write_text(text(value, 0) + "\n")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    record(sys.argv[1])
