"""The list of figures and videos: what each shows, which runs it needs and how it is drawn."""

import dataclasses
import textwrap
from collections.abc import Callable
from pathlib import Path

import numpy as np

import replijax as rx
from replijax.paper import draw_lattice, draw_mixed
from replijax.paper.experiments import Experiments, Runs
from replijax.paper.runs import Archive, Results, reductions

DPI = 170


@dataclasses.dataclass(frozen=True)
class Figure:
    """A figure, or a video if it has no `draw`."""

    name: str
    summary: str
    runs: Callable[[Experiments], Runs]
    draw: Callable[[Results], np.ndarray] | None = None

    @property
    def title(self) -> str:
        """As the paper numbers it."""
        return (
            f"Video {self.name.upper()}"
            if self.draw is None
            else f"Fig. {self.name.removeprefix('fig').upper()}"
        )

    @property
    def file_name(self) -> str:
        """The name of its picture."""
        return self.name + (".gif" if self.draw is None else ".png")

    def note(self, scale: str) -> str:
        """What was reduced, if anything."""
        if scale == "paper":
            return ""
        less = reductions(self.runs(Experiments(scale)), self.runs(Experiments("paper")))
        return f"Quick scale ({less or 'nothing reduced'})"

    def render(self, archive: Archive, scale: str, folder: Path) -> Path:
        """Draw from finished data; nothing is computed here."""
        results = archive.load(self.runs(Experiments(scale)))
        path = folder / self.file_name
        if self.draw is None:
            draw_lattice.video(results, path, f"{self.title}\n{self.note(scale)}".rstrip())
            return path
        axes = self.draw(results)
        figure = axes[0, 0].figure
        figure.suptitle(f"{self.title}. {self.summary}")
        if note := self.note(scale):
            figure.supxlabel(
                textwrap.fill(note, int(13 * figure.get_figwidth())), size="small", color="#555"
            )
        rx.plot.save(axes, path, dpi=DPI)
        return path


def _scenes(*names: str) -> Callable[[Experiments], Runs]:
    return lambda it: it.scenes(*names)


_FIGURES = [
    Figure(
        "fig1",
        "Phases of the well-mixed population",
        Experiments.mixed_planes,
        draw_mixed.phase_planes,
    ),
    Figure("fig2", "Phases on the lattice", Experiments.lattice_planes, draw_lattice.phase_planes),
    Figure(
        "fig3",
        "PC clears the lattice, then C grows inside it",
        _scenes("C-PC"),
        draw_lattice.scenes,
    ),
    Figure(
        "s1",
        "Well-mixed densities over r and rho, after 200 steps",
        lambda it: it.mixed_densities("rho"),
        draw_mixed.density_rows,
    ),
    Figure(
        "s2",
        "Well-mixed densities over r and alpha, after 200 steps",
        lambda it: it.mixed_densities("alpha"),
        draw_mixed.density_rows,
    ),
    Figure(
        "s3",
        "Densities on the lattice, in both planes",
        Experiments.lattice_planes,
        draw_mixed.density_rows,
    ),
    Figure(
        "s4",
        "The well-mixed C-D transition: crossover, critical point and jump",
        Experiments.c_d_transition,
        draw_mixed.c_d_transition,
    ),
    Figure(
        "s5",
        "The distribution of C at the C-D transition, by population size",
        Experiments.finite_size,
        draw_mixed.finite_size,
    ),
    Figure(
        "s6",
        "Phases on the lattice at two more values of alpha",
        Experiments.other_alphas,
        draw_lattice.phase_planes,
    ),
    Figure(
        "s7",
        "The C-D transition on the lattice",
        Experiments.lattice_c_d,
        draw_lattice.c_d_transition,
    ),
    Figure(
        "s8",
        "Final densities at the C-PC and D-PC transitions",
        Experiments.transitions_to_pc,
        draw_lattice.transitions_to_pc,
    ),
    Figure(
        "s9",
        "Final densities at the D-PD and PD-PC (von Neumann) transitions",
        Experiments.transitions_from_pd,
        draw_lattice.transitions_from_pd,
    ),
    Figure(
        "s10",
        "Staircase growth beside the discontinuous transitions",
        _scenes("PC staircase", "D staircase"),
        draw_lattice.staircases,
    ),
    Figure(
        "s11",
        "The lattice near the C-D and C-PC transitions",
        _scenes("C-D", "C-PC"),
        draw_lattice.scenes,
    ),
    Figure(
        "s12",
        "The lattice near the D-PC transition",
        _scenes("D-PC", "D-PC, higher rho"),
        draw_lattice.scenes,
    ),
    Figure(
        "s13",
        "The lattice near the PD-PC and D-PD transitions",
        _scenes("PD-PC", "D-PD"),
        draw_lattice.scenes,
    ),
    Figure(
        "s14",
        "Phases of the non-wasteful model, well mixed",
        lambda it: it.mixed_planes(wasteful=False),
        draw_mixed.phase_planes,
    ),
    Figure(
        "s15",
        "Phases of the non-wasteful model on the lattice",
        Experiments.non_wasteful_lattice,
        draw_lattice.phase_planes,
    ),
    *(
        Figure(f"sv{number}", f"The lattice in motion near the {name} transition", _scenes(name))
        for number, name in enumerate(("C-PC", "C-D", "D-PC", "D-PD", "PD-PC"), start=1)
    ),
]
FIGURES = {figure.name: figure for figure in _FIGURES}


def duration(seconds: float) -> str:
    """A time in the unit that suits it."""
    return f"{max(seconds, 1):.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"


def gallery(archive: Archive, scale: str) -> str:
    """A Markdown page of all the figures."""
    needs = {figure.name: figure.runs(Experiments(scale)) for figure in _FIGURES}
    total = archive.cpu_seconds({run.name: run for runs in needs.values() for run in runs.values()})
    introduction = (
        "The figures and videos of M. Salahshour's "
        '["The evolution of punishing institutions"](https://arxiv.org/abs/2011.01786), '
        f"recomputed by `replijax reproduce all --scale {scale}`, which also writes this page. "
        "They follow the paper's equations. Where a lattice run behaves as the paper describes "
        "only at 9/8 of the quoted r, both are shown, which moves the letters of later panels. "
        "The stochastic planes are refined sweeps, whose uniform parts are interpolated. "
        "Times are processor time summed over cores; figures share runs, and all of them "
        f"together take {duration(total)}."
    )
    sections = [
        f"## {it.title}\n\n{it.summary}.\n\n`replijax reproduce {it.name} --scale {scale}` "
        f"({duration(archive.cpu_seconds(needs[it.name]))})\n\n![{it.summary}]({it.file_name})"
        for it in _FIGURES
    ]
    wrapped = textwrap.fill(introduction, 100, break_long_words=False, break_on_hyphens=False)
    return "\n\n".join(["# Gallery", wrapped, *sections]) + "\n"
