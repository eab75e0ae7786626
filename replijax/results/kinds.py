"""The kinds of result, in one table that saving, drawing and the command line all consult.

An xarray result names its kind in the attribute `replijax_kind`, and any other result by its class.
So the names that a user gives to parameters, observables, strategies and attributes decide nothing.

The table names classes, plots and commands by plain words, since they lie in higher modules.
`storage/objects.py`, `plot/any_result.py` and `cli/configs/repeating.py` each look up a column.
"""

import dataclasses
from collections.abc import Collection, Hashable, Iterable
from typing import TYPE_CHECKING, Protocol

from replijax._core import checks
from replijax._core.errors import InputError

if TYPE_CHECKING:  # slow to import, and not needed until there is a result
    import xarray as xr

TAG = "replijax_kind"
SPACE = "replijax_space"  # the attribute with the blocks of a result that has any; see `blocks.py`


class Named(Protocol):
    """A population, as far as the names of its parameters go."""

    def _full_name(self, name: str) -> str:
        """A parameter's name with its owner's: "game.r" for "r"."""


@dataclasses.dataclass(frozen=True)
class Kind:
    """One row of the table.

    Attributes:
        name: What the tag holds. Saved files have it, so it never changes.
        result_class: The name of its class. For an xarray result it is empty.
        reserved: The variables and dimensions that its Dataset has for itself. No axis, column of
            a parameter or observable gets such a name.
        variables: The variables without which a Dataset is only a part of such a result.
        dims: The same for dimensions.
        main: The first of these variables that a Dataset has gives the rows of its CSV table. If
            it has none of them, its own first variable does.
        plot: What `plot.draw` makes of it.
        command: The command that makes such a result, if there is one.
    """

    name: str
    result_class: str = ""
    reserved: tuple[str, ...] = ()
    variables: tuple[str, ...] = ()
    dims: tuple[str, ...] = ()
    main: tuple[str, ...] = ()
    plot: str = "numbers"
    command: str = ""

    @property
    def tag(self) -> dict[str, str]:
        """The attribute that marks an xarray result as of this kind."""
        return {TAG: self.name}

    def name_for(self, population: Named, parameter: str) -> str:
        """The name of a parameter in the Dataset: its own, or "game.period" if that is reserved."""
        return population._full_name(parameter) if parameter in self.reserved else parameter

    def check_axes(self, population: Named, axes: Iterable[str]) -> None:
        """Refuse a reserved name in a grid, whose axes are always called as the user spelt them."""
        for name in axes:
            if name in self.reserved:
                raise InputError(
                    f"results have a variable {name!r} already; "
                    f"call the axis {population._full_name(name)!r}"
                )

    def fits(self, variables: Collection[Hashable], dims: Collection[Hashable]) -> bool:
        """Whether a Dataset with these variables and dimensions has what this kind needs."""
        return all(it in variables for it in self.variables) and all(it in dims for it in self.dims)


_OF_A_GRID = ("strategy", "replicate")
_OF_A_BRANCH = ("point", "strategy", "state", "stability", "bifurcation")
_OF_CYCLES = (*_OF_A_BRANCH, "period", "lowest", "highest")

