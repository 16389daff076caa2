"""A real GPU if there is one. Otherwise a description of an A100, for which XLA can compile."""

import os
from pathlib import Path

import jax
import pytest
from jax.experimental import topologies

A100 = """
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  l2_cache_size: 41943040
  device_memory_size: 85000000000  memory_bandwidth: 2039000000000
}
platform_name: "CUDA"
device_description_str: "A100"
runtime_version { major: 12 minor: 9 patch: 0 }
dnn_version_info { major: 9 minor: 7 }
"""
HAS_GPU = any(Path("/dev").glob("nvidia[0-9]*"))
os.environ["JAXPROD_NO_CACHE"] = "1"
if not HAS_GPU:
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")


@pytest.fixture(scope="session")
def gpu():
    if HAS_GPU:
        return jax.local_devices(backend="gpu")[0]
    jax.devices()  # this loads the plugin
    described = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    return described.devices[0]
