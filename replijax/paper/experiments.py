"""Every computation behind the figures and claims.

Sizes, steps and parameters are the captions'. "Chosen" marks what a caption leaves open; all
grids and seeds are chosen.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

import replijax as rx
from replijax.paper.runs import Run

Runs = dict[str, Run]

SCALES = ("quick", "paper")
SURVIVAL = {"C": 0.05}  # on the lattice, the C phase is where C survives
NINE_EIGHTHS = 9 / 8  # some lattice runs are as the paper describes only at this multiple of r
MIXED_RANGES = {"r": (1, 11), "rho": (1, 8), "alpha": (0, 1)}
LATTICE_RANGES = {"r": (1, 7), "rho": (0.5, 7), "alpha": (0, 1)}
CRITICAL_RHO = 1.686
FRAMES = 60
PHASES_ONLY = 0.3  # the `refine_tolerance` of a plane whose densities are not shown


@dataclasses.dataclass(frozen=True)
class Scene:
    """A lattice run that the paper describes, and the strategy that it says prevails."""

    r: float
    rho: float
    steps: int  # chosen
    winner: str
    story: str
    needs_higher_r: bool = False
    side: int = 300
    nu: float = 1e-3


SCENES = {
    "C-PC": Scene(4, 3.47, 1000, "C", "C takes over from PC"),
    "C-D": Scene(2.8, 1.4, 1000, "C", "C survives in D", needs_higher_r=True),
    "D-PC": Scene(2.2, 3.2, 3000, "PC", "PC slowly takes over", needs_higher_r=True),
    "D-PC, higher rho": Scene(2.1, 3.8, 1500, "PC", "PC takes over", needs_higher_r=True),
    "PD-PC": Scene(1.9, 5, 2000, "PC", "PC slowly takes over", needs_higher_r=True),
    "D-PD": Scene(1.2, 4, 1500, "D", "D takes over from PD"),
    "PC staircase": Scene(1.72, 5, 60_000, "PC", "PC takes over in steps", True, 100, 5e-3),
    "D staircase": Scene(1.2, 4.65, 50_000, "D", "D takes over in steps", False, 100, 5e-3),
}


def mixed(**parameters: object) -> rx.Replicator:
    """The map, with the paper's defaults."""
    return rx.Replicator(rx.games.PunishingInstitutions(rho=5, alpha=0.5)).replace(**parameters)


def _run(driver: str, population: rx.populations.Population, **arguments: object) -> Run:
    return Run(driver, population, arguments)


def _plane(
    ranges: Mapping[str, tuple[float, float]], second: str, count: int
) -> dict[str, np.ndarray]:
    return {name: np.linspace(ranges[name][0], ranges[name][1], count) for name in ("r", second)}


