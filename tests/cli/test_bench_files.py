"""`--model`, `--rival` and `--compare`. A clock that the tests set gives the times."""

import json
import sys
from pathlib import Path

import pytest

from tsfast.bench import measure
from tsfast.bench.changes import Baseline
from tsfast.bench.user import model

QUICK = "--no-compile --seconds 0 --device cpu"
CASE = f"bench layer-norm --shape 3,40,2 {QUICK}"
SOURCE = """
import torch
from neighbour_of_mine import WIDTH

def build():
    return torch.nn.Linear(WIDTH, 2), (torch.ones(3, WIDTH),)

def norm(x, weight, bias):
    return torch.nn.functional.layer_norm(x, weight.shape, weight, bias)
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    sources = {
        "code/mine.py": SOURCE,
        "code/neighbour_of_mine.py": "WIDTH = 4",
        "script.py": "import sys\nsys.exit(2)",
        "broken.py": "x = 1\nimport nonesuch",
        "other.json": '{"environment": {}, "results": [{"name": 3}]}',
    }
    Path("code").mkdir()
    for name, text in sources.items():
        Path(name).write_text(text)


@pytest.fixture
def clock(monkeypatch):
    """Each contender takes 1 ms, or what this dict says: a time, or one for each timing."""
    times = {}

    def timings(calls, *_):
        given = {name: times.get(name, times.get("all", 1.0)) for name in calls}
        ms = {name: t.pop(0) if isinstance(t, list) else t for name, t in given.items()}
        return {"ms": ms, "noise": dict.fromkeys(calls, times.get("noise", 0.01))}

    monkeypatch.setattr(measure, "timings", timings)
    monkeypatch.setattr(model, "timings", timings)
    return times


@pytest.mark.parametrize(
    ("now", "status", "words"),
    [
        ({"tsfast": 1.1}, 0, "No regression"),
        ({"tsfast": 1.5}, 1, "tsfast, forward+backward, ms regression 1.00 1.50"),
        ({"yours": 1.5}, 1, "yours, forward, ms regression"),
        ({"tsfast": 0.5}, 0, "improvement 1.00 0.500"),
        ({"all": 2.0}, 0, "machine 1.00 2.00"),
        ({"copy": 0.5, "product": 0.5}, 0, "No regression"),
        ({"tsfast": 1.5, "copy": 1.4}, 0, "machine"),
        ({"tsfast": 1.5, "noise": 0.3}, 0, "No regression"),
        ({"tsfast": [3.0, 3.0, 1.0, 1.0]}, 0, "No regression"),
    ],
)
def test_a_case_against_its_stored_run(tsfast_command, clock, now, status, words):
    command = f"{CASE} --rival code/mine.py:norm"
    assert tsfast_command(f"{command} --json old.json")[0] == 0
    clock.update(now)
    found, out, _ = tsfast_command(f"{command} --compare old.json")
    assert found == status and words in " ".join(out.split())


def test_a_model_against_its_stored_run(tsfast_command, clock):
    command = f"bench --model code/mine.py:build {QUICK}"
    status, out, _ = tsfast_command(f"{command} --json old.json")
    assert status == 0 and "Linear on [3,4] float32" in out
    assert tsfast_command(f"{command} --compare old.json")[0] == 0
    clock.update(eager=2.0, accelerate=2.0)
    status, out, _ = tsfast_command(f"{command} --compare old.json")
    assert status == 1 and "4 regressions" in out


def test_memory_and_the_environment_are_compared(tsfast_command, clock):
    command = f"bench layer-norm --shape 30,400,20 {QUICK}"
    tsfast_command(f"{command} --json old.json")
    stored = json.loads(Path("old.json").read_text())
    stored["results"][0]["saved_bytes"]["tsfast"] //= 2
    stored["environment"]["torch"] = "1.0"
    Path("old.json").write_text(json.dumps(stored))
    status, out, _ = tsfast_command(f"{command} --compare old.json")
    assert status == 1 and "tsfast, saved for backward, MB" in out and "torch was 1.0" in out


def test_other_settings_are_not_compared(tsfast_command):
    tsfast_command(f"{CASE} --json old.json")
    status, _, err = tsfast_command(f"{CASE} --no-input-grad --compare old.json")
    assert status == 1 and "no result for layer-norm with these settings" in err
    out = tsfast_command(f"{CASE.replace('layer-norm', 'layer-norm revin')} --compare old.json")[1]
    assert "no result with these settings for: revin" in out


def test_a_file_without_flags_or_noise_is_compared(tsfast_command, clock):
    tsfast_command(f"{CASE} --json old.json")
    stored = json.loads(Path("old.json").read_text())
    (result,) = stored["results"]
    del result["flags"], result["passes"]["forward"]["noise"]
    Path("old.json").write_text(json.dumps(stored))
    clock.update(tsfast=2.0)
    assert "2 regressions" in tsfast_command(f"{CASE} --compare old.json")[1]
    assert Baseline(Path(__file__).parents[2] / "benchmarks/results/ops-warm.json").environment


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--model code/mine.py", "expected FILE:FUNCTION"),
        ("--model absent.py:build", "there is no file absent.py"),
        ("--model code/mine.py:biuld", "has no function 'biuld': it defines build, norm"),
        ("--model code/mine.py:norm", "norm() raised TypeError"),
        ("--model broken.py:build", "ModuleNotFoundError (broken.py, line 2)"),
        ("--model script.py:build", 'if __name__ == "__main__"'),
        ("--model code/mine.py:build revin", "leave out the cases"),
        ("--model code/mine.py:build --json code/mine.py", "would destroy"),
        ("--model code/mine.py:build --rival code/mine.py:norm", "--rival is for the cases"),
        ("revin --compare absent.json", "No such file"),
        ("revin --compare script.py", "holds no results"),
        ("revin --compare other.json", "holds no results"),
    ],
)
def test_a_wrong_file_is_named(tsfast_command, options, words):
    status, _, err = tsfast_command(f"bench {options}")
    assert status == 1 and words in err.splitlines()[-1]


def test_the_list_says_how_a_rival_is_called(tsfast_command):
    out = tsfast_command("bench embed --list --details --shape 2,40,3")[1]
    assert "x [2, 40, 3], PatchEmbed.weight [256, 16], PatchEmbed.bias [256]" in out
    assert "stride=8" in out and "rivals.py, line" in out
