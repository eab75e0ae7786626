"""Writing results, so that a failure never damages a file that exists."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from replijax.errors import InputError

DATA_SUFFIXES = (".csv",)
PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")
ROWS_A_WRITE = 100_000

StrPath = str | os.PathLike[str]


def check_writable(path: StrPath, suffixes: Collection[str]) -> Path:
    """Refuse now a path that could not be written later."""
    path = Path(path).expanduser()
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: its name must end in {' or '.join(suffixes)}")
    try:
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}; create it")
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"cannot write {path}: it is a folder or read-only; pick another name")
        draft = _draft_beside(path)
        draft.touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; pick another place") from None
    return path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write to, which takes the place of `path` only if all goes well."""
    draft = _draft_beside(path)
    try:
        yield draft
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path.resolve())
    finally:
        draft.unlink(missing_ok=True)


def _draft_beside(path: Path) -> Path:
    return path.resolve().with_name(f".draft-{secrets.token_hex(6)}{path.suffix.lower()}")


def save(result: xr.Dataset, path: StrPath) -> None:
    """Write a result as CSV: one row a cell or time, one column a strategy."""
    path = check_writable(path, DATA_SUFFIXES)
    with replacing(path) as draft:
        _write_csv(result, draft)


def _write_csv(result: xr.Dataset, path: Path) -> None:
    dims = [dim for dim in result.frequency.dims if dim != "strategy"]
    columns = [name for name, values in result.items() if list(values.dims) == dims]
    rows = result.frequency.size // result.sizes["strategy"]
    length = result.sizes[dims[0]] if dims else 1
    stride = max(ROWS_A_WRITE * length // rows, 1)
    with path.open("w", newline="", encoding="utf-8") as file:
        for first in range(0, length, stride):
            part = result.isel({dim: slice(first, first + stride) for dim in dims[:1]})
            mesh = np.meshgrid(*(part[dim].values for dim in dims), indexing="ij")
            shares = part.frequency.transpose("strategy", ...).values
            values = [*mesh, *shares, *(part[name].values for name in columns)]
            table = pd.DataFrame(dict(enumerate(np.ravel(column) for column in values)))
            header = [*map(str, dims), *result.strategy.values, *map(str, columns)]
            table.to_csv(file, header=header if first == 0 else False, index=False)
