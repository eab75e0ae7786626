import os
from types import SimpleNamespace

import psutil
import pytest

import replijax as rx
from replijax._core.devices import machine, profile
from replijax._core.devices.threads import thread_count

GB = 10**9
V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "33 32 0:30 {0} /sys/fs/cgroup/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct\n"
    "35 32 0:32 {0} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "36 32 0:33 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
    "42 32 0:39 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n"
)
UNLIMITED_V1 = 9223372036854771712

# The mounts, the memberships, the files below /sys/fs/cgroup, and the memory and cores they allow.
TREES = {
    "no control groups": (None, None, {}, 64 * GB, 32),
    "version 2, no limit": (
        V2,
        "0::/user.slice\n",
        {"user.slice/memory.max": "max", "user.slice/cpu.max": "max 100000"},
        64 * GB,
        32,
    ),
    "version 2, SLURM limits the job and not its task": (
        V2,
        "0::/slurm/job_7/step_0/task_0\n",
        {
            "slurm/job_7/step_0/task_0/memory.max": "max",
            "slurm/job_7/step_0/memory.max": 9 * GB,
            "slurm/job_7/step_0/cpu.max": "800000 100000",
            "slurm/job_7/memory.max": 4 * GB,
            "slurm/job_7/cpu.max": "200000 50000",
            "slurm/job_8/memory.max": GB,
        },
        4 * GB,
        4,
    ),
    "version 2, a container": (
        V2,
        "0::/\n",
        {"memory.max": 3 * GB, "memory.high": 2 * GB, "cpu.max": "250000 100000"},
        2 * GB,
        3,
    ),
    "version 2, more than the machine has": (
        V2,
        "0::/\n",
        {"memory.max": 99 * GB, "cpu.max": "6400000 100000"},
        64 * GB,
        32,
    ),
    "version 1, SLURM": (
        V1.format("/"),
        "4:memory:/slurm/job_7/step_0\n3:cpuset:/other\n2:cpu,cpuacct:/slurm/job_7\n0::/\n",
        {
            "memory/memory.limit_in_bytes": UNLIMITED_V1,
            "memory/other/memory.limit_in_bytes": GB,
            "memory/slurm/job_7/memory.limit_in_bytes": 6 * GB,
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED_V1,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": 100000,
        },
        6 * GB,
        32,
    ),
    "version 1, a container that mounts only its part": (
        V1.format(r"/my\040pods/abc"),
        "4:memory:/my pods/abc/inner\n2:cpu,cpuacct:/my pods/abc\n",
        {
            "memory/inner/memory.limit_in_bytes": 5 * GB,
            "cpu,cpuacct/cpu.cfs_quota_us": 50000,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
        },
        5 * GB,
        1,
    ),
}


@pytest.mark.parametrize("name", TREES)
def test_memory_and_threads_keep_to_the_control_groups(name, tmp_path, monkeypatch):
    mounts, memberships, limits, memory, cores = TREES[name]
    files = {f"sys/fs/cgroup/{file}": f"{value}\n" for file, value in limits.items()}
    if mounts:
        files |= {"proc/self/mountinfo": mounts, "proc/self/cgroup": memberships}
    for file, text in files.items():
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).write_text(text)
    monkeypatch.setattr(machine, "ROOT", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * GB))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(32), raising=False)
    assert thread_count(None) == cores
    grid = {"r": range(10**5), "c": range(10**5)}
    with pytest.raises(rx.InputError, match=f"past the limit of {memory / 2 / GB:.1f} GB"):
        rx.sweep(rx.Replicator(rx.games.PublicGoods()), grid, steps=1)


@pytest.mark.parametrize(("flags", "lanes"), [("avx2 fma", 4), ("avx2 avx512f avx512vl", 8)])
def test_the_block_of_a_large_table_fills_one_register(monkeypatch, flags, lanes):
    monkeypatch.setattr(machine, "processor", lambda: f"flags : {flags}")
    assert profile.HOST.lanes(660, float) == lanes
