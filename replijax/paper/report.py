"""The replication report: every claim with its test, measurement and verdict."""

import collections
from collections.abc import Iterable

from replijax.paper import claims_lattice, claims_mixed
from replijax.paper.experiments import SCENES, SURVIVAL, Experiments, Runs
from replijax.paper.runs import Archive
from replijax.paper.verdicts import FAILS, HOLDS, OPEN, Claim

_PAGE = """\
# Replication report

The claims of M. Salahshour's ["The evolution of punishing institutions"](https://arxiv.org/abs/2011.01786),
tested against its equations. `replijax reproduce claims --scale {scale}` writes this page and
computes each verdict from its measurement.{warning}

{tally}.
Each test is also put to a control, in which the claim is false. A test that passed there too would
show nothing, and its claim would count as inconclusive.
On the lattice, C counts as surviving above a density of {survival}.

## Well-mixed population

{mixed}

## Lattice

{lattice}

## Where the text and the equations disagree

### The stability of PD

{stability}

### The lattice runs at the quoted r

Each described run, over many seeds. A run is as described if it ends with the named strategy above
one half (C: surviving). The description holds if over three quarters of the seeds do so, and does
not if under a quarter do. The paper gives no lengths for these runs, so they are chosen.

{scenes}

A match at 9/8 of r is what sharing the pot among 8 players rather than 9 would give. That is an
inference; the author's program was not available.
"""


def needed_runs(scale: str) -> Runs:
    """Every run that the report reads."""
    experiments = Experiments(scale)
    claims = [*claims_mixed.CLAIMS, claims_mixed.DISAGREEMENT, *claims_lattice.CLAIMS]
    groups = [it(experiments) for claim in claims for it in (claim.runs, claim.control_runs)]
    groups.append(experiments.scene_endings())
    return {run.name: run for runs in groups for run in runs.values()}


def write(archive: Archive, scale: str) -> tuple[str, str]:
    """The page in Markdown, from finished data, and the tally of its verdicts."""
    experiments = Experiments(scale)
    counts = collections.Counter[str]()

    def judged(claims: Iterable[Claim]) -> str:
        rows = []
        for claim in claims:
            results = archive.load(claim.runs(experiments))
            of_control = archive.load(claim.control_runs(experiments))
            (verdict, measured), control = claim.verdicts(results, of_control)
            counts[verdict] += 1
            rows.append(
                [
                    claim.statement,
                    claim.test,
                    measured,
                    f"**{verdict}**",
                    f"{claim.control.case}: {control}",
                ]
            )
        return _table(["Claim", "Test", "Measurement", "Verdict", "Control"], rows)

    scenes = []
    for name, endings in archive.load(experiments.scene_endings()).items():
        scene = SCENES[name]
        findings = claims_lattice.as_described(name, endings)
        cells = [f"**{verdict}**: {measured}" for verdict, measured in findings]
        scenes.append([f"{scene.r:g}, {scene.rho:g}", scene.story, f"{scene.steps:,}", *cells])
    tables = {
        "mixed": judged(claims_mixed.CLAIMS),
        "lattice": judged(claims_lattice.CLAIMS),
        "stability": judged([claims_mixed.DISAGREEMENT]),
        "scenes": _table(
            ["r, rho", "Described", "Steps", "At the quoted r", "At 9/8 of it"], scenes
        ),
    }
    shares = ", ".join(f"{it} ({counts[it]})" for it in (HOLDS, FAILS, OPEN))
    tally = f"Verdicts on {counts.total()} claims: {shares}"
    warning = (
        ""
        if scale == "paper"
        else " **At this scale lattices are smaller, runs shorter and seeds fewer.**"
    )
    page = _PAGE.format(scale=scale, warning=warning, tally=tally, survival=SURVIVAL["C"], **tables)
    return page, tally


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
