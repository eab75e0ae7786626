"""Results that are no Dataset, such as a branch, as a Dataset and back.

The attribute `replijax_record` holds the result as JSON, in which a large array stands as the name
of a variable. Reading builds only the classes that `objects.py` lists.
"""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from replijax._core import checks
from replijax._core.errors import InputError
from replijax.results.kinds import BY_CLASS
from replijax.results.provenance import Recorded, attributes_of
from replijax.spaces.coordinates import Coordinates
from replijax.spaces.space import Space
from replijax.storage import own_name

RECORD = "replijax_record"
MOST_INLINE = 32  # an array of more numbers becomes a variable, and a smaller one part of the JSON


def as_dataset(result: object) -> xr.Dataset:
    """Any result in the form in which it is saved."""
    if isinstance(result, xr.Dataset):
        return result
    if isinstance(result, xr.DataArray):  # as plain xarray would look for it
        name = variable_for(result)
        record: object = {"kind": "DataArray", "variable": name, "name": result.name}
        return result.to_dataset(name=name, promote_attrs=True).assign_attrs(
            {RECORD: json.dumps(record)}
        )
    writer = _Writer()
    record = writer.write(result, "result")
    return xr.Dataset(writer.variables, attrs=writer.attributes | {RECORD: json.dumps(record)})


def variable_for(array: xr.DataArray) -> Hashable:
    """The name under which an array is saved: its own, unless a coordinate has that too."""
    name = own_name.UNNAMED if array.name is None else array.name
    while name in array.coords or name in array.dims:
        name = f"{name}_"
    return name


def holds_fields(saved: xr.Dataset) -> bool:
    """Whether the variables are the fields of a result that is neither Dataset nor DataArray."""
    record = json.loads(saved.attrs.get(RECORD, "null"))
    return record is not None and not (isinstance(record, dict) and record["kind"] == "DataArray")


def from_dataset(saved: xr.Dataset) -> Any:
    """The result that `as_dataset` was given."""
    if RECORD not in saved.attrs:
        return saved
    try:
        return _read(json.loads(saved.attrs[RECORD]), saved)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        source = saved.encoding.get("source", "this result")
        raise InputError(f"{source} is damaged, or is of a newer release: {error!r}") from error


class _Writer:
    def __init__(self) -> None:
        self.variables: dict[str, xr.Variable] = {}
        self.attributes: dict[str, Any] = {}

    def write(self, item: Any, path: str) -> object:
        """`item` as plain JSON. Its large arrays become variables, named by their `path`."""
        if item is None or type(item) in (bool, int, float, str):
            return item
        if isinstance(item, Space):
            return {"kind": "Space", "blocks": Coordinates(item).to_json()}
        if type(item) in (list, tuple) or type(item).__name__ == "Equilibria":
            items = [self.write(it, f"{path}.{number}") for number, it in enumerate(item)]
            return items if isinstance(item, list) else {"kind": "tuple", "items": items}
        if isinstance(item, dict):
            return {"kind": "dict", "items": self._each(item, path)}
        if isinstance(item, xr.Dataset):
            parts = {
                group: {
                    str(k): [it.dims, self.write(it.values, f"{path}.{k}")]
                    for k, it in held.items()
                }
                for group, held in (("data_vars", item.data_vars), ("coords", item.coords))
            }
            return {"kind": "Dataset", **parts, "attrs": self._each(item.attrs, path)}
        if isinstance(item, Recorded) or hasattr(item, "_dynamics"):
            described = attributes_of(item)
            self.attributes = self.attributes or described
            return {
                "kind": "population",
                "strategies": list(item.strategies),
                "full_names": {name: item._full_name(name) for name in item.parameters},
                **described,
            }
        name = type(item).__name__
        if name in BY_CLASS or name == "Status":
            fields = item._asdict() if hasattr(item, "_asdict") else vars(item)
            return {"kind": name, "items": self._each(fields, path)}
        if hasattr(item, "__array__") and not checks.is_instance(
            item, "pandas", "DataFrame", "Series"
        ):
            return self._array(np.asarray(item), path)
        raise InputError(
            f"save takes what an analysis returns, not a {type(item).__name__}; run one first"
        )

    def _each(self, items: dict, path: str) -> dict[str, object]:
        return {str(key): self.write(it, f"{path}.{key}") for key, it in items.items()}

    def _array(self, array: np.ndarray, path: str) -> dict[str, object]:
        record = {"kind": "array", "dtype": array.dtype.str, "shape": array.shape}
        if array.dtype.kind == "c":  # netCDF has no complex numbers
            array = np.stack([array.real, array.imag], axis=-1)
        if array.size <= MOST_INLINE:
            return record | {"values": array.tolist()}
        name = path.removeprefix("result.").replace("/", "_")
        self.variables[name] = xr.Variable([f"{name}.axis_{i}" for i in range(array.ndim)], array)
        return record | {"variable": name}


def _read(record: Any, saved: xr.Dataset) -> Any:
    if isinstance(record, list):
        items = [_read(it, saved) for it in record]
        if items and all(type(it).__name__ == "Equilibrium" for it in items):
            from replijax.results.equilibria import Equilibria  # which imports JAX

            return Equilibria(items)
        return items
    if not isinstance(record, dict):
        return record

    def each(items: dict) -> dict:
        return {key: _read(it, saved) for key, it in items.items()}

    match record["kind"]:
        case "DataArray":
            own_name.enable()
            own = {key: it for key, it in saved.attrs.items() if key != RECORD}
            return saved[record["variable"]].rename(record["name"]).assign_attrs(own)
        case "Dataset":
            data_vars, coords = (
                {name: (dims, _read(it, saved)) for name, (dims, it) in record[group].items()}
                for group in ("data_vars", "coords")
            )
            return xr.Dataset(data_vars, coords, each(record["attrs"]))
        case "Space":
            return Coordinates.from_json(record["blocks"]).space
        case "tuple":
            return tuple(_read(record["items"], saved))
        case "dict":
            return each(record["items"])
        case "array":
            return _read_array(record, saved)
    from replijax.storage import objects  # which imports JAX

    if record["kind"] == "population":
        return objects.population_from(record)
    return objects.CLASSES[record["kind"]](**each(record["items"]))


def _read_array(record: dict, saved: xr.Dataset) -> np.ndarray:
    dtype = np.dtype(record["dtype"])
    values = np.asarray(saved[record["variable"]] if "variable" in record else record["values"])
    if dtype.kind == "c":
        values = np.ascontiguousarray(values, float).reshape(-1, 2).view(complex)
    return values.astype(dtype).reshape(record["shape"])[()]
