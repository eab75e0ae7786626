import shutil

import numpy as np
import pytest
from PIL import Image

import replijax as rx

LATTICE = rx.Lattice(rx.games.PunishingInstitutions(r=4, rho=2), side=9, nu=0.05)


@pytest.fixture(scope="module")
def run():
    return rx.simulate(LATTICE, 8, snapshots=[0, 4, 8])


def test_snapshots_show_the_sites(run):
    panels = rx.plot.snapshots(run)
    assert [panel.get_title() for panel in panels] == ["t = 0", "t = 4", "t = 8"]
    np.testing.assert_array_equal(panels[1].images[0].get_array(), run.snapshot[1])


def test_a_gif_has_every_frame_and_plays_inline(run, tmp_path):
    movie = rx.plot.animate(run, tmp_path / "run.gif")
    with Image.open(tmp_path / "run.gif") as gif:
        assert gif.n_frames == 3
    assert movie._repr_html_().count("data:image/png") == 3


def test_mp4_needs_ffmpeg(run, tmp_path):
    if shutil.which("ffmpeg"):
        rx.plot.animate(run, tmp_path / "run.mp4")
        assert b"ftyp" in (tmp_path / "run.mp4").read_bytes()[:16]
    else:
        with pytest.raises(rx.InputError, match="needs ffmpeg"):
            rx.plot.animate(run, tmp_path / "run.mp4")


def test_distributions_over_time_and_replicates(run):
    curve = rx.plot.distribution(run, "D", discard=5, bins=4).patches[0].get_data()
    expected = np.histogram(run.frequency[5:, 3], 4, (0, 1))[0] / 4
    np.testing.assert_array_equal(curve.values, expected)
    swept = rx.sweep(LATTICE, {"r": [2, 6], "rho": [2]}, steps=5, replicates=6)
    legend = rx.plot.distribution(swept, "C").get_legend()
    assert [text.get_text() for text in legend.texts] == ["$r$ = 2", "$r$ = 6"]


def test_a_run_from_many_starts_has_a_line_for_each():
    run = rx.simulate(rx.Replicator(LATTICE.game), 3, start=np.eye(4)[:2])
    ax = rx.plot.trajectory(run)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), run.frequency[:, 1, 0])
    assert [it.get_text() for it in ax.get_legend().texts] == ["PC", "C", "PD", "D"]
