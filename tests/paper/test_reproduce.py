import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import replijax as rx
from replijax.paper import catalogue, claims_lattice, claims_mixed, report
from replijax.paper.experiments import Experiments
from replijax.paper.runs import Archive, Run
from replijax.paper.verdicts import FAILS, HOLDS, OPEN, Claim, Control, swapped

ROOT = Path(__file__).parent.parent.parent
PAPER = Experiments("paper")


def test_the_list_and_the_gallery_have_every_figure_and_video(run):
    names = [
        "fig1",
        "fig2",
        "fig3",
        *(f"s{i}" for i in range(1, 16)),
        *(f"sv{i}" for i in range(1, 6)),
    ]
    assert [line.split()[0] for line in run("reproduce --list")[1].splitlines()] == [
        *names,
        "all",
        "claims",
    ]
    shown = re.findall(r"!\[.*\]\((.*)\)", (ROOT / "figures" / "README.md").read_text())
    assert [Path(it).stem for it in shown] == names
    assert sum((ROOT / "figures" / it).stat().st_size for it in shown) < 25e6


@pytest.mark.slow
def test_a_figure_is_computed_once_and_only_its_own_data_is_drawn(run, refused, monkeypatch):
    assert run("reproduce FIG3 --quiet")[1].startswith("wrote: out/quick/fig3.png")
    monkeypatch.setattr(rx, "simulate", None)
    assert run("reproduce fig3")[0] == run("reproduce fig3 --draw-only")[0] == 0
    assert "no finished data for this scale" in refused("reproduce fig3 --scale paper --draw-only")
    assert "fig1, fig2, fig3, s1" in refused("reproduce fig9")
    assert catalogue.FIGURES["fig3"].note("quick") == "Quick scale (side: 100 instead of 300)"


def test_damaged_or_partial_data_is_never_drawn_and_is_repaired(tmp_path):
    model, archive = rx.Replicator(rx.games.PunishingInstitutions()), Archive(tmp_path)
    runs = {
        "sweep": Run("sweep", model, {"grid": {"r": [2, 6]}, "chunk_size": 1}),
        "run": Run("simulate", model, {"steps": 3}),
    }
    for (label, run), pattern in zip(runs.items(), ["*/status/c.0", "*.nc"], strict=True):
        archive.compute(run)
        whole = archive.load({label: run})[label]
        [file] = tmp_path.glob(pattern)
        file.unlink() if label == "sweep" else file.write_bytes(file.read_bytes()[:500])
        with pytest.raises(rx.InputError, match="no finished data"):
            archive.load({label: run})
        archive.compute(run)
        xr.testing.assert_identical(archive.load({label: run})[label], whole)


def test_any_change_of_a_run_changes_its_name():
    first = PAPER.lattice_planes()["rho"]
    others = [
        dataclasses.replace(first, population=first.population.replace(nu=2e-3)),
        dataclasses.replace(first, arguments=first.arguments | {"steps": 999}),
        Experiments("quick").lattice_planes()["rho"],
    ]
    assert first.name == PAPER.lattice_planes()["rho"].name
    assert len({it.name for it in [first, *others]}) == 4


@pytest.mark.parametrize(
    ("name", "efforts"),
    [
        ("fig2", {(200, 1000, None)}),
        ("s5", {(10_000, 151_000, None), (80_000, 151_000, None)}),
        ("s7", {(800, 50_000, None), (200, 4000, None)}),
        ("s8", {(100, 6000, 20), (100, 10_000, 20)}),
        ("s9", {(100, 50_000, 10), (100, 75_000, 10), (100, 30_000, 10)}),
        ("s15", {(400, 500, None)}),
    ],
)
def test_the_paper_scale_has_the_captions_sizes(name, efforts):
    found = [it.effort for it in catalogue.FIGURES[name].runs(PAPER).values()]
    assert {
        (it.get("side", it.get("size")), it["steps"], it.get("replicates")) for it in found
    } == efforts


class Miniature(Archive):
    """Runs everything on tiny populations, so that every recipe is exercised in seconds."""

    def load(self, runs):
        small = {label: self._shrunk(it) for label, it in runs.items()}
        for it in small.values():
            self.compute(it)
        return super().load(small)

    def _shrunk(self, run):
        sizes = {name: size for name, size in (("side", 9), ("size", 1000)) if name in run.effort}
        arguments = dict(run.arguments)
        if "steps" in arguments:
            arguments["steps"] = 1050 if run.driver == "simulate" else 10
        if "refine" in arguments and "steps" not in arguments:
            arguments["grid"] = {name: axis[::8] for name, axis in arguments["grid"].items()}
        limits = {"average_last": 5, "snapshots": [0, 5, 1050], "tolerance": 0.05, "resolution": 12}
        arguments |= {name: value for name, value in limits.items() if name in arguments}
        return Run(run.driver, run.population.replace(**sizes), arguments)


