"""`jaxprod doctor`."""

import pytest

from jaxprod.cli import doctor
from jaxprod.cli.main import main

pytestmark = pytest.mark.slow


def test_it_reports_the_machine_and_gets_the_fit_that_the_release_got(
    capsys, monkeypatch, tmp_path
):
    monkeypatch.setattr(doctor, "_ROOT", tmp_path)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "3000")
    assert main(["doctor"]) == 0
    lines = {line[:10].strip(): line[11:] for line in capsys.readouterr().out.splitlines()}
    assert list(lines) == ["versions", "cores", "memory", "cache", "device 0", "known fit"]
    assert (lines["memory"], lines["known fit"]) == ("3.1 GB, set by SLURM_MEM_PER_NODE", "right")


def test_an_unused_gpu_and_a_wrong_fit_are_named(capsys, monkeypatch, tmp_path):
    (tmp_path / "dev").mkdir()
    (tmp_path / "dev/nvidia0").touch()
    monkeypatch.setattr(doctor, "_ROOT", tmp_path)
    monkeypatch.setattr(doctor, "_KNOWN", (0.6, 0.4, 0.6))
    assert main(["doctor"]) == 1
    printed = capsys.readouterr().out
    assert "has an NVIDIA GPU, but JAX does not use it" in printed
    assert "WRONG by 0.017" in printed
