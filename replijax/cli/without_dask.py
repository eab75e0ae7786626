"""Keeping Dask out of a command that has no use for it.

Wherever Dask is installed, some releases of xarray import it to build any Dataset at all, which
takes longer than importing xarray itself.
"""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType


class _AllButDask(PathFinder):
    @classmethod
    def find_spec(
        cls, fullname: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return None if fullname == "dask" else super().find_spec(fullname, path, target)


def hide_dask_unless_needed(arguments: Sequence[str]) -> None:
    """Have Dask seem not to be installed, unless there may be a scheduler or a user's code."""
    words = " ".join(arguments).lower()
    if not any(it in words for it in ("--scheduler", ".py:", "--config")):
        sys.meta_path[:] = [_AllButDask if it is PathFinder else it for it in sys.meta_path]
