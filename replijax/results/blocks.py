"""Results of a population with a space, which have one variable a block.

An analysis builds its result as for one population, with all the values of a state along the axis
`strategy`, and `by_block` then cuts that up. Its main variable, `frequency` or `state`, becomes the
blocks' own names. Any other, such as `lowest`, becomes `lowest_users` and `lowest_resource`. A
simplex keeps its strategies along an axis of its own, such as `users_strategy`.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING

from replijax._core import checks
from replijax._core.errors import InputError
from replijax.results.kinds import SPACE, origin_of
from replijax.spaces.coordinates import Coordinates

if TYPE_CHECKING:  # slow to import, and not needed until there is a result
    import xarray as xr

OF_STATES = ("frequency", "state", "final_state", "lowest", "highest", "start")
# The `view` of one block has one of these attributes, with the name of that block.
INTERVAL, SIMPLEX = "replijax_interval", "replijax_simplex"


def strategy_axis(block: str) -> str:
    """The name of the axis along which a simplex has its strategies."""
    return f"{block}_strategy"


def strategy_axes(coordinates: Coordinates) -> dict[str, list[str]]:
    """The labels along each of those axes."""
    if not coordinates.by_block:
        return {"strategy": list(coordinates.labels)}
    return {strategy_axis(name): list(it.strategies) for name, it in coordinates.simplices.items()}


def declared(attributes: Mapping) -> Coordinates | None:
    """The space of a result with these attributes, or None if it is of one plain population."""
    return Coordinates.from_json(attributes[SPACE]) if SPACE in attributes else None


def coordinates_of(result: xr.Dataset) -> Coordinates:
    """How the states of any result are laid out."""
    return declared(result.attrs) or Coordinates.of_strategies(
        tuple(result.strategy.values.tolist())
    )


def state_variables(result: xr.Dataset) -> list[str]:
    """The variables that hold the state: `frequency`, or else the blocks."""
    coordinates = declared(result.attrs)
    return list(coordinates.space) if coordinates else ["frequency"]


def check_names(coordinates: Coordinates, taken: Collection[object]) -> None:
    """Refuse a block that is called like another variable or an axis of the result."""
    for name in coordinates.space if coordinates.by_block else ():
        if name in taken or strategy_axis(name) in taken:
            raise InputError(f"the result has a {name!r} already; give that block another name")


def by_block(flat: xr.Dataset, coordinates: Coordinates) -> xr.Dataset:
    """A result with its values cut into blocks. That of one plain population stays as it is."""
    import xarray as xr

    if not coordinates.by_block:
        return flat
    of_states = [str(name) for name, it in flat.items() if "strategy" in it.dims]
    check_names(coordinates, {*flat.variables, *flat.dims} - {*of_states, "strategy"})
    variables = {}
    for name, variable in flat.items():
        if name not in of_states:
            variables[name] = variable.variable
            continue
        for block, values in coordinates.split(variable.values).items():
            own = (strategy_axis(block),) if block in coordinates.simplices else ()
            dims = (*variable.dims[:-1], *own)
            variables[_name(flat, str(name), block)] = xr.Variable(dims, values, variable.attrs)
    axes = {name: it.variable for name, it in flat.coords.items() if name != "strategy"}
    attributes = flat.attrs | {SPACE: coordinates.to_json()}
    return xr.Dataset(variables, axes | strategy_axes(coordinates), attributes)


def flattened(result: xr.Dataset, blocks: Iterable[str] | None = None) -> xr.Dataset:
    """The inverse of `by_block`, for all the blocks or for some. Other results stay as they are."""
    import xarray as xr

    coordinates = declared(getattr(result, "attrs", {}))
    if coordinates is None or not isinstance(result, xr.Dataset):
        return result
    kept = list(coordinates.space if blocks is None else blocks)
    variables = {}
    dropped = list(strategy_axes(coordinates))
    for name in OF_STATES:
        own = {block: _name(result, name, block) for block in coordinates.space}
        present = [it for it in own.values() if it in result.data_vars]
        dropped += present
        if not present:
            continue
        pieces = [_with_strategy_axis(result, coordinates, block, own[block]) for block in kept]
        variables[name] = xr.Variable.concat(pieces, "strategy")
    labels = [coordinates.labels[it] for block in kept for it in coordinates.columns[block]]
    # The standard errors of a pooled sweep go with the block that they belong to.
    if len(kept) == 1 and (error := f"{kept[0]}_standard_error") in result.data_vars:
        variables["standard_error"] = _with_strategy_axis(result, coordinates, kept[0], error)
    dropped += [f"{block}_standard_error" for block in coordinates.space]
    flat = result.drop_vars(dropped, errors="ignore").assign_coords(strategy=labels)
    flat.attrs = {key: it for key, it in result.attrs.items() if key != SPACE}
    return flat.assign(variables)


def view(result: xr.Dataset, name: str | None = None) -> xr.Dataset:
    """One block, by default the first, as if it were the only population. Plots draw these."""
    coordinates = declared(getattr(result, "attrs", {}))
    if coordinates is None or not checks.is_instance(result, "xarray", "Dataset"):
        if name is not None:
            raise InputError(f"this result is of one population, and has no block {name!r}")
        return result
    block = next(iter(coordinates.space)) if name is None else name
    block = checks.choice("block", block, coordinates.space)
    flat = flattened(result, [block])
    if block in coordinates.intervals:
        return flat.assign_attrs({INTERVAL: block})
    strategies = list(coordinates.simplices[block].strategies)
    return flat.assign_coords(strategy=strategies).assign_attrs({SIMPLEX: block})


def view_of_value(result: xr.Dataset, name: str | None) -> tuple[xr.Dataset, str | None]:
    """The `view` for a name of a block or of one value, and which strategy of it was meant."""
    coordinates = declared(getattr(result, "attrs", {}))
    if coordinates is None or name is None:
        return view(result), name
    if name in coordinates.space:
        return view(result, name), None
    column = coordinates.column(name)
    block = coordinates.block_of(column)
    return view(result, block), coordinates.labels[column].removeprefix(f"{block}.")


def quantity(result: xr.Dataset, strategy: str | None = None) -> str:
    """What the states of a `view` are, for the label of an axis."""
    if INTERVAL in result.attrs:
        return result.attrs[INTERVAL]
    words = "frequency" + (f" of {strategy}" if strategy else "")
    return words + (f" in {result.attrs[SIMPLEX]}" if SIMPLEX in result.attrs else "")


def _name(result: xr.Dataset, variable: str, block: str) -> str:
    """That of one block's part of a variable."""
    main = next((it for it in origin_of(result).main if it in OF_STATES), "frequency")
    return block if variable == main else f"{variable}_{block}"


def _with_strategy_axis(
    result: xr.Dataset, coordinates: Coordinates, block: str, name: str
) -> xr.Variable:
    import xarray as xr

    axis = strategy_axis(block)
    strategies = strategy_axes(coordinates).get(axis)
    is_whole = name in result.data_vars and (
        strategies is None
        or (axis in result[name].dims and result[axis].values.tolist() == strategies)
    )
    if not is_whole:
        raise InputError(
            f"{name} was left out of this result, or cut; use the result with all of it"
        )
    variable = result[name].variable
    if strategies is None:
        return xr.Variable((*variable.dims, "strategy"), variable.values[..., None], variable.attrs)
    variable = variable.transpose(..., axis)
    return xr.Variable((*variable.dims[:-1], "strategy"), variable.values, variable.attrs)
