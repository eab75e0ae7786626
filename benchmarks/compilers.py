"""The TPU's and the GPU's real compilers, which run with no device present. Import this first."""

import importlib.util
import os
import re

# libtpu asks a cloud metadata server for these unless they are set before it loads.
os.environ.update(
    JAX_PLATFORMS="cpu",
    TPU_SKIP_MDS_QUERY="1",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_WORKER_HOSTNAMES="localhost",
    TPU_WORKER_ID="0",
    ENABLE_RUNTIME_UPTIME_TELEMETRY="0",
)
os.environ["XLA_FLAGS"] = "--xla_gpu_cuda_data_dir=" + next(
    iter(importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations)
)

import jax
import numpy as np
from jax.experimental import topologies

# NVIDIA's figures for the A100 SXM with 40 GB.
A100 = """
platform_name: "CUDA"
device_description_str: "A100"
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 }
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  l2_cache_size: 41943040 memory_bandwidth: 1555000000000 device_memory_size: 42949672960
}
"""


def device(platform):
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    return topologies.get_topology_desc(
        "a100", "cuda", topology="1x1x1", target_config=A100
    ).devices[0]


def compiled(platform, kernel, arguments, static):
    """A `Kernel` as compiled for the device, for arguments like these."""
    place = jax.sharding.SingleDeviceSharding(device(platform))
    shapes = jax.tree.map(
        lambda it: jax.ShapeDtypeStruct(np.shape(it), np.result_type(it), sharding=place), arguments
    )
    return kernel.for_platform(platform).lower(*shapes, **static).compile()


def loop_bodies(program):
    """The text of each loop's body in a compiled program, with all that it calls."""
    text = program.as_text()
    blocks = {
        match[1]: match[0] for match in re.finditer(r"^%([\w.\-]+) \(.*?^\}", text, re.S | re.M)
    }

    def with_callees(name):
        called = re.findall(
            r"(?:calls|to_apply|_computations?)=\{?([^}\s]+(?: %[^}\s]+)*)", blocks[name]
        )
        names = [it for group in called for it in re.findall(r"%([\w.\-]+)", group)]
        return "\n".join([blocks[name], *map(with_callees, names)])

    return [with_callees(name) for name in re.findall(r" while\(.*body=%([\w.\-]+)", text)]


def estimated_cycles(text):
    """The TPU compiler's own estimate for a piece of its program."""
    return sum(map(int, re.findall(r'"estimated_cycles":"(\d+)"', text)))
