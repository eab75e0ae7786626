"""Telling a lost chunk from a blank one, in a store that has no manifest.

xarray and the earlier releases write no file for a chunk that is all NaN, 0 or "". Such a chunk is
lost if the rest of the result contradicts it: a cell that has converged has a frequency, say.
"""

import numpy as np
import xarray as xr

from replijax._core.errors import InputError
from replijax._core.status import RESULTS
from replijax.results import blocks, provenance
from replijax.storage import records
from replijax.storage._backends.base import Backend
from replijax.storage._store.inventory import Gap

# The statuses of the cells in which a variable is never blank.
FILLED_IN = {
    "frequency": RESULTS,
    "phase": RESULTS,
    "fixation": RESULTS,
    "residual": ("converged", "completed"),
    "period": ("converged", "cycle"),
    "steps": ("converged", "cycle", "max_steps"),
    **dict.fromkeys(("mean_payoff", "state", "exponent"), ("converged", "completed")),
    **dict.fromkeys(("estimate", "low", "high", "survives", "runs"), ("found",)),
}
# In a result without statuses, only a mask makes these blank.
ALWAYS_FILLED = (
    *("frequency", "fixation", "probability", "gradient", "sensitivity", "stability"),
    *("final_state", "final_log_state", "fraction", "standard_error", "unresolved"),
)
# One chunk of these variables may rightly be blank, so only a wholly blank one counts as lost.
PARTLY_FILLED = (
    *("state", "counts", "edges", "between", "lowest", "highest"),
    *("attractors", "kind", "start", "destination"),
)


def refuse_lost(backend: Backend, saved: xr.Dataset, gaps: list[Gap]) -> None:
    """Raise InputError if one of the absent chunks cannot have been blank."""
    for gap in gaps:
        if gap.array in saved.variables and _is_lost(saved, gap):
            raise InputError(
                f"{backend} is damaged: it lacks the file {gap.key}; copy it again from where it "
                "was made. If that part was blanked on purpose, open it with xarray.open_zarr and "
                "rx.save it under another name"
            )


def _is_lost(saved: xr.Dataset, gap: Gap) -> bool:
    name = gap.array
    is_whole_numbers = saved[name].dtype.kind in "iub"
    if name in saved.coords:
        return gap.is_whole_array and not is_whole_numbers
    if records.holds_fields(saved):
        return _is_lost_field(saved, gap)
    if name != "mean_payoff" and name in provenance.observables(saved.attrs):
        return False  # a user's function may have no value anywhere, whatever it is called
    if name in ("final_state", "snapshot") and is_whole_numbers:
        return gap.is_whole_array and _has_other_strategies(saved, name)
    part = saved.isel(gap.region)
    if "status" in saved.data_vars:
        return _holds(part.status, _statuses_that_fill(saved, name))
    if name == "period" and "kind" in saved:  # of the attractors that `basins` has found
        return _holds(part.kind, ("fixed_point",))
    if name in ("attractors", "destination") and "fraction" in saved:
        return gap.is_whole_array and bool((saved.fraction > 0).any())
    # A branch or a boundary has a variable along `point` for each of its parameters.
    is_parameter = saved[name].dims == ("point",) and saved[name].dtype.kind == "f"
    is_all_there_is = len(saved.data_vars) == 1 and saved[name].dtype.kind == "f"
    is_needed = name in PARTLY_FILLED or is_parameter or is_all_there_is
    if name in ALWAYS_FILLED or (is_needed and gap.is_whole_array):
        return is_whole_numbers or not _is_masked(part, gap)
    return False


def _is_lost_field(saved: xr.Dataset, gap: Gap) -> bool:
    """In a branch, a scan or the like, which nobody can have masked."""
    if gap.array == "orbits.period" and "orbits.status" in saved:
        return gap.is_whole_array and _holds(saved["orbits.status"], FILLED_IN["period"])
    if saved[gap.array].dtype.kind in "iub":
        return False
    return gap.is_whole_array or not gap.array.startswith("orbits.")  # orbits can fail


def _statuses_that_fill(saved: xr.Dataset, name: str) -> tuple[str, ...]:
    if name in blocks.state_variables(saved):
        return RESULTS
    if name == "status":
        return ("",)  # which no cell has, and a lost chunk reads as
    if name == "steps" and provenance.entries(saved.attrs, "settings").get("steps"):
        return ("completed",)
    return FILLED_IN.get(name, ())


def _holds(words: xr.DataArray, wanted: tuple[str, ...]) -> bool:
    return bool(wanted) and not set(wanted).isdisjoint(words.values.ravel().tolist())


def _is_masked(part: xr.Dataset, gap: Gap) -> bool:
    """Whether `where` can have blanked a chunk. It blanks the other variables there too."""
    names = {*ALWAYS_FILLED, *PARTLY_FILLED, "curve"} - {gap.array}
    others = [it for name, it in part.data_vars.items() if name in names]
    if not others:
        return not gap.is_whole_array or len(part.data_vars) > 1
    # Among strings, the earlier releases wrote NaN as a word.
    return all(it.isnull().all() or set(it.values.flat) == {"nan"} for it in others)


def _has_other_strategies(run: xr.Dataset, name: str) -> bool:
    """Whether a run's frequencies deny that its sites, or its counts, were all 0."""
    if "strategy" in run[name].dims:
        return run.sizes["strategy"] > 1
    if "frequency" not in run or set(run.frequency.dims) != {"time", "strategy"}:
        return False
    times = run[name].attrs.get("time") if name == "final_state" else run.get("snapshot_time")
    shares = run.frequency.isel(time=np.isin(run.time, np.asarray(times)))
    return bool((shares.isel(strategy=slice(1, None)) > 0).any())
