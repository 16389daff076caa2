"""Clocks, memory and the peer, for all benchmarks."""

import argparse
import os
import platform
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import jax

import jaxprod as jp

_PEER_NAMES = {
    "LevinsohnPetrin": "levinsohn_petrin",
    "OlleyPakes": "olley_pakes",
    "ACF": "ackerberg_caves_frazer",
}


class Timed(NamedTuple):
    """A call's result, and the wall-clock and processor seconds that it took."""

    result: Any
    wall: float
    cpu: float


def read_options(description: str | None, reference: str) -> tuple[int, Path]:
    """The number of rounds, and the path of a reference panel."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    path = Path(os.environ.get("JAXPROD_REFERENCE_DIR", ".")) / reference
    if not path.is_file():
        parser.error(f"set JAXPROD_REFERENCE_DIR to the folder that holds {reference}")
    return rounds, path


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Timed:
    """Call a function with the clocks running."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*args, **kwargs)
    return Timed(result, time.perf_counter() - wall, time.process_time() - cpu)


def peer(model: Any, panel: jp.Panel, draws: int = 0, seed: int = 0) -> Any:
    """StatsPAI's fit of the same model."""
    import statspai  # here, so that a process whose memory is measured never loads it

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return getattr(statspai, _PEER_NAMES[type(model).__name__])(
            panel.frame,
            output=model.output,
            free=list(model.free),
            state=list(model.state),
            proxy=model.proxy[0],
            panel_id=panel.firm,
            time=panel.time,
            polynomial_degree=model.degree,
            productivity_degree=model.markov_degree,
            functional_form=model.technology,
            boot_reps=draws,
            seed=seed,
        )


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    """Call this before the parent grows: a child's peak memory starts from its parent's size."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def machine() -> str:
    """The hardware and the versions."""
    packages = ", ".join(f"{name} {version(name)}" for name in ("jaxprod", "jax", "statspai"))
    return (
        f"{jax.devices()[0].device_kind}, {platform.machine()}, {os.cpu_count()} cores\n"
        f"Python {platform.python_version()}, {packages}"
    )
