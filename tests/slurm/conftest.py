"""A SLURM of one node on loopback, which lives in a temporary folder."""

import getpass
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

SETTINGS = """\
ClusterName=local
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
MailProg=/bin/true
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8192
PartitionName=main Nodes=localhost Default=YES State=UP
"""


def command(*words, **options):
    """What it prints."""
    return subprocess.run(
        words, check=True, capture_output=True, text=True, **options
    ).stdout.strip()


def wait_until(condition, seconds=900):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


def assert_only_on_loopback(processes):
    addresses = {
        each.laddr.ip
        for process in processes
        for each in process.net_connections()
        if each.status == psutil.CONN_LISTEN
    }
    assert addresses == {"127.0.0.1"}


def stop(process):
    process.terminate()
    try:
        process.wait(30)
    except psutil.TimeoutExpired:
        process.kill()


def free_ports():
    with (
        socket.create_server(("127.0.0.1", 0)) as one,
        socket.create_server(("127.0.0.1", 0)) as two,
    ):
        return one.getsockname()[1], two.getsockname()[1]


@pytest.fixture(scope="session", autouse=True)
def slurm():
    with ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin")
        if missing := [
            e for e in ("munged", "slurmctld", "slurmd", "sbatch") if not shutil.which(e)
        ]:
            pytest.fail(f"No {missing}. On Debian: apt install slurmctld slurmd slurm-client munge")
        # The daemons listen on the address of this computer's name.
        if socket.gethostbyname(socket.gethostname()) != "127.0.0.1":
            pytest.fail(
                "This computer's name must resolve to 127.0.0.1, or SLURM would be exposed."
            )
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        settings = SETTINGS.format(folder=folder, user=getpass.getuser(), ports=free_ports())
        (folder / "slurm.conf").write_text(settings)
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))

        def start(*words):
            process = psutil.Popen(words, stderr=subprocess.DEVNULL)
            stack.callback(stop, process)
            return process

        files = [f"--{each}-file={folder}/munge.{each}" for each in ("key", "pid", "seed")]
        start("munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        wait_until((folder / "munge.socket").exists, 30)
        daemons = start("slurmctld", "-D"), start("slurmd", "-D", "-N", "localhost")
        state = ["sinfo", "--noheader", "--format=%T"]
        wait_until(lambda: subprocess.run(state, capture_output=True).stdout == b"idle\n", 60)
        assert_only_on_loopback(daemons)
        try:
            yield
        finally:
            command("scancel", "--partition=main")
            wait_until(lambda: not command("squeue", "--noheader"), 120)