# A Dataset without a tag is taken for the first kind that it fits, so the order matters: a kind
# stands before any other whose variables it has too.
_TABLE = (
    Kind(
        "orbit_diagram",
        reserved=(
            *("start", "sample", "strategy"),
            *("state", "frequency", "status", "period", "exponent"),
        ),
        variables=("state", "exponent"),
        dims=("sample",),
        main=("frequency", "state"),
        plot="bifurcation_diagram",
    ),
    Kind(
        "hysteresis",
        reserved=("direction", "strategy", "frequency", "phase", "status"),
        variables=("frequency",),
        dims=("direction",),
        main=("frequency",),
        plot="hysteresis",
    ),
    Kind(
        "sweep",
        reserved=(
            *(*_OF_A_GRID, "resident", "invader"),
            *("frequency", "phase", "status", "steps", "residual", "period", "fixation"),
        ),
        variables=("frequency", "status"),
        main=("frequency",),
        plot="sweep",
        command="sweep",
    ),
    Kind(
        "simulation",
        reserved=(
            *("time", "strategy", "start", "snapshot_time", "x", "y", "z", "node", "edge", "end"),
            *("frequency", "final_state", "final_log_state", "snapshot", "edges"),
            *("status", "phase"),  # which tell a sweep from a run if the tag is lost
        ),
        variables=("frequency",),
        dims=("time",),
        main=("frequency",),
        plot="trajectory",
        command="simulate",
    ),
    Kind(
        "scan",
        result_class="Scan",
        reserved=(*_OF_CYCLES, "branch"),
        variables=("state", "stability", "bifurcation", "lowest", "highest", "branch"),
        main=("state",),
        plot="bifurcation_diagram",
        command="bifurcate",
    ),
    Kind(
        "cycle_branch",
        result_class="CycleBranch",
        reserved=_OF_CYCLES,
        variables=("state", "stability", "bifurcation", "lowest", "highest"),
        main=("state",),
        plot="branch",
    ),
    Kind(
        "branch",
        result_class="Branch",
        reserved=_OF_A_BRANCH,
        variables=("state", "stability", "bifurcation"),
        main=("state",),
        plot="branch",
        command="bifurcate",
    ),
    Kind(
        "equilibrium",
        result_class="Equilibrium",
        reserved=("point", "strategy", "state", "stability", "degenerate"),
        variables=("state", "stability"),
        main=("state",),
        plot="equilibria",
    ),
    Kind(
        "phase_boundaries",
        reserved=("curve", "between"),
        variables=("curve", "between"),
        plot="boundaries",
    ),
    Kind(
        "threshold",
        reserved=(*_OF_A_GRID, "estimate", "low", "high", "status", "survives", "runs"),
        variables=("estimate", "low", "high"),
        main=("estimate",),
        plot="threshold",
        command="threshold",
    ),
    Kind(
        "basins",
        # It has `start`, `sample` and `destination` only where it has no axis to collide with.
        reserved=(
            *(*_OF_A_GRID, "attractor", "attractors", "unresolved"),
            *("fraction", "standard_error", "state", "kind", "period", "family"),
        ),
        variables=("attractors", "unresolved"),
        main=("state",),
        plot="basins",
        command="basins",
    ),
    Kind(
        "selection_gradient",
        reserved=("state", "strategy", "counts", "gradient"),
        variables=("counts", "gradient"),
        main=("counts",),
        plot="selection_gradient",
    ),
    Kind(
        "stationary_distribution",
        reserved=("state", "strategy", "counts", "probability", "frequency", "status"),
        variables=("counts", "probability"),
        main=("counts", "frequency"),
        plot="stationary_distribution",
    ),
    Kind(
        "waiting_time",
        reserved=(
            *(*_OF_A_GRID, "time", "standard_error", "status", "method"),
            *("probability", "conditional_time", "lower_bound"),
        ),
        variables=("time", "standard_error", "status", "method"),
        main=("time",),
        plot="waiting_time",
        command="waiting-time",
    ),
    # This one fits anything: a plain array, or what is left of another result.
    Kind("numbers", main=("frequency", "state")),
    # Only a tag or a class says that a result is of the kinds below.
    Kind(
        "periodic_orbit",
        result_class="PeriodicOrbit",
        reserved=("time", "strategy", "frequency", "period"),
        variables=("frequency",),
        dims=("time",),
        main=("frequency",),
        plot="trajectory",
    ),
    Kind("bifurcation", result_class="Bifurcation", plot="state"),
    Kind("fixed_point", result_class="FixedPoint", plot="state"),
    Kind("optimum", result_class="Optimum", plot="descent"),
    Kind("fit", result_class="Fit", plot="fit"),
    Kind("fixation_probabilities"),
    Kind("rare_mutation_distribution"),
    Kind("sensitivity"),
)
KINDS = {kind.name: kind for kind in _TABLE}
BY_CLASS = {kind.result_class: kind for kind in _TABLE if kind.result_class}


def kind_of(result: object) -> Kind:
    """The kind as which a result is drawn: its own, unless too little of it is left.

    One direction of a hysteresis loop is drawn as a sweep, and one observable as plain numbers.
    """
    if not checks.is_instance(result, "xarray", "Dataset", "DataArray"):
        names = (cls.__name__ for cls in type(result).__mro__)
        return next((BY_CLASS[name] for name in names if name in BY_CLASS), KINDS["numbers"])
    origin = origin_of(result)
    variables = _variables(result)
    if SPACE in result.attrs and checks.is_instance(result, "xarray", "Dataset"):
        variables |= {"frequency", "state", "lowest", "highest"} & set(origin.reserved)
    if origin.fits(variables, result.dims):
        return origin
    # Only the names that the analysis gave may count, and none of the user's.
    own = set(origin.reserved)
    return _first_to_fit(variables & own, own.intersection(result.dims))


def origin_of(data: "xr.Dataset | xr.DataArray") -> Kind:
    """The kind that an xarray result had when it was made, whatever was selected from it since."""
    tag = data.attrs.get(TAG)
    return KINDS[tag] if isinstance(tag, str) and tag in KINDS else _guess(data)


def _guess(data: "xr.Dataset | xr.DataArray") -> Kind:
    """The kind of a result without a tag: an old file, one variable, or what arithmetic left."""
    dims = set(data.dims)
    if "direction" in dims and "up" not in data["direction"].values.tolist():
        dims.remove("direction")  # it is a parameter of that name
    return _first_to_fit(_variables(data), dims)


def _first_to_fit(variables: Collection[Hashable], dims: Collection[Hashable]) -> Kind:
    return next(kind for kind in _TABLE if kind.fits(variables, dims))


def _variables(data: "xr.Dataset | xr.DataArray") -> set[Hashable]:
    """The names of all that it holds but its axes. A user may have made a variable a coordinate."""
    is_dataset = checks.is_instance(data, "xarray", "Dataset")
    names = list(data.data_vars) if is_dataset else [data.name]
    return {*names, *data.coords} - set(data.dims)
