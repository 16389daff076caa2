"""`jaxprod doctor`."""

import argparse
import os
import platform
import time
from importlib.metadata import version
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxprod as jp
from jaxprod.allowance import core_limits, memory_limits
from jaxprod.cli.main import NO_CONVERGENCE
from jaxprod.compiling import identity
from jaxprod.compiling.disk import Folder
from jaxprod.machine import Device, device_bytes, usable_devices

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "pandas")
_MATRIX_SIZE = 1024
# Where a driver shows its GPUs, whether or not JAX can use them.
_GPU_FILES = {"NVIDIA": "dev/nvidia[0-9]*", "AMD": "dev/kfd"}
_ROOT = Path("/")
# The elasticities of `_known_fit`, and the mean of its draws of labour's.
_KNOWN = (0.597429311, 0.417013541, 0.595615415)


def run(parser: argparse.ArgumentParser, argv: list[str]) -> int:
    """Print what jaxprod finds on this computer. The status is 1 if a known fit goes wrong."""
    parser.parse_args(argv)
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    _show("versions", f"jaxprod {jp.__version__}, Python {platform.python_version()}, {libraries}")
    source, cores = min(core_limits().items(), key=lambda each: each[1])
    _show("cores", f"{cores}, set by {source}")
    source, memory = min(memory_limits().items(), key=lambda each: each[1], default=("", 0))
    _show("memory", f"{memory / 1e9:.1f} GB, set by {source}" if source else "not known")
    _show("cache", _cache())
    try:
        devices = usable_devices()
    except RuntimeError as error:
        _show("problem", f"JAX cannot start: {error}")
        return NO_CONVERGENCE
    for device in devices:
        size = device_bytes(device) / 1e9
        speed = _speed(device) / 1e9
        _show(
            f"device {device.id}",
            f"{device.device_kind}, {size:.1f} GB, {speed:,.0f} GFLOP/s in double precision",
        )
    if devices[0].platform == "cpu" and (unused := unused_gpu()):
        _show("warning", unused)
    gap = np.abs(_known_fit() - np.array(_KNOWN)).max()
    is_right = bool(gap < 1e-6)
    _show(
        "known fit", "right" if is_right else f"WRONG by {gap:.2g}. Do not use results from here."
    )
    return 0 if is_right else NO_CONVERGENCE


def _show(name: str, finding: str) -> None:
    print(f"{name:<10} {finding}", flush=True)


def _cache() -> str:
    if (folder := Folder.open(identity.VERSION)) is None:
        return "off, or without a safe folder, so every process compiles again"
    used = folder.used_bytes() / 1e6
    return f"{folder.path.parent}, with {used:,.0f} of {folder.most_bytes / 1e6:,.0f} MB used"


def _speed(device: Device) -> float:
    """Operations a second in a product of matrices, at the best of a few tries."""
    with jax.enable_x64(True):
        matrix = jax.device_put(np.ones((_MATRIX_SIZE,) * 2), device)
        seconds = []
        for _ in range(4):
            start = time.perf_counter()
            jnp.matmul(matrix, matrix).block_until_ready()
            seconds.append(time.perf_counter() - start)
    return 2 * _MATRIX_SIZE**3 / min(seconds)


def unused_gpu() -> str:
    """For when JAX has only the CPU: advice if there is a GPU, and else nothing."""
    maker = next((name for name, pattern in _GPU_FILES.items() if any(_ROOT.glob(pattern))), None)
    if maker is None:
        return ""
    found = f"This computer has an {maker} GPU, but JAX does not use it."
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        return f"{found} Unset JAX_PLATFORMS."
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles"):
        return f"{found} CUDA_VISIBLE_DEVICES hides it. Under SLURM, ask for it with --gpus=1."
    plugin = "jaxprod's cuda12 or cuda13 extra" if maker == "NVIDIA" else "JAX's ROCm plugin"
    return f"{found} Install {plugin}. If you have, check the driver, and any message above."


def _known_fit() -> "pd.Series[float]":
    """A simulation, a search and a bootstrap."""
    model = jp.ACF(output="y", free="l", state="k", proxy="m", degree=1, markov_degree=1)
    fit = model.fit(jp.dgp.ACF2015(firms=200).sample())
    return pd.Series([*fit.params[["l", "k"]], fit.bootstrap(16).draws["l"].mean()])
