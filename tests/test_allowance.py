"""A job's own limits, on mock trees of both versions of cgroups."""

import os

import psutil
import pytest

from jaxprod import allowance

JOB = "/slurm/job_7/step_0"


@pytest.fixture
def limits(tmp_path, monkeypatch):
    """Write some files, and give the least memory and cores."""
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(allowance, "_PROC", tmp_path)
    monkeypatch.setattr(psutil, "cpu_count", lambda: 64)
    monkeypatch.setattr(psutil.Process, "cpu_affinity", lambda _: range(32), raising=False)

    def limits(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text.replace("TMP", str(tmp_path)) + "\n")
        return min(allowance.memory_limits().values()), min(allowance.core_limits().values())

    return limits


def test_the_second_version_has_the_limit_on_a_parent(limits):
    files = {
        "cgroup": f"0::{JOB}",
        "mountinfo": "30 24 0:26 / TMP/fs rw shared:4 - cgroup2 cgroup2 rw,nsdelegate",
        f"fs{JOB}/memory.max": "max",
        f"fs{JOB}/cpu.max": "max 100000",
        "fs/slurm/job_7/memory.max": "5000",
        "fs/slurm/job_7/cpu.max": "250000 100000",
        "fs/slurm/memory.max": "9000",
        "fs/slurm/job_8/memory.max": "10",
    }
    assert limits(files) == (5000, 3)


def test_the_first_version_has_a_tree_for_each_controller(limits):
    files = {
        "cgroup": f"5:memory:{JOB}\n3:cpu,cpuacct:/other\n2:cpuset:/",
        "mountinfo": "1 0 0:1 / TMP/memory rw - cgroup cgroup rw,memory\n"
        "2 0 0:2 / TMP/cpu rw - cgroup cgroup rw,cpu,cpuacct",
        f"memory{JOB}/memory.limit_in_bytes": "9223372036854771712",
        "memory/slurm/job_7/memory.limit_in_bytes": "4000",
        "cpu/cpu.cfs_quota_us": "-1",
        "cpu/cpu.cfs_period_us": "100000",
        "cpu/other/cpu.cfs_quota_us": "200000",
        "cpu/other/cpu.cfs_period_us": "100000",
    }
    assert limits(files) == (4000, 2)


def test_a_container_sees_its_own_cgroup_as_the_root(limits):
    files = {
        "cgroup": "5:memory:/docker/abc",
        "mountinfo": "1 0 0:1 /docker/abc TMP/memory rw - cgroup cgroup rw,memory",
        "memory/memory.limit_in_bytes": "3000",
    }
    assert limits(files) == (3000, 32)


def test_slurms_variables_count_where_no_cgroup_enforces_them(limits, monkeypatch):
    whole, _ = limits({})
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    assert limits({}) == (whole, 32)
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert limits({}) == (40 * 2**20, 4)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    assert limits({}) == (100 * 2**20, 2)