@pytest.mark.slow
def test_every_recipe_draws_and_every_claim_is_judged_and_no_well_mixed_control_passes(tmp_path):
    archive = Miniature(tmp_path, progress=False)
    for figure in catalogue.FIGURES.values():
        if figure.draw is not None:
            axes = figure.draw(archive.load(figure.runs(Experiments("quick"))))
            assert all(ax.has_data() for ax in axes.flat if ax.axes), figure.name
            rx.plot.style.plt.close("all")
    assert (
        catalogue.FIGURES["sv2"].render(archive, "quick", tmp_path).read_bytes().startswith(b"GIF")
    )
    page, _ = report.write(archive, "quick")
    assert re.search(r"PD turns unstable.*\*\*does not hold\*\*", page)
    assert re.search(r"cusp at r = 8.98218.*\*\*holds\*\*", page)
    # A lattice of side 9 is all noise, so its controls are in test_lattice_controls.py.
    for claim in [*claims_mixed.CLAIMS, claims_mixed.DISAGREEMENT]:
        results = archive.load(claim.control_runs(Experiments("quick")))
        verdict, _ = claim.judge(claim.control.view(results))
        assert verdict != HOLDS, claim.statement


def sweep_of(shares, strategy, **axes):
    frequency = xr.DataArray(np.array(shares, float)[..., None], axes | {"strategy": [strategy]})
    return xr.Dataset({"frequency": frequency})


@pytest.mark.parametrize(
    ("shares", "verdict"),
    [
        ([0, 0, 1, 1, 1], HOLDS),
        ([0, 0.4, 0.6, 1, 1], FAILS),
        ([0, 0, 0.3, 0.3, 0.3], FAILS),
        ([1, 1, 1, 1, 1], OPEN),
    ],
)
def test_the_verdict_on_a_discontinuity_follows_the_data(shares, verdict):
    result = sweep_of([shares], "PC", rho=[3.5], replicate=range(5))
    assert claims_lattice.discontinuous({"C-PC": result})[0] == verdict


@pytest.mark.parametrize(("jump", "verdict"), [(0, HOLDS), (0.3, FAILS)])
def test_the_verdict_on_continuity_tells_a_root_from_a_jump(jump, verdict):
    r = np.linspace(0, 0.5, 129)
    share = np.where(r > 0.2, jump + 0.6 * np.abs(r - 0.2) ** 0.58, 0)
    axes = {"rho": [1], "r": r, "strategy": ["C", "D"]}
    scan = xr.Dataset({"frequency": xr.DataArray([np.column_stack([share, 1 - share])], axes)})
    assert claims_lattice.continuous({"dense": rx.label_phases(scan)})[0] == verdict


def test_a_test_that_passes_its_control_shows_nothing():
    def claim(judge):
        return Claim("", "", None, judge, Control("", view=swapped))

    data = {"a": 1, "b": 0}
    telling = claim(lambda it: (HOLDS if it["a"] > it["b"] else FAILS, ""))
    assert telling.verdicts(data, data) == ((HOLDS, ""), FAILS)
    assert claim(lambda it: (HOLDS, "")).verdicts(data, data) == ((OPEN, ""), HOLDS)


@pytest.mark.parametrize(("wins", "verdict"), [(20, HOLDS), (10, OPEN), (1, FAILS)])
def test_the_verdict_on_a_described_run_follows_the_seeds(wins, verdict):
    endings = sweep_of([np.arange(20) < wins], "PC", r=[2.2], replicate=range(20))
    assert claims_lattice.as_described("D-PC", endings)[0][0] == verdict


def test_a_staircase_is_told_from_a_ramp():
    time = np.arange(0, 10_000, 50)
    assert claims_lattice.burst_share(time / 10_000) == pytest.approx(0.2, abs=0.01)
    assert claims_lattice.burst_share(time // 1000 / 10) == 1


@pytest.mark.parametrize(("shape", "verdict"), [(0.5, HOLDS), (3, FAILS)])
def test_the_verdict_on_bimodality_follows_the_data(shape, verdict):
    series = sweep_of(np.random.default_rng(0).beta(shape, shape, 5000), "C", time=range(5000))
    assert claims_mixed.finite_size_bimodality({"2 10000": series})[0] == verdict


@pytest.mark.parametrize(
    ("rows", "verdict"),
    [(["D D C", "D PC C"], FAILS), (["D PC C", "PC PC PC"], HOLDS), (["D D D", "PC PC PC"], OPEN)],
)
def test_the_verdict_on_the_lost_transition_follows_the_data(rows, verdict):
    phase = xr.DataArray([row.split() for row in rows], {"rho": [0.5, 1], "r": [2, 3, 4]})
    assert claims_lattice.d_c_transition_lost({"rho": xr.Dataset({"phase": phase})})[0] == verdict