@dataclasses.dataclass(frozen=True)
class Experiments:
    """The runs at one scale. Runs that are alike are computed once."""

    scale: str

    def _pick(self, paper: int, quick: int) -> int:
        return paper if self.scale == "paper" else quick

    def _finite(self, size: int, **parameters: object) -> rx.WrightFisher:
        return rx.WrightFisher(mixed().game, size).replace(**parameters)

    def _lattice(self, side: int, **parameters: object) -> rx.Lattice:
        return rx.Lattice(mixed().game, self._pick(side, 100)).replace(**parameters)

    def mixed_planes(self, wasteful: bool = True) -> Runs:
        """The converged map and its boundaries, and a finite population, in both planes."""
        runs: Runs = {}
        for second in ("rho", "alpha"):
            model = mixed(wasteful=wasteful)
            ranges = {it: MIXED_RANGES[it] for it in ("r", second)}
            finite = self._finite(10_000 if wasteful else 40_000, wasteful=wasteful)
            grid = _plane(ranges, second, self._pick(129, 33))
            effort = {"steps": 200, "average_last": 10}
            runs |= {
                f"map {second}": _run("sweep", model, grid=_plane(ranges, second, 513), refine=4),
                f"lines {second}": _run(
                    "phase_boundaries", model, ranges=ranges, tolerance=2e-3, resolution=64
                ),
                f"finite {second}": _run("sweep", finite, grid=grid, **effort, refine=3),
            }
        return runs

    def mixed_densities(self, second: str) -> Runs:
        """The map and a finite population after 200 steps. The map's grid is finer."""
        finite = self.mixed_planes()[f"finite {second}"]
        grid = _plane(MIXED_RANGES, second, self._pick(513, 129))
        return {
            "map": _run("sweep", mixed(), grid=grid, steps=200, average_last=10),
            "finite": finite,
        }

    def vertex_starts(self, wasteful: bool = True) -> Runs:
        """Where the map goes from each pure strategy, in both planes."""
        shared = {"start": ["PC", "PD", "D"], "r": np.linspace(1.25, 10.75, 20)}
        return {
            second: _run(
                "sweep",
                mixed(wasteful=wasteful),
                grid=shared | {second: np.linspace(*MIXED_RANGES[second], 15)},
            )
            for second in ("rho", "alpha")
        }

    def pd_branch(self) -> Runs:
        """The PD fixed point, from r = g on, and below that."""
        return {
            label: _run("continuation", mixed(), parameter="r", span=span, start="PD")
            for label, span in (("above", (9, 11)), ("below", (2, 9)))
        }

    def c_d_branches(self) -> Runs:
        """The C-D transition of the map below, at and above its critical point."""
        along = {"parameter": "r", "span": (8.98, 8.984), "start": "D"}
        runs = {
            f"branch {rho}": _run("continuation", mixed(rho=rho), **along)
            for rho in (1.6, CRITICAL_RHO, 1.8)
        }
        return runs | {
            "folds": _run("continuation", mixed(rho=1.8), **along, fold_in=("rho", (1.5, 2.2)))
        }

    def c_d_transition(self) -> Runs:
        """The same from two starts, and intermittency in a finite population (length chosen)."""
        grid = {"rho": [1.6, CRITICAL_RHO, 1.8], "r": np.linspace(8.98, 8.984, 41)}
        runs = {
            f"from {it}": _run("sweep", mixed(), grid=grid, start=it, max_steps=10**8)
            for it in "CD"
        }
        finite = _run(
            "simulate", self._finite(10_000, r=9, rho=2), steps=self._pick(100_000, 30_000)
        )
        return self.c_d_branches() | runs | {"finite": finite}

    def finite_size(self) -> Runs:
        """Long runs at the C-D transition.

        r is chosen: where the map has C = 1/2, times (N - 1) / (N - g), because in a finite
        population a cooperator's mates are slightly less likely to cooperate.
        """
        steps = 1000 + self._pick(150_000, 30_000)
        return {
            f"{rho} {size}": _run(
                "simulate",
                self._finite(size, r=round(r * (size - 1) / (size - 9), 4), rho=rho),
                steps=steps,
            )
            for rho, r in ((1.25, 8.9857), (2, 8.98))
            for size in (10_000, 80_000)
        }

    def _lattice_plane(
        self,
        second: str,
        side: int = 200,
        steps: int = 1000,
        tolerance: float = PHASES_ONLY,
        **parameters: object,
    ) -> Run:
        return _run(
            "sweep",
            self._lattice(side, **parameters),
            grid=_plane(LATTICE_RANGES, second, self._pick(129, 25)),
            steps=self._pick(steps, 400),
            average_last=100,
            survival=SURVIVAL,
            refine=self._pick(4, 2),
            refine_tolerance=tolerance,
        )

    def lattice_planes(self) -> Runs:
        """Both planes on the lattice, whose densities are shown too."""
        return {it: self._lattice_plane(it, tolerance=0.1) for it in ("rho", "alpha")}

    def other_alphas(self) -> Runs:
        """The r-rho plane at two more values of alpha."""
        return {str(alpha): self._lattice_plane("rho", alpha=alpha) for alpha in (0.25, 0.75)}

    def non_wasteful_lattice(self) -> Runs:
        """Both planes of the non-wasteful model (steps chosen)."""
        return {it: self._lattice_plane(it, 400, 500, wasteful=False) for it in ("rho", "alpha")}

    def _dense_scan(self, rho: list[float], low: float) -> Run:
        return _run(
            "sweep",
            self._lattice(200),
            grid={"rho": rho, "r": np.linspace(low, low + 0.5, self._pick(129, 65))},
            steps=self._pick(4000, 1000),
            average_last=500,
            refine=3,
            refine_tolerance=0.05,
        )

    def lattice_c_d(self) -> Runs:
        """The C-D transition on the large lattice (rho chosen), and densely on a smaller one."""
        steps = self._pick(50_000, 2500)
        rho = [1.0, 2.0]
        large = {"rho": rho, "r": [3.09, 3.095, 3.1]}
        return {
            "large": _run(
                "sweep",
                self._lattice(800),
                grid=large,
                steps=steps,
                average_last=steps * 2 // 5,
                seed=7,
            ),
            "dense": self._dense_scan(rho, 2.9),
        }

    def dense_d_pc(self) -> Runs:
        """The same dense scan across the D-PC transition."""
        return {"dense": self._dense_scan([3.2], 2.2)}

    def d_c_endings(self) -> Runs:
        """Final states beside the D-C line, as those beside the other lines are found."""
        return {"D-C": self._endings({"r": [3.1, 3.13]}, 6000, 20, rho=1.0, nu=5e-3)}

    def steady_growth(self) -> Runs:
        """Several seeds of the PC staircase's lattice, far from any transition."""
        lattice = self._scene_lattice(SCENES["PC staircase"]).replace(r=2.6)
        return {
            f"PC staircase|{seed}": _run("simulate", lattice, steps=200, seed=seed)
            for seed in range(self._pick(8, 2))
        }

    def onset_of_cooperation(self) -> Runs:
        """Where C first survives, with punishers in the game and with none."""
        lattice = self._lattice(200, rho=1.4)
        settings = {
            "grid": {"r": np.linspace(2.8, 3.9, 12)},
            "steps": 1000,
            "average_last": 100,
            "replicates": self._pick(6, 3),
        }
        return {
            "with": _run("sweep", lattice, **settings),
            "without": _run("sweep", lattice.replace(game=rx.games.PublicGoods()), **settings),
        }

    def _endings(
        self, grid: dict[str, list[float]], steps: int, replicates: int, **parameters: object
    ) -> Run:
        lattice = self._lattice(100, **parameters)
        effort = {
            "steps": self._pick(steps, min(steps // 2, 6000)),
            "replicates": self._pick(replicates, 6),
        }
        return _run("sweep", lattice, grid=grid, **effort)

    def transitions_to_pc(self) -> Runs:
        """Final states beside the C-PC and D-PC lines (the pairs of values are chosen)."""
        return {
            "C-PC": self._endings({"rho": [3.4, 3.55]}, 6000, 20, r=4, nu=5e-3),
            "D-PC": self._endings({"r": [2.41, 2.45]}, 10_000, 20, rho=3.2, nu=5e-3),
        }

    def transitions_from_pd(self) -> Runs:
        """Final states beside the D-PD and PD-PC lines (r is chosen for the last)."""
        return {
            "D-PD 4.6": self._endings({"rho": [4.6]}, 50_000, 10, r=1.2, nu=5e-3),
            "D-PD 4.7": self._endings({"rho": [4.7]}, 75_000, 10, r=1.2, nu=5e-3),
            "PD-PC": self._endings({"r": [1.9, 1.94]}, 30_000, 10, neighborhood="von_neumann"),
        }

    def _scene_lattice(self, scene: Scene) -> rx.Lattice:
        return self._lattice(scene.side, r=scene.r, rho=scene.rho, nu=scene.nu)

    def scenes(self, *names: str) -> Runs:
        """Single runs with snapshots, also at 9/8 of r where only that fits the description."""
        runs: Runs = {}
        for name in names:
            scene = SCENES[name]
            lattice = self._scene_lattice(scene)
            # Frames crowd at the start, where most happens.
            times = np.unique(np.rint(scene.steps * np.linspace(0, 1, FRAMES + 1) ** 2))
            factors: dict[str, float] = {"quoted r": 1}
            if scene.needs_higher_r:
                factors["9/8 of it"] = NINE_EIGHTHS
            for label, factor in factors.items():
                moved = lattice.replace(r=scene.r * factor)
                runs[f"{name}|{label}"] = _run(
                    "simulate", moved, steps=scene.steps, snapshots=times
                )
        return runs

    def staircases(self) -> Runs:
        """Several seeds of the two staircase runs, at the r where each behaves as described."""
        runs: Runs = {}
        for name in ("PC staircase", "D staircase"):
            scene = SCENES[name]
            factor = NINE_EIGHTHS if scene.needs_higher_r else 1
            lattice = self._scene_lattice(scene).replace(r=scene.r * factor)
            for seed in range(self._pick(8, 2)):
                runs[f"{name}|{seed}"] = _run(
                    "simulate", lattice, steps=scene.steps, seed=seed, record_every=50
                )
        return runs

    def scene_endings(self) -> Runs:
        """How each described run ends over many seeds, at the quoted r and at 9/8 of it."""
        return {
            name: _run(
                "sweep",
                self._scene_lattice(scene),
                grid={"r": [scene.r, scene.r * NINE_EIGHTHS]},
                steps=scene.steps,
                average_last=100,
                replicates=self._pick(20, 3),
            )
            for name, scene in SCENES.items()
            if name != "D staircase"
        }
