import subprocess
import sys

import pytest
import torch

import tsfast
from tsfast.backends import cpu


def test_python_dash_m_shows_the_installation(tmp_path):
    command = [sys.executable, "-m", "tsfast", "info"]
    lines = subprocess.check_output(command, text=True, cwd=tmp_path).splitlines()
    facts = {line.partition("  ")[0]: line.partition("  ")[2].strip() for line in lines}
    assert facts["tsfast"] == tsfast.__version__
    assert facts["torch"] == torch.__version__
    assert facts["instruction set"] == cpu.instruction_set
    assert facts["back end cpu"] == "available for cpu tensors"
    assert facts["cpu tensors run on"].startswith("cpu: ")


@pytest.mark.parametrize("command", ["bench", "check", "export", "forecast", "info", "train"])
def test_each_command_has_help(tsfast_command, command):
    assert f"\n    {command} " in tsfast_command("--help")[1]
    status, out, _ = tsfast_command(f"{command} --help")
    assert status == 0 and out.startswith(f"usage: tsfast {command}")


def test_a_missing_back_end_is_explained(tsfast_command, monkeypatch):
    monkeypatch.setattr(cpu, "missing", "it was not built")
    assert "reference: it was not built" in tsfast_command("info")[1]
    for line in ("check", "bench revin-small --no-compile --device cpu"):
        status, _, err = tsfast_command(f"{line} --backend cpu")
        assert status == 1
        assert "error" in err.splitlines()[-1] and "it was not built" in err.splitlines()[-1]


def test_check_passes(tsfast_command):
    status, out, _ = tsfast_command("check --backend cpu")
    assert status == 0, out
    assert out.endswith("In agreement with the reference: cpu on cpu.\n")


def test_check_names_each_faulty_kernel(tsfast_command, spoil):
    def fail(*_):
        raise RuntimeError("an illegal instruction")

    spoil("patch_mixer_backward", lambda *args: args[-9].mul_(1.01))
    spoil("selective_moments", lambda moments, *_: moments.zero_())
    spoil("revin_denorm_forward", fail)
    status, out, _ = tsfast_command("check --backend cpu")
    assert status == 1
    assert "cpu: mixer [11,42,72] K8: the gradient of the input is off by 1.0e-02" in out
    assert "cpu: selective loss [5,101,7]: moments is off" in out
    assert "cpu: RevIN denorm [5,101,7]: an illegal instruction" in out
    assert "cpu: RevIN norm" not in out
