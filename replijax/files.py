"""Writing results, so that a failure never damages a file that exists."""

import contextlib
import math
import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path

import pandas as pd
import xarray as xr

from replijax.errors import InputError

FILE_SUFFIXES = (".csv",)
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
    path = check_writable(path, FILE_SUFFIXES)
    with replacing(path) as draft:
        _write_csv(result, draft)


def _write_csv(result: xr.Dataset, path: Path) -> None:
    main = next((name for name in ("frequency", "state") if name in result), next(iter(result)))
    dims = [dim for dim in result[main].dims if dim != "strategy"]
    columns = [name for name, it in result.items() if set(it.dims) <= set(dims) and name != main]
    header = [
        *dims,
        *(result.strategy.values if "strategy" in result[main].dims else [main]),
        *columns,
    ]
    rows = math.prod(result.sizes[dim] for dim in dims)
    length = result.sizes[dims[0]] if dims else 1
    stride = max(ROWS_A_WRITE * length // max(rows, 1), 1)
    with path.open("w", newline="", encoding="utf-8") as file:
        for first in range(0, max(length, 1), stride):
            part = result.isel({dim: slice(first, first + stride) for dim in dims[:1]})
            sizes = {dim: part.sizes[dim] for dim in dims}
            shares = (
                part[main].transpose(..., *dims).values.reshape(-1, math.prod(sizes.values()) or 1)
            )
            others = [
                part[name].variable.set_dims(sizes).values.ravel() for name in [*dims, *columns]
            ]
            table = pd.DataFrame(
                dict(enumerate([*others[: len(dims)], *shares, *others[len(dims) :]]))
            )
            table.reindex(columns=range(len(header))).to_csv(
                file, header=header if first == 0 else False, index=False
            )
