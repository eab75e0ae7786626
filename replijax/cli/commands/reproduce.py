"""Reproduce the paper's figures, videos and claims.

Results are kept in the data folder under a hash of all their parameters. So an interrupted run
resumes, a second run only draws, and data of another scale is never drawn by mistake.

examples:
  replijax reproduce --list
  replijax reproduce fig1 s7 sv3
  replijax reproduce all --scale paper --out figures
  replijax reproduce claims
"""

import time
from collections.abc import Sequence
from pathlib import Path

from replijax._core import checks
from replijax._core.errors import InputError
from replijax.cli import interrupts
from replijax.cli.options.parser import Parser
from replijax.storage import paths


def run(parser: Parser, arguments: Sequence[str]) -> None:
    """Compute what is missing, then draw."""
    parser.add_argument("names", nargs="*", metavar="NAME", help="figures, `all` or `claims`")
    parser.add_argument("--list", action="store_true", help="list the figures and videos")
    parser.add_argument("--scale", default="quick", help="quick (the default) or paper")
    parser.add_argument("--out", metavar="FOLDER", help="for the pictures (default: out/SCALE)")
    parser.add_argument("--data", metavar="FOLDER", default="out/data", help="default: out/data")
    parser.add_argument("--draw-only", action="store_true", help="never compute; use saved data")
    parser.add_quiet(parser)
    options = parser.read(arguments)
    from replijax.paper import catalogue, experiments, report, runs  # --help need not wait

    if options.list:
        for figure in catalogue.FIGURES.values():
            print(f"{figure.name:<7}{figure.summary}")
        print(f"{'all':<7}All of these, with a gallery page\n{'claims':<7}The replication report")
        return
    if not options.names:
        raise InputError("name a figure, `all` or `claims`; --list shows them")
    names = [
        checks.choice("figure", it, [*catalogue.FIGURES, "all", "claims"]) for it in options.names
    ]
    scale = checks.choice("scale", options.scale, experiments.SCALES)
    figures = [it for name, it in catalogue.FIGURES.items() if name in names or "all" in names]
    folder = _folder(options.out or f"out/{scale}")
    archive = runs.Archive(_folder(options.data), options.progress)

    def compute(needed: experiments.Runs) -> None:
        if not options.draw_only:
            for each in needed.values():
                archive.compute(each)

    interrupts.advise(f"the finished runs are in {options.data}, and the same command resumes")
    began = time.perf_counter()
    for figure in figures:
        compute(figure.runs(experiments.Experiments(scale)))
        print(f"wrote: {figure.render(archive, scale, folder)}", flush=True)
    if "all" in names:
        _write(folder / "README.md", catalogue.gallery(archive, scale))
    if "claims" in names:
        compute(report.needed_runs(scale))
        page, tally = report.write(archive, scale)
        _write(folder / "replication.md", page)
        print(tally)
    print(f"time: {catalogue.duration(time.perf_counter() - began)}")


def _folder(name: str) -> Path:
    folder = Path(name).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the folder {folder}: {error.strerror}; pick another"
        ) from None
    return paths.check_writable(folder / "any.md", [".md"]).parent


def _write(path: Path, page: str) -> None:
    """Write a generated page, but never over a page of another kind, such as a user's README."""
    title = page.partition("\n")[0]
    if path.exists() and path.read_text("utf-8", "replace").partition("\n")[0] != title:
        raise InputError(f"{path} is some other page, so it is left alone; pick another --out")
    with paths.replacing(path) as draft:
        draft.write_text(page, "utf-8")
    print(f"wrote: {path}")
