"""A computation described as data, and the folder that keeps the results."""

import dataclasses
import hashlib
import json
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import replijax as rx

Results = Mapping[str, xr.Dataset]


@dataclasses.dataclass(frozen=True)
class Run:
    """A call of the driver `rx.<driver>` on a population."""

    driver: str
    population: rx.populations.Population
    arguments: Mapping[str, object]

    @property
    def description(self) -> str:
        """Everything that the result depends on."""
        model = [type(self.population).__name__, type(self.population.game).__name__]
        parts = [self.driver, *model, self.population.parameters, self.arguments]
        return json.dumps(parts, default=lambda item: np.asarray(item).tolist())

    @property
    def name(self) -> str:
        """A file name that changes with any parameter, so stale data is never picked up."""
        return f"{self.driver}-{hashlib.sha256(self.description.encode()).hexdigest()[:16]}"

    @property
    def effort(self) -> dict[str, int]:
        """The sizes that a scale may reduce."""
        given = {**self.population.parameters, **self.arguments}
        sizes: dict[str, int] = {
            name: given[name] for name in ("size", "side", "steps", "replicates") if name in given
        }
        if "grid" in given:
            sizes["cells"] = int(np.prod([len(axis) for axis in given["grid"].values()]))
        return sizes


def _branch(
    population: rx.Replicator,
    fold_in: tuple[str, tuple[float, float]] | None = None,
    **arguments: Any,
) -> xr.Dataset:
    """A continuation; with `fold_in`, its first fold followed over that parameter and range."""
    branch = rx.continuation(population, **arguments)
    if fold_in is not None:
        branch = rx.continue_fold(population, branch.bifurcations[0], *fold_in)
    return branch.to_dataset()


@dataclasses.dataclass(frozen=True)
class Archive:
    """Results by the name of their run. A sweep resumes by chunks, anything else as a whole."""

    folder: Path
    progress: bool | None = None

    def compute(self, run: Run) -> None:
        """Make sure that the result is there."""
        if self._finished(run) is not None:
            return
        began = time.process_time()
        drivers: dict[str, Callable[..., xr.Dataset]] = {
            "sweep": rx.sweep,
            "continuation": _branch,
            "simulate": rx.simulate,
            "phase_boundaries": rx.phase_boundaries,
        }
        driver = drivers[run.driver]
        if run.driver == "sweep":
            driver(run.population, **run.arguments, store=self._path(run), progress=self.progress)
        else:
            options = {"progress": self.progress} if run.driver == "simulate" else {}
            rx.save(driver(run.population, **run.arguments, **options), self._path(run))
        if self._receipt(run).exists():
            return  # a repair, which says nothing of how long the run takes
        draft = self._receipt(run).with_suffix(".draft")
        draft.write_text(
            json.dumps({"run": run.description, "seconds": time.process_time() - began})
        )
        draft.replace(self._receipt(run))

    def load(self, runs: Mapping[str, Run]) -> Results:
        """The finished results of exactly these runs."""
        results = {}
        for label, run in runs.items():
            result = self._finished(run)
            if result is None:
                raise rx.InputError(
                    f"{self.folder} has no finished data for this scale and these parameters; "
                    "compute it first, without --draw-only"
                )
            results[label] = result
        return results

    def cpu_seconds(self, runs: Mapping[str, Run]) -> float:
        """The processor time of the calls that finished these runs."""
        return sum(json.loads(self._receipt(run).read_text())["seconds"] for run in runs.values())

    def _finished(self, run: Run) -> xr.Dataset | None:
        """The result, unless a part of it is missing or damaged."""
        if not self._receipt(run).exists():
            return None
        try:
            result = rx.load(self._path(run))
        except rx.InputError:
            return None
        return None if "status" in result and (result.status == "pending").any() else result

    def _path(self, run: Run) -> Path:
        return self.folder / f"{run.name}.{'zarr' if run.driver == 'sweep' else 'nc'}"

    def _receipt(self, run: Run) -> Path:
        """A file that is written once the run has finished, with its description and its time."""
        return self.folder / f"{run.name}.json"


def reductions(runs: Mapping[str, Run], full: Mapping[str, Run]) -> str:
    """What these runs have less of than the same ones at the paper's scale, in words."""
    changes = {
        f"{name}: {value:,} instead of {full[label].effort[name]:,}"
        for label, run in runs.items()
        for name, value in run.effort.items()
        if value != full[label].effort[name]
    }
    return "; ".join(sorted(changes))
