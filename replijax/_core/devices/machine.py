"""The processor, and the cores, the memory and the memory mappings that this process may use.

SLURM, containers and systemd grant a part of a machine through Linux's control groups (cgroups).
A limit on any group above this process's own binds it too.
"""

import functools
import math
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

ROOT = Path("/")


def memory_bytes() -> int:
    """The machine's memory, or the limit of a control group if that is lower."""
    return int(min(psutil.virtual_memory().total, _memory_limit(ROOT)))


def core_count() -> int:
    """The cores that this process may run on, or as many as its quota of time keeps busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _core_limit(ROOT)))


@functools.cache
def processor() -> str:
    """Text that differs between two processors if one cannot run the other's machine code."""
    first_core = _text(ROOT / "proc/cpuinfo").partition("\n\n")[0]
    lines = re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*$", first_core, re.M)
    return "\n".join(lines) or f"{platform.processor()} of {platform.node()}"


def vector_bytes() -> int:
    """The width of this processor's widest registers, where that is known; else that of AVX2."""
    return 64 if "avx512f" in processor().split() else 32


def share_of_mappings() -> float:
    """This process's memory mappings, as a share of those that Linux allows. Elsewhere 0."""
    limits = _numbers(ROOT / "proc/sys/vm/max_map_count")
    if not limits:
        return 0
    mappings = _text(ROOT / "proc/self/maps").count("\n")
    return mappings / limits[0]


@functools.cache
def _memory_limit(root: Path) -> float:
    # The first file is of cgroups version 1, and the others of version 2. Past `memory.high` a
    # process is not killed, but it is throttled.
    names = ("memory.limit_in_bytes", "memory.max", "memory.high")
    files = [group / name for group in _groups(root, "memory") for name in names]
    return min((limit for file in files for limit in _numbers(file)), default=math.inf)


@functools.cache
def _core_limit(root: Path) -> float:
    limit = math.inf
    for group in _groups(root, "cpu"):
        # Version 2 has the quota and its period in the first file, and version 1 in the other two.
        match _numbers(group / "cpu.max", group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"):
            case [quota, period]:
                limit = min(limit, quota / period)
    return limit


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's groups for "cpu" or "memory", and of all those above them."""
    memberships = re.findall(r"^\d+:([^:\n]*):(.*)$", _text(root / "proc/self/cgroup"), re.M)
    mounts = re.findall(
        r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$",
        _text(root / "proc/self/mountinfo"),
        re.M,
    )
    for top, mount_point, version, options in mounts:
        # Version 1 has a tree for each controller. Version 2 has one for all, which names none.
        tree = "" if version == "cgroup2" else controller
        if tree and tree not in options.split(","):
            continue
        for controllers, name in memberships:
            if tree in controllers.split(","):
                group = PurePosixPath(name)
                top = _unescaped(top)
                # A container mounts only its own part of the tree.
                inner = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
                folder = root / _unescaped(mount_point).lstrip("/")
                yield from (folder / level for level in (inner, *inner.parents))


def _unescaped(field: str) -> str:
    """A path from the table of mounts, which writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _numbers(*files: Path) -> list[int]:
    """The positive numbers in those files that exist. No limit is written as "max" or -1."""
    words = (word for file in files for word in _text(file).split())
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _text(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes())
    except OSError:
        return ""
