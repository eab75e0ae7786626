"""Draw a saved or unfinished result.

examples:
  replijax plot run.zarr
  replijax plot lattice.nc --survival C=0.05 --out phases.pdf --densities densities.png
"""

from collections.abc import Sequence
from pathlib import Path

import replijax as rx
from replijax._core.errors import InputError
from replijax.cli.options.parser import Parser
from replijax.cli.output.files import Outputs
from replijax.cli.output.sweeps import (
    add_coexistence,
    add_survival,
    draw_sweep,
    has_phases,
    phases_from,
)
from replijax.results.blocks import coordinates_of
from replijax.results.kinds import kind_of
from replijax.storage import paths
from replijax.storage.paths import PICTURE_SUFFIXES


def run(parser: Parser, arguments: Sequence[str]) -> None:
    """Pick the plot that suits the result."""
    parser.add_argument("result", help="a .zarr store, a .zip of one or a .nc file, by path or URL")
    parser.add_argument("--out", "--plot", metavar="FILE", help="the picture (default: RESULT.png)")
    parser.add_argument("--densities", metavar="FILE", help="one frequency map a strategy")
    parser.add_argument("--observable", metavar="NAME", help="draw this, and not the frequencies")
    add_survival(parser)
    add_coexistence(parser, parser)
    parser.add_scales()
    options = parser.read(arguments)
    result = rx.load(options.result)
    if not options.out and not options.densities:
        # The picture of a URL goes into the current folder.
        remote = paths.is_remote(options.result)
        source = Path(Path(options.result).name) if remote else paths.local(options.result)
        options.out = source.with_suffix(".png")
    outputs = Outputs(options, out=PICTURE_SUFFIXES, densities=PICTURE_SUFFIXES)
    if kind_of(result).plot == "sweep" and has_phases(result):
        naming = phases_from(options, coordinates_of(result)).settings
        draw_sweep(outputs, "out", result, naming, options)
    elif options.densities or options.survival or options.coexistence:
        raise InputError(
            f"--densities, --survival and --coexistence need a sweep, and {options.result} is none"
        )
    else:
        look = {name: getattr(options, name) for name in ("observable", "xscale", "yscale")}
        outputs.draw("out", lambda: rx.plot.draw(result, **look))
    outputs.report()
