"""Clocks, memory and the machine, for all benchmarks."""

import argparse
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import jax
import pandas as pd

from jaxprod import __version__
from jaxprod.machine import memory_bytes
from jaxprod.replicate.threads import cores


class Timed(NamedTuple):
    """A call's result, and the wall-clock and processor seconds that it took."""

    result: Any
    wall: float
    cpu: float

    def each(self, runs: int) -> "Timed":
        """For one of the runs that the call did."""
        return Timed(self.result, self.wall / runs, self.cpu / runs)


def turn_off_the_cache() -> None:
    """What is timed as compiling must not be code from an earlier run. Children inherit this."""
    os.environ["JAXPROD_NO_CACHE"] = "1"


def read_options(description: str | None, reference: str) -> tuple[int, Path]:
    """Begin a benchmark. It gives the number of rounds, and the path of a reference panel."""
    turn_off_the_cache()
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


def with_cache(folder: Path) -> dict[str, str]:
    """The environment for Python with that cache. Like an installed package, it has bytecode."""
    unset = ("JAX_COMPILATION_CACHE_DIR", "JAXPROD_NO_CACHE", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    return environment | {"JAXPROD_CACHE_DIR": str(folder)}


def process(folder: Path, cache: str, *arguments: object, **settings: str) -> Timed:
    """Run Python with that cache of compiled code, and any further environment variables."""
    environment = with_cache(folder / cache) | settings
    command, before = [sys.executable, *map(str, arguments)], os.times()
    done = timed(subprocess.run, command, env=environment, capture_output=True)
    if done.result.returncode:
        said = done.result.stderr.decode(errors="replace")
        raise RuntimeError(f"A process ended with status {done.result.returncode}:\n{said}")
    return done._replace(cpu=sum(os.times()[2:4]) - sum(before[2:4]))


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A folder with the package as it was then."""
    with TemporaryDirectory() as folder:
        root = Path(__file__).parents[1]
        archive = subprocess.check_output(["git", "archive", commit, "jaxprod"], cwd=root)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def verdict(figures: pd.DataFrame, least: Mapping[str, float], most: Mapping[str, float]) -> int:
    """Print figures beside their targets. The exit status is 1 if a `median` misses its target."""
    table = figures.assign(target=pd.Series({**least, **most}))
    print(table.to_string(float_format="{:.4g}".format, na_rep=""))
    missed = [figures["median"][key] < target for key, target in least.items()]
    missed += [figures["median"][key] > target for key, target in most.items()]
    return int(any(missed))


def gigabytes(whose: int) -> float:
    """The most memory that a process, or any of its children, has held."""
    return resource.getrusage(whose).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def peak_gigabytes() -> float:
    """That of this process."""
    return gigabytes(resource.RUSAGE_SELF)


def device_peak() -> dict[str, float]:
    """An accelerator's; nothing for a CPU."""
    peak = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return {} if peak is None else {"peak GB on the device": peak / 1e9}


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    """Call this before the parent grows: a child's peak memory starts from its parent's size."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def machine() -> str:
    """The hardware and the versions."""
    packages = f"jaxprod {__version__}, jax {jax.__version__}"
    with suppress(PackageNotFoundError):
        packages += f", statspai {version('statspai')}"
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(x for x in lines if x.startswith("model name")).partition(":")[2].strip()
    devices = jax.local_devices()
    return (
        f"{len(devices)} x {devices[0].device_kind} ({devices[0].platform}); {processor}, "
        f"{cores()} cores, {memory_bytes() / 1e9:.0f} GB\n"
        f"Python {platform.python_version()}, {packages}"
    )
