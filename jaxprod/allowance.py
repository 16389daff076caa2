"""The memory and cores that a container or a SLURM job allows this process."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_PROC = Path("/proc/self")


def memory_limits() -> dict[str, int]:
    """In bytes, by what sets each. The smallest is the one that holds."""
    limits = {}
    with suppress(AttributeError, OSError):  # a system that does not say sets no limit
        import psutil

        limits["this computer"] = psutil.virtual_memory().total
    for folder in _cgroups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            if numbers := _numbers(folder / name):
                limits[str(folder / name)] = numbers[0]
    if per_node := _slurm("SLURM_MEM_PER_NODE"):
        limits["SLURM_MEM_PER_NODE"] = per_node * 2**20
    elif (per_core := _slurm("SLURM_MEM_PER_CPU")) and (cores := _slurm("SLURM_CPUS_ON_NODE")):
        limits["SLURM_MEM_PER_CPU"] = per_core * cores * 2**20
    return limits


def core_limits() -> dict[str, int]:
    """By what sets each. A cgroup's set of cores shows in the process's affinity."""
    import psutil

    limits = {"this computer": psutil.cpu_count() or 1}
    if not psutil.MACOS:  # which has no affinity
        limits["the process's affinity"] = len(psutil.Process().cpu_affinity())
    for folder in _cgroups("cpu"):
        first_version = _numbers(folder / "cpu.cfs_quota_us") + _numbers(
            folder / "cpu.cfs_period_us"
        )
        for numbers in (_numbers(folder / "cpu.max"), first_version):
            if len(numbers) == 2:
                limits[str(folder)] = math.ceil(numbers[0] / numbers[1])
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        if cores := _slurm(name):
            limits[name] = cores
    return limits


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of the process's cgroup and of its parents, in both versions."""
    try:
        memberships = [line.split(":", 2) for line in (_PROC / "cgroup").read_text().splitlines()]
        mounts = [
            line for line in (_PROC / "mountinfo").read_text().splitlines() if "cgroup" in line
        ]
    except (OSError, UnicodeError):  # other systems have none
        return
    for line in mounts:
        place, _, details = line.partition(" - ")
        root, mount = place.split()[3:5]
        kind, *_, options = details.split()
        if kind != "cgroup2" and not (kind == "cgroup" and controller in options.split(",")):
            continue
        wanted = "" if kind == "cgroup2" else controller
        for _, controllers, path in memberships:
            if wanted in controllers.split(","):
                # A container may have its own cgroup mounted as the root.
                own = PurePosixPath(path)
                below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
                yield from (Path(mount, each) for each in (below, *below.parents))


def _numbers(path: Path) -> list[int]:
    """Empty where there is no limit, which such a file gives as "max" or -1."""
    with suppress(OSError, ValueError):
        numbers = list(map(int, path.read_text().split()))
        if min(numbers) > 0:
            return numbers
    return []


def _slurm(name: str) -> int:
    """0 if it is not set. For memory, 0 also means the whole node."""
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0
