"""`tsfast check --report`. Its kernels run in another process, which imports this file's fakes."""

import dataclasses
import os
import signal
import time
import warnings
from pathlib import Path

import pytest
import torch

from tsfast.bench import agreement
from tsfast.bench.cases import CASES
from tsfast.cli import _attempts, _report

COMMAND = "check --backend cpu --report"


@pytest.fixture(autouse=True)
def _short(monkeypatch):
    monkeypatch.setattr(agreement, "_CASES", agreement._CASES[:3])
    monkeypatch.setattr(_report, "_BENCH_CASES", ("revin-small",))


def test_the_report_has_the_versions_the_checks_and_a_bench(tsfast_command, tmp_path):
    status, out, _ = tsfast_command(COMMAND, tmp_path / "report.txt")
    assert status == 0, out
    assert [path.name for path in tmp_path.iterdir()] == ["report.txt"]
    assert (tmp_path / "report.txt").read_text() == out
    for part in (torch.__version__, "processor", "  RevIN denorm  ", "revin-small (cpu)"):
        assert part in out
    assert out.endswith("In agreement with the reference: cpu on cpu.\n")


def failing(case, backend):
    if case.name == "RevIN norm" and case.transposed:
        os.kill(os.getpid(), signal.SIGKILL)
    if case.name == "RevIN denorm" and case.transposed:
        warnings.warn("asked of gpu17.example.org", RuntimeWarning, stacklevel=1)
        raise TypeError("ptxas failed on /scratch/ada/cache/kernel.ptx for ada\nmore")
    return 0.5 if case.dtype == torch.float16 else 0.0, "the output"


def test_it_goes_on_after_a_crash_and_names_nobody(tsfast_command, tmp_path, monkeypatch):
    monkeypatch.setattr(agreement, "disagreement", failing)
    monkeypatch.setattr("getpass.getuser", lambda: "ada")
    monkeypatch.setattr("platform.node", lambda: "gpu17.example.org")
    monkeypatch.setitem(CASES, "revin-small", dataclasses.replace(CASES["step"], patch_len=999))
    status = tsfast_command(COMMAND, tmp_path / "report.txt")[0]
    lines = (tmp_path / "report.txt").read_text().splitlines()
    assert status == 1 and lines[-1].startswith("6 checks FAILED")
    assert "cpu: RevIN norm [5,101,7] transposed: its process ended with status -9" in lines
    assert (
        "cpu: RevIN denorm [5,101,7] transposed: ptxas failed on .../kernel.ptx for <name>" in lines
    )
    assert "warning: asked of <name>" in lines
    assert "float16: the output is off by 5.0e-01" in lines[-3]
    assert lines[-2].startswith("bench: step") and "holds no patch" in lines[-2]


@pytest.mark.parametrize(
    ("message", "shared"),
    [
        ("in /home/Ada Byron/src, or '/tmp/torchinductor_ada/a.py'", "in .../src, or '.../a.py'"),
        (r"C:\Users\ada\a.py on GPU17", ".../a.py on <name>"),
        ("torchinductor_ada in /home/Ada Byron", "torchinductor_<name> in .../<name>"),
        ("an adapter, 1/2 of it, https://a.org/b/c", "an adapter, 1/2 of it, https://a.org/b/c"),
    ],
)
def test_a_message_loses_its_folders_and_names(monkeypatch, message, shared):
    monkeypatch.setattr("getpass.getuser", lambda: "ada")
    monkeypatch.setattr("platform.node", lambda: "gpu17.example.org")
    monkeypatch.setattr(Path, "home", lambda: Path("/home/Ada Byron"))
    assert _report.anonymous(message) == shared


def test_a_call_that_hangs_is_stopped():
    worker = _attempts.Worker()
    assert worker.attempt(time.sleep, 600, seconds=1).error == "it was stopped after 1 s"
    assert worker._process is None


def test_the_bench_keeps_to_its_time(tsfast_command, tmp_path, monkeypatch):
    monkeypatch.setattr(agreement, "_CASES", ())
    monkeypatch.setattr(_report, "_BENCH_SECONDS", 0)
    status, out, _ = tsfast_command(COMMAND, tmp_path / "report.txt")
    assert status == 0 and "ran out of time before: revin-small" in out


def test_ctrl_c_keeps_the_results_so_far(tsfast_command, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(_attempts.Worker, "attempt", interrupt)
    assert tsfast_command(COMMAND, tmp_path / "report.txt")[0] == 130
    text = (tmp_path / "report.txt").read_text()
    assert "cpu on cpu" in text and text.endswith("The run was cut short here.\n")


def test_a_file_that_cannot_be_written_is_refused_first(tsfast_command, tmp_path):
    status, out, err = tsfast_command(COMMAND, tmp_path / "absent" / "report.txt")
    assert (status, out) == (1, "") and "create the folder" in err
